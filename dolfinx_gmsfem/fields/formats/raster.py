"""ESRI and GRASS ASCII rasters: lines of a key and a value, then the rows from north to south."""

import re

import numpy as np

from dolfinx_gmsfem.fields.names import refuse_keyword
from dolfinx_gmsfem.fields.request import Request
from dolfinx_gmsfem.fields.shapes import Shape, as_field, reshaped
from dolfinx_gmsfem.fields.text.decoding import Row
from dolfinx_gmsfem.fields.text.excerpt import Excerpt
from dolfinx_gmsfem.fields.text.header import header_number, header_sizes, values_below

_KEYS = {
    *("ncols", "nrows", "xllcorner", "yllcorner", "xllcenter", "yllcenter", "cellsize"),
    *("dx", "dy", "nodata_value", "nodata", "byteorder"),
    *("cols", "rows", "north", "south", "east", "west", "null", "type", "multiplier"),
}
_SIZE_KEYS = {"ESRI": ("nrows", "ncols"), "GRASS": ("rows", "cols")}
_NODATA_KEYS = ("nodata_value", "nodata", "null")
_DEFAULT_NODATA = {"ESRI": "-9999", "GRASS": "*"}
# Takes the place of a mark that is no number, such as NaN. It has no decimal mark to mislead.
_STAND_IN = "-9e307"
# Beyond this size a mark is the limit of single precision, which programs print to various digits.
_HUGE_MARK = 1e30
_HUGE_MARK_TOLERANCE = 1e-5


def is_raster(header: list[Row]) -> bool:
    """Tell whether the first lines of a file are those of an ESRI or a GRASS raster."""
    return _kind(header) is not None


def read_raster(excerpt: Excerpt, header: list[Row], request: Request) -> np.ndarray:
    """Return the values of a raster, indexed [y, x] from the south-west corner.

    Args:
        excerpt: The text of the file.
        header: The words on its first lines.
        request: The user's arguments.
    """
    kind = _kind(header) or "ESRI"
    rows = {row.cells[0].lower(): row for row in header if row.cells[0].lower() in _KEYS}
    for line, cells in rows.values():
        if len(cells) < 2:
            raise ValueError(f"line {line}: {cells[0]} of this {kind} raster has no value")
    grid: Shape = ()
    for key in _SIZE_KEYS[kind]:
        grid += header_sizes(rows[key].cells[1:2], rows[key].line)
    last_line = max(row.line for row in rows.values())
    default = Row(last_line, ["", _DEFAULT_NODATA[kind]])
    nodata_row = next((rows[key] for key in _NODATA_KEYS if key in rows), default)
    mark = nodata_row.cells[1]
    mark_is_number = re.match(r"[+-]?[.,]?\d", mark) is not None

    words = "[+-]?nan" if mark_is_number else f"[+-]?nan|{re.escape(mark)}"
    excerpt.replace_cells(words, _STAND_IN, last_line)
    values = values_below(excerpt, last_line, grid, request.decimal)[::-1]
    empty = values == float(_STAND_IN)
    if mark_is_number:
        empty |= _equals_mark(values, header_number(mark, nodata_row.line))
    if row := rows.get("multiplier"):
        values = np.where(empty, 0.0, values) * header_number(row.cells[1], row.line)
    label = f"the NODATA value {mark} of this {kind} raster"
    field = request.fill_empty(as_field(values), empty, label)
    refuse_keyword(request.keyword)
    return reshaped(field, request.shape)


def _kind(header: list[Row]) -> str | None:
    """Return "ESRI" or "GRASS" if the first lines of a file are such a header, or else None."""
    keys = _KEYS.intersection(row.cells[0].lower() for row in header)
    if keys > {"ncols", "nrows"}:
        return "ESRI"
    return "GRASS" if keys >= {"north", "south", "cols", "rows"} else None


def _equals_mark(values: np.ndarray, mark: float) -> np.ndarray:
    """Return the mask of the values that are the mark, which single precision may have rounded."""
    if abs(mark) > _HUGE_MARK:
        return np.isclose(values, mark, rtol=_HUGE_MARK_TOLERANCE, atol=0)
    if mark == round(mark) and abs(mark) <= 2**24:  # Single precision holds these exactly.
        return values == mark
    return np.isclose(values, mark, rtol=float(np.finfo(np.float32).eps), atol=0)
