"""The meaning of Eclipse keywords: the grid's size, arrays, COPY and MULTIPLY."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_gmsfem.fields.eclipse.syntax import (
    EDITS,
    MAX_VALUES,
    USE_DECK,
    Keyword,
    Record,
    is_name,
    is_numeric,
    items,
    parse_deck,
    split_repeat,
    unquoted,
)
from dolfinx_gmsfem.fields.names import choose
from dolfinx_gmsfem.fields.shapes import Shape, reshaped
from dolfinx_gmsfem.fields.text.decoding import Row
from dolfinx_gmsfem.fields.text.excerpt import Excerpt
from dolfinx_gmsfem.fields.text.numbers import to_float, to_floats

_GRID = ("SPECGRID", "DIMENS")
_GRID_ARRAYS = {"ACTNUM", "DX", "DY", "DZ", "DXV", "DYV", "DZV", "TOPS", "DEPTHZ"}
# These hold numbers, but not one a cell.
_NOT_ARRAYS = {*_GRID, "BOX", "COORD", "COORDSYS", "ZCORN", "MAPAXES", "PINCH", "MINPV", "START"}


class _Step(NamedTuple):
    """One record that sets or changes the array ``target``."""

    keyword: str
    target: str
    record: Record
    source: str = ""
    #: The record whose cell ranges apply, if any.
    ranges: Record | None = None
    #: The line of the BOX in force, if any.
    box_line: int | None = None


def read_eclipse(
    excerpt: Excerpt, shape: Shape | None, keyword: str | None, decimal: str | None
) -> np.ndarray:
    """Return an array as it stands at the end of an Eclipse file."""
    deck = parse_deck(excerpt.text)
    steps = list(_steps(deck))
    names = dict.fromkeys(s.target for s in steps if s.keyword in (s.target, *EDITS))
    if keyword is None and names and _GRID_ARRAYS.issuperset(names):
        raise ValueError(
            f"it holds a grid and no permeability; pass keyword= with one of: {', '.join(names)}"
        )
    name = choose(names, keyword)
    steps = _needed(steps, name)
    grid = _grid(deck) or shape
    if grid is None:
        count = _count(steps[0].record) + excerpt.values_cut(steps[0].record)
        raise ValueError(
            f"line {steps[0].record[0].line}: {steps[0].target} has {count} "
            "values, but no SPECGRID or DIMENS gives the grid; pass shape=(nz, ny, nx)"
        )
    if math.prod(grid) > MAX_VALUES:
        raise ValueError(f"a grid of shape {grid} is beyond the limit of {MAX_VALUES:,} cells")

    arrays: dict[str, np.ndarray] = {}
    for step in steps:
        if step.keyword == step.target:
            arrays[step.target] = _array(excerpt, step, grid, decimal or ".")
        else:
            _edit(arrays, step, grid, decimal or ".")
    if not np.isfinite(arrays[name]).all():
        raise ValueError(f"line {steps[-1].record[0].line}: {name} is unset in some cells")
    return reshaped(arrays[name], shape)


def _steps(deck: list[Keyword]) -> Iterator[_Step]:
    """Yield all that the file does to any array, in order."""
    box_line = None
    for name, line, records in deck:
        if name in ("BOX", "ENDBOX"):
            box_line = line if name == "BOX" else None
        elif name in EDITS:
            ranges = None
            for record in records:
                tokens = _edit_tokens(name, record)
                # A record with no ranges of its own takes those of the record before.
                ranges = record if any(not t.endswith("*") for t in tokens[2:]) else ranges
                source = tokens[0] if name == "COPY" else ""
                yield _Step(name, tokens[EDITS[name]], record, source, ranges, box_line)
        elif name in _NOT_ARRAYS:
            continue
        elif records and is_numeric(records[0][0].cells[0]):
            if len(records) > 1:
                yield _Step(f"{name} with data after its closing /", name, records[1])
            yield _Step(name, name, records[0], box_line=box_line)
        elif name in ("PERMX", "PERMY", "PERMZ"):
            yield _Step(name, name, records[0] if records else [Row(line, [])])
        else:
            # An unknown keyword may change any array that it names.
            for record in records:
                for token in (token for row in record for token in row.cells):
                    yield _Step(name, unquoted(token), record)


def _edit_tokens(name: str, record: Record) -> list[str]:
    """Return the tokens of a record that edits an array, if it is clear which array that is."""
    tokens = [unquoted(token) for row in record for token in row.cells]
    where = f"line {record[0].line}: this record of {name}"
    if len(tokens) < 2:
        raise ValueError(f"{where} is incomplete")
    for token in tokens[: EDITS[name] + 1]:
        if not is_name(token):
            raise ValueError(f"{where} has {token[:40]!r} for the name of an array")
    if not name.startswith("OPERATE"):
        for token in tokens[EDITS[name] + 1 :]:
            if len(token) > 1 and is_name(token):
                raise ValueError(f"{where} has {token[:40]!r} for a number; is a / missing?")
    return tokens


def _needed(steps: list[_Step], name: str) -> list[_Step]:
    """Keep the steps that the array ``name`` depends on, and refuse those not supported."""
    names, needed = {name}, []
    for step in reversed(steps):
        if step.target not in names:
            continue
        if step.box_line or step.keyword not in (step.target, "COPY", "MULTIPLY"):
            line, keyword = (
                (step.box_line, "BOX") if step.box_line else (step.record[0].line, step.keyword)
            )
            raise ValueError(
                f"line {line}: {keyword} would change {name}, and is not supported; "
                f"only COPY and MULTIPLY are; {USE_DECK}"
            )
        names.add(step.source or name)
        needed.append(step)
    return needed[::-1]


def _grid(deck: list[Keyword]) -> Shape | None:
    """Return the shape that SPECGRID or DIMENS gives."""
    grid = None
    for name, line, records in deck:
        if name in _GRID:
            sizes = items(records[0] if records else [], 5)[:3]
            found = tuple(_index(size, line, MAX_VALUES) for size in reversed(sizes))
            if grid not in (None, found):
                raise ValueError(f"line {line}: {name} gives the shape {found}, after {grid}")
            if math.prod(grid := found) > MAX_VALUES:
                raise ValueError(f"line {line}: {name} is beyond the limit of {MAX_VALUES:,} cells")
    return grid


def _index(item: str, line: int, limit: int) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", item) or not 1 <= int(item) <= limit:
        raise ValueError(f"line {line}: {item[:40]!r} is not a whole number from 1 to {limit:,}")
    return int(item)


def _count(record: Record) -> int:
    return sum(split_repeat(token, line)[0] for line, tokens in record for token in tokens)


def _array(excerpt: Excerpt, step: _Step, grid: Shape, decimal: str) -> np.ndarray:
    """Convert the record of an array, and expand its repeats once their total is known to fit."""
    counts: list[int] = []
    rows = []
    for line, tokens in step.record:
        repeats = [split_repeat(token, line) for token in tokens]
        for token, (_, value) in zip(tokens, repeats, strict=True):
            if not value:
                raise ValueError(f"line {line}: {token!r} leaves cells of {step.target} empty")
            if "," in value and decimal == ".":
                raise ValueError(
                    f"line {line}: {token[:40]!r} has a comma; separate values by spaces, "
                    "and pass decimal=',' for decimal commas"
                )
        counts += [count for count, _ in repeats]
        rows.append(Row(line, [value for _, value in repeats]))
    if (total := sum(counts) + excerpt.values_cut(rows)) != math.prod(grid):
        to_floats(rows, decimal)  # A damaged number says more than the count.
        raise ValueError(
            f"line {rows[-1].line}: {step.target} ends after {total} values, "
            f"but shape {grid} needs {math.prod(grid)}"
        )
    return excerpt.floats(rows, decimal, counts).reshape(grid)


def _edit(arrays: dict[str, np.ndarray], step: _Step, grid: Shape, decimal: str) -> None:
    """Apply one record of COPY or MULTIPLY."""
    line = step.record[0].line
    source, operand = items(step.record, 8)[:2]
    if source not in arrays:
        raise ValueError(f"line {line}: {step.keyword} uses {source!r} before it has values")
    box = _box(step.ranges, grid) if step.ranges else ...
    if step.keyword == "COPY":
        if step.target not in arrays:
            arrays[step.target] = np.full(grid, np.nan)
        arrays[step.target][box] = arrays[source][box]
        return
    try:
        with np.errstate(over="raise", under="ignore"):
            arrays[source][box] *= to_float(operand, line, decimal)
    except FloatingPointError:
        raise ValueError(f"line {line}: MULTIPLY makes {source} too large for a float") from None


def _box(record: Record, grid: Shape) -> tuple[slice, ...]:
    """Convert the ranges i1 i2 j1 j2 k1 k2, which count from 1 and include both ends."""
    line = record[0].line
    if len(grid) != 3:
        raise ValueError(f"line {line}: cell ranges need all three axes in shape=(nz, ny, nx)")
    ends = items(record, 8)[2:]
    box = []
    for first, last, size in zip(ends[::2], ends[1::2], reversed(grid), strict=True):
        low, high = _index(first or "1", line, size), _index(last or str(size), line, size)
        if low > high:
            raise ValueError(f"line {line}: the cell range from {low} to {high} is empty")
        box.append(slice(low - 1, high))
    return tuple(reversed(box))
