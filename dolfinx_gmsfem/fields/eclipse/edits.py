"""The records of EQUALS, COPY, MULTIPLY, OPERATE and the other keywords that edit arrays."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_gmsfem.fields.eclipse.entries import Entry
from dolfinx_gmsfem.fields.eclipse.keywords import EDITS
from dolfinx_gmsfem.fields.eclipse.records import Box, read_box, read_items, read_number
from dolfinx_gmsfem.fields.eclipse.syntax import Line, is_name

# The operations of OPERATE, from the target's old values, the source's, and the numbers a and b.
_OPERATIONS: dict[str, Callable[[np.ndarray, np.ndarray, float, float], np.ndarray]] = {
    "COPY": lambda old, x, a, b: x,
    "ADDX": lambda old, x, a, b: x + a,
    "MULTX": lambda old, x, a, b: a * x,
    "MULTA": lambda old, x, a, b: a * x + b,
    "MULTP": lambda old, x, a, b: a * x**b,
    "POLY": lambda old, x, a, b: old + a * x**b,
    "MULTIPLY": lambda old, x, a, b: old * x,
    "SLOG": lambda old, x, a, b: 10 ** (a + b * x),
    "LOG10": lambda old, x, a, b: np.log10(x),
    "LOGE": lambda old, x, a, b: np.log(x),
    "INV": lambda old, x, a, b: 1 / x,
    "ABS": lambda old, x, a, b: abs(x),
    "MINLIM": lambda old, x, a, b: np.maximum(x, a),
    "MAXLIM": lambda old, x, a, b: np.minimum(x, a),
}
# The other keywords, as operations. All but COPY and COPYREG have the target as their source.
_KEYWORD_OPERATIONS = {
    **dict.fromkeys(["COPY", "COPYREG"], "COPY"),
    **dict.fromkeys(["ADD", "ADDREG"], "ADDX"),
    **dict.fromkeys(["MULTIPLY", "MULTIREG"], "MULTX"),
    "MINVALUE": "MINLIM",
    "MAXVALUE": "MAXLIM",
}
_RANGE_ITEMS = ("i1", "i2", "j1", "j2", "k1", "k2")


class Edit(NamedTuple):
    """One record that changes one array.

    Attributes:
        entry: The keyword.
        line: The first line of the record.
        items: The items by their names in `keywords.EDITS`, in capitals; defaults are empty.
        ranges: The line and the six items of the ranges of cells, which a record without its own
            takes from the record before. None if no record of the keyword has given any yet.
        decimal: The decimal mark, or None in a deck.
    """

    entry: Entry
    line: Line
    items: dict[str, str]
    ranges: tuple[Line, list[str]] | None
    decimal: str | None

    @property
    def target(self) -> str:
        """The name of the array that changes."""
        return self.items["target"]

    @property
    def operation(self) -> str | None:
        """The name of the operation, or None if the record sets a constant."""
        return self.items.get("operation", _KEYWORD_OPERATIONS.get(self.entry.name))

    @property
    def source(self) -> str | None:
        """The name of the array that the new values are computed from, if any."""
        return self.items.get("source", self.target) if self.operation else None

    @property
    def uses_old_values(self) -> bool:
        """Whether the new values depend on those that the target has."""
        return self.source == self.target or self.operation in ("POLY", "MULTIPLY")

    def box(self, shape: tuple[int, ...]) -> Box | None:
        """Return the cells of the ranges in a grid of (nz, ny, nx), or None without ranges."""
        return read_box(self.entry, *self.ranges, shape) if self.ranges else None

    def new_values(self, old: np.ndarray, source: np.ndarray) -> np.ndarray:
        """Return the edited values, from the target's and the source's in the same cells.

        All numbers are in the deck's own units. What has no finite result is infinite or NaN.
        """
        a, b = (self._number(name) for name in "ab")
        if self.operation is None:
            return np.full_like(old, a)
        if self.operation not in _OPERATIONS:
            raise ValueError(
                f"{self.line.place}: {self.entry.name} has the unknown operation "
                f"{self.operation[:40]!r}; it knows {', '.join(_OPERATIONS)}"
            )
        with np.errstate(all="ignore"):
            result = _OPERATIONS[self.operation](old, source, a, b)
        return np.where(np.isfinite(source), result, source)

    def _number(self, name: str) -> float:
        """Return the item a or b as a number. Only OPERATE and OPERATER may leave them out."""
        item = self.items.get(name, "0")
        if not item and "operation" in self.items:
            return 0.0
        return read_number(self.entry, self.line, item, self.decimal)


def read_edits(entry: Entry, decimal: str | None = None) -> Iterator[Edit]:
    """Yield the records of a keyword that edits arrays, once it is clear which arrays they mean."""
    names = EDITS[entry.name].split()
    ranges = None
    for record in entry.records:
        line = record[0]
        found = read_items(entry, record, len(names), decimal)
        items = {name: item.upper() for name, item in zip(names, found, strict=True)}
        _check_items(items, f"{line.place}: this record of {entry.name}")
        ends = [items.get(name, "") for name in _RANGE_ITEMS]
        if any(ends):
            ranges = (line, ends)
        yield Edit(entry, line, items, ranges, decimal)


def _check_items(items: dict[str, str], subject: str) -> None:
    """Refuse a record that lacks an item, or has a name and a number in each other's place."""
    for name, item in items.items():
        is_array = name in ("source", "target")
        required = is_array or name in ("operation", "region")
        if not item and (required or (name == "a" and "operation" not in items)):
            raise ValueError(f"{subject} is incomplete")
        if is_array and not is_name(item):
            raise ValueError(f"{subject} has {item[:40]!r} for the name of an array")
        if not is_array and name not in ("operation", "regions") and is_name(item):
            raise ValueError(f"{subject} has {item[:40]!r} for a number; is a / missing?")
