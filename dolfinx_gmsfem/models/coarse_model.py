"""Many loads and outputs, answered in the coarse space alone."""

import threading
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..arguments import whole_number
from ..parallel import shared_errors
from ..problems.problem import Problem, own_solver, posed
from ..runtime import Unpicklable, exclusive, timed, warn
from ..solvers.operator import Operator
from ..solvers.solver import Solver
from ..space.box import Box
from ..space.parameters import central, same_on_all_ranks
from .dual_problems import plan_dual_correction
from .error_control import ErrorControl
from .error_meter import Measurement
from .inputs import read_loads, read_outputs
from .load_block import LoadBlock
from .projected_system import ProjectedSystem
from .rates import check_parameter, checked_rates, shares_of
from .reduced_model import ReducedModel
from .reduction import reduce_model
from .sparse_columns import dense_parts

# The responses of at most so many loads are kept, since measuring their mixtures needs a dense
# matrix of that order. With more loads, each query takes a coarse solve.
_MOST_RESPONSES = 1024


class _Responses(NamedTuple):
    """The outputs of some solutions, of shape (outputs, solutions), and their errors if known."""

    outputs: np.ndarray
    measurement: Measurement | None


class _Queries(NamedTuple):
    """What one call of `CoarseModel.solve` solved: a row of shares for each query."""

    projected: ProjectedSystem
    operator: Operator
    rows: np.ndarray


