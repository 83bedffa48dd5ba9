"""One array from an Eclipse file, text or binary, with the COPY and MULTIPLY that act on it."""

import math
import re
from collections.abc import Iterable, Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from dolfinx_gmsfem.fields.eclipse import keywords
from dolfinx_gmsfem.fields.eclipse.binary import read_binary_entries
from dolfinx_gmsfem.fields.eclipse.edits import Edit, read_edits
from dolfinx_gmsfem.fields.eclipse.entries import Entry, read_entries
from dolfinx_gmsfem.fields.eclipse.geometry import grid_shape
from dolfinx_gmsfem.fields.eclipse.syntax import Line, is_numeric, read_lines, unquoted
from dolfinx_gmsfem.fields.eclipse.values import read_values
from dolfinx_gmsfem.fields.memory import BEYOND_LIMIT, MAX_CELLS
from dolfinx_gmsfem.fields.names import choose
from dolfinx_gmsfem.fields.request import Request
from dolfinx_gmsfem.fields.shapes import Shape, reshaped
from dolfinx_gmsfem.fields.text.decoding import pieces

_USE_DECK = "read a whole deck with fields.read_deck"
_GRID_ARRAYS = {"ACTNUM", "DX", "DY", "DZ", "DXV", "DYV", "DZV", "TOPS", "DEPTHZ"}
# These hold numbers, but not one for each cell.
_NOT_ARRAYS = {
    *keywords.SETTINGS,
    *keywords.WITH_WORDS,
    *("COORD", "COORDSYS", "ZCORN", "ADDZCORN", "MAPAXES", "START", "CARFIN"),
}
# These bring in data from elsewhere, or change what the data in the file refer to.
_REFUSED = {"INCLUDE", "IMPORT", *keywords.LOCAL_GRIDS}

# A slash that closes a record, unlike those in a comment, a date or a unit such as m2/s.
_CLOSING_SLASH = re.compile(
    r"^(?:(?!--|[#%!]).)*?(?<![^\s\d.*'])(?<![A-Za-z]\d)/[ \t]*(?:--.*)?$|^[ \t]*/ ", re.MULTILINE
)
_GRID_KEYWORD = re.compile(r"^[ \t]*(PERM[XYZ]|SPECGRID|DIMENS)[ \t]*(--.*)?$", re.M | re.I)
_SCAN_BYTES = 2**18


class _Step(NamedTuple):
    """One keyword, or one of its records, that sets or may change an array.

    Attributes:
        target: The name of the array.
        entry: The keyword.
        line: The first line of the data.
        edit: The record, if the keyword is one that edits arrays.
        obstacle: Why the step cannot be followed, such as ``"BOX"``, if it cannot.
    """

    target: str
    entry: Entry
    line: Line
    edit: Edit | None = None
    obstacle: str | None = None


def is_grdecl(stream: BinaryIO, head: str, suffix: str) -> bool:
    """Tell Eclipse keywords from a table.

    Args:
        stream: The open file.
        head: The start of its text.
        suffix: The suffix of its name, in small letters.
    """
    if suffix == ".grdecl":
        return True
    # A file that was cut short before its first slash must not pass for a table.
    if suffix not in (".csv", ".tsv") and _GRID_KEYWORD.search(head):
        return True
    stream.seek(0)
    if not any(b"/" in chunk for chunk in iter(lambda: stream.read(_SCAN_BYTES), b"")):
        return False
    return any("/" in piece and _CLOSING_SLASH.search(piece) for piece in pieces(stream))


def read_grdecl(stream: BinaryIO, request: Request) -> np.ndarray:
    """Return an array as it stands at the end of a text file of Eclipse keywords."""
    entries = list(read_entries(_refusing(read_lines(pieces(stream), None))))
    for entry in entries:
        if entry.unclosed:
            raise ValueError(entry.unclosed)
    return _read_array(entries, request)


def read_binary_grdecl(stream: BinaryIO, request: Request) -> np.ndarray:
    """Return an array of a binary GRDECL file, or ACTNUM of an EGRID file."""
    return _read_array(read_binary_entries(stream, None, ""), request)


def _refusing(lines: Iterable[Line]) -> Iterator[Line]:
    """Yield the lines of a file, up to a keyword that only `read_deck` can follow."""
    for line in lines:
        if line.word in _REFUSED:
            raise ValueError(
                f"{line.place}: {line.word} is not supported, and may change the values; "
                + _USE_DECK
            )
        yield line


