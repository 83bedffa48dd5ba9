"""Surfer's text grids: DSAA, then nx and ny, the ranges of x, y and the values, and the rows."""

import numpy as np

from dolfinx_gmsfem.fields.names import refuse_keyword
from dolfinx_gmsfem.fields.request import Request
from dolfinx_gmsfem.fields.shapes import as_field, reshaped
from dolfinx_gmsfem.fields.text.decoding import Row
from dolfinx_gmsfem.fields.text.excerpt import Excerpt
from dolfinx_gmsfem.fields.text.header import header_number, header_sizes, values_below

# Surfer takes every value from 1.70141e38 up for an empty node. This allows for a lost digit.
_BLANK = 1.7014e38


def is_surfer(header: list[Row]) -> bool:
    """Tell whether one of the first lines of a file starts with DSAA."""
    return any(row.cells[0].upper() == "DSAA" for row in header[:4])


def read_surfer(excerpt: Excerpt, header: list[Row], request: Request) -> np.ndarray:
    """Return the values of a Surfer grid, indexed [y, x] from the lowest coordinates.

    Args:
        excerpt: The text of the file.
        header: The words on its first lines.
        request: The user's arguments.
    """
    start = [row.cells[0].upper() for row in header].index("DSAA") + 1
    pairs = [
        Row(line, cells if len(cells) > 1 else cells[0].split(","))
        for line, cells in header[start : start + 4]
    ]
    if len(header) < start + 5 or any(len(pair.cells) != 2 for pair in pairs):
        raise ValueError("a Surfer grid (DSAA) needs four lines of two numbers, and then values")
    sizes, x_range, y_range, value_range = pairs
    grid = header_sizes(sizes.cells, sizes.line)[::-1]
    values = values_below(excerpt, value_range.line, grid, request.decimal)
    for axis, row in enumerate([y_range, x_range]):
        first, last = (header_number(cell, row.line) for cell in row.cells)
        if first > last:
            values = np.flip(values, axis)
    label = "Surfer's NODATA value 1.70141e38"
    field = request.fill_empty(as_field(values), values >= _BLANK, label)
    refuse_keyword(request.keyword)
    return reshaped(field, request.shape)