class CoarseModel(Unpicklable):
    """A problem with loads and outputs restricted once. Methods are collective.

    A query adds ``rates[k] * loads[k]`` to the problem's own load. The model keeps the
    coefficients, loads and boundary values as they are when it is made.

    Args:
        problem: A `LinearProblem`, or a `ParametricProblem` without an online stage.
        loads: Linear forms or assembled vectors, such as wells of unit rate. A ``PETSc.Mat``,
            such as that of `point_loads`, stands for its columns, alone or in the list. For a
            ``DirichletBC`` on dofs that the space fixes, the rate scales its values, which add to
            the problem's own.
        outputs: Linear forms, vectors or matrices to evaluate at the solution, such as pressures
            at wells.
        check: Keep the space's tolerance. The model enriches the space for its loads and for its
            outputs at points, and measures the error of each query. False gives the plain
            Galerkin solutions.

    Raises:
        TypeError: If a load or an output is of another kind.
        ValueError: If the problem has an online stage, or a load or an output does not belong to
            its space.

    Example:
        >>> wells = gms.point_loads(V, [(0.4, 0.6), (0.7, 0.2)])
        >>> problem = gms.LinearProblem(a, L, gms.multiscale_space(a, bcs=bcs), bcs=bcs)
        >>> model = gms.CoarseModel(problem, loads=wells, outputs=wells)
        >>> model.solve([[1.0, 0.0], [0.0, 1.0], [2.0, -1.0]]).shape
        (3, 2)
        >>> uh = model.prolong(2)
    """

    _instead_of_pickling = "Pickle the ReducedModel that its method reduce gives."

    @exclusive
    @timed("model")
    def __init__(
        self,
        problem: Problem,
        loads: Sequence[Any] | PETSc.Mat = (),
        outputs: Sequence[Any] | PETSc.Mat = (),
        *,
        check: bool = True,
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(
                f"problem must be a LinearProblem or ParametricProblem, not {problem!r}."
            )
        solver, load, boundary = posed(problem)
        if solver.reduction is not None:
            raise ValueError("problem has an online stage. Make it without online=.")
        self._comm = solver.comm
        self._parametric = solver.offline.parametric
        self._tol = solver.offline.tol if check else None
        fine = solver.operator.fine
        given = read_loads(fine, loads, solver.fixed_dofs, boundary).after(load, boundary)
        functionals = read_outputs(fine, outputs)

        if self._tol is None or self._parametric:
            operator = solver.operator.as_now()
            operator = operator.with_weights(central(operator.training))
            solver = Solver(solver.offline, operator, solver.options)
            solver.coarse.insist = self._tol is not None
        else:
            solver = own_solver(problem)
        self._operator = solver.operator
        self._fine = solver.operator.fine

        self._control: ErrorControl | None = None
        if self._tol is None:
            solver.use(self._operator)
            block = LoadBlock(solver, given, levelled=False)
            self._unchecked = ProjectedSystem(solver, block, given.count, functionals)
        else:
            plan = plan_dual_correction(solver.offline, given, functionals)
            block = LoadBlock(solver, plan.loads, levelled=self._operator.reactive)
            projected = ProjectedSystem(solver, block, given.count, functionals)
            self._control = ErrorControl(projected, self._tol, plan)
            self._control.train()
            self._control.use(self._operator)
        self._projected.restrict_outputs()

        # The responses to the loads, once it pays to keep them, and the queries asked until then.
        self._responses: _Responses | None = None
        self._asked = 0
        self._last: _Queries | None = None
        self._of_thread = threading.local()

    @property
    def _projected(self) -> ProjectedSystem:
        return self._control.projected if self._control else self._unchecked

    @property
    def dim(self) -> int:
        """The number of coarse unknowns, with those added for the loads and outputs."""
        return self._projected.solver.dim

    def _check_null_space(self, operator: Operator, name: str) -> None:
        if operator.null_space.count != self._projected.first.null_space.count:
            raise ValueError(f"{name} leaves a motion free. Use ParametricProblem.")

    def _set_parameter(self, mu: Any) -> None:
        check_parameter(mu, self._parametric)
        if not self._parametric:
            return
        operator = self._operator.at(mu)
        if self._tol is not None and not operator.in_range:
            warn(f"mu = {mu!r} lies outside the training range, so tol may not hold.")
        self._check_null_space(operator, f"mu = {mu!r}")
        if operator is self._operator:
            return
        if self._control and operator.in_range:
            self._control.use(operator)
            if self._control.estimator is None:
                self._control.enforce_on_loads()
        self._operator = operator
        self._responses = None
        self._asked = 0

    def _respond(self, shares: np.ndarray) -> _Responses:
        """Solve for columns of shares, and measure the solutions if the model is checked."""
        control = self._control
        loads, coefficients = self._projected.solve(shares, self._operator)
        outputs = self._projected.outputs_of(coefficients, shares)
        if not (control and control.estimator and self._operator.in_range):
            return _Responses(outputs, None)
        measurement = control.meter.measure(control.estimator, shares, loads, coefficients)
        return _Responses(outputs, measurement)

    def _evaluate(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A row of outputs for each row of shares, and whether its error may exceed ``tol``."""
        count = self._projected.count
        tol = self._tol or 0.0
        # The solution is linear in the rates, so each load is solved for once it pays to.
        if self._responses is None and count <= min(self._asked, _MOST_RESPONSES):
            self._responses = self._respond(np.eye(count))
        if self._responses is not None:
            outputs, measurement = self._responses
            passed = np.zeros(len(rows), dtype=bool)
            return rows @ outputs.T, measurement.may_exceed(tol, rows) if measurement else passed
        values = [np.empty((0, self._projected.output_count))]
        exceeds = [np.empty(0, dtype=bool)]
        for outputs, measurement in map(self._respond, dense_parts(rows.T)):
            passed = np.zeros(outputs.shape[1], dtype=bool)
            values.append(outputs.T)
            exceeds.append(measurement.errors > tol * measurement.sizes if measurement else passed)
        return np.vstack(values), np.concatenate(exceeds)

    @exclusive
    def solve(self, rates: Any = (), mu: Any = None) -> np.ndarray:
        """Solve a query, or a block of them, in the coarse space.

        A checked model measures the error of each query from small arrays. Only one that misses
        ``tol`` takes work on the fine grid, and enriches the space for later queries.

        Args:
            rates: A factor for each load, or a row of them for each query.
            mu: The parameter of all these queries, if the problem has one.

        Returns:
            The outputs, with a row for each query if ``rates`` has rows. The same on all ranks.

        Raises:
            ValueError: For rates of the wrong shape, or that do not balance in a closed domain.
        """
        with shared_errors(self._comm):
            rates = checked_rates(rates, self._projected.count - 1)
        same_on_all_ranks(self._comm, "rates", rates)
        rows = np.atleast_2d(shares_of(rates))
        self._set_parameter(mu)
        self._projected.refuse_imbalance(rows)
        self._asked += len(rows)
        outputs, suspects = self._evaluate(rows)
        if self._control and (suspects := self._comm.bcast(suspects)).any():
            before = self._projected, self._control.estimator
            self._control.enforce_on_queries(rows[suspects])
            if before != (self._projected, self._control.estimator):
                self._responses = None
                outputs = self._evaluate(rows)[0]
        self._last = self._of_thread.last = _Queries(self._projected, self._operator, rows)
        return outputs if rates.ndim == 2 else outputs[0]

    @exclusive
    def prolong(self, query: int = 0) -> fem.Function:
        """The fine solution of one query of the last `solve`, in this thread if it made one."""
        if self._last is None:
            raise RuntimeError("There is no solution yet. Call solve first.")
        projected, operator, rows = getattr(self._of_thread, "last", self._last)
        if whole_number("query", query, 0) >= len(rows):
            raise ValueError(f"query must be below {len(rows)}, not {query}.")
        return self._fine.function(projected.fine_values(rows[query], operator), "u")

    @exclusive
    @timed("reduce")
    def reduce(self, parameters: Box | Iterable[Any] | None = None) -> ReducedModel:
        """Make a model that answers from a few of this one's solutions.

        They are chosen greedily, until the error bound for any rates is a fifth of the space's
        tolerance on samples of the range. A space without a tolerance counts as having 0.01.

        Args:
            parameters: A `Box`, or a list that spans the range. Nothing if there are no parameters.

        Raises:
            ValueError: If the form of a parameter in the range is singular or indefinite on some
                cell. There is no bound then.
        """
        return reduce_model(self._projected, parameters)

    def __repr__(self) -> str:
        projected = self._projected
        terms = f"terms: {len(projected.first.theta)}, " if self._parametric else ""
        return (
            f"CoarseModel of dimension {self.dim} ({self._fine.size} fine dofs; "
            f"{terms}loads: {projected.count - 1}, outputs: {projected.output_count})"
            + ("" if self._tol is None else f", tol = {self._tol:g}")
        )
