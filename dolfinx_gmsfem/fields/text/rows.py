"""A table's text to rows of cells: comments, titles, delimiters, quotes and empty cells."""

import csv
import math
import re
import statistics
from typing import NamedTuple

from dolfinx_gmsfem.fields.names import canonical
from dolfinx_gmsfem.fields.shapes import Shape, squeezed
from dolfinx_gmsfem.fields.text.decoding import Row
from dolfinx_gmsfem.fields.text.excerpt import Excerpt
from dolfinx_gmsfem.fields.text.numbers import is_grouped

#: What programs write for a missing value. It must pass for neither a title nor a comment.
MISSING = r"(?i:nan|inf(?:inity)?|n/?a|null|none)\b|#N/?[AVD]\b|#[A-Z/0]+[!?]"
_COMMENT = re.compile(rf"(?:^| )(?!{MISSING})(?:#++|%|!|--++|//)(?![,;]|\t[\d.]).*", re.MULTILINE)
# The start of a cell that is meant as a value: a number without a long word, or a missing one.
_VALUE = re.compile(rf"[+-]?(?:[.,]?\d(?!.*[^\W\d]{{4}})|{MISSING})")
_NUMBERS_ONLY = re.compile(r"[\d\s.,;|\"'\u2019eEdDqQ+-]+")
_LEADING_NUMBER = re.compile(r"[\s,;|\"]*[+-]?\.?\d")
_LATER_NUMBER = re.compile(r"[\s,;|\"][+-]?\.?\d[\d.eEdD+-]*(?:[\s,;|\"]|$)")
# A line of delimiters alone, a rule, or Markdown's fence or rule.
_BLANK = re.compile(
    r"[\s,;|]*|[\s\"]*[,;\t][\s,;\"]*|\s*[-=_]{4,}[-=_\s]*|[|: -]*---[|: -]*|```\w*\s*"
)
# A cell in a line of units, which may stand between the names of columns and their data.
_UNIT = re.compile(
    r"[(\[].*[)\]]|m?d|(?:milli)?darcy|[cu\xb5]?m\^?[2\xb2]?|ft|%|frac(?:tion)?|\w+/\w+|-|",
    re.IGNORECASE,
)
# A line such as 1,5: one number with a decimal comma, or two whole numbers.
_ONE_COMMA = re.compile(r"\s*[+-]?\d+(,\d+([eEdD][+-]?\d+)?)?\s*")
# A no-break space before three digits may separate thousands, so it does not split cells.
_WORD = re.compile(r"(?:\S|(?<=\d)[\xa0\u202f\u2009](?=\d{3}(?!\d)))+")

#: Lines of text, each with its number.
type Lines = list[tuple[int, str]]


class Table(NamedTuple):
    """A table, split into cells.

    Attributes:
        rows: The rows of data that the excerpt shows.
        heading: The line above them, or above their units, which may name the columns.
        delimiter: The character between cells, or None for runs of white space.
    """

    rows: list[Row]
    heading: Row | None
    delimiter: str | None


def split_table(excerpt: Excerpt, decimal: str | None, shape: Shape | None, skip: int = 0) -> Table:
    """Split a text into titles and rows of cells.

    Args:
        excerpt: The text.
        decimal: The decimal mark, or None if the user gives none.
        shape: The shape that the values are to fill, which settles what a lone comma means.
        skip: The number of lines to pass over first.
    """
    text = excerpt.text
    if any(mark in text for mark in ("#", "%", "!", "--", "//")):
        text = _COMMENT.sub("", text)
    numbered = enumerate(text.split("\n")[skip:], skip + 1)
    lines = [(number, line) for number, line in numbered if not _BLANK.fullmatch(line)]
    start = _first_data_line(lines)
    height = excerpt.height([Row(number, []) for number, _ in lines[start:]])
    delimiter = _find_delimiter(lines[start:], height, decimal, shape)
    titles = [_split(line, delimiter) for line in lines[:start]]
    rows = [_split(line, delimiter) for line in lines[start:]]
    margins = _trim_margins(rows, titles[-1].cells if titles else [])
    width = len(rows[0].cells)
    for title in titles:
        _check_title(title, width)
    headings = [Row(line, _unpadded(cells[margins:])) for line, cells in titles[-2:]]
    if len(headings) == 2 and all(_UNIT.fullmatch(cell) for cell in headings[1].cells):
        headings.pop()
    return Table(rows, headings[-1] if headings else None, delimiter)


def check_rectangle(excerpt: Excerpt, rows: list[Row]) -> None:
    """Refuse rows that are not all as long."""
    first = rows[0]
    for row in rows:
        if len(row.cells) != len(first.cells):
            raise ValueError(
                f"line {row.line}: found {len(row.cells)} values, but line {first.line} has "
                f"{len(first.cells)}; if the lines are not rows of the grid, pass shape="
            )
    excerpt.require_even_runs(rows)


def _first_data_line(lines: Lines) -> int:
    """Return the index of the first line that holds only numbers, or else starts with one."""
    starts = (i for i, (_, line) in enumerate(lines) if _LEADING_NUMBER.match(line))
    if (first := next(starts, None)) is None:
        if (first := _first_labelled_line(lines)) is not None:
            return first
        where = f"line {lines[-1][0]}: " if lines else "the file is empty: "
        raise ValueError(f"{where}found no line that starts with a number")
    if _NUMBERS_ONLY.fullmatch(lines[first][1]):
        return first
    return next((i for i in starts if _NUMBERS_ONLY.fullmatch(lines[i][1])), first)


