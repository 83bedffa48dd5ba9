"""One solution: the Galerkin solve, its check against the tolerance, and its improvement."""

from dataclasses import dataclass

import numpy as np

from ..parallel import anywhere, dot, total
from ..space.offline import warn_if_beyond_precision
from .iteration import Progress, iterate
from .system import System

# The share of tol that the screen's bound may take. The modes take up to 0.75.
_SCREEN_SHARE = 0.3
# The rule for the modes is fitted down to this tolerance. Below it, every solution is checked.
_TIGHTEST_SCREENED = 1e-4
# Beyond this contrast, rounding starts to cost the local eigenproblems their modes.
_HIGHEST_RESOLVED = 1e11
# An error in a mode that the space lacks can be this much larger than the updates show.
_HIDDEN = 1e5


@dataclass(frozen=True)
class Report:
    """What the last solve did.

    Attributes:
        check: ``"none"``, ``"screen"`` if the cheap screen of the load sufficed, or
            ``"estimate"`` if local solves estimated the error.
        galerkin_error: The estimated relative energy error of the plain Galerkin solution.
        iterations: Steps of the two-level method that corrected it.
        error: The estimated error of the solution that was returned.
    """

    check: str = "none"
    galerkin_error: float | None = None
    iterations: int = 0
    error: float | None = None


class Data:
    """A load and boundary values, with what the coarse system needs of them for any weights."""

    def __init__(self) -> None:
        self._given: np.ndarray | None = None
        self.boundary: np.ndarray | None = None
        self._missed: float | None = None

    def set_load(self, system: System, load: np.ndarray) -> None:
        """Restrict a load, unless it is the last one."""
        if not self.has_load(load):
            self.load = load * system.free
            self.coarse_load = system.basis.restrict(self.load)
            self._given, self._missed = load, None

    def has_load(self, load: np.ndarray) -> bool:
        """Whether this is the last load."""
        return load is self._given

    def has_boundary(self, system: System, values: np.ndarray) -> bool:
        """Whether these are the last boundary values."""
        same = self.boundary is not None and np.array_equal(values, self.boundary)
        return not anywhere(system.comm, not same)

    def set_boundary(self, system: System, values: np.ndarray) -> None:
        """Lift boundary values, unless they are the last ones."""
        if not self.has_boundary(system, values):
            self.offset, self.lift = system.offline.lift(system.terms, values)
            units = np.eye(len(system.theta))
            self.coarse_lifts = np.array(
                [system.basis.restrict(system.terms.apply(unit, self.lift)) for unit in units]
            )
            self.boundary = values

    def update(self, system: System, load: np.ndarray, boundary: np.ndarray) -> "Data":
        """Take a load and boundary values."""
        self.set_load(system, load)
        self.set_boundary(system, boundary)
        return self

    def missed(self, system: System) -> float:
        """A bound on the energy that the source modes miss of the load."""
        if self._missed is None:
            self._missed = float(total(system.comm, system.offline.screen.missed(self.load).sum()))
        if self._missed and system.layout.block_size > 1:
            # There is no maximum principle: an incompressible solid ignores a unit load alone.
            return np.inf
        return self._missed / system.offline.setting.training.scale(system.theta)


def rounding(system: System, solution: np.ndarray, energy: float) -> float:
    """The relative error that rounding the entries of the fine matrix can cause."""
    size = dot(system.comm, system.diagonal * solution, solution)
    return 5e-17 * size / energy if energy > 0 else float(size > 0)


