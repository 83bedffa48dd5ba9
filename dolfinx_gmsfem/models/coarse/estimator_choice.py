"""The choice of probes for each parameter of a coarse model.

Probes are random vectors whose products with a residual measure the energy error.
"""

import math

import numpy as np

from ...solvers.probes import ErrorEstimator, Probes
from ...solvers.solver import Solver

# So many sets of probes are kept beside those of the space. Each takes 128 or 256 bytes a dof.
_MOST_KEPT = 8


class EstimatorChoice:
    """Measures with the probes of the nearest known weights. Methods are collective.

    If alpha A0 <= A <= beta A0, the probes of A0 bound errors in the energy of A, but can overstate
    them by the root of beta / alpha. Where that is too much, A gets probes of its own. They take
    work on the fine grid, so they are kept for later parameters nearby.

    Attributes:
        estimator: The estimator for the operator of the last `choose`, if there is one.
    """

    def __init__(self) -> None:
        self.estimator: ErrorEstimator | None = None
        self._is_sharp = True
        # Probes and the weights that they were made for. The last were used most recently.
        self._kept: dict[Probes, np.ndarray] = {}

    def choose(self, solver: Solver) -> None:
        """Set the `estimator` for the present operator of a solver."""
        operator = solver.operator
        reference = operator.training.reference
        nearest = None
        least = _spread(operator.theta, reference) if operator.is_as_built else math.inf
        if operator.terms.findings.semidefinite.all():
            for probes, weights in self._kept.items():
                if (spread := _spread(operator.theta, weights)) < least:
                    nearest = probes
                    least = spread
        if nearest is not None:
            weights = self._kept[nearest] = self._kept.pop(nearest)
            coercivity = np.min(operator.theta[weights != 0] / weights[weights != 0])
            self.estimator = ErrorEstimator(solver.comm, nearest, float(coercivity))
            self._is_sharp = least == 1
            return
        self.estimator = solver.estimator
        self._is_sharp = self.estimator is None or least == 1
        if self.estimator and not (operator.is_as_built and self.estimator.probes is solver.probes):
            self._keep(self.estimator.probes, operator.theta)

    def sharpen(self, solver: Solver) -> bool:
        """Give the operator of the last `choose` its own probes. Return whether they are new."""
        if self._is_sharp:
            return False
        self._is_sharp = True
        own = solver.own_estimator()
        if own is None:
            return False
        self.estimator = own
        self._keep(own.probes, solver.operator.theta)
        return True

    def _keep(self, probes: Probes, theta: np.ndarray) -> None:
        """Remember the probes that were made for the present weights."""
        self._is_sharp = True
        self._kept[probes] = theta
        if len(self._kept) > _MOST_KEPT:
            del self._kept[next(iter(self._kept))]


def _spread(theta: np.ndarray, reference: np.ndarray) -> float:
    """The largest ratio of a weight to its reference, over the least.

    It is infinite unless the same weights are positive in both, and the others zero.
    """
    if np.array_equal(theta, reference):
        return 1.0
    used = reference > 0
    if theta[~used].any() or reference[~used].any() or not np.all(theta[used] > 0):
        return math.inf
    ratios = theta[used] / reference[used]
    return float(ratios.max() / ratios.min())
