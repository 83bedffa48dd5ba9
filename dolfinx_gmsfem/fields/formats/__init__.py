"""The file formats that `fields.read` reads, one in each module."""
