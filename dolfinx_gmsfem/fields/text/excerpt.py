"""A long text, shortened by its runs of plain numbers, which NumPy converts.

The first and the last line of each run stay in the text. So the readers judge a short text with
all their care, and never hold a string for each number.
"""

import bisect
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_gmsfem.fields.text.decoding import Row
from dolfinx_gmsfem.fields.text.numbers import to_floats

# The rest of a line, from a character that no number or delimiter has, or from a comment.
_NOT_PLAIN = re.compile(r"[^0-9\s.,;|eEdD+-].*\n?|--.*\n?")
# Fewer characters than this are not worth a call of NumPy.
_SHORTEST_RUN = 200
# An empty cell between tabs, which a split at white space would not see.
_EMPTY_CELL = re.compile(r"\t *\t|(?:^|\n) *\t")


class NeedsWholeText(Exception):
    """A run was converted with another layout or decimal mark than the file turns out to have."""


class _Run(NamedTuple):
    """Lines that are left out of the text.

    Attributes:
        values: Their numbers, as a flat array.
        height: The number of lines.
        width: The number of values on each line, or None if that varies.
        decimal: The decimal mark, or None if no number has one.
    """

    values: np.ndarray
    height: int
    width: int | None
    decimal: str | None


class Excerpt:
    """The text of a file without the inner lines of its runs, and the numbers of those lines.

    Args:
        pieces: The text of the file, in pieces of whole lines.
        decimal: The decimal mark, or None if the user gives none.
        shorten: Whether to leave out runs. If not, the excerpt is the whole text.

    Attributes:
        text: The shortened text. Rows and messages use its line numbers.
    """

    def __init__(self, pieces: Iterable[str], decimal: str | None, shorten: bool = True) -> None:
        # Each run by the line of `text` that it follows, and the lines left out up to there.
        self._runs: dict[int, _Run] = {}
        self._run_lines = [0]
        self._lines_omitted = [0]
        parts = _with_runs(pieces, decimal) if shorten else ((piece, None) for piece in pieces)
        shown: list[str] = []
        line = 1
        for part, run in parts:
            if run:
                start, end = _inner_lines(part)
                line_before = line + part.count("\n", 0, start) - 1
                self._runs[line_before] = run
                self._run_lines.append(line_before)
                self._lines_omitted.append(self._lines_omitted[-1] + part.count("\n", start, end))
                part = part[:start] + part[end:]
            shown.append(part)
            line += part.count("\n")
        self.text = "".join(shown)

    def with_true_lines(self, message: str) -> str:
        """Return a message with the file's line numbers in place of the excerpt's."""

        def corrected(match: re.Match[str]) -> str:
            line = int(match[0])
            return str(line + self._lines_omitted[bisect.bisect_left(self._run_lines, line) - 1])

        return re.sub(r"(?<=\bline )[1-9]\d{0,17}\b", corrected, message)

    def replace_cells(self, pattern: str, replacement: str, last_header_line: int) -> None:
        """Replace the cells below a header that are certain words, in any letter case.

        Args:
            pattern: A regular expression for the whole of such a cell.
            replacement: The new text of these cells.
            last_header_line: The number of the last line that stays as it is.
        """
        *header, body = self.text.split("\n", last_header_line)
        cell = rf'(?<![^\s,;|"])(?:{pattern})(?![^\s,;|"])'
        self.text = "\n".join([*header, re.sub(cell, replacement, body, flags=re.IGNORECASE)])

    def height(self, rows: list[Row]) -> int:
        """Return the number of lines that rows stand for, with the runs between them."""
        return len(rows) + sum(run.height for _, run in self._runs_among(rows))

    def require_even_runs(self, rows: list[Row]) -> None:
        """Raise `NeedsWholeText` if a run between the rows has lines of different lengths."""
        if any(run.width is None for _, run in self._runs_among(rows)):
            raise NeedsWholeText

    def floats(self, rows: list[Row], decimal: str, column: int | None = None) -> np.ndarray:
        """Return the numbers of rows and of the runs between them, as one flat array.

        Args:
            rows: Rows of the text, in order.
            decimal: The decimal mark.
            column: The only column to convert, of rows that are all as long.
        """
        shown = rows if column is None else [Row(line, [cells[column]]) for line, cells in rows]
        values = to_floats(shown, decimal)
        row_ends = np.cumsum([len(row.cells) for row in shown])
        parts = []
        start = 0
        for index, run in self._runs_among(rows):
            width = len(rows[index].cells)
            if run.decimal not in (None, decimal) or run.width not in (None, width):
                raise NeedsWholeText
            parts.append(values[start : row_ends[index]])
            parts.append(run.values if column is None else run.values[column :: run.width])
            start = row_ends[index]
        return np.concatenate([*parts, values[start:]]) if parts else values

    def _runs_among(self, rows: list[Row]) -> list[tuple[int, _Run]]:
        """Return the runs among rows, each with the index of the row that it follows."""
        if not self._runs:
            return []
        return [(i, self._runs[row.line]) for i, row in enumerate(rows) if row.line in self._runs]


