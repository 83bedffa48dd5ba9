"""The offline stage, and the spaces that it builds."""