def _read_array(entries: list[Entry], request: Request) -> np.ndarray:
    """Return the requested array, from the keywords of a file."""
    decimal = request.decimal or "."
    steps = list(_steps(entries, decimal))
    names = dict.fromkeys(s.target for s in steps if s.edit or s.target == s.entry.name)
    if request.keyword is None and names and _GRID_ARRAYS.issuperset(names):
        raise ValueError(
            f"it holds a grid and no permeability; pass keyword= with one of: {', '.join(names)}"
        )
    if not names and any(entry.name == "ZCORN" for entry in entries):
        raise ValueError(f"it holds a grid and no array; {_USE_DECK}")
    name = choose(names, request.keyword)
    steps = _needed(steps, name)
    grid = grid_shape(entries, decimal) or request.shape
    if grid is not None and math.prod(grid) > MAX_CELLS:
        raise ValueError(f"a grid of shape {grid} {BEYOND_LIMIT}")

    arrays: dict[str, np.ndarray] = {}
    for step in steps:
        if step.edit:
            _apply(step.edit, arrays)
        else:
            arrays[step.target] = _listed_values(step, grid, decimal)
    if not np.isfinite(arrays[name]).all():
        raise ValueError(_at(steps[-1].line, f"{name} is unset in some cells"))
    return reshaped(arrays[name], request.shape)


def _steps(entries: list[Entry], decimal: str) -> Iterator[_Step]:
    """Yield all that the file does to any array, in order."""
    box = None
    for entry in entries:
        name = entry.name
        records = [record for record in entry.records + entry.stray if record]
        first = records[0][0] if records else entry.line
        steps = []
        if name in ("BOX", "ENDBOX"):
            box = entry if name == "BOX" else None
        elif name in keywords.EDITS:
            entry.check_stray()
            obstacle = None if name in ("COPY", "MULTIPLY") else name
            edits = read_edits(entry, decimal)
            steps = [_Step(edit.target, entry, edit.line, edit, obstacle) for edit in edits]
        elif name in _NOT_ARRAYS:
            continue
        elif entry.values is not None or is_numeric(first.word) or name in keywords.PERMEABILITIES:
            if len(records) > 1:
                obstacle = f"{name} with data after its closing /"
                yield _Step(name, entry, records[1][0], obstacle=obstacle)
            steps = [_Step(name, entry, first)]
        else:
            # An unknown keyword may change any array that it names.
            for line in (line for record in records for line in record):
                for token in line.tokens:
                    yield _Step(unquoted(token).upper(), entry, line, obstacle=name)
        for step in steps:
            yield step._replace(line=box.line, obstacle="BOX") if box else step


def _needed(steps: list[_Step], name: str) -> list[_Step]:
    """Return the steps that the array ``name`` depends on, and refuse those not supported."""
    names = {name}
    needed = []
    for step in reversed(steps):
        if step.target not in names:
            continue
        if step.obstacle:
            raise ValueError(
                f"{step.line.place}: {step.obstacle} would change {name}, and is not supported; "
                f"only COPY and MULTIPLY are; {_USE_DECK}"
            )
        if step.edit and step.edit.source:
            names.add(step.edit.source)
        needed.append(step)
    return needed[::-1]


def _listed_values(step: _Step, grid: Shape | None, decimal: str) -> np.ndarray:
    """Return the values that a keyword lists.

    Args:
        step: The keyword.
        grid: The shape of the result, or None if neither the file nor the user gives one.
        decimal: The decimal mark.
    """
    size = math.prod(grid) if grid else 0
    values, count = read_values(step.entry, size, decimal, allow_gaps=False)
    if count > MAX_CELLS:
        raise ValueError(_at(step.line, f"{step.target} {BEYOND_LIMIT}"))
    if grid is None:
        cause = "no SPECGRID or DIMENS gives the grid; pass shape=(nz, ny, nx)"
        raise ValueError(_at(step.line, f"{step.target} has {count} values, but {cause}"))
    if count != size:
        record = step.entry.records[0] if step.entry.records else []
        last = record[-1].single_lines()[-1] if record else step.line
        cause = f"{step.target} ends after {count} values, but shape {grid} needs {size}"
        raise ValueError(_at(last, cause))
    return values.reshape(grid)


def _apply(edit: Edit, arrays: dict[str, np.ndarray]) -> None:
    """Apply one record of COPY or MULTIPLY to the arrays."""
    subject = f"{edit.line.place}: {edit.entry.name}"
    if edit.source not in arrays:
        raise ValueError(f"{subject} uses {edit.source!r} before it has values")
    source = arrays[edit.source]
    if edit.ranges and source.ndim != 3:
        raise ValueError(f"{subject} has cell ranges, which need all of shape=(nz, ny, nx)")
    cells = edit.box(source.shape) or ...
    if edit.target not in arrays:
        arrays[edit.target] = np.full(source.shape, np.nan)
    target = arrays[edit.target]
    target[cells] = edit.new_values(target[cells], source[cells])
    if np.isinf(target[cells]).any():
        raise ValueError(f"{subject} makes {edit.target} too large for a float")


def _at(line: Line, message: str) -> str:
    """Return a message with its line in front. Data from a binary file have no line."""
    return f"{line.place}: {message}" if line.place else message
