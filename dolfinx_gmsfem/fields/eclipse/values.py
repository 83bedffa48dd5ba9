"""The record of an Eclipse array as numbers: by NumPy where it is plain, and else token by token.

A record runs from its keyword to a slash. In it, ``3*0.5`` is a repeat, and ``3*`` three defaults.
"""

import math
from collections.abc import Iterator

import numpy as np

from dolfinx_gmsfem.fields.eclipse.entries import Entry, Record
from dolfinx_gmsfem.fields.eclipse.records import (
    COMMA_IN_NUMBER,
    LARGEST_COUNT,
    read_number,
    single_lines,
    split_repeat,
    split_tokens,
)
from dolfinx_gmsfem.fields.eclipse.syntax import is_plain

# NumPy converts this many characters at a time, which bounds its temporary arrays.
_BATCH_CHARACTERS = 2**16


def read_values(
    entry: Entry, size: int, decimal: str | None = None, allow_gaps: bool = True
) -> tuple[np.ndarray, int]:
    """Convert the record of an array. Repeats are expanded only as far as there is room.

    Args:
        entry: The keyword of the array.
        size: The number of values that is expected.
        decimal: The decimal mark, or None if commas separate items.
        allow_gaps: Whether the record may hold defaults, which become NaN, and the words NaN
            and Inf, which become infinity so that they do not pass for defaults.

    Returns:
        The values, of shape (min(count, size),) and undefined if there are too many, and the
        count of values in the record.
    """
    if entry.values is not None:
        values = entry.values[:size].astype(np.float64)
        values[np.isnan(values)] = np.inf
        return values, entry.values.size

    values = np.empty(size)
    count = 0
    for batch in _batches(entry.records[0] if entry.records else []):
        converted = _convert_plain(batch, decimal, allow_gaps)
        numbers, repeats = converted or _convert_tokens(entry, batch, decimal, allow_gaps)
        end = count + (numbers.size if repeats is None else int(repeats.sum()))
        if end <= size:
            values[count:end] = numbers if repeats is None else numbers.repeat(repeats.astype(int))
        count = end
    return values[:count], count


def _batches(record: Record) -> Iterator[Record]:
    """Yield the lines of a record in groups of about `_BATCH_CHARACTERS` characters."""
    batch: Record = []
    length = 0
    for line in record:
        batch.append(line)
        length += len(line.text)
        if length >= _BATCH_CHARACTERS:
            yield batch
            batch = []
            length = 0
    if batch:
        yield batch


def _convert_plain(
    batch: Record, decimal: str | None, allow_gaps: bool
) -> tuple[np.ndarray, np.ndarray | None] | None:
    """Convert lines with NumPy, or return None if they need `_convert_tokens` to judge them.

    Args:
        batch: The lines.
        decimal: The decimal mark, or None if commas separate items.
        allow_gaps: Whether defaults are allowed. They become NaN.

    Returns:
        The numbers, and how often each is repeated, or None for that if none is.
    """
    text = " ".join(line.text if line.is_block else " ".join(line.tokens) for line in batch)
    if not all(line.is_block for line in batch) and not is_plain(text):
        return None
    if decimal == "," and "." in text:
        return None
    if "," in text:
        if decimal == "." or (decimal is None and COMMA_IN_NUMBER.search(text)):
            return None
        text = text.replace(",", "." if decimal else " ")
    text = text.replace("\n", " ").replace("\t", " ").replace("D", "e").replace("d", "e") + " "

    count_indices = None
    if "*" in text:
        # Each count becomes a number of its own, which is then repeated zero times.
        if "* " in text and not allow_gaps:
            return None
        text = text.replace("* ", "*nan ")
        if (count_indices := _find_repeat_counts(text)) is None:
            return None
        text = text.replace("*", " ")
    if text.isspace():
        return None
    try:
        numbers = np.loadtxt([text], comments=None, ndmin=1)
    except ValueError:
        return None
    if np.isinf(numbers).any():
        return None
    if count_indices is None:
        return numbers, None
    repeats = np.ones(numbers.size)
    repeats[count_indices + 1] = numbers[count_indices]
    repeats[count_indices] = 0
    valid = (numbers[count_indices] >= 1).all() and repeats.max() <= LARGEST_COUNT
    return (numbers, repeats) if valid else None


def _find_repeat_counts(text: str) -> np.ndarray | None:
    """Return the indices of the repeat counts among all numbers, counts included, in a text.

    The result is None if anything but digits stands before a star in its token.
    """
    codes = np.frombuffer(b" " + text.encode(), np.uint8)
    is_space = codes == ord(" ")
    token_starts = np.flatnonzero(is_space[:-1] & ~is_space[1:]) + 1
    stars = np.flatnonzero(codes == ord("*"))
    tokens = np.searchsorted(token_starts, stars, side="right") - 1
    not_digits = np.flatnonzero((codes < ord("0")) | (codes > ord("9")))
    before_star = not_digits[np.searchsorted(not_digits, stars) - 1]
    if not (is_space[before_star] & (before_star + 1 < stars)).all():
        return None
    return tokens + np.arange(stars.size)


def _convert_tokens(
    entry: Entry, batch: Record, decimal: str | None, allow_gaps: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Convert lines token by token, to numbers and their repeats, or name what is wrong.

    Args:
        entry: The keyword of the array.
        batch: Some lines of its record.
        decimal: The decimal mark, or None if commas separate items.
        allow_gaps: Whether defaults and the words NaN and Inf are allowed.
    """
    numbers = []
    repeats = []
    for line in single_lines(batch):
        for token in split_tokens(entry, line, decimal):
            repeat, value = split_repeat(token, line)
            repeats.append(repeat)
            if allow_gaps and value.lower().lstrip("+-") in ("nan", "inf"):
                numbers.append(math.inf)
            elif "," in value and decimal == ".":
                raise ValueError(
                    f"{line.place}: {token[:40]!r} has a comma; separate values by spaces, "
                    "and pass decimal=',' for decimal commas"
                )
            elif value:
                numbers.append(read_number(entry, line, value, decimal))
            elif allow_gaps:
                numbers.append(math.nan)
            else:
                raise ValueError(f"{line.place}: {token!r} leaves cells of {entry.name} empty")
    return np.array(numbers), np.array(repeats)