def _first_labelled_line(lines: Lines) -> int | None:
    """Return where rows start that have text in front of their numbers, below a line of names."""
    texts = [
        re.sub(r'"[^"]*"', lambda quoted: re.sub(r"[,;|\s]", ".", quoted[0]), line)
        for _, line in lines[:100]
    ]
    mark = max(",;|\t", key="".join(texts).count)
    cells = [text.split(mark if mark in "".join(texts) else None) for text in texts]
    width = statistics.mode(map(len, cells or [[]]))
    for start in range(1, len(cells)):
        if len(cells[start - 1]) != width or width < 2:
            continue
        # Under a header that names kx, even a row with no number is data, and gets its error.
        named = "PERMX" in (canonical(cell.strip('" ')) for cell in cells[start - 1])
        units = all(_UNIT.fullmatch(cell.strip()) for cell in cells[start])
        if _LATER_NUMBER.search(texts[start]) or (named and not units):
            return start
    return None


def _find_delimiter(
    lines: Lines, height: int, decimal: str | None, shape: Shape | None
) -> str | None:
    """Return the character between cells, or None for runs of white space.

    Args:
        lines: The lines of data that the excerpt shows.
        height: The number of lines of data in the whole file.
        decimal: The decimal mark, or None if the user gives none.
        shape: The shape that the values are to fill, if it is known.
    """
    body = "\n".join(line for _, line in lines)
    unquoted = re.sub(r'"[^"\n]*"', "0", body)
    for delimiter in ";|":
        if delimiter in unquoted:
            return delimiter
    if re.search(r",\s|\s,|,$", unquoted) and not re.search(r"\d,\d+\t", unquoted):
        return ","
    if re.search(r"\S *\t", body):
        # Tabs delimit, unless spaces too separate numbers, and not only their groups of digits.
        spaced = re.findall(r"(?<![^\t\n]) *+([^\t\n ]++ ++[^\t\n ][^\t\n]*)", body)
        return "\t" if all(is_grouped(cell.rstrip()) for cell in spaced) else None
    if "," not in unquoted or re.search(r"\d,\d[^\s,]* +[\d+-]", unquoted):
        return None
    if '"' in body:
        return ","
    if decimal:
        return None if decimal == "," else ","
    if all(_ONE_COMMA.fullmatch(line) for _, line in lines):
        if shape and math.prod(shape) == height:
            return None
        if shape and math.prod(shape) == 2 * height and squeezed(shape)[-1] == 2:
            return ","
    elif not re.search(r"\d +\d", body):
        return ","
    number, line = next((number, line) for number, line in lines if "," in line)
    raise ValueError(
        f"line {number}: {line.strip()[:40]!r} is ambiguous: pass decimal=',' if the comma is a "
        "decimal mark, or decimal='.' if it separates two numbers"
    )


def _split(numbered_line: tuple[int, str], delimiter: str | None) -> Row:
    """Return the cells of a line, without their quotes and the spaces around them."""
    number, line = numbered_line
    if delimiter is None:
        cells = line.split() if line.isascii() else _WORD.findall(line)
        return Row(number, [cell.strip('"') for cell in cells] if '"' in line else cells)
    if '"' not in line:
        return Row(number, [cell.strip() for cell in line.split(delimiter)])
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"line {number}: {error}") from None
    return Row(number, [cell.strip() for cell in cells])


def _trim_margins(rows: list[Row], names: list[str]) -> int:
    """Drop the empty columns on both sides, refuse other gaps, and return how many were first."""
    margin = min(next((i for i, cell in enumerate(row.cells) if cell), 0) for row in rows)
    end = max(1, *(len(_unpadded(row.cells)) for row in rows))
    # If a delimiter ends every value, the last line of a wrapped run may be shorter.
    terminated = all(len(row.cells) > 1 and not row.cells[-1] and row.cells[-2] for row in rows)
    if all(names) and len(names) == len(rows[0].cells):  # A column with a name is no margin.
        margin = 0
        end = max(end, len(names))
        terminated = False
    for row in rows:
        row.cells[:] = row.cells[margin : -1 if terminated else end]
        if "" in row.cells:
            column = margin + row.cells.index("") + 1
            raise ValueError(f"line {row.line}: the cell in column {column} is empty")
    return margin


def _unpadded(cells: list[str]) -> list[str]:
    """Return cells without the empty ones at the end."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _check_title(title: Row, width: int) -> None:
    """Refuse to skip a line that may be a damaged row of data."""
    if not (cells := [cell for cell in title.cells if cell]):
        return
    values = [_VALUE.match(cell) is not None for cell in cells]
    fits = len(cells) == width
    mostly_values = (values[0] or fits) and 2 * sum(values) >= len(cells)
    if mostly_values or (fits and values[0] and cells[0][-1].isdigit()):
        odd = next((cell for cell in cells if not _NUMBERS_ONLY.fullmatch(cell)), cells[0])
        raise ValueError(
            f"line {title.line}: {odd[:40]!r} is not a number; if the line is a title, "
            "start it with #"
        )
