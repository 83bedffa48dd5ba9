"""Checks of the arguments of a query, which the models share."""

from typing import Any

import numpy as np

from ..arguments import real_array


def checked_rates(rates: Any, count: int) -> np.ndarray:
    """The argument ``rates`` for ``count`` loads, of shape (count,) or (queries, count)."""
    wanted = f"rates must be finite numbers of shape ({count},) or (queries, {count})."
    values = real_array(rates, TypeError(wanted))
    finite = np.count_nonzero(np.isfinite(values)) == values.size
    if values.ndim not in (1, 2) or values.shape[-1] != count or not finite:
        raise ValueError(wanted)
    return values


def shares_of(rates: np.ndarray) -> np.ndarray:
    """The factors on all loads of each query: 1 on the problem's own, and then the rates."""
    shares = np.empty((*rates.shape[:-1], rates.shape[-1] + 1))
    shares[..., 0] = 1.0
    shares[..., 1:] = rates
    return shares


def check_parameter(mu: Any, parametric: bool) -> None:
    """Refuse a parameter that is missing, or that there is no use for."""
    if mu is None and parametric:
        raise ValueError("mu is needed, since the problem is parametric.")
    if mu is not None and not parametric:
        raise ValueError("mu is given, but the problem has no parameters.")