def _with_runs(pieces: Iterable[str], decimal: str | None) -> Iterator[tuple[str, _Run | None]]:
    """Yield the text in parts, each with its inner lines as a run if they are plain numbers.

    The first piece is never shortened, since it holds the header and the first rows.
    """
    for index, piece in enumerate(pieces):
        run = _convert_run(piece, decimal) if index else None
        if run or not index:
            yield piece, run
            continue
        # Comments and words may stand between runs. The added "#" ends the last one.
        start = 0
        for match in _NOT_PLAIN.finditer(piece + "#"):
            end = max(start, piece.rfind("\n", 0, match.start()) + 1)
            part = piece[start:end]
            is_worth_trying = _SHORTEST_RUN < len(part) < len(piece)
            yield part, _convert_run(part, decimal) if is_worth_trying else None
            yield piece[end : match.end()], None
            start = match.end()


def _inner_lines(part: str) -> tuple[int, int]:
    """Return the start and the end of the text between the first and last lines with content."""
    first = len(part) - len(part.lstrip())
    return part.find("\n", first) + 1, part.rfind("\n", 0, len(part.rstrip())) + 1


def _convert_run(part: str, decimal: str | None) -> _Run | None:
    """Convert the inner lines of a text, if they and its first line hold plain numbers alone."""
    start, end = _inner_lines(part)
    first = part[:start].strip("\n")
    text = part[:end]
    if not (0 < start < end and text.isascii() and re.search(r"\d", first)):
        return None
    delimiter = next((mark for mark in ";|" if mark in first), None)
    mark = "." if "." in text else None
    if "," in text:
        spaced = re.search(r"\d[ \t]+[\d+-]", first) or first.count(",") < 2
        if not (delimiter or decimal == "," or (spaced and not (mark or decimal))):
            delimiter = ","
        elif mark:
            return None
        else:
            mark = ","
            text = text.replace(",", ".")
    # With semicolons, 1.234 may be a thousand and more, so the reader must see such a number.
    if delimiter == ";" and mark == "." and not decimal and "." not in first:
        return None
    if "D" in text or "d" in text:
        text = text.replace("D", "e").replace("d", "e")

    table = _convert_even_lines(text, delimiter, first)
    if table is not None:
        return _Run(table[1:].ravel(), len(table) - 1, table.shape[1], mark)
    if delimiter or _EMPTY_CELL.search(text):
        return None
    row = _load([text.replace("\n", " ")], None)
    if row is None:
        return None
    return _Run(row[0, len(first.split()) :], text.count("\n", start), None, mark)


def _convert_even_lines(text: str, delimiter: str | None, first: str) -> np.ndarray | None:
    """Return lines as an array of (rows, columns), if they all have the layout of the first.

    Args:
        text: The lines, with decimal points.
        delimiter: The character between cells, or None for white space.
        first: The first of the lines.
    """
    if not delimiter and len(first.split()) == 1 and "\t" not in text:
        # NumPy is faster on one long line than on many short ones.
        row = _load([text[:-1].replace("\n", ",")], ",")
        if row is not None:
            return row.T
    lines = text.split("\n")
    if delimiter and first.rstrip().endswith(delimiter):
        lines = [line.rstrip().removesuffix(delimiter) for line in lines]
    table = _load(lines, delimiter)
    # Split at white space, an empty cell between tabs would go unseen.
    if table is not None and not delimiter and text.count("\t") != len(table) * first.count("\t"):
        return None
    return table


def _load(lines: list[str], delimiter: str | None) -> np.ndarray | None:
    """Return lines as a 2D array of finite numbers, or None if NumPy cannot make one of them."""
    if not any(map(str.strip, lines)):
        return None
    try:
        table = np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        return None
    return table if np.isfinite(table).all() else None
