"""Bounds on the coercivity constant of an affine form, from arrays whose size is not the mesh's.

The constant is the largest alpha with A(theta) >= alpha A(reference). The weights whose forms are
semi-definite make a convex cone, so the constants of a few weights bound those of many others, as
in the successive constraint method for reduced bases.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
import scipy

# Weights that agree to this relative difference give the same form, but for rounding.
_ROUNDING = 1e-12
# The shares of the upper bound that are tried as lower bounds. The last is the least accepted.
_TIGHT_SHARES = (0.95, 0.75, 0.5)
# The shares that are tried where a loose bound is better than none.
_LOOSE_SHARES = (0.25, 0.06, 0.01, 1e-3)


@dataclass(frozen=True, eq=False)
class CoercivityBounds:
    """What is known of the coercivity constant of a form with Q terms. It sends no messages.

    The Rayleigh quotients of a function are its energies in the terms, over its reference energy.

    Attributes:
        reference: The reference weights, of shape (Q,).
        semidefinite: Marks the terms that are semi-definite on their own, of shape (Q,).
        rays: Rows of Q weights whose forms are known to be semi-definite.
        quotients: A row of Q Rayleigh quotients for each of some functions.
        intervals: For groups of cells that cover the mesh, a lower and an upper bound on all
            Rayleigh quotients there, of shape (groups, 2, Q). Empty if they are not known.
    """

    reference: np.ndarray
    semidefinite: np.ndarray
    rays: np.ndarray
    quotients: np.ndarray
    intervals: np.ndarray

    @classmethod
    def initial(cls, reference: np.ndarray, semidefinite: np.ndarray) -> "CoercivityBounds":
        """The bounds that need no cell matrix: only the least ratio of weights."""
        no_rows = np.empty((0, len(reference)))
        no_intervals = np.empty((0, 2, len(reference)))
        return cls(np.array(reference, dtype=float), semidefinite, no_rows, no_rows, no_intervals)

    @functools.cached_property
    def _terms(self) -> list[tuple[float, bool]]:
        """Each reference weight, and whether it is the non-negative one of a semi-definite term."""
        positive = self.semidefinite & (self.reference >= 0)
        return list(zip(self.reference.tolist(), positive.tolist(), strict=True))

    def least_ratio(self, theta: np.ndarray) -> float:
        """The least ratio of a weight to its reference, or 0 where that is no lower bound."""
        least = math.inf
        for weight, (reference, positive) in zip(theta.tolist(), self._terms, strict=True):
            if (weight or reference) and (weight < 0 or not positive):
                return 0.0
            if reference and weight / reference < least:
                least = weight / reference
        return least

    def direct_bound(self, theta: np.ndarray) -> float:
        """The lower bound from the ratios of weights and the intervals, which needs no search.

        For any t, A(theta) is t A(reference) plus the terms times theta - t reference. Each group
        of cells takes its best t among those that make one of these differences vanish.
        """
        ratio = self.least_ratio(theta)
        if not len(self.intervals):
            return ratio
        used = self.reference != 0
        shifts = np.append(theta[used] / self.reference[used], 0.0)
        differences = theta - shifts[:, None] * self.reference
        parts = np.hstack([np.maximum(differences, 0.0), np.minimum(differences, 0.0)])
        bounds = self.intervals.reshape(len(self.intervals), -1) @ parts.T
        bounds += shifts - _ROUNDING * np.abs(shifts)
        return max(ratio, float(bounds.max(axis=1).min()))

    def upper_bound(self, theta: np.ndarray) -> float:
        """The least Rayleigh quotient of the form, which no cell-wise bound exceeds."""
        rounding = _ROUNDING * (np.abs(self.quotients) @ np.abs(theta))
        return float((self.quotients @ theta - rounding).min(initial=np.inf))

    @functools.cached_property
    def _generators(self) -> np.ndarray:
        """The rays, the reference, and a unit weight for each semi-definite term, as rows."""
        units = np.eye(len(self.reference))[self.semidefinite]
        return np.vstack([self.rays, self.reference, units])

    def _proves(self, theta: np.ndarray, alpha: float) -> bool:
        """Whether ``theta - alpha * reference`` is a non-negative combination of the generators."""
        generators = self._generators
        # Each weight must match to its own digits: at high contrast a small one matters.
        scales = np.abs(theta) + alpha * np.abs(self.reference)
        if not scales.all():
            least = np.where(generators != 0, np.abs(generators), 1.0).min(axis=0)
            scales = np.where(scales > 0, scales, 1e-3 * least)
        columns = (generators / scales).T
        columns /= np.abs(columns).max(axis=0)
        target = (theta - alpha * self.reference) / scales
        try:
            shares = scipy.optimize.nnls(columns, target, maxiter=100 * len(generators))[0]
        except RuntimeError:
            return False
        return bool(np.abs(columns @ shares - target).max() <= _ROUNDING)

    def _search(self, theta: np.ndarray, shares: tuple[float, ...]) -> tuple[float, float]:
        """A lower and an upper bound. Falling shares of the upper one are tried as the lower."""
        lower = self.direct_bound(theta)
        upper = self.upper_bound(theta)
        if lower < _TIGHT_SHARES[-1] * upper < math.inf:
            trials = (share * upper for share in shares if share * upper > lower)
            lower = next((alpha for alpha in trials if self._proves(theta, alpha)), lower)
        return lower, upper

    def tight_bound(self, theta: np.ndarray) -> float | None:
        """A lower bound of at least half the cell-wise constant, or None if none is known."""
        lower, upper = self._search(theta, _TIGHT_SHARES)
        return lower if lower >= _TIGHT_SHARES[-1] * upper else None

    def lower_bound(self, theta: np.ndarray) -> float:
        """A lower bound on the constant, however loose. It is 0 if none is known."""
        if not len(self.quotients):
            return self.direct_bound(theta)
        return self._search(theta, _TIGHT_SHARES + _LOOSE_SHARES)[0]
