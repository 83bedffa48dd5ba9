"""From the bytes of a text file to rows of numbers, for all text formats."""
