"""The two-level iteration, by PETSc's CG, measured by the energy of its updates."""

from collections.abc import Callable
from dataclasses import dataclass, field

from petsc4py import PETSc

import numpy as np

from ..parallel import anywhere, as_vec
from .coarse import reason_name
from .system import System

MOST_ITERATIONS = 500
# Relative updates below this are rounding.
_NOISE = 1e-15
# A breakdown with a smaller error than this is no failure.
_EXACT = 1e-12


@dataclass
class Progress:
    """The state of an iteration. Errors are relative to the norm of the present solution.

    Attributes:
        first: The energy of the coarse correction that came before CG.
        updates: The energy of each update. They are orthogonal, so the energies add.
        energy: That of the present solution.
        failure: Why the iteration stopped short, if it did.
    """

    solution: np.ndarray
    first: float
    energy: float
    updates: list[float] = field(default_factory=list)
    failure: str | None = None

    def _relative(self, energy: float) -> float:
        if self.energy > 0:
            return float(np.sqrt(energy / self.energy))
        return np.inf if energy else 0.0

    @property
    def start_error(self) -> float:
        """The error that the iteration started from, as far as it has been seen."""
        return self._relative(self.first + sum(self.updates))

    @property
    def error(self) -> float:
        """An estimate of the present error, from the last update and the rate of convergence."""
        if len(self.updates) < 2:
            return self._relative(sum(self.updates))
        recent = self.updates[-4:]
        rate = min((recent[-1] / max(recent[0], 1e-300)) ** (1 / (len(recent) - 1)), 0.99)
        return self._relative(recent[-1] * max(1.0, rate / (1 - rate)))


class _Preconditioner:
    def __init__(self, system: System) -> None:
        self._system = system

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._system.precondition(x.array_r)


def iterate(
    system: System, load: np.ndarray, start: np.ndarray, done: Callable[[Progress], bool]
) -> Progress:
    """Improve a solution for at least two steps, until ``done`` says so."""
    residual = system.residual(load, start)
    correction = system.coarse_correction(residual)
    residual, start = system.residual(residual, correction), start + correction
    progress = Progress(start, system.energy(correction), system.energy(start))
    if not anywhere(system.comm, residual.any()):
        return progress
    # Outside PETSc's callbacks, an error or Ctrl-C in the long set-up keeps its type.
    _ = system.smoother
    last, change = np.zeros(len(start)), np.zeros(len(start))

    def test(ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        if iteration:
            present = ksp.getSolution().array_r
            progress.updates.append(system.energy(present - last))
            last[:] = present
            progress.solution = start + last
            progress.energy = system.energy(progress.solution)
            if progress.error <= _NOISE or (iteration > 1 and done(progress)):
                return PETSc.KSP.ConvergedReason.CONVERGED_RTOL
        return PETSc.KSP.ConvergedReason.ITERATING

    # The preconditioner ignores the Dirichlet rows and leaves them zero, so the matrix needs
    # no copy with boundary conditions.
    solver = PETSc.KSP().create(system.comm)
    try:
        solver.setOperators(system.matrix)
        solver.setType("cg")
        solver.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        solver.setTolerances(max_it=MOST_ITERATIONS)
        solver.setConvergenceTest(test)
        solver.getPC().setType("python")
        solver.getPC().setPythonContext(_Preconditioner(system))
        with as_vec(residual, system.comm) as b, as_vec(change, system.comm) as x:
            solver.solve(b, x)
        reason, failed = reason_name(solver), solver.getConvergedReason() < 0
    finally:
        solver.destroy()
    # CG also breaks down when only rounding is left, which can be after one step.
    if failed and not progress.error <= _EXACT:
        left = system.energy(system.precondition(system.residual(load, progress.solution)))
        if left <= _EXACT**2 * progress.energy:
            progress.updates.append(left)
        else:
            progress.failure = f"{reason} after {len(progress.updates)} iterations"
    return progress
