"""The data of one solve, and its solution as it improves.

P is the prolongation from the coarse space. A lift is a function that extends the Dirichlet values
into the domain.
"""

import functools

import numpy as np

from ..parallel import dot, total
from ..solvers.iteration import Iteration
from ..solvers.operator import MATRIX_ROUNDING
from ..solvers.solver import Solver
from .report import Report

# The energy from the coarse system keeps its digits while it is this share of the lift's.
_LEAST_COARSE_ENERGY = 1e-10


class Query:
    """A load and boundary values, and their solution. Vectors are arrays of owned entries.

    All members are collective. The solution starts as the Galerkin one, made on first use.

    Args:
        solver: The operator on its space.
        load: The assembled load.
        boundary: The values on the Dirichlet dofs.
        levelled: With a mass or Robin term, first take out the best constant or rigid-body mode,
            and measure errors against the energy in the terms with derivatives.

    Attributes:
        given: The load as it came.
        rhs: The data that is left once such a mode is taken out.
        load: The load of that data, balanced, and zero on the Dirichlet dofs.
        offset: The constant or rigid-body mode that is added to `solution` at the end.
        report: What has been done to the solution.
    """

    def __init__(
        self,
        solver: Solver,
        load: np.ndarray,
        boundary: np.ndarray,
        levelled: bool = False,
    ) -> None:
        self.solver = solver
        self.operator = solver.operator
        self.report = Report()
        self.given = load
        self.boundary = boundary
        null_space = self.operator.null_space
        if null_space.count:
            free = load * ~solver.layout.fixed
            null_space.refuse_imbalance(*null_space.sums(free[None]), "The load")
        self._take_out(levelled)

    def _take_out(self, levelled: bool) -> None:
        """Set the data that is solved for, without a constant or rigid-body mode if so asked."""
        data = self.given, self.boundary
        self.levelled = levelled and self.operator.reactive
        if self.levelled:
            levels = self.operator.levels
            rigid_mode = levels.rigid_modes @ levels.best(*data)
            data = levels.take_out(rigid_mode, *data)
        self.rhs = self.solver.right_side(*data)
        self.offset = self.rhs.offset + rigid_mode if self.levelled else self.rhs.offset
        self.load = self.operator.null_space.balanced(self.rhs.load)

    def level(self) -> None:
        """Go on as if ``levelled`` had been given, with the solution as it is."""
        if self.operator.reactive and not self.levelled:
            offset = self.offset
            solution = self.solution
            self._take_out(True)
            self.solution = solution + (offset - self.offset)

    @functools.cached_property
    def galerkin(self) -> np.ndarray:
        """The coarse coefficients of the Galerkin solution for `rhs`, with the solver's factors."""
        return self.solver.galerkin(self.rhs)

    @functools.cached_property
    def coefficients(self) -> np.ndarray:
        """The coarse coefficients of the plain Galerkin solution, for the data as it came."""
        solver = self.solver.on(self.solver.offline) if self.solver.lagged else self.solver
        return solver.galerkin(solver.right_side(self.given, self.boundary))

    @functools.cached_property
    def solution(self) -> np.ndarray:
        """The fine solution without its `offset`. Assigning to it spares the Galerkin solve."""
        return self._prolonged(self.galerkin)

    def _prolonged(self, coefficients: np.ndarray, local: np.ndarray | None = None) -> np.ndarray:
        """The sum of P times some coefficients, the lift, and any local solutions."""
        values = self.solver.basis.prolong(coefficients)
        if local is not None:
            values += local
        if self.rhs.has_lift:
            values += self.rhs.lift
        return self.operator.null_space.centred(values)

    def galerkin_energy(self) -> float | None:
        """The energy of the Galerkin solution from the coarse system, unless too much cancels."""
        rhs = self.rhs
        weights = self.solver.weights
        lifted = float(weights @ rhs.lift_energies)
        loads = self.solver.coarse_load(rhs) + 2 * weights @ rhs.coarse_lifts
        energy = lifted + dot(self.solver.comm, self.galerkin, loads)
        return energy if energy >= _LEAST_COARSE_ENERGY * lifted else None

    def start_from(self, local: np.ndarray) -> float:
        """Make the solution some local solutions, plus the Galerkin solution for what they leave.

        Returns:
            The energy of the difference between that and the Galerkin solution.
        """
        solver = self.solver
        image = solver.image(local)
        restricted = solver.basis.restrict(image)
        # A second column costs little, since a coarse solve is bound by reading the factor.
        loads = np.column_stack([solver.coarse_load(self.rhs), restricted])
        galerkin, change = solver.solve_coarse(loads).T
        self.solution = self._prolonged(galerkin - change, local)
        return abs(float(total(solver.comm, local @ image - change @ restricted)))

    def values(self) -> np.ndarray:
        """The owned values of the whole solution, with exact boundary values."""
        values = self.operator.null_space.centred(self.solution + self.offset)
        values[self.solver.fixed_dofs] = self.boundary
        return values

    def iteration(self) -> Iteration:
        """A two-level iteration that starts from the present solution."""
        return Iteration(self.solver, self.load, self.solution, self.levelled)

    def rounding(self, energy: float) -> float:
        """The relative error that rounding the fine matrix can cause, at this energy."""
        parts = np.einsum("i,i,i->", self.operator.diagonal[0], self.solution, self.solution)
        size = float(total(self.solver.comm, parts))
        return MATRIX_ROUNDING * size / energy if energy > 0 else float(size > 0)

    def estimate(self) -> float:
        """The relative energy error of the solution, from the two-level steps that remove it."""
        iteration = self.iteration()
        iteration.run(iteration.has_settled, "an error estimate")
        return iteration.likely_start_error

    def shares(self) -> np.ndarray:
        """The share of each of this rank's patches in the energy of the local corrections."""
        energies = self.solver.factored.schwarz.energies(self.iteration().residual)
        return energies / (total(self.solver.comm, energies.sum()) or 1.0)

    def refine(self, rtol: float) -> int:
        """Iterate to a relative energy error, and return the number of steps."""
        iteration = self.iteration()
        before = self.report
        iteration.run(lambda: iteration.has_reached(rtol), f"rtol = {rtol:g}")
        self.solution = iteration.solution
        galerkin = before.galerkin_error if before.iterations else iteration.likely_start_error
        steps = iteration.steps
        self.report = Report("estimate", galerkin, before.iterations + steps, iteration.error)
        return steps
