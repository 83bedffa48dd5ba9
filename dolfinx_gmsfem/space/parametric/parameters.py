"""Parameters: the weights that they give, and the range that a space is trained for."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy
import ufl

from ...local.training import Training
from ...parallel import anywhere
from ..box import contains

# The weights of a `Box` may exceed those of its samples by this share, since a peak can be missed.
_OVERSHOOT = 0.2
# Weights are a combination of others if they match it to this relative difference.
_MATCH = 1e-6


def listed(name: str, values: Any, count: int | None = None) -> list:
    """The entries of an argument that must hold several things, as a list.

    Args:
        name: The name of the argument, for messages.
        values: Its value.
        count: How many entries it must have. By default, at least one.
    """
    if isinstance(values, ufl.Form | str) or not isinstance(values, Iterable):
        kind = "a Box or a list" if name in ("training", "parameters") else "a list"
        raise TypeError(f"{name} must be {kind}, not {type(values).__name__}.")
    values = list(values)
    if not values or count not in (None, len(values)):
        wanted = "at least one entry" if count is None else f"{count} forms, one for each term"
        raise ValueError(f"{name} must hold {wanted}, not {len(values)}.")
    return values


def _real(value: Any) -> float:
    return np.asarray(value).astype(float, casting="same_kind").item()


def weights_of(theta: Any, mu: Any, count: int) -> np.ndarray:
    """The weights of a parameter, as an array of finite numbers.

    Args:
        theta: The user's function from a parameter to weights.
        mu: The parameter.
        count: The number of terms.
    """
    given = theta(mu)
    try:
        if isinstance(given, np.ndarray) and given.ndim == 1:
            weights = given.astype(float, casting="same_kind")
        else:
            weights = np.array([x if isinstance(x, float) else _real(x) for x in given])
    except (TypeError, ValueError):
        raise TypeError(f"theta({mu!r}) must be {count} real numbers, not {given!r}.") from None
    if len(weights) != count or not all(map(math.isfinite, weights.tolist())):
        raise ValueError(
            f"theta({mu!r}) must be {count} finite numbers, one for each form, not {given!r}."
        )
    return weights


def same_on_all_ranks(comm: MPI.Intracomm, name: str, thetas: np.ndarray) -> None:
    """Refuse an array that differs between the ranks. Collective.

    Args:
        comm: The ranks.
        name: The argument that the array comes from, for the message.
        thetas: The array.
    """
    if anywhere(comm, not np.array_equal(thetas, comm.bcast(thetas))):
        raise ValueError(f"{name} must be the same on every rank. Seed random samples alike.")


def covers(training: Training, theta: np.ndarray) -> bool:
    """Whether some weights lie in the convex cone that the training weights span."""
    columns = (training.thetas * training.sizes).T
    columns = columns / np.abs(columns).sum(axis=0)
    target = theta * training.sizes
    if not target.any():
        return False
    target = target / np.abs(target).sum()
    # Each weight must match to its own digits: at high contrast a small one matters.
    least = np.where(columns != 0, np.abs(columns), 1.0).min(axis=1)
    scale = np.where(target != 0, np.abs(target), 1e-3 * least)
    miss = scipy.optimize.nnls(columns / scale[:, None], target / scale, maxiter=1000)[1]
    return bool(miss <= _MATCH)


def is_trained_for(training: Training, mu: Any, theta: np.ndarray) -> bool:
    """Whether a parameter lies in the range of a space.

    Args:
        training: The range.
        mu: The parameter.
        theta: Its weights.
    """
    if training.box is None:
        return covers(training, theta)
    least, most = _widened(training.thetas)
    return contains(training.box, mu) and bool(np.all((theta >= least) & (theta <= most)))


def _widened(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the largest entry of each column, moved outward by the overshoot."""
    least = rows.min(axis=0)
    most = rows.max(axis=0)
    return least - _OVERSHOOT * np.abs(least), most + _OVERSHOOT * np.abs(most)


