"""Text formats whose header gives the grid: ESRI, GRASS and Surfer rasters, and GSLIB."""

import math
import re

import numpy as np

from dolfinx_gmsfem.fields.names import choose, refuse_keyword, refuse_points
from dolfinx_gmsfem.fields.shapes import Shape, as_field, refuse_holes, reshaped
from dolfinx_gmsfem.fields.text.decoding import Row
from dolfinx_gmsfem.fields.text.excerpt import Excerpt
from dolfinx_gmsfem.fields.text.numbers import find_decimal, to_float
from dolfinx_gmsfem.fields.text.rows import MISSING, check_rectangle, split_table

_HEADER_LINES = 200
_RASTER_KEYS = {
    *("ncols", "nrows", "xllcorner", "yllcorner", "xllcenter", "yllcenter", "cellsize"),
    *("dx", "dy", "nodata_value", "nodata", "byteorder"),
    *("cols", "rows", "north", "south", "east", "west", "null", "type", "multiplier"),
}
_SURFER_BLANK = 1.7014e38
# What GSLIB's programs and SGeMS write where they have no estimate.
_GSLIB_MISSING = (-99.0, -999.0, -9999.0, -99999.0, -9966699.0, -1e21, 1e21)
_GSLIB_GRID = re.compile(
    r"^(\d+) (\d+) (\d+)(?: [\d .+eE-]*)?$|\b(\d+) ?[xX] ?(\d+) ?[xX] ?(\d+)\b"
)


def read_grid(
    excerpt: Excerpt, shape: Shape | None, keyword: str | None, decimal: str | None
) -> np.ndarray | None:
    """Return the field, or None if the text is in none of these formats."""
    head = _head(excerpt.text)
    words = [row.cells[0].lower() for row in head]
    if "dsaa" in words[:4]:
        array = _read_surfer(excerpt, head[words.index("dsaa") + 1 :], decimal)
    elif {"ncols", "nrows"} <= set(words) and _RASTER_KEYS & set(words) > {"ncols", "nrows"}:
        array = _read_raster(excerpt, head, "ESRI", decimal)
    elif {"north", "south", "cols", "rows"} <= set(words):
        array = _read_raster(excerpt, head, "GRASS", decimal)
    elif (start := _gslib_start(head)) is not None:
        return _read_gslib(excerpt, head, start, shape, keyword, decimal)
    else:
        return None
    refuse_keyword(keyword)
    return reshaped(array, shape)


def is_grid(text: str) -> bool:
    """Tell whether a text starts with the header of a raster or a GSLIB file."""
    head = _head(text)
    words = [row.cells[0].lower() for row in head]
    return bool({"dsaa", "nrows", "south"} & set(words)) or _gslib_start(head) is not None


def _head(text: str) -> list[Row]:
    """Return the words of the first lines, as spreadsheets may have saved them."""
    rows = []
    for number, line in enumerate(text[:20_000].split("\n")[:_HEADER_LINES], 1):
        line = re.sub(r'(?<!\d),|,(?![\d])|[;:="|]', " ", line[:500])
        if (cells := line.split()) and not cells[0].startswith("#"):
            rows.append(Row(number, cells))
    return rows


def _values(excerpt: Excerpt, header_end: int, grid: Shape, decimal: str | None) -> np.ndarray:
    """Convert the numbers below a header, however they are wrapped."""
    rows, _, delimiter = split_table(excerpt, decimal, grid, header_end)
    values = excerpt.floats(rows, decimal or find_decimal(rows, delimiter))
    _check_count(values, grid, rows[-1].line)
    return values.reshape(grid)


def _check_count(values: np.ndarray, grid: Shape, line: int) -> None:
    if values.size != math.prod(grid):
        raise ValueError(
            f"line {line}: the data end after {values.size} values, but shape {grid} needs "
            f"{math.prod(grid)}"
        )


def _sizes(line: int, cells: list[str]) -> Shape:
    if not cells or not all(re.fullmatch(r"0*[1-9][0-9]{0,17}(\.0*)?", cell) for cell in cells):
        raise ValueError(f"line {line}: the size of the grid must be positive whole numbers")
    return tuple(int(cell.split(".")[0]) for cell in cells)


