"""GSLIB (Geo-EAS) files: a title, the count and the names of variables, and a row for each cell."""

import math
import re

import numpy as np

from dolfinx_gmsfem.fields.names import choose, refuse_points
from dolfinx_gmsfem.fields.request import Request
from dolfinx_gmsfem.fields.shapes import Shape, reshaped
from dolfinx_gmsfem.fields.text.decoding import Row
from dolfinx_gmsfem.fields.text.excerpt import Excerpt
from dolfinx_gmsfem.fields.text.header import check_count, header_sizes
from dolfinx_gmsfem.fields.text.numbers import find_decimal
from dolfinx_gmsfem.fields.text.rows import MISSING, check_rectangle, split_table

# What GSLIB's programs and SGeMS write where they have no estimate.
_NODATA = (-99.0, -999.0, -9999.0, -99999.0, -9966699.0, -1e21, 1e21)
# A title that starts with "nx ny nz", or holds "nx x ny x nz".
_GRID_IN_TITLE = re.compile(
    r"^(\d+) (\d+) (\d+)(?: [\d .+eE-]*)?$|\b(\d+) ?[xX] ?(\d+) ?[xX] ?(\d+)\b"
)
# The count of variables, which the size, origin and spacing of the grid may follow.
_COUNT_LINE = re.compile(r"[1-9]\d?( [\d .+eE-]*)?")


def is_gslib(header: list[Row]) -> bool:
    """Tell whether the first lines of a file are those of a GSLIB file."""
    return _count_position(header) is not None


def read_gslib(excerpt: Excerpt, header: list[Row], request: Request) -> np.ndarray:
    """Return one variable of a GSLIB file, whose rows run with x fastest, then y.

    Args:
        excerpt: The text of the file.
        header: The words on its first lines.
        request: The user's arguments.

    Returns:
        An array indexed [z, y, x], or with one axis if neither the file nor the user gives a grid.
    """
    position = _count_position(header) or 0
    count_row = header[position]
    n_variables = int(count_row.cells[0])
    name_rows = header[position + 1 :][:n_variables]
    first_data_row = header[position + 1 + n_variables]
    refuse_points([row.cells[0] for row in name_rows], name_rows[0].line)
    grid = _grid(header, position) or request.shape

    table_shape = (math.prod(grid), n_variables) if grid else None
    rows, _, delimiter = split_table(excerpt, request.decimal, table_shape, name_rows[-1].line)
    if rows[0].line != first_data_row.line or len(rows[0].cells) != n_variables:
        raise ValueError(
            f"line {count_row.line}: this GSLIB file names {n_variables} variables, so each row "
            "of data needs as many numbers"
        )
    check_rectangle(excerpt, rows)
    names = [" ".join(row.cells) for row in name_rows]
    column = names.index(choose(names, request.keyword))
    values = excerpt.floats(rows, request.decimal or find_decimal(rows, delimiter), column)
    empty = np.isin(values, _NODATA)
    label = f"{values[empty.argmax()]:g}, which means NODATA in GSLIB"
    values = request.fill_empty(values, empty, label)
    if grid:
        check_count(values.size, grid, rows[-1].line)
    return reshaped(values.reshape(grid or -1), request.shape)


def _count_position(header: list[Row]) -> int | None:
    """Return the index of the row that counts the variables, between a title and their names."""
    for position, (line, cells) in enumerate(header[:6]):
        if line == 1 or not _COUNT_LINE.fullmatch(" ".join(cells)):
            continue
        end = position + 1 + int(cells[0])
        names = header[position + 1 : end]
        data = header[end:]
        title = " ".join(header[position - 1].cells) if position else ""
        title_is_data = re.fullmatch(r"[\d ,.+eE-]+", title) and not _GRID_IN_TITLE.match(title)
        is_eclipse = any("/" in row.cells or row.cells[-1][-1] == "/" for row in header[position:])
        if not data or title_is_data or is_eclipse:
            continue
        if all(_is_name(row.cells[0]) for row in names) and not _is_name(data[0].cells[0]):
            return position
    return None


def _grid(header: list[Row], position: int) -> Shape | None:
    """Return (nz, ny, nx) from the row at ``position``, which counts variables, or the title."""
    line, cells = header[position]
    if len(cells) >= 4:
        return header_sizes(cells[1:4], line)[::-1]
    title = header[position - 1]
    if position and (match := _GRID_IN_TITLE.search(" ".join(title.cells))):
        return header_sizes([size for size in match.groups() if size], title.line)[::-1]
    return None


def _is_name(word: str) -> bool:
    """Tell whether a word starts with a letter, and is no mark for a missing value."""
    return re.match(r"[^\W\d]", word) is not None and not re.fullmatch(MISSING, word)
