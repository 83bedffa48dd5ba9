"""Short records as items, numbers and ranges of cells.

In a record, ``n*value`` stands for n copies of the value, and ``n*`` for n defaults.

The functions take a ``decimal`` mark. With ``"."`` or ``","``, a comma is either that mark or an
error. With None, as in a deck, the mark is a point and commas may separate items.
"""

import re
from collections.abc import Iterator

from dolfinx_gmsfem.fields.eclipse.entries import Entry, Record
from dolfinx_gmsfem.fields.eclipse.syntax import Line, unquoted
from dolfinx_gmsfem.fields.text.numbers import to_float

#: A range of cells, as slices in k, j and i.
type Box = tuple[slice, slice, slice]

#: Repeat counts are capped here, far above any grid, so that their sums stay finite.
LARGEST_COUNT = 1e15
COMMA_IN_NUMBER = re.compile(r"\d,\d")


def read_items(entry: Entry, record: Record, count: int, decimal: str | None = None) -> list[str]:
    """Return the items of a short record, unquoted, with defaults as empty strings.

    Args:
        entry: The keyword.
        record: One of its records.
        count: The number of items to return. Those that the record leaves out are defaults.
        decimal: The decimal mark, or None if commas separate items.
    """
    items: list[str] = []
    for line in single_lines(record):
        for token in split_tokens(entry, line, decimal):
            is_repeat = re.match(r"\d*\*", token)
            repeat, value = split_repeat(token, line) if is_repeat else (1, token)
            items += [unquoted(value)] * int(min(repeat, count + 1))
            if value and len(items) > count:
                raise ValueError(
                    f"{line.place}: over {count} items in a record of {entry.name}; is a / missing?"
                )
    return (items + [""] * count)[:count]


def read_number(entry: Entry, line: Line, item: str, decimal: str | None = None) -> float:
    """Return one item of a keyword as a finite number.

    Args:
        entry: The keyword.
        line: The line that the item stands on.
        item: The item.
        decimal: The decimal mark; None means a point.
    """
    try:
        return to_float(item, line.number, decimal or ".")
    except ValueError as error:
        other_file = f"{line.path}: " if line.path != entry.line.path else ""
        raise ValueError(f"{entry.place}: cannot read {entry.name}; {other_file}{error}") from None


def read_box(entry: Entry, line: Line, ends: list[str], shape: tuple[int, ...]) -> Box:
    """Return the cells of the ranges I1 I2 J1 J2 K1 K2, which count from 1 and include both ends.

    Args:
        entry: The keyword.
        line: The line that the ranges stand on.
        ends: The six items. A default is the end of the grid.
        shape: The size of the grid, (nz, ny, nx).
    """
    slices = []
    for axis, first, last, size in zip("IJK", ends[::2], ends[1::2], shape[::-1], strict=True):
        bounds = [first or "1", last or str(size)]
        wrong = [end for end in bounds if not 1 <= whole_number(end) <= size]
        low, high = map(whole_number, bounds)
        if wrong or low > high:
            cause = "it is empty"
            if wrong:
                cause = f"{wrong[0][:40]!r} is not a whole number from 1 to {size:,}"
            raise ValueError(
                f"{entry.place}: {entry.name} has the range {bounds[0][:40]} to {bounds[1][:40]} "
                f"in {axis}; line {line.number}: {cause}"
            )
        slices.append(slice(low - 1, high))
    return slices[2], slices[1], slices[0]


def whole_number(item: str) -> int:
    """Return an item as an integer, or -1 unless it consists of digits."""
    return int(item) if re.fullmatch(r"[0-9]{1,18}", item) else -1


def single_lines(record: Record) -> Iterator[Line]:
    """Yield the lines of a record, with its blocks split into lines."""
    for line in record:
        yield from line.single_lines()


def split_tokens(entry: Entry, line: Line, decimal: str | None) -> list[str]:
    """Return the tokens of a line, split at commas too if no decimal mark is given.

    Args:
        entry: The keyword that the line belongs to.
        line: A single line.
        decimal: The decimal mark, or None if commas separate items.
    """
    if decimal or "," not in line.text:
        return line.tokens
    tokens = []
    for token in line.tokens:
        if token[0] in "'\"":
            tokens.append(token)
        elif COMMA_IN_NUMBER.search(token):
            raise ValueError(
                f"{line.place}: {token[:40]!r} in {entry.name} has a comma; write decimal points, "
                "and separate values by spaces"
            )
        else:
            tokens += filter(None, token.split(","))
    return tokens


def split_repeat(token: str, line: Line) -> tuple[float, str]:
    """Split ``n*value`` into the count and the value, which is empty for a default."""
    count, star, value = token.partition("*")
    if not star:
        return 1, token
    if not re.fullmatch(r"0*[1-9][0-9]*|", count):
        raise ValueError(f"{line.place}: {token[:40]!r} has no positive whole repeat count")
    return min(float(count or 1), LARGEST_COUNT), value
