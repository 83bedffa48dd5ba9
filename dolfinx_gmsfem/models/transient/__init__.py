"""`TransientModel`: implicit Euler steps in a small basis that grows as they need."""
