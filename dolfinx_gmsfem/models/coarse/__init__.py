"""`CoarseModel`: many loads and outputs, answered in an enriched coarse space."""