def is_surely_positive(training: Training, theta: np.ndarray) -> bool:
    """Whether the form of some weights in the range needs no check cell by cell."""
    if training.box is None:
        return True
    if training.positive and np.all(theta >= 0):
        # The cells on which a form is zero depend only on which weights are.
        return bool(np.all(training.thetas <= np.where(theta > 0, np.inf, 0), axis=1).any())
    return covers(training, theta)


def describe_range(training: Training) -> str:
    """The terms and the range, as a repr shows them."""
    thetas = training.thetas
    box = training.box
    span = f"weights from {thetas.min():.3g} to {thetas.max():.3g}"
    if box is not None and box.ndim == 1:
        span = f"mu from {box[0]:g} to {box[1]:g}"
    elif box is not None:
        span = f"a Box of {box[0].size} parameters, with {span}"
    return f"terms: {thetas.shape[1]}, trained for {span}"


def largest_ratios(training: Training) -> np.ndarray:
    """For each two terms, the most that the weight of the first is over that of the second."""
    thetas = np.maximum(training.thetas, 0.0)
    if training.box is not None:
        return thetas.max(axis=0)[:, None] / (thetas.min(axis=0) + 1e-200)
    return (thetas[:, :, None] / (thetas[:, None] + 1e-200)).max(axis=0)


def weight_limits(training: Training) -> np.ndarray:
    """Linear inequalities that the weights of a range satisfy, whatever their signs.

    Returns:
        A row (c, d) of shape (terms + 1,) for each inequality c . theta <= d.
    """
    thetas = training.thetas
    units = np.eye(thetas.shape[1])
    if training.box is not None:
        least, most = _widened(thetas)
        return np.block([[units, most[:, None]], [-units, -least[:, None]]])
    # A list stands for all multiples of its weights too, so they are compared with a mean energy.
    mean = (
        training.sizes
        if training.cell_modes is None
        else training.cell_modes.quotients.mean(axis=0)
    )
    least, most = _widened(thetas / (thetas @ mean)[:, None])
    factors = np.vstack([units - np.outer(most, mean), np.outer(least, mean) - units])
    return np.column_stack([factors, np.zeros(len(factors))])


def with_midpoints(training: Training, mus: list, theta: Callable[[Any], Any]) -> Training:
    """A listed range, with weights between its parameters and with its reference in the middle.

    A curved ``theta`` leaves the cone of its training weights between them, so such weights are
    added. If signs change, they need not give a positive form, and only the mean is added.

    Args:
        training: The range.
        mus: The parameters of its rows.
        theta: The user's function from a parameter to weights.
    """
    if not training.positive:
        return replace(training, thetas=np.vstack([training.thetas, training.reference]))
    extra = []
    for (i, j), share in itertools.product(training.neighbours(), (0.25, 0.5, 0.75)):
        # Parameters need not be numbers, and theta need not be defined between them.
        with contextlib.suppress(Exception):
            mu = share * np.asarray(mus[i], dtype=float) + (1 - share) * np.asarray(mus[j])
            weights = weights_of(theta, mu, len(training.sizes))
            if np.all(weights >= 0) and not covers(training, weights):
                extra.append(weights)
    rows = training.thetas
    # The error estimate is made at the reference, and overstates more with the distance from it.
    middle = training.mix(rows, np.full(len(rows), 1 / len(rows)))
    reference = middle if np.all(rows > 0) and np.ptp(rows, axis=0).any() else central(training)
    return replace(training, thetas=np.vstack([rows, *extra]), reference=reference)


def central(training: Training) -> np.ndarray:
    """The training weights that are nearest to the middle of the range."""
    if training.box is not None:
        return training.reference
    points = training.positions(training.thetas)
    distances = np.linalg.norm(points - points.mean(axis=0), axis=1)
    return training.thetas[distances.round(9).argmin()]
