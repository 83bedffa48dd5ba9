"""An operator on a space: the Galerkin solve that problems and models stand on."""

import math
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np

from ..fine.matrices import weighted_sum
from ..parallel import multiply
from ..space.offline import Offline
from .coarse_solver import CoarseOptions, CoarseSolver
from .online import Reduction
from .operator import Operator
from .right_side import RightHandSide

# Local solves lose this many times the contrast of their accuracy.
_LOCAL_ROUNDING = 1e-13
# A step at a wider angle to the error says too little about its result.
_WIDEST_ANGLE = 1.3


@dataclass(eq=False)
class LaggedPreconditioner:
    """An operator whose factors serve for a changed one.

    Attributes:
        scale: The factor on it that comes nearest.
        spread: M / m, where the changed one is between m and M times it.
        sweeps: How many it has served for.
    """

    operator: Operator
    scale: float
    spread: float
    steps: int = 0

    def is_negligible(self, tol: float | None) -> bool:
        """Whether the change moves a solution by less than a twentieth of a tolerance."""
        return self.spread <= 1 + 0.1 * (tol or 0.0)

    def contraction(self, own: float | None) -> float | None:
        """That for the changed operator, from the one that the factors have for their own.

        The exact solution with the guide is at an angle to the error that Kantorovich's
        inequality bounds. A step is at a further angle to that solution.
        """
        if own is None or own * self.spread**0.5 >= 1:
            return None
        angle = math.asin(1 - 2 / (self.spread + 1)) + math.asin(own * self.spread**0.5)
        return math.sin(angle) if angle <= _WIDEST_ANGLE else None


class Solver:
    """Keeps the coarse factor and the last data for as long as they hold. Methods are collective.

    Attributes:
        operator: The last one that it was given to `use`.
        guide: The one that came with it.
        factored: The operator of the coarse factor and the local solves.
        scale: The factor on that which stands for `operator`.
        reduction: The online stage, if there is one.
        projections: The coarse matrix of each term of `factored`.
    """

    def __init__(
        self,
        offline: Offline,
        operator: Operator,
        options: CoarseOptions,
        reduction: Reduction | None = None,
    ) -> None:
        self.offline, self.operator, self.options = offline, operator, options
        self.basis, self.comm, self.reduction = offline.basis, operator.comm, reduction
        self.layout, self.fixed_dofs = offline.layout, offline.layout.fixed_dofs
        self.coarse = CoarseSolver(self.comm, options)
        self.lagged: LaggedPreconditioner | None = None
        self.factored, self.scale, self._ready = operator, 1.0, False
        self.projections: list[PETSc.Mat] = []
        self._sum: PETSc.Mat | None = None
        self._online: PETSc.Mat | None = None
        self._last: RightHandSide | None = None

    def on(self, offline: Offline, operator: Operator | None = None) -> "Solver":
        """A solver of its own, on this space or another, by default for the same operator."""
        solver = Solver(offline, operator or self.operator, self.options)
        solver.coarse.insist = self.coarse.insist
        solver.use(solver.operator)
        return solver

    def exact(self, operator: Operator) -> "Solver":
        """One of its own for other weights, which solves to rounding whatever the options say."""
        solver = Solver(self.offline, operator, self.options)
        solver.coarse.insist, solver.projections = True, self.projections
        solver.use(operator)
        return solver

    def use(self, operator: Operator, lagged: LaggedPreconditioner | None = None) -> None:
        """Factorize the coarse matrix of an operator or its guide, unless it is the last one."""
        self.operator, self.lagged, self.scale = operator, lagged, lagged.scale if lagged else 1.0
        operator = lagged.operator if lagged else operator
        if self._ready and operator is self.factored:
            return
        terms, theta, self._ready = operator.terms, operator.theta, False
        if terms is not self.factored.terms or not self.projections:
            own, self._sum, self._last = operator.is_as_built, None, None
            self.projections = (
                self.offline.projections if own else self.basis.project_terms(terms.matrices)
            )
            self.coarse.forget()
        self.factored = operator
        PETSc.garbage_cleanup(self.comm)
        if self._sum is None and theta.tolist() == [1.0]:
            matrix = self.projections[0]
        else:
            matrix = self._sum = weighted_sum(theta, self.projections, self._sum)
        if self.reduction is not None:
            self._online = self.reduction(theta)
            matrix = matrix.ptap(self._online)
            self.coarse.forget()
        self.coarse.factorize(matrix)
        self._ready = True

    @property
    def dim(self) -> int:
        """The number of unknowns of the coarse system."""
        return self.basis.dim if self._online is None else self._online.getSize()[1]

    @property
    def weights(self) -> np.ndarray:
        """Those of the terms of a `right_side`."""
        return self.scale * self.factored.theta

    def bound_for(self, operator: Operator) -> float | None:
        """The most of an error that a step with an operator's own factors leaves, if known."""
        bound = self.offline.contraction
        if bound is None or self.reduction or not (self.coarse.precise and operator.trusted):
            return None
        return max(bound, _LOCAL_ROUNDING * operator.diagonal[1], 1e-6)

    @property
    def contraction(self) -> float | None:
        """The most of an error that a step of the two-level method leaves, if that is known."""
        bound = self.bound_for(self.factored)
        return self.lagged.contraction(bound) if self.lagged else bound

    @property
    def is_approximate(self) -> bool:
        """Whether the factors are those of an operator that differs noticeably."""
        return self.lagged is not None and not self.lagged.is_negligible(self.offline.tol)

    def local(self, residual: np.ndarray, chosen: np.ndarray | None = None) -> np.ndarray:
        """The weighted sweep, over all patches or over the marked ones."""
        if chosen is None and self.lagged and self.is_approximate:
            self.lagged.steps += 1
        local = self.factored.schwarz.weighted(residual, chosen)
        return local if self.scale == 1 else local / self.scale

    def image(self, x: np.ndarray) -> np.ndarray:
        """Multiply by the matrix that the factors invert."""
        return self.factored.apply(x if self.scale == 1 else self.scale * x)

    def right_side(self, load: np.ndarray, boundary: np.ndarray) -> RightHandSide:
        """Restrict a load and lift boundary values, as far as they are not the last ones."""
        last = self._last
        if last is None or last.given is not load or not last.has_boundary(boundary):
            last = RightHandSide(self.offline, self.factored.terms, load, boundary, last)
        self._last = last
        return last

    def solve_coarse(self, loads: np.ndarray) -> np.ndarray:
        """The Galerkin coefficients for restricted loads."""
        if self._online is None:
            return self.coarse.solve(loads) / self.scale
        reduced = self.coarse.solve(multiply(self._online, loads, transpose=True))
        return multiply(self._online, reduced)

    def galerkin(self, rhs: RightHandSide) -> np.ndarray:
        """The coefficients of the Galerkin solution."""
        null_space, restricted = self.operator.null_space, rhs.coarse_load
        if null_space.count:
            restricted = self.basis.restrict(null_space.balanced(rhs.load))
        return self.solve_coarse(restricted - self.weights @ rhs.coarse_lifts)

    def correction(self, residual: np.ndarray) -> np.ndarray:
        """The Galerkin solution for a fine residual."""
        coefficients = self.solve_coarse(self.basis.restrict(residual))
        return self.operator.null_space.centred(self.basis.prolong(coefficients))
