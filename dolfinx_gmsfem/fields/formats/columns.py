"""Tables with named columns, in which each row describes one cell or sample.

The line above a table may name its columns, label the columns of a grid ("V1,V2,V3"), or be a
title that happens to have as many words. Only in the last two cases is the whole table the field.
"""

import math
import re
import string

import numpy as np

from dolfinx_gmsfem.fields.formats.spe import SPE10_COUNT
from dolfinx_gmsfem.fields.names import canonical, choose, refuse_points
from dolfinx_gmsfem.fields.request import Request
from dolfinx_gmsfem.fields.shapes import reshaped, squeezed
from dolfinx_gmsfem.fields.text.decoding import Row
from dolfinx_gmsfem.fields.text.excerpt import Excerpt
from dolfinx_gmsfem.fields.text.numbers import find_decimal
from dolfinx_gmsfem.fields.text.rows import Table, check_rectangle

# Common names of measured quantities. A line that has two of them names columns.
_QUANTITY = re.compile(
    r"(?<![a-z])(?:(perm(?![yz])|k[xh]|k(?![a-z]))|(permy|ky)|(permz|kz|kv)|(por|phi)"
    r"|(dept|tvd|z(?![a-z]))|(conduct)|(densit|rho)|(facies)|(satur|sw(?![a-z]))|(ntg)|(press))",
    re.IGNORECASE,
)
# Words that show a line to be a title: numbers and small words, and those for a whole field.
_SMALL_WORD = re.compile(r"[\d.]+|of|in|the|for|on|at|from|with|and|by", re.IGNORECASE)
_TITLE_WORD = re.compile(_SMALL_WORD.pattern + "|field|map|data|model|grid|values", re.IGNORECASE)
_UNIT = re.compile(r"\s*(\(.*?\)|\[.*?\])")
# What may separate names, in the order in which it is tried.
_SEPARATORS = (r"\s*[,;|\t]\s*", r"\s{2,}", r"\s+")
# How far above the data the names may stand, with units, rules and remarks in between.
_HEADER_LINES = 6
_COMMENT_MARK = re.compile(r"\s*(?:#+|%|!|--+|//)")


def read_named_column(
    excerpt: Excerpt, table: Table, header: str, request: Request
) -> np.ndarray | None:
    """Return the requested column of a table that names its columns, or None for any other table.

    Args:
        excerpt: The text of the file.
        table: Its rows.
        header: The text above the rows, with its comments.
        request: The user's arguments.
    """
    column = _choose_column(table, excerpt.height(table.rows), header, request)
    if column is None:
        return None
    check_rectangle(excerpt, table.rows)
    rows = [Row(line, [cells[column]]) for line, cells in table.rows]
    shape = request.shape
    if shape is not None and math.prod(shape) != (height := excerpt.height(rows)):
        raise ValueError(
            f"line {rows[-1].line}: the named columns end after {height} values, "
            f"but shape {shape} needs {math.prod(shape)}"
        )
    decimal = request.decimal or find_decimal(rows, table.delimiter)
    return reshaped(excerpt.floats(table.rows, decimal, column), shape)


def _choose_column(table: Table, height: int, header: str, request: Request) -> int | None:
    """Return the index of the column to read, or None if the whole table is the field.

    Args:
        table: The rows of the file.
        height: The number of rows in the whole table.
        header: The text above the rows, with its comments.
        request: The user's arguments.
    """
    width = len(table.rows[0].cells)
    size = math.prod(request.shape) if request.shape else None
    lines = header.rstrip().split("\n")
    if width > 2 and size != width * height:
        # The last line may be a comment, as `numpy.savetxt` writes its header.
        refuse_points(_split_names(lines[-1], width), len(lines))
    heading = _heading(table, lines)
    if heading is None:
        return None
    line, names = heading
    is_comment = table.heading is None
    if len(names) != width:
        if size in (None, height):
            _refuse_unmatched_names(heading, width)
        return None
    if not is_comment:
        refuse_points(names, line)
    known = [canonical(name) for name in names]
    if request.keyword and canonical(request.keyword) in known and not (is_comment and width == 1):
        return names.index(choose(names, request.keyword))
    if width == 1 or not _are_names(names, table, height, request):
        return None

    if request.keyword is None and "PERMX" in known and size is None:
        raise ValueError(
            f"line {line}: if these are names of columns ({', '.join(names)}), with a row for each "
            "cell, pass shape=(nz, ny, nx) or keyword=; if the line is a title, start it with #"
        )
    try:
        return names.index(choose(filter(None, names), request.keyword))
    except ValueError as error:
        raise ValueError(
            f"line {line} names columns: {error}. If the whole table is the field, pass "
            f"shape={(height, width)}"
        ) from None


