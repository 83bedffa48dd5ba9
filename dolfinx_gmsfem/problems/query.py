"""One solution: the Galerkin solve, its check against the tolerance, and its improvement."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..parallel import dot, total
from ..solvers.iteration import Iteration
from ..solvers.solver import Solver
from ..space.offline import warn_if_beyond_precision

# The shares of tol that the modes, and the screen's bound, may take.
_MODES_SHARE, _SCREEN_SHARE = 0.8, 0.3
# The rule for the modes is fitted down to this tolerance. Below it, every solution is checked.
_TIGHTEST_SCREENED = 1e-4
# The modes keep tol of the whole energy, so that may be only this many times the fluxes'.
_MOST_REACTION = 1.25
# With a larger share of patches under a rough load, all are solved for.
_MOST_ROUGH = 1 / 3


@dataclass(frozen=True)
class Report:
    """What the last solve did.

    Attributes:
        check: ``"none"``, ``"screen"`` if the cheap screen of the load sufficed, or
            ``"estimate"`` if local solves estimated the error.
        galerkin_error: The estimated relative energy error of the Galerkin solution.
        iterations: Steps of the two-level method that it needed.
        error: That of the solution that was returned, estimated on the safe side.
        rebuilt: How many patches it built again, for a changed coefficient.
    """

    check: str = "none"
    galerkin_error: float | None = None
    iterations: int = 0
    error: float | None = None
    rebuilt: int = 0


class Query:
    """The Galerkin solution for a load and boundary values, and what becomes of it.

    Args:
        levelled: With a mass or Robin term, take the best constant or rigid motion out first,
            and measure errors against the fluxes.
        motion: Take this one out instead.

    Attributes:
        rhs: The data that is left.
    """

    def __init__(
        self,
        solver: Solver,
        load: np.ndarray,
        boundary: np.ndarray,
        levelled: bool = False,
        rigid_mode: np.ndarray | None = None,
    ) -> None:
        self.solver, self.operator, self.report = solver, solver.operator, Report()
        self.given, self.boundary = load, boundary
        self._size = self.operator.training.scale(solver.weights)
        self._gain, null_space = 0.0, self.operator.null_space
        if null_space.count:
            free = load * ~solver.layout.fixed
            null_space.refuse_imbalance(*null_space.sums(free[None]), "The load")
        self._take(levelled, rigid_mode)
        self._fine, self._coarse = self.rhs.lift, solver.galerkin(self.rhs)
        if not (self._levelled or solver.lagged):
            self.coefficients = self._coarse

    @functools.cached_property
    def solution(self) -> np.ndarray:
        """That for `rhs`, less the offset of its boundary values. A well makes it wait."""
        values = self.solver.basis.prolong(self._coarse)
        return self.operator.null_space.centred(np.add(values, self._fine, out=values))

    def _take(self, levelled: bool, rigid_mode: np.ndarray | None = None) -> None:
        data, self._levelled = (self.given, self.boundary), levelled and self.operator.reactive
        if self._levelled:
            levels = self.operator.levels
            rigid_mode = (
                levels.rigid_modes @ levels.best(*data) if rigid_mode is None else rigid_mode
            )
            data = levels.take_out(rigid_mode, *data)
        self.rhs = self.solver.right_side(*data)
        self._offset = self.rhs.offset + rigid_mode if self._levelled else self.rhs.offset
        self.load = self.operator.null_space.balanced(self.rhs.load)

    def level(self) -> None:
        """Go on as if ``levelled`` had been given, with the solution as it is."""
        if self.operator.reactive and not self._levelled:
            offset, solution = self._offset, self.solution
            self._take(True)
            self.solution = solution + (offset - self._offset)

    @functools.cached_property
    def coefficients(self) -> np.ndarray:
        """Those of the plain Galerkin solution."""
        solver = self.solver.on(self.solver.offline) if self.solver.lagged else self.solver
        return solver.galerkin(solver.right_side(self.given, self.boundary))

    def values(self) -> np.ndarray:
        """The owned values of the solution, with exact boundary values."""
        values = self.operator.null_space.centred(self.solution + self._offset)
        values[self.solver.fixed_dofs] = self.boundary
        return values

    def iteration(self) -> Iteration:
        """One that starts from the solution."""
        return Iteration(self.solver, self.load, self.solution, self._levelled)

    def rounding(self, energy: float) -> float:
        """The relative error that rounding the fine matrix can cause, at this energy."""
        parts = np.einsum("i,i,i->", self.operator.diagonal[0], self.solution, self.solution)
        size = float(total(self.solver.comm, parts))
        return 5e-17 * size / energy if energy > 0 else float(size > 0)

    def missed(self) -> np.ndarray:
        """For each vertex, a bound on the energy that its source modes miss of the load."""
        return self.rhs.missed / self._size

    def _can_screen(self, tol: float) -> bool:
        known = self.solver.contraction is not None and self.rhs.is_trained_for
        return known and tol >= _TIGHTEST_SCREENED and not self.solver.is_approximate

    def _galerkin_energy(self) -> float:
        """That of the Galerkin solution: from the coarse system, unless too much cancels there."""
        rhs, theta = self.rhs, self.solver.weights
        lifted = float(theta @ rhs.lift_energies)
        loads = rhs.coarse_load + theta @ rhs.coarse_lifts
        energy = lifted + dot(self.solver.comm, self._coarse, loads)
        sound = energy >= 1e-4 * lifted and not self.operator.null_space.count
        return energy if sound else self.iteration().energy

    def _rough_vertices(self, tol: float, energy: float) -> np.ndarray:
        """Marks the vertices whose loads fail the screen."""
        missed = self.missed()
        ordered = np.sort(missed)
        passed = np.count_nonzero(ordered.cumsum() <= (_SCREEN_SHARE * tol) ** 2 * energy)
        # Equal bounds fail together, whatever rounding makes of their order.
        return missed >= (1 - 1e-6) * ordered[passed:].min(initial=np.inf)

    def _respond(self, rough: np.ndarray) -> float:
        """Add the local responses to the load, and return the energy that this changes.

        Without its own local responses, the solution is one that the modes hold.
        """
        solver = self.solver
        local = solver.local(self.load, rough[solver.basis.vertices])
        image = solver.image(local)
        restricted = solver.basis.restrict(image)
        change = solver.solve_coarse(restricted)
        energy = total(solver.comm, local @ image - change @ restricted)
        self._fine, self._coarse = np.add(local, self._fine, out=local), self._coarse - change
        vars(self).pop("solution", None)
        return abs(float(energy))

    def _screen(self, tol: float, recalled: bool, mend: bool) -> tuple[Report, float] | None:
        """The report and the energy, if the modes and at most a few local solves keep tol."""
        if not self._can_screen(tol):
            return None
        basis, start = self.solver.basis, self.iteration() if self._levelled else None
        scale = energy = start.energy if start else self._galerkin_energy()
        if start and energy > _MOST_REACTION * (scale := start.scale):
            return None
        rough, report = self._rough_vertices(tol, scale), Report("screen")
        if rough.any():
            if recalled or not mend or rough.sum() > _MOST_ROUGH * np.count_nonzero(basis.sizes):
                return None
            gain = self._gain = self._respond(rough)
            energy, scale = energy + gain, scale + gain * (not self._levelled)
            if (self.solver.contraction or 0.0) > tol:
                # The modes hold least beside the load, so a step there improves and tests them.
                iteration = self.iteration()
                local = self.solver.local(iteration.residual, rough[basis.vertices])
                update, self.solution = iteration.advance(local)[0], iteration.solution
                if iteration.relative(update) > 0.5 * tol:
                    return None
            error = _MODES_SHARE * tol
            missed = float(np.sqrt(gain / scale)) if scale else 0.0
            report = Report(
                "estimate", np.hypot(missed, error).item(), int(missed > 0.6 * tol), error
            )
        if self.rhs.missed[~rough].any():
            unmatched = (
                self.solver.offline.indicator.unmatched(self.iteration().residual) / self._size
            )
            if unmatched > (_SCREEN_SHARE * tol) ** 2 * scale:
                return None
        return report, energy

    def is_screened(self, tol: float) -> bool:
        """Whether the screen alone shows that the solution keeps tol."""
        return self._screen(tol, recalled=False, mend=False) is not None

    def _sweep(self, tol: float, iteration: Iteration) -> Report:
        def start() -> float:
            return float(np.hypot(iteration.start_error, iteration.relative(self._gain)))

        def passes() -> bool:
            return start() <= 0.8 * tol and iteration.has_settled()

        iteration.run(lambda: passes() or iteration.has_reached(tol), f"tol = {tol:g}")
        error = iteration.error
        if not passes():
            return Report("estimate", start(), iteration.steps, error)
        if self._levelled or self.solver.is_approximate:
            # The step is kept though it was not needed, so that errors do not pile up in a loop.
            return Report("estimate", start(), 0, error)
        iteration.solution = self.solution
        return Report("estimate", start(), 0, start())

    def keep(self, tol: float, earlier: Sequence[np.ndarray] = ()) -> None:
        """Check the solution, and correct it if need be.

        Args:
            tol: The relative energy error to keep.
            earlier: The last solutions, less their lifts. In a time loop they are nearly this one.
        """
        if recalled := bool(earlier) and not (self._can_screen(tol) and not self.missed().any()):
            iteration = self.iteration()
            if self.solver.is_approximate:
                own = self.solution - self.rhs.lift
                iteration.combine([earlier[-1] - own, *np.diff(earlier, axis=0), own])
            else:
                iteration.recall(earlier)
            self.solution = iteration.solution
        if screened := self._screen(tol, recalled, mend=True):
            self.report, energy = screened
            return self._mind_rounding(energy, tol)
        iteration = self.iteration()
        try:
            self.report = self._sweep(tol, iteration)
        finally:
            self.solution = iteration.solution
            self._mind_rounding(iteration.energy, tol)

    def _mind_rounding(self, energy: float, tol: float) -> None:
        if (floor := self.rounding(energy)) > max(tol, 0.3):
            raise RuntimeError(
                f"Double precision cannot deliver tol = {tol:g}: rounding in the fine matrix "
                "swamps the solution. Lower the contrast."
            )
        warn_if_beyond_precision(tol, self.operator.diagonal[1], floor)

    def estimate(self) -> float:
        """The relative energy error of the solution."""
        iteration = self.iteration()
        iteration.run(iteration.has_settled, "an error estimate")
        return iteration.start_error

    def shares(self) -> np.ndarray:
        """The share of each of this rank's patches in the energy of the local corrections."""
        energies = self.solver.factored.schwarz.energies(self.iteration().residual)
        return energies / (total(self.solver.comm, energies.sum()) or 1.0)

    def refine(self, rtol: float) -> int:
        """Iterate to a relative energy error, and return the number of steps."""
        iteration, before = self.iteration(), self.report
        iteration.run(lambda: iteration.has_reached(rtol), f"rtol = {rtol:g}")
        self.solution, steps = iteration.solution, iteration.steps
        galerkin = before.galerkin_error if before.iterations else iteration.start_error
        self.report = Report("estimate", galerkin, before.iterations + steps, iteration.error)
        return steps
