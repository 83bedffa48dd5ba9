"""The layout of SPE's ``spe_perm.dat``: plain numbers, six a line; all of kx, then ky, then kz."""

import math

import numpy as np

from dolfinx_gmsfem.fields.names import choose
from dolfinx_gmsfem.fields.request import Request
from dolfinx_gmsfem.fields.shapes import Shape, reshaped
from dolfinx_gmsfem.fields.text.decoding import Row

_SPE10_SHAPE = (85, 220, 60)
#: The number of values in the file of SPE10's model 2.
SPE10_COUNT = 3 * math.prod(_SPE10_SHAPE)
_WIDTH = 6
# A table of six columns and more rows than this is a run of numbers, not a grid.
_MOST_ROWS_OF_A_GRID = 1000
_COMPONENTS = ["kx", "ky", "kz"]


def read_components(
    values: np.ndarray, rows: list[Row], height: int, request: Request
) -> np.ndarray | None:
    """Return kx, ky or kz from a table whose count of values is not that of the requested shape.

    Args:
        values: All numbers of the table, as a flat array.
        rows: The rows that the excerpt of the table shows.
        height: The number of rows in the whole table.
        request: The user's arguments.

    Returns:
        The component, indexed [z, y, x], or None if nothing suggests this layout.
    """
    width = len(rows[0].cells)
    has_layout = request.keyword is not None or width in (1, _WIDTH)
    if values.size == SPE10_COUNT and has_layout and width != 3:
        return _component(values, _SPE10_SHAPE, request)
    ending = f"line {rows[-1].line}: the data end after {values.size} values"
    if request.shape is None:
        if request.keyword is not None:
            raise ValueError(f"pass shape=(nz, ny, nx) to find {request.keyword!r} in this table")
        is_run = width == _WIDTH and height > _MOST_ROWS_OF_A_GRID
        if is_run or request.file_name.startswith("spe_perm"):
            raise ValueError(
                f"{ending}, but SPE10's spe_perm.dat has {SPE10_COUNT}; pass shape= for another "
                "grid"
            )
        return None

    size = math.prod(request.shape)
    if values.size != 3 * size:
        odd = next((row for row in rows if len(row.cells) != width), None)
        raise ValueError(
            f"{ending}, but shape {request.shape} needs {size}, or {3 * size} for kx, ky and kz"
            + (f"; the row length first changes on line {odd.line}" if odd else "")
        )
    if width == 3 and height == size:
        raise ValueError(
            f"line {rows[0].line}: three values a cell are ambiguous; if they are columns, name "
            "them in a header line such as 'kx ky kz'"
        )
    if not has_layout:
        raise ValueError(
            f"{ending}, three times the {size} of shape {request.shape}; if they are kx, ky and "
            "kz in turn, pass keyword='kx'"
        )
    return _component(values, request.shape, request)


def _component(values: np.ndarray, grid: Shape, request: Request) -> np.ndarray:
    """Return the requested third of the values.

    Args:
        values: All of kx, ky and kz, as a flat array.
        grid: The shape of each component.
        request: The user's arguments.
    """
    block = _COMPONENTS.index(choose(_COMPONENTS, request.keyword))
    return reshaped(values.reshape(3, *grid)[block].copy(), request.shape)
