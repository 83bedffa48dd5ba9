"""Text tables, and the layout of SPE's ``spe_perm.dat``: all of kx, then ky, then kz."""

import math
import re

import numpy as np

from dolfinx_gmsfem.fields.foreign import nodata_values, refuse_scaling
from dolfinx_gmsfem.fields.names import POINTS, canonical, choose, refuse_keyword, refuse_points
from dolfinx_gmsfem.fields.shapes import Shape, refuse_holes, reshaped, squeezed
from dolfinx_gmsfem.fields.text.decoding import Row
from dolfinx_gmsfem.fields.text.excerpt import Excerpt
from dolfinx_gmsfem.fields.text.numbers import find_decimal
from dolfinx_gmsfem.fields.text.rows import Table, check_rectangle, split_table

_SPE10_SHAPE = (85, 220, 60)
_SPE10_COUNT = 3 * math.prod(_SPE10_SHAPE)
_SPE_WIDTH = 6
# A table of six columns and more rows than this is a run of numbers, not a grid.
_SPE_MIN_ROWS = 1000
# A long table is cut after its first rows.
_LABELS_SEEN = 20
_POINT_COLUMNS, _POINTS_SEEN = range(3, 9), 20_000
_COMPONENTS = ["kx", "ky", "kz"]


def read_table(
    excerpt: Excerpt, name: str, shape: Shape | None, keyword: str | None, decimal: str | None
) -> np.ndarray:
    """Read the table in the file ``name`` as [y, x], or its numbers in order into ``shape``."""
    text = excerpt.text
    if text.startswith("# Created by Octave") and text.count("\n# name: ") > 1:
        raise ValueError("this Octave text file holds several variables; save it with -v7")
    table = split_table(excerpt, decimal, shape)
    header = "\n".join(text.split("\n", table.rows[0].line - 1)[:-1])
    refuse_scaling(header)
    if shape is None or math.prod(shape) != len(table.rows[0].cells) * excerpt.height(table.rows):
        _check_commented_names(header, len(table.rows[0].cells))
    field = _field(excerpt, table, name, shape, keyword, decimal)
    for marker in nodata_values(header):
        refuse_holes(int((field == marker).sum()), f"{marker:g}, which the header calls NODATA")
    return field


def _field(
    excerpt: Excerpt,
    table: Table,
    name: str,
    shape: Shape | None,
    keyword: str | None,
    decimal: str | None,
) -> np.ndarray:
    size = None if shape is None else math.prod(shape)
    rows = table.rows
    width, height = len(rows[0].cells), excerpt.height(rows)
    if (column := _named_column(table, height, keyword, size)) is not None:
        return _read_column(excerpt, table, column, shape, decimal)

    values = excerpt.floats(rows, decimal or find_decimal(rows, table.delimiter))
    if size != values.size:
        _check_row_labels(table)
        if values.size == width * height:
            _check_points(values.reshape(height, width), rows[0].line, name)
        as_spe = keyword is not None or width in (1, _SPE_WIDTH)
        if values.size == _SPE10_COUNT and as_spe and width != 3:
            return _component(values, _SPE10_SHAPE, keyword, shape)
        if shape is not None:
            _check_three_blocks(table, height, values.size, shape, as_spe)
            return _component(values, shape, keyword)
        if keyword is not None:
            raise ValueError(f"pass shape=(nz, ny, nx) to find {keyword!r} in this table")
        if name.startswith("spe_perm") or (width == _SPE_WIDTH and height > _SPE_MIN_ROWS):
            raise ValueError(
                f"line {rows[-1].line}: the data end after {values.size} values, but SPE10's "
                f"spe_perm.dat has {_SPE10_COUNT}; pass shape= for another grid"
            )
        _check_first_row(table)
        _check_size_line(rows, values)
        check_rectangle(excerpt, rows)
        return values if 1 in (width, height) else values.reshape(-1, width)
    refuse_keyword(keyword)
    if shape is not None and width != height and squeezed(shape) == (width, height):
        raise ValueError(
            f"line {rows[0].line}: the table has {height} rows of {width} values, and shape "
            f"{shape} would scramble them; shape is (ny, nx). Read it without a shape, then "
            "transpose or reshape as you intend"
        )
    return reshaped(values, shape)


def _component(
    values: np.ndarray, grid: Shape, keyword: str | None, shape: Shape | None = None
) -> np.ndarray:
    block = _COMPONENTS.index(choose(_COMPONENTS, keyword))
    return reshaped(values.reshape(3, *grid)[block].copy(), shape)


def _check_three_blocks(table: Table, height: int, count: int, shape: Shape, as_spe: bool) -> None:
    """Check that a table which is not one field of this shape is kx, ky and kz in turn."""
    first, size = table.rows[0], math.prod(shape)
    if count != 3 * size:
        odd = next((row for row in table.rows if len(row.cells) != len(first.cells)), None)
        raise ValueError(
            f"line {table.rows[-1].line}: the data end after {count} values, but shape {shape} "
            f"needs {size}, or {3 * size} for kx, ky and kz"
            + (f"; the row length first changes on line {odd.line}" if odd else "")
        )
    if len(first.cells) == 3 and height == size:
        raise ValueError(
            f"line {first.line}: three values a cell are ambiguous; if they are columns, name "
            "them in a header line such as 'kx ky kz'"
        )
    if not as_spe:
        raise ValueError(
            f"line {table.rows[-1].line}: the data end after {count} values, three times the "
            f"{size} of shape {shape}; if they are kx, ky and kz in turn, pass keyword='kx'"
        )