def _are_names(names: list[str], table: Table, height: int, request: Request) -> bool:
    """Tell whether the words above a table name different columns.

    Args:
        names: The words, one for each column.
        table: The rows of the file.
        height: The number of rows in the whole table.
        request: The user's arguments.
    """
    width = len(names)
    size = math.prod(request.shape) if request.shape else None
    if request.shape and squeezed(request.shape) == squeezed((height, width)):
        return False  # The user asks for the whole table.
    if _name_quantities(names):
        return True
    if table.heading is None or size == width * height:
        return False
    if re.match(r"[^\W\d]{2}", table.rows[0].cells[0]):
        return True  # Rows that start with a word are no grid.
    if request.keyword is None and "PERMX" in map(canonical, names):
        return True
    if _are_labels(names):
        return False
    if table.delimiter is not None:
        return all(names[1:])
    # Between spaces, the words of a title pass for names more easily than between commas.
    is_run = size not in (None, height) or width * height == SPE10_COUNT
    return not (is_run or request.keyword or any(map(_TITLE_WORD.fullmatch, names)))


def _refuse_unmatched_names(heading: Row, width: int) -> None:
    """Refuse a line that names quantities, but not one for each of ``width`` columns."""
    line, words = heading
    could_fit = 1 < width <= len(words) + 1
    if could_fit and _name_quantities(words):
        raise ValueError(
            f"line {line}: {', '.join(words)} seem to name columns, but the rows have {width}; "
            "give each column one name, separated by commas or tabs, or start the line with # if "
            "it is a title"
        )


def _heading(table: Table, lines: list[str]) -> Row | None:
    """Return the one of the lines above the data that may name the columns.

    It is the last line that names quantities, one for each column. Failing that, it is the last
    title line, or the last comment, where `numpy.savetxt` writes its header.
    """
    width = len(table.rows[0].cells)
    last_line = table.heading.line if table.heading else len(lines)
    is_split = table.heading and table.delimiter and len(table.heading.cells) == width
    fallback = table.heading
    for line, text in reversed(list(enumerate(lines, 1))[-_HEADER_LINES:]):
        if table.heading and is_split and line == last_line:
            names = table.heading.cells
        else:
            names = _split_names(text, width)
        if _name_quantities(names):
            return Row(line, names)
        # Above delimited data, a title line without that delimiter is only a title.
        if names and line == last_line and not (table.heading and table.delimiter):
            fallback = Row(line, names)
    return fallback


def _split_names(text: str, width: int) -> list[str]:
    """Return a line as ``width`` names, each with its unit, or none if no separator gives those."""
    if mark := _COMMENT_MARK.match(text):
        text = text[mark.end() :]
    text = _UNIT.sub(lambda unit: re.sub(r"[\s,;]", "", unit[1]), text).strip(" \t,;|")
    splits = [re.split(separator, text) for separator in _SEPARATORS]
    for names in [*splits, re.findall(r'"([^"]+)"', text)]:
        if len(names) == width and all(names):
            return [name.strip('"') for name in names]
    return []


def _name_quantities(words: list[str]) -> bool:
    """Tell whether words mention at least two measured quantities, and do not form a title."""
    # Two quantities and a column such as "Field" are names, but "Porosity and permeability" is not.
    return _count_quantities(words) >= 2 and not any(map(_SMALL_WORD.fullmatch, words))


def _count_quantities(names: list[str]) -> int:
    """Return how many different measured quantities the names mention."""
    matches = (_QUANTITY.search(_UNIT.sub("", name)) for name in names)
    return len({match.lastindex for match in matches if match})


def _are_labels(names: list[str]) -> bool:
    """Tell whether names only count the columns of a grid, as "a, b, c" and "V1, V2, V3" do."""
    names = [name.lower() for name in names if name]
    letters = string.ascii_lowercase
    spreadsheet = [*letters, *(first + second for first in letters for second in letters)]
    stems = {re.sub(r"[+-]?[\d.]+", "", name) for name in names}
    is_numbered = len(stems) <= 1 and not _count_quantities(list(stems))
    return is_numbered or names[: len(spreadsheet)] == spreadsheet[: len(names)]
