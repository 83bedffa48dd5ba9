"""Implicit Euler steps for any schedule of rates, in a small basis that grows as they need."""

import contextlib
import math
import numbers
from typing import Any

import numpy as np
from dolfinx import fem

from ...arguments import real_array, whole_number
from ...parallel import anywhere, shared_errors
from ...problems.linear import LinearProblem
from ...problems.opening import own_solver, written
from ...runtime import Unpicklable, exclusive, one_blas_thread, timed, warn
from ...space.loop import ProgressBar
from ...space.parametric.parameters import same_on_all_ranks
from ..inputs import read_loads, read_outputs
from ..rates import shares_of
from .basis import TransientBasis
from .run import Run, finished_run
from .step import INSTEAD, ImplicitEulerStep, reads
from .watch import WatchedData

# Errors may grow by e to this power in a run, which costs the steps two or three digits.
_LARGEST_EXPONENT = 5.0


class TransientModel(Unpicklable):
    """Implicit Euler steps in a small global basis, for any schedule. Methods are collective.

    Step n solves the problem with ``rates[n, k] * loads[k]`` added to its ``L``. The state stays
    within the space's ``tol`` of the same loop on the fine mesh at every step: in the energy of
    the terms with derivatives, relative to the largest that the run reaches. The basis grows
    whenever the measured error calls for it, and later runs reuse it.

    Args:
        problem: A `LinearProblem` for one implicit Euler step, scaled in any way.
        previous: The function in its ``L`` that holds the last state.
        loads: Linear forms, vectors, or a matrix from `point_loads`, scaled like ``L``: if that
            holds ``dt * f``, these need the factor ``dt`` too. The rate of a ``DirichletBC``
            scales its values, which add to the problem's own.
        outputs: Linear forms, vectors or such a matrix, to evaluate after each step.
        progress: Whether to show a progress bar. By default, for long runs in a terminal.

    Raises:
        TypeError: For an argument of another kind.
        ValueError: If the step is not implicit Euler, is not linear in ``previous``, or is posed
            in a space that promises no tolerance.

    Example:
        >>> previous, dt = fem.Function(V), 0.01
        >>> step = u * v * ufl.dx + dt * a
        >>> space = gms.multiscale_space(step, bcs=bcs, tol=0.01)
        >>> problem = gms.LinearProblem(step, previous * v * ufl.dx, space, bcs=bcs)
        >>> well = gms.point_load(V, (0.4, 0.6))
        >>> model = gms.TransientModel(problem, previous, loads=[well], outputs=[well])
        >>> model.solve(dt * np.ones((50, 1))).shape
        (50, 1)
        >>> model.error < 0.01
        True
        >>> uh = model.prolong()
    """

    _instead_of_pickling = (
        "Write the space with space.save(path), and make the model again in the other process."
    )

    @exclusive
    def __init__(
        self,
        problem: LinearProblem,
        previous: fem.Function,
        loads: Any = (),
        outputs: Any = (),
        *,
        progress: bool | None = None,
    ) -> None:
        if not isinstance(problem, LinearProblem):
            kind = f"{type(problem).__module__}.{type(problem).__name__}"
            raise TypeError(f"problem must be a dolfinx_gmsfem.LinearProblem, not a {kind}.")
        if not isinstance(previous, fem.Function):
            raise TypeError(f"previous must be a fem.Function, not {type(previous).__name__}.")
        if previous.function_space != problem.u.function_space:
            raise ValueError("previous must be a Function in the function space of a.")
        solver = own_solver(problem)
        operator = solver.operator
        fine = solver.operator.fine
        step = ImplicitEulerStep(problem, previous, operator, solver.fixed_dofs)
        columns = read_loads(fine, loads, solver.fixed_dofs, step.boundary)
        functionals = read_outputs(fine, outputs)
        given = _named("loads", loads) | _named("outputs", outputs)
        for name, form in given.items():
            if reads(form, previous):
                raise ValueError(f"{name} depends on previous, which only L may. {INSTEAD}")
        tol = solver.offline.tol
        estimator = None if tol is None else solver.estimator
        if tol is None or estimator is None:
            raise ValueError(
                "Errors cannot be measured in this space. Build one for a with tol=, and with the "
                "default method."
            )
        own = {"a": operator.terms.forms.ufl[0], "L": written(problem).L}
        own |= _named("bcs", written(problem).bcs)
        self._watched = WatchedData(fine, own | given, previous)
        with one_blas_thread():
            self._basis = TransientBasis(solver, estimator, step, columns, functionals)
        self._fine = fine
        self._previous = previous
        self._tol = tol
        self._excess = step.excess
        self._progress = progress
        self._load_count = columns.count
        self._output_count = functionals.shape[1]
        self._run: Run | None = None
        self._replay: Run | None = None
        self._error = 0.0

    @property
    def dim(self) -> int:
        """The number of functions in the basis."""
        return self._basis.system.dim

    @property
    def error(self) -> float:
        """The measured bound on the relative error of every state of the last run."""
        self._last_run()
        return self._error

    def _last_run(self) -> Run:
        if self._run is None:
            raise RuntimeError("There is no run yet. Call solve first.")
        return self._run

    @exclusive
    @timed("transient")
    def solve(self, rates: Any) -> np.ndarray:
        """Take time steps from the values now in ``previous``, which stay as they are.

        Args:
            rates: A row for each step and a column for each load, the same on all ranks. A number
                stands for so many steps with all rates zero.

        Returns:
            The outputs after each step, of shape (steps, outputs), on every rank.

        Raises:
            ValueError: If the rates have another shape, or if a form, a condition or the mesh has
                changed since the model was made.
            RuntimeError: If the tolerance cannot be reached.
        """
        comm = self._fine.comm
        with shared_errors(comm):
            rates = _schedule(rates, self._load_count)
        same_on_all_ranks(comm, "rates", rates)
        self._watched.refuse_changes()
        start = self._previous.x.array[: self._fine.owned_size].copy()
        if anywhere(comm, not np.isfinite(start).all()):
            raise ValueError("previous holds NaN or infinite values.")
        self._run = self._replay = None
        growth = _growth(self._excess, len(rates))
        # The largest energy of the exact states is at least the computed one less the error.
        tol = self._tol / (1 + self._tol) / growth
        with one_blas_thread(), self._progress_bar(len(rates)) as bar:
            run = finished_run(self._basis, start, shares_of(rates), tol, bar)
        self._error = self._relative_error(run, growth)
        self._run = run
        return np.concatenate([np.empty((0, self._output_count)), *run.outputs])

    def _progress_bar(self, steps: int) -> contextlib.closing[ProgressBar]:
        return contextlib.closing(ProgressBar(self._fine.comm, steps, self._progress, "Steps"))

    def _relative_error(self, run: Run, growth: float) -> float:
        """The bound of a finished run. It warns if rounding has kept that above the tolerance."""
        bound = growth * math.sqrt(run.spent)
        size = math.sqrt(run.peak)
        if bound <= self._tol * (size - bound):
            return bound / (size - bound) if bound else 0.0
        if run.is_uniform:
            # There is no energy to measure an error against.
            return 0.0
        error = bound / (size - bound) if size > bound else math.inf
        warn(
            f"Rounding limits the error bound of this run to {error:.2g}, above tol = "
            f"{self._tol:g}. Subtract the offset from the state, or lower the contrast."
        )
        return error

    @exclusive
    def prolong(self, step: int = -1) -> fem.Function:
        """The fine state after a step of the last run, as a new function.

        If the run was too long to be stored, the steps up to this one are taken again. Ask for
        them in rising order then.

        Args:
            step: The index of the step's row of outputs. Negative ones count from the end.
        """
        run = self._last_run()
        steps = len(run.shares)
        if whole_number("step", step, -steps) >= steps:
            raise ValueError(f"step must be below {steps}, the number of steps, not {step}.")
        step %= steps
        with one_blas_thread():
            if self._replay is not None or not run.has_state(step):
                run = self._replayed(run, step)
            return self._fine.function(run.state(step), "u")

    def _replayed(self, run: Run, step: int) -> Run:
        """A repetition of a run, with no larger errors, that has stored the state after a step."""
        replay = self._replay
        if replay is None or (step < replay.done and not replay.has_state(step)):
            tol = math.sqrt(run.spent / run.peak) if run.peak else run.tol
            replay = Run(self._basis, run.start, run.shares, tol)
            replay.peak = run.peak
            self._replay = replay
        with self._progress_bar(step + 1) as bar:
            while not replay.has_state(step):
                replay.advance()
                bar.show(min(replay.done, step + 1))
        return replay

    def __repr__(self) -> str:
        return (
            f"TransientModel of dimension {self.dim} ({self._fine.size} fine dofs; "
            f"loads: {self._load_count}, outputs: {self._output_count}), tol = {self._tol:g}"
        )


