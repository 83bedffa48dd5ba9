"""Models that answer many queries from small arrays."""