def _read_raster(excerpt: Excerpt, head: list[Row], kind: str, decimal: str | None) -> np.ndarray:
    """Read lines of a key and a value, and then the rows from north to south."""
    header = {row.cells[0].lower(): row for row in head if row.cells[0].lower() in _RASTER_KEYS}
    for line, cells in header.values():
        if len(cells) < 2:
            raise ValueError(f"line {line}: {cells[0]} of this {kind} raster has no value")
    keys = ("nrows", "ncols") if kind == "ESRI" else ("rows", "cols")
    grid = tuple(_sizes(header[key].line, header[key].cells[1:2])[0] for key in keys)
    end = max(row.line for row in header.values())

    marks = (header[key] for key in ("nodata_value", "nodata", "null") if key in header)
    line, (_, marker, *_) = next(marks, Row(end, ["", "-9999" if kind == "ESRI" else "*"]))
    label = f"the NODATA value {marker} of this {kind} raster"
    numeric = re.match(r"[+-]?\.?\d", marker)
    if not numeric:
        words = re.split(r"[\s,;]+", excerpt.text.split("\n", end)[-1].lower())
        refuse_holes(words.count(marker.lower()), label)
    values = _values(excerpt, end, grid, decimal)
    if numeric:
        # The header and the cells may print the limit of single precision to other digits.
        hole = to_float(marker.replace(",", "."), line, ".")
        refuse_holes(int(np.isclose(values, hole, 1e-5 * (abs(hole) > 1e30), 0).sum()), label)
    if row := header.get("multiplier"):
        values = values * to_float(row.cells[1].replace(",", "."), row.line, ".")
    return as_field(values[::-1])


def _read_surfer(excerpt: Excerpt, head: list[Row], decimal: str | None) -> np.ndarray:
    """Read nx and ny, the ranges of x, y and the values, and then the rows from south to north."""
    pairs = [cells if len(cells) > 1 else cells[0].split(",") for _, cells in head[:4]]
    if len(head) < 5 or any(len(pair) != 2 for pair in pairs):
        raise ValueError("a Surfer grid (DSAA) needs four lines of two numbers, and then values")
    values = _values(excerpt, head[3].line, _sizes(head[0].line, pairs[0])[::-1], decimal)
    refuse_holes(int((values >= _SURFER_BLANK).sum()), "Surfer's NODATA value 1.70141e38")
    for axis, row, pair in zip((1, 0), head[1:3], pairs[1:3], strict=True):
        low, high = (to_float(cell.replace(",", "."), row.line, ".") for cell in pair)
        values = np.flip(values, axis) if low > high else values
    return as_field(values)


def _gslib_start(head: list[Row]) -> int | None:
    """Find the line that counts the variables: a title is above it, and their names below."""
    for start, (line, cells) in enumerate(head[:6]):
        if not re.fullmatch(r"[1-9]\d?( [\d .+eE-]*)?", " ".join(cells)) or line == 1:
            continue
        names, data = head[start + 1 :][: int(cells[0])], head[start + 1 + int(cells[0]) :]
        title = " ".join(head[start - 1].cells) if start else ""
        if (
            data
            and all(_is_name(row.cells[0]) for row in names)
            and not _is_name(data[0].cells[0])
            and (not re.fullmatch(r"[\d ,.+eE-]+", title) or _GSLIB_GRID.match(title))
            and not any("/" in row.cells or row.cells[-1].endswith("/") for row in head[start:])
        ):
            return start
    return None


def _is_name(word: str) -> bool:
    return re.match(r"[^\W\d]", word) is not None and not re.fullmatch(MISSING, word)


def _read_gslib(
    excerpt: Excerpt,
    head: list[Row],
    start: int,
    shape: Shape | None,
    keyword: str | None,
    decimal: str | None,
) -> np.ndarray:
    """Read one variable of a GSLIB (Geo-EAS) file, whose rows run with x fastest, then y."""
    line, (count, *more) = head[start]
    named = head[start + 1 :][: int(count)]
    names = [" ".join(row.cells) for row in named]
    refuse_points([row.cells[0] for row in named], named[0].line)
    grid = None
    if len(more) >= 3:
        grid = _sizes(line, more[:3])[::-1]
    elif start and (match := _GSLIB_GRID.search(" ".join(head[start - 1].cells))):
        grid = _sizes(head[start - 1].line, [size for size in match.groups() if size])[::-1]

    hint = grid or shape
    hint = hint and (math.prod(hint), len(names))
    rows, _, delimiter = split_table(excerpt, decimal, hint, named[-1].line)
    if rows[0].line != head[start + 1 + len(names)].line or len(rows[0].cells) != len(names):
        raise ValueError(
            f"line {line}: this GSLIB file names {len(names)} variables, so each row of data "
            "needs as many numbers"
        )
    check_rectangle(excerpt, rows)
    column = names.index(choose(names, keyword))
    values = excerpt.floats(rows, decimal or find_decimal(rows, delimiter), column=column)
    for marker in _GSLIB_MISSING:
        refuse_holes(int((values == marker).sum()), f"{marker:g}, which means NODATA in GSLIB")
    if grid := grid or shape:
        _check_count(values, grid, rows[-1].line)
    return reshaped(values.reshape(grid or -1), shape)
