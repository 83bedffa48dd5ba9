"""Checks of plain arguments."""

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np


def whole_number(name: str, value: Any, least: int) -> int:
    """An argument as an int, or else a TypeError or ValueError.

    Args:
        name: What messages call the argument.
        value: What the user gave.
        least: The least value that is allowed.
    """
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer of at least {least}, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def positive_number(name: str, value: Any, below: float | None = None) -> float:
    """An argument as a positive float, or else a TypeError or ValueError.

    Args:
        name: What messages call the argument.
        value: What the user gave.
        below: If given, the value must be less than this.
    """
    wanted = "a positive number" if below is None else f"a number between 0 and {below:g}"
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be {wanted}, not {value!r}.")
    if not float(value) > 0 or (below is not None and float(value) >= below):
        raise ValueError(f"{name} must be {wanted}, not {value}.")
    return float(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> None:
    """Raise a ValueError unless an argument is one of some strings.

    Args:
        name: What messages call the argument.
        value: What the user gave.
        choices: The strings that are allowed.
    """
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def real_array(value: Any, error: Exception) -> np.ndarray:
    """An argument as an array of floats. Raises ``error`` if it holds anything but real numbers."""
    try:
        return np.asarray(value).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise error from None
