"""Signs that a table of numbers is more than a grid of values, and so must not be read as one."""

import math

import numpy as np

from dolfinx_gmsfem.fields.names import POINTS, canonical
from dolfinx_gmsfem.fields.text.decoding import Row
from dolfinx_gmsfem.fields.text.rows import Table

# How many rows are searched for labels. The excerpt of a long table shows only its first ones.
_LABEL_ROWS = 20
# A list of points has two or three coordinates, and a few values.
_POINT_COLUMNS = range(3, 9)
_POINT_ROWS = 20_000
# A list of more points than this may leave out up to half of its grid.
_SHORT_LIST = 12
# Eastings and northings in metres are at least this large, and vary by less than their size.
_LEAST_MAP_COORDINATE = 1e5


def check_row_labels(table: Table) -> None:
    """Refuse the row numbers that pandas and R write to the left of a table with a header."""
    width = len(table.rows[0].cells)
    if table.heading is None or width == 1:
        return
    line, names = table.heading
    labels = [row.cells[0] for row in table.rows[:_LABEL_ROWS]]
    counted = len(labels) > 2 and any(
        labels == [str(i) for i in range(start, start + len(labels))] for start in (0, 1)
    )
    named = len(names) == width and canonical(names[0]) in ("", "INDEX", "ID", "ROW")
    if named or (counted and max(2, width - 1) <= len(names) <= width):
        raise ValueError(
            f"line {line}: the first column seems to hold row labels; save the values alone, "
            "or start this line with # if it does not"
        )


def check_column_numbers(rows: list[Row]) -> None:
    """Refuse the column numbers that pandas writes above a table."""
    first, *others = rows
    numbered = first.cells == [str(i) for i in range(max(len(first.cells), 2))]
    if numbered and not all(cell.isdigit() for row in others for cell in row.cells):
        raise ValueError(
            f"line {first.line}: these may be column numbers; start the line with # if so, "
            "and pass shape= if not"
        )


def check_size_line(rows: list[Row], values: np.ndarray) -> None:
    """Refuse a first row that counts the numbers below it, given all of them as a flat array."""
    line, cells = rows[0]
    if len(cells) > 3 or len(rows) < 3 or not all(cell.isdigit() for cell in cells):
        return
    sizes = [int(size) for size in values[: len(cells)]]
    if math.prod(sizes) != values.size - len(cells):
        return
    below = [cell for row in rows[1:_LABEL_ROWS] for cell in row.cells]
    # A table of whole numbers may start with 1 2 3 by chance, but hardly with its own size.
    own_size = len(sizes) > 1 and len(rows[1].cells) in sizes[:2] and sizes[2:] in ([], [1])
    if own_size or 2 * sum(cell.isdigit() for cell in below) < len(below):
        raise ValueError(
            f"line {line}: this may be the size of the grid; start the line with # if so, "
            "and in any case pass shape="
        )


def check_points(values: np.ndarray, line: int, suffix: str) -> None:
    """Refuse a table whose first two or three columns are the coordinates of points.

    Args:
        values: The table, of shape (rows, columns).
        line: The line of its first row.
        suffix: The suffix of the file's name, in small letters.
    """
    if values.shape[1] not in _POINT_COLUMNS:
        return
    values = values[:_POINT_ROWS]
    if suffix == ".xyz" or _has_map_coordinates(values) or _goes_through_grid(values):
        raise ValueError(
            f"line {line}: the first columns look like coordinates, and {POINTS}. "
            "If the table is the field, pass its shape="
        )


def _has_map_coordinates(values: np.ndarray) -> bool:
    """Tell whether the first two columns are like eastings and northings, and the last is not."""
    least = abs(values).min(axis=0)
    is_coordinate = (least >= _LEAST_MAP_COORDINATE) & (np.ptp(values, axis=0) < least)
    varies = np.ptp(values[:, :2], axis=0).all()
    return bool(is_coordinate[:2].all() and varies and not is_coordinate[-1])


def _goes_through_grid(values: np.ndarray) -> bool:
    """Tell whether the first two or three columns visit the points of a grid, each once."""
    height, width = values.shape
    # A small field of two materials can go through all their pairs by chance.
    if len(np.unique(values)) < 3:
        return False
    for n_axes in range(2, min(width, 4)):
        counts = [len(np.unique(column)) for column in values.T[:n_axes]]
        is_filled = math.prod(counts) <= height * (2 if height > _SHORT_LIST else 1)
        spans_plane = sorted(counts)[-2] > 1
        if is_filled and spans_plane and len(np.unique(values[:, :n_axes], axis=0)) == height:
            return True
    return False