class Query:
    """A solution, without the energy-free offset of its boundary values.

    Args:
        system: The operator.
        data: The load and boundary values.
        robust: Whether the space has the modes for this operator, so that errors cannot hide.
    """

    def __init__(self, system: System, data: Data, robust: bool) -> None:
        self.system, self.report = system, Report()
        self.robust = robust and system.contrast <= _HIGHEST_RESOLVED
        self.load, self.offset, self.boundary = data.load, data.offset, data.boundary
        floating, restricted = system.floating, data.coarse_load
        if floating.count:
            floating.refuse_imbalance(*floating.sums(self.load[None]), "The load")
            self.load = floating.balanced(self.load)
            restricted = system.basis.restrict(self.load)
        self.coefficients = system.solve_coarse(restricted - system.theta @ data.coarse_lifts)
        self.solution = floating.centred(data.lift + system.basis.prolong(self.coefficients))

    def values(self) -> np.ndarray:
        """The owned values of the solution, with exact boundary values."""
        values = self.system.floating.centred(self.solution + self.offset)
        values[self.system.offline.lift.dofs] = self.boundary
        return values

    def _target(self, error: float) -> float:
        return error if self.robust else max(error / _HIDDEN, min(error, 1e-13))

    def _has_settled(self, progress: Progress) -> bool:
        """Whether the updates so far add up to the error of the start."""
        return progress.error <= self._target(0.4 * progress.start_error)

    def _require(self, progress: Progress, goal: str) -> None:
        if progress.failure is not None:
            message = f"The two-level solver did not reach {goal}: {progress.failure}."
            if not self.robust:
                message += " The space is stale, or lacks modes for this coefficient."
            raise RuntimeError(message)

    def _mind_rounding(self, energy: float, tol: float) -> None:
        floor = rounding(self.system, self.solution, energy)
        if floor > max(tol, 0.3):
            raise RuntimeError(
                f"Double precision cannot deliver tol = {tol:g}: rounding in the fine matrix "
                "swamps the solution. Lower the contrast."
            )
        warn_if_beyond_precision(tol, self.system.contrast, floor)

    def is_screened(self, tol: float, missed: float) -> bool:
        """Whether the screen's bound shows that a space with the right modes keeps tol."""
        if tol < _TIGHTEST_SCREENED or not (self.robust and self.system.solver.precise):
            return False
        energy = self.system.energy(self.solution)
        if missed > (_SCREEN_SHARE * tol) ** 2 * energy:
            return False
        self._mind_rounding(energy, tol)
        return True

    def keep(self, tol: float, missed: float | None) -> None:
        """Check the solution, and correct it if need be.

        Args:
            tol: The relative energy error to keep.
            missed: The screen's bound, if the modes can be trusted for all but the load.
        """
        if missed is not None and self.is_screened(tol, missed):
            self.report = Report("screen")
            return

        def passes(progress: Progress) -> bool:
            return progress.start_error <= 0.8 * tol and self._has_settled(progress)

        def done(progress: Progress) -> bool:
            return passes(progress) or progress.error <= self._target(0.4 * tol)

        progress = iterate(self.system, self.load, self.solution, done)
        start = progress.start_error
        if start <= 0.8 * tol:
            self.report = Report("estimate", start, 0, start)
        else:
            self.solution = progress.solution
            self.report = Report("estimate", start, len(progress.updates), progress.error)
        self._mind_rounding(progress.energy, tol)
        self._require(progress, f"tol = {tol:g}")

    def estimate(self) -> float:
        """The relative energy error of the solution."""
        progress = iterate(self.system, self.load, self.solution, self._has_settled)
        self._require(progress, "an error estimate")
        return progress.start_error

    def resolution(self) -> float:
        """The relative error below which a residual is rounding."""
        energy = self.system.energy(self.solution)
        return max(1e-11, rounding(self.system, self.solution, energy))

    def shares(self) -> np.ndarray:
        """The share of each of this rank's patches in the energy of the local corrections."""
        system = self.system
        energies = system.smoother.energies(system.residual(self.load, self.solution))
        return energies / (total(system.comm, energies.sum()) or 1.0)

    def refine(self, rtol: float) -> int:
        """Iterate to a relative energy error, and return the number of steps."""
        target = self._target(rtol)
        progress = iterate(self.system, self.load, self.solution, lambda p: p.error <= target)
        self._require(progress, f"rtol = {rtol:g}")
        self.solution, steps, before = progress.solution, len(progress.updates), self.report
        galerkin = progress.start_error if not before.iterations else before.galerkin_error
        self.report = Report("estimate", galerkin, before.iterations + steps, progress.error)
        return steps
