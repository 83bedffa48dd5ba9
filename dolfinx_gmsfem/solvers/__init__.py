"""The operator, the coarse solver, the two-level iteration and error estimation."""