def _named_column(table: Table, height: int, keyword: str | None, size: int | None) -> int | None:
    """Return the column to read, if the header shows that each row describes one cell."""
    width = len(table.rows[0].cells)
    if table.heading is None or len(table.heading.cells) != width:
        return None
    line, cells = table.heading
    names = [canonical(name) for name in cells]
    refuse_points(cells, line)
    if keyword is not None:
        return cells.index(choose(cells, keyword)) if canonical(keyword) in names else None
    if "PERMX" not in names and re.match(r"[^\W\d]{2}", table.rows[0].cells[0]):
        choose(cells, None)  # Rows that start with a word are no grid, so one column is meant.
    # A title such as "SPE10 kx field" can have as many words as the table has columns.
    if "PERMX" not in names or width == 1 or size == width * height:
        return None
    if size is None:
        raise ValueError(
            f"line {line}: if these are names of columns, with a row for each cell, pass "
            "shape=(nz, ny, nx); if the line is a title, start it with #"
        )
    return cells.index(choose(cells, None))


def _read_column(
    excerpt: Excerpt, table: Table, column: int, shape: Shape | None, decimal: str | None
) -> np.ndarray:
    """Read one column of a table whose other columns may hold anything."""
    check_rectangle(excerpt, table.rows)
    rows = [Row(line, [cells[column]]) for line, cells in table.rows]
    if shape is not None and math.prod(shape) != (height := excerpt.height(rows)):
        raise ValueError(
            f"line {rows[-1].line}: the named columns end after {height} values, "
            f"but shape {shape} needs {math.prod(shape)}"
        )
    decimal = decimal or find_decimal(rows, table.delimiter)
    return reshaped(excerpt.floats(table.rows, decimal, column=column), shape)


def _check_row_labels(table: Table) -> None:
    """Refuse the row numbers that pandas and R write to the left of a table with a header."""
    width = len(table.rows[0].cells)
    if table.heading is None or width == 1:
        return
    line, names = table.heading
    labels = [row.cells[0] for row in table.rows[:_LABELS_SEEN]]
    counted = len(labels) > 2 and any(
        labels == [str(i) for i in range(start, start + len(labels))] for start in (0, 1)
    )
    named = len(names) == width and canonical(names[0]) in ("", "INDEX", "ID", "ROW")
    if named or (counted and max(2, width - 1) <= len(names) <= width):
        raise ValueError(
            f"line {line}: the first column seems to hold row labels; save the values alone, "
            "or start this line with # if it does not"
        )


def _check_first_row(table: Table) -> None:
    """Refuse the column numbers that pandas writes above a table."""
    first, *others = table.rows
    numbered = first.cells == [str(i) for i in range(max(len(first.cells), 2))]
    if numbered and not all(cell.isdigit() for row in others for cell in row.cells):
        raise ValueError(
            f"line {first.line}: these may be column numbers; start the line with # if so, "
            "and pass shape= if not"
        )


def _check_size_line(rows: list[Row], values: np.ndarray) -> None:
    """Refuse a first row that counts the values below it."""
    line, cells = rows[0]
    if len(cells) > 3 or len(rows) < 3 or not all(cell.isdigit() for cell in cells):
        return
    sizes, rest = [int(size) for size in values[: len(cells)]], values[len(cells) :]
    if math.prod(sizes) != rest.size:
        return
    below = [cell for row in rows[1:_LABELS_SEEN] for cell in row.cells]
    # A table of whole numbers may start with 1 2 3 by chance, but hardly with its own size.
    own_size = len(sizes) > 1 and len(rows[1].cells) in sizes[:2] and sizes[2:] in ([], [1])
    if own_size or 2 * sum(cell.isdigit() for cell in below) < len(below):
        raise ValueError(
            f"line {line}: this may be the size of the grid; start the line with # if so, "
            "and in any case pass shape="
        )


def _check_commented_names(header: str, width: int) -> None:
    """Refuse the coordinates that a comment names, as `numpy.savetxt` writes its header."""
    lines = header.rstrip().split("\n")
    names = re.findall(r"[^\W\d][\w-]*", re.sub(r"[(\[].*?[)\]]", "", lines[-1]))
    if len(names) == width > 2:
        refuse_points(names, len(lines))


def _check_points(table: np.ndarray, line: int, name: str) -> None:
    """Refuse a table whose first two or three columns go through the points of a grid."""
    height, width = (table := table[:_POINTS_SEEN]).shape
    # A small field of two materials can go through all their pairs by chance.
    if width not in _POINT_COLUMNS or (len(np.unique(table)) < 3 and not name.endswith(".xyz")):
        return
    for axes in range(2, min(width, 4)):
        counts = [len(np.unique(column)) for column in table.T[:axes]]
        # A long list may leave some points out.
        filled = math.prod(counts) <= height * (2 if height > 12 else 1) and sorted(counts)[-2] > 1
        if name.endswith(".xyz") or (filled and len(np.unique(table[:, :axes], axis=0)) == height):
            raise ValueError(
                f"line {line}: the first columns look like coordinates, and {POINTS}. "
                "If the table is the field, pass its shape="
            )
