"""The file format of a saved space."""
