"""Text to numbers: Fortran exponents, decimal commas and thousands separators."""

import math
import re
from contextlib import suppress

import numpy as np

from dolfinx_gmsfem.fields.text.decoding import Row

_NUMBER = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[eEdDqQ]([+-]?\d+))?", re.ASCII)
# Fortran drops the letter from an exponent of three digits, and reads any exponent without it.
_BARE_EXPONENT = re.compile(r"([+-]?\d?\.\d+)([+-]\d{2,3})", re.ASCII)
_PLAIN = re.compile(r"[0-9.eE+-]*")
# Digits in groups of three, and the mark between the groups.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,'\u2019\s])\d{3}(?:\1\d{3})*(?=[.,]|$)")


def to_floats(rows: list[Row], decimal: str) -> np.ndarray:
    """Convert the cells of all rows to one flat array of finite numbers."""
    cells = [cell for row in rows for cell in row.cells]
    if decimal == "." and _PLAIN.fullmatch("".join(cells)):
        with suppress(ValueError):  # The slower way below finds the line.
            values = np.array(cells, dtype=np.float64)
            if np.isfinite(values).all():
                return values
    return np.array([to_float(cell, row.line, decimal) for row in rows for cell in row.cells])


def to_float(cell: str, line: int, decimal: str) -> float:
    """Convert one cell to a finite number.

    Args:
        cell: The text of the number, whose digits may be in groups of three.
        line: The number of its line, for messages.
        decimal: The decimal mark, ``"."`` or ``","``.
    """
    text = cell
    if (groups := _GROUPED.match(text)) and groups[1] != decimal:
        text = groups[0].replace(groups[1], "") + text[groups.end() :]
    if decimal == ",":
        text = text.translate({ord(","): ".", ord("."): ","})
    if not (match := _NUMBER.fullmatch(text) or _BARE_EXPONENT.fullmatch(text)):
        mark = f" with decimal={decimal!r}" if "," in text else ""
        raise ValueError(f"line {line}: {cell[:40]!r} is not a number{mark}")
    value = float(f"{match[1]}e{match[2] or 0}")
    if not math.isfinite(value):
        raise ValueError(f"line {line}: {cell[:40]!r} is too large for a float")
    return value


def is_grouped(cell: str) -> bool:
    """Tell whether a cell could start with digits in groups of three."""
    return _GROUPED.match(cell) is not None


def find_decimal(rows: list[Row], delimiter: str | None) -> str:
    """Return the decimal mark that a table shows, and refuse a table that leaves it open."""
    if delimiter != ";" and not any("," in cell for row in rows for cell in row.cells):
        return "."
    commas = [(row.line, cell) for row in rows for cell in row.cells if "," in cell]
    points = [(row.line, cell) for row in rows for cell in row.cells if "." in cell]
    for _, cell in commas:
        if "." in cell:  # Of two marks in one number, the later is the decimal one.
            return max(",.", key=cell.rfind)
    if commas and points:
        if delimiter == ",":  # Only quoted cells hold commas here, as thousands separators do.
            return "."
        line, cell = max(commas[0], points[0])
        raise ValueError(
            f"line {line}: {cell!r} has another decimal mark than the cells before; if one of "
            "them separates thousands, pass decimal='.' or decimal=','"
        )
    marked = commas or points
    if delimiter == ";":
        # Semicolons go with decimal commas, so 1.234 among whole numbers may well be 1234.
        doubtful = not commas and 0 < len(points) < sum(len(row.cells) for row in rows)
    else:
        doubtful = True
    if doubtful and all(_GROUPED.fullmatch(cell) for _, cell in marked):
        line, cell = marked[0]
        raise ValueError(
            f"line {line}: {cell!r} is ambiguous, since the mark may separate decimals or "
            "thousands; pass decimal='.' or decimal=','"
        )
    return "," if commas else "."
