"""A long text, with its runs of plain numbers converted by NumPy and cut out.

The first and the last line of each run stay. So the readers judge a short text with all their
care, and never hold a string for each number.
"""

import bisect
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_gmsfem.fields.text.decoding import Row
from dolfinx_gmsfem.fields.text.numbers import to_floats

_NOT_PLAIN = re.compile(r"[^0-9\s.,;|eEdD+-].*\n?|--.*\n?")
_SHORTEST_RUN = 200


class NeedsWholeText(Exception):
    """A run was cut out under another reading than the one that the file turns out to have."""


class _Run(NamedTuple):
    values: np.ndarray
    height: int
    #: The values on each line, or None if that varies.
    width: int | None
    #: The decimal mark, or None if no number has one.
    decimal: str | None


class Excerpt:
    """The ``text`` that is left, whose line numbers `true_lines` turns into the file's."""

    def __init__(self, pieces: Iterable[str], decimal: str | None, cut: bool = True) -> None:
        self._runs: dict[int, _Run] = {}
        self._cuts, self._lines_cut = [0], [0]
        kept: list[str] = []
        line = 1
        for piece, run in _with_runs(pieces, decimal) if cut else ((p, None) for p in pieces):
            if run:
                start, end = _inner_lines(piece)
                self._cuts.append(line + piece.count("\n", 0, start) - 1)
                self._lines_cut.append(self._lines_cut[-1] + piece.count("\n", start, end))
                self._runs[self._cuts[-1]] = run
                piece = piece[:start] + piece[end:]
            kept.append(piece)
            line += piece.count("\n")
        self.text = "".join(kept)

    def true_lines(self, message: str) -> str:
        """Correct the line numbers in a message."""

        def corrected(match: re.Match[str]) -> str:
            line = int(match[0])
            return str(line + self._lines_cut[bisect.bisect_left(self._cuts, line) - 1])

        return re.sub(r"(?<=\bline )[1-9]\d{0,17}\b", corrected, message)

    def height(self, rows: list[Row]) -> int:
        """The number of lines that rows stand for."""
        return len(rows) + sum(run.height for _, run in self._after(rows))

    def values_cut(self, rows: list[Row]) -> int:
        """The number of values that were cut out between rows."""
        return sum(run.values.size for _, run in self._after(rows))

    def require_even_runs(self, rows: list[Row]) -> None:
        """Make sure that no line of another length is hidden between rows."""
        if any(run.width is None for _, run in self._after(rows)):
            raise NeedsWholeText

    def floats(
        self,
        rows: list[Row],
        decimal: str,
        repeats: list[int] | None = None,
        column: int | None = None,
    ) -> np.ndarray:
        """Convert rows and the runs between them to one flat array.

        Args:
            rows: Rows of the text, in order.
            decimal: The decimal mark.
            repeats: How often each cell of the rows counts.
            column: The only column to convert, of rows that are all as long.
        """
        shown = rows if column is None else [Row(n, [cells[column]]) for n, cells in rows]
        values = to_floats(shown, decimal)
        ends = np.cumsum([len(row.cells) for row in shown])
        if repeats is not None:
            values, ends = np.repeat(values, repeats), np.cumsum([0, *repeats])[ends]
        parts, start = [], 0
        for index, run in self._after(rows):
            if run.decimal not in (None, decimal) or run.width not in (
                None,
                len(rows[index].cells),
            ):
                raise NeedsWholeText
            cut = run.values if column is None else run.values[column :: run.width]
            parts += [values[start : ends[index]], cut]
            start = ends[index]
        return np.concatenate([*parts, values[start:]]) if parts else values

    def _after(self, rows: list[Row]) -> list[tuple[int, _Run]]:
        """The runs among rows, each with the index of the row that it follows."""
        runs = self._runs
        return (
            [(i, runs[row.line]) for i, row in enumerate(rows) if row.line in runs] if runs else []
        )


def _with_runs(pieces: Iterable[str], decimal: str | None) -> Iterator[tuple[str, _Run | None]]:
    """Yield the text in parts, each with its inner lines as numbers if they are plain."""
    for index, piece in enumerate(pieces):
        run = _run(piece, decimal) if index else None
        if run or not index:
            yield piece, run
            continue
        # Comments and keywords may stand between runs.
        start = 0
        for match in _NOT_PLAIN.finditer(piece + "#"):
            end = max(start, piece.rfind("\n", 0, match.start()) + 1)
            part = piece[start:end]
            yield part, _run(part, decimal) if _SHORTEST_RUN < len(part) < len(piece) else None
            yield piece[end : match.end()], None
            start = match.end()


def _inner_lines(piece: str) -> tuple[int, int]:
    """Return where the lines between the first and the last that are not blank start and end."""
    first = len(piece) - len(piece.lstrip())
    return piece.find("\n", first) + 1, piece.rfind("\n", 0, len(piece.rstrip())) + 1


def _run(piece: str, decimal: str | None) -> _Run | None:
    """Convert the inner lines of a piece, if they and its first line hold plain numbers alone."""
    start, end = _inner_lines(piece)
    first, text = piece[:start].strip("\n"), piece[:end]
    if not (0 < start < end and text.isascii() and re.search(r"\d", first)):
        return None
    delimiter = next((mark for mark in ";|" if mark in first), None)
    mark = "." if "." in text else None
    if "," in text:
        spaced = re.search(r"\d[ \t]+[\d+-]", first) or first.count(",") < 2
        if delimiter or decimal == "," or (spaced and not (mark or decimal)):
            if mark:
                return None
            mark, text = ",", text.replace(",", ".")
        else:
            delimiter = ","
    # With semicolons, 1.234 may be a thousand and more, so the reader must see such a number.
    if delimiter == ";" and mark == "." and not decimal and "." not in first:
        return None
    if "D" in text or "d" in text:
        text = text.replace("D", "e").replace("d", "e")
    table = _table(text, delimiter, first)
    if table is not None:
        values, height, width = table[1:].ravel(), len(table) - 1, table.shape[1]
    elif not delimiter and not re.search(r"\t *\t|(?:^|\n) *\t", text):
        if (table := _loaded([text.replace("\n", " ")], None)) is None:
            return None
        values, height, width = table[0, len(first.split()) :], text.count("\n", start), None
    else:
        return None
    return _Run(values, height, width, mark)


def _table(text: str, delimiter: str | None, first: str) -> np.ndarray | None:
    """Convert lines that all have the layout of the first."""
    if not delimiter and len(first.split()) == 1 and "\t" not in text:
        # NumPy is faster on one long line than on many short ones.
        if (row := _loaded([text[:-1].replace("\n", ",")], ",")) is not None:
            return row.T
    lines = text.split("\n")
    if delimiter and first.rstrip().endswith(delimiter):
        lines = [line.rstrip().removesuffix(delimiter) for line in lines]
    table = _loaded(lines, delimiter)
    # Split at white space, an empty cell between tabs would go unseen.
    if table is not None and not delimiter and text.count("\t") != len(table) * first.count("\t"):
        return None
    return table


def _loaded(lines: list[str], delimiter: str | None) -> np.ndarray | None:
    if not any(map(str.strip, lines)):
        return None
    try:
        table = np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        return None
    return table if np.isfinite(table).all() else None
