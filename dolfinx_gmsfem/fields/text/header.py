"""Headers that give the size of a grid, and the numbers below them."""

import math
import re

import numpy as np

from dolfinx_gmsfem.fields.shapes import Shape
from dolfinx_gmsfem.fields.text.decoding import Row
from dolfinx_gmsfem.fields.text.excerpt import Excerpt
from dolfinx_gmsfem.fields.text.numbers import find_decimal, to_float
from dolfinx_gmsfem.fields.text.rows import split_table

# How far a header is sought. A GSLIB file has a line for each of up to 99 variables.
_LINES = 200
_CHARACTERS = 20_000
_LINE_LENGTH = 500
# What may stand between words. A comma between two digits may be a decimal mark.
_SEPARATOR = re.compile(r'(?<!\d),|,(?!\d)|[;:="|]')


def header_rows(text: str) -> list[Row]:
    """Return the words on the first lines of a text, however a spreadsheet has separated them."""
    rows = []
    for number, line in enumerate(text[:_CHARACTERS].split("\n")[:_LINES], 1):
        words = _SEPARATOR.sub(" ", line[:_LINE_LENGTH]).split()
        if words and not words[0].startswith("#"):
            rows.append(Row(number, words))
    return rows


def header_sizes(words: list[str], line: int) -> Shape:
    """Return the words on a header's line as numbers of cells, in their order."""
    if not words or not all(re.fullmatch(r"0*[1-9][0-9]{0,17}(\.0*)?", word) for word in words):
        raise ValueError(f"line {line}: the size of the grid must be positive whole numbers")
    return tuple(int(word.split(".")[0]) for word in words)


def header_number(word: str, line: int) -> float:
    """Return a word on a header's line as a number, with a decimal point or a decimal comma."""
    return to_float(word.replace(",", "."), line, ".")


def values_below(excerpt: Excerpt, last_line: int, grid: Shape, decimal: str | None) -> np.ndarray:
    """Return the numbers below a header as an array, however they are wrapped.

    Args:
        excerpt: The text of the file.
        last_line: The number of the header's last line.
        grid: The shape of the result.
        decimal: The decimal mark, or None to find it.
    """
    table = split_table(excerpt, decimal, grid, skip=last_line)
    values = excerpt.floats(table.rows, decimal or find_decimal(table.rows, table.delimiter))
    check_count(values.size, grid, table.rows[-1].line)
    return values.reshape(grid)


def check_count(count: int, grid: Shape, line: int) -> None:
    """Refuse data that do not have one value for each cell.

    Args:
        count: The number of values.
        grid: The shape of the grid.
        line: The line on which the data end.
    """
    if count != math.prod(grid):
        raise ValueError(
            f"line {line}: the data end after {count} values, but shape {grid} needs "
            f"{math.prod(grid)}"
        )
