"""Spaces for a range of parameters: their training, and bounds on coercivity."""
