"""The norm that a reduced model's errors are relative to, and what rounding does to a residual."""

import numpy as np

from ...parallel import anywhere, dot, total
from ...solvers.operator import MATRIX_ROUNDING, Operator

# So that a solution without fluxes has a size, its terms without derivatives count a little, and
# so does the constant that was taken out. These are empirical multiples of what rounding does to
# the energy of a constant.
_REACTION_SHARE = 200.0
_LEVEL_SHARE = 3e-8
# The inverse matrix amplifies the rounding in the image of a constant by this empirical factor.
_LEVEL_GROWTH = 12.0


def _fluxes_are_apart(operator: Operator) -> bool:
    """Whether the form is a sum of terms with derivatives and terms without. Collective."""
    terms = operator.terms
    theta = operator.theta
    values = np.random.default_rng(operator.comm.rank).uniform(-1, 1, terms.fine.owned_size)
    mixed = terms.apply(theta, values) - terms.stiffness(theta, values)
    mixed -= terms.reaction(theta, values)
    apart = not anywhere(operator.comm, np.any(abs(mixed) > 1e-11 * operator.diagonal[0]))
    return operator.levels.has_derivatives and apart


class ErrorNorm:
    """The energy of the fluxes, if a form has a mass or Robin term, and else its whole energy.

    Vectors are owned values of fine functions. Methods are collective.

    Args:
        operator: The form at typical weights, in which no term of the range is missing.

    Attributes:
        is_whole: Whether the form has such a term and the norm is its whole energy all the same,
            since the fluxes cannot be told apart.
        flux_terms: The indices of the terms of which the norm takes only the fluxes.
        reaction_share: How much the rest of those terms counts.
    """

    def __init__(self, operator: Operator) -> None:
        self._comm = operator.comm
        self._terms = operator.terms
        self._diagonal, contrast = operator.diagonal
        self._squares = self._terms.row_sizes**2
        # The most that the inverse matrix amplifies a residual that is measured by the diagonal.
        self._growth = (contrast * operator.fine.size) ** 0.5
        self.is_whole = operator.reactive and not _fluxes_are_apart(operator)
        self.flux_terms = np.flatnonzero(self._terms.reactive & (not self.is_whole)).tolist()
        ones = np.ones(operator.fine.owned_size)
        mass = dot(self._comm, ones, self._terms.reaction(operator.theta, ones))
        self._noise = MATRIX_ROUNDING * dot(self._comm, ones, self._diagonal) / (mass or np.inf)
        self.reaction_share = float(np.clip(_REACTION_SHARE * self._noise, 1e-8, 1e-2))

    def apply(self, theta: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Multiply a function by the matrix of the norm, at some weights."""
        whole = self._terms.apply(theta, values)
        if not theta[self.flux_terms].any():
            return whole
        fluxes = self._terms.stiffness(theta, values)
        return fluxes + self.reaction_share * (whole - fluxes)

    def level_energy(self, theta: np.ndarray, level: np.ndarray) -> float:
        """The little that a constant or a rigid-body mode counts, at some weights."""
        energy = dot(self._comm, level, self._terms.reaction(theta, level))
        return _LEVEL_SHARE * float(np.clip(self._noise, 1e-10, 1.0)) * energy

    def _rounding(self, values: np.ndarray) -> np.ndarray:
        squares = total(self._comm, self._squares @ (values**2 / self._diagonal))
        return MATRIX_ROUNDING * np.sqrt(squares)

    def rounding(self, values: np.ndarray) -> np.ndarray:
        """For each term, the dual norm of the residual that its rounding gives a function."""
        return self._growth * self._rounding(values)

    def level_rounding(self, level: np.ndarray) -> np.ndarray:
        """For each term, the dual norm of the residual that its rounding gives a constant."""
        return _LEVEL_GROWTH * self._rounding(level)
