"""Solving in a space: Galerkin solutions, their check and their correction."""
