"""The factors of an earlier coefficient, as a preconditioner for a changed one."""

import math
from dataclasses import dataclass

from .operator import Operator

# A step at a wider angle to the error, in radians, gains too little: sin(1.3) = 0.96.
_WIDEST_ANGLE = 1.3
# A spread of 1 + tol times this moves a solution by less than a twentieth of tol.
_NEGLIGIBLE_SHARE = 0.1


@dataclass(eq=False)
class LaggedPreconditioner:
    """An operator A whose factors serve for a changed one, A', with m A <= A' <= M A.

    Attributes:
        operator: The operator A.
        scale: The geometric mean of m and M, which is the factor on A that comes nearest to A'.
        spread: The ratio M / m.
        uses: How many solves and two-level steps it has served for.
    """

    operator: Operator
    scale: float
    spread: float
    uses: int = 0

    @property
    def coercivity(self) -> float:
        """The lower bound m."""
        return self.scale / math.sqrt(self.spread)

    def is_negligible(self, tol: float | None) -> bool:
        """Whether the change, but for its scale, hardly moves a solution at this tolerance."""
        return self.spread <= 1 + _NEGLIGIBLE_SHARE * (tol or 0.0)

    def converges(self, contraction: float) -> bool:
        """Whether two-level steps converge for A', given the share of an error they leave for A.

        The exact solution with A is at an angle to the error that Kantorovich's inequality bounds.
        A step is at a further angle to that solution.
        """
        sine = contraction * math.sqrt(self.spread)
        if sine >= 1:
            return False
        return math.asin(1 - 2 / (self.spread + 1)) + math.asin(sine) <= _WIDEST_ANGLE
