"""Checks of the arguments of a query, which both kinds of model share."""

from typing import Any

import numpy as np

from ..arguments import real_array


def checked_rates(rates: Any, count: int) -> np.ndarray:
    """A rate for each of so many loads, or rows of them."""
    wanted = f"rates must be finite numbers of shape ({count},) or (queries, {count})."
    values = real_array(rates, TypeError(wanted))
    finite = np.count_nonzero(np.isfinite(values)) == values.size
    if values.ndim not in (1, 2) or values.shape[-1] != count or not finite:
        raise ValueError(wanted)
    return values


def shares_of(rates: np.ndarray) -> np.ndarray:
    """The same after a 1, for the problem's own load."""
    shares = np.empty((*rates.shape[:-1], rates.shape[-1] + 1))
    shares[..., 0], shares[..., 1:] = 1.0, rates
    return shares


def check_parameter(mu: Any, parametric: bool) -> None:
    """Refuse a parameter that is missing, or that there is no use for."""
    if mu is None and parametric:
        raise ValueError("mu is needed, since the problem is parametric.")
    if mu is not None and not parametric:
        raise ValueError("mu is given, but the problem has no parameters.")