def _named(name: str, entries: Any) -> dict[str, Any]:
    """The entries of a list, by the names that messages give them. A lone matrix has none."""
    listed = entries if isinstance(entries, list | tuple) else ()
    return {f"{name}[{k}]": entry for k, entry in enumerate(listed)}


def _schedule(rates: Any, count: int) -> np.ndarray:
    """The argument ``rates`` for ``count`` loads, as an array of shape (steps, count)."""
    if isinstance(rates, numbers.Integral):
        return np.zeros((whole_number("The number of steps", rates, 0), count))
    wanted = f"rates must be finite numbers of shape (steps, {count}), or a whole number of steps."
    values = real_array(rates, TypeError(wanted))
    if values.ndim == 1 and count == 1:
        values = values[:, None]
    if values.ndim != 2 or values.shape[1] != count or not np.isfinite(values).all():
        raise ValueError(wanted)
    return values


def _growth(excess: float, steps: int) -> float:
    """The factor on the error bound if each of some steps can amplify a state by 1 + excess."""
    if excess * steps > _LARGEST_EXPONENT:
        raise ValueError(
            f"The mass term of L exceeds that of a by a share of {excess:.1g}, so errors can grow "
            f"too far in {steps} steps. Give both the same coefficient and quadrature rule. "
            + INSTEAD
        )
    return math.sqrt(1 + excess * steps * math.exp(2 * excess * steps))
