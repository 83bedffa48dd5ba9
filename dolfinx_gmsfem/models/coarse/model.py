"""Many loads and outputs, answered in the coarse space alone."""

import threading
from collections.abc import Iterable, Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ...arguments import whole_number
from ...parallel import shared_errors
from ...problems.opening import own_solver, posed, written
from ...problems.problem import Problem
from ...runtime import Unpicklable, exclusive, timed, warn
from ...solvers.operator import Operator
from ...solvers.solver import Solver
from ...space.box import Box
from ...space.parametric.parameters import central, same_on_all_ranks
from ..inputs import read_loads, read_outputs
from ..rates import check_parameter, checked_rates, shares_of
from ..reduced.model import ReducedModel
from ..reduced.reduction import reduce_model
from .dual_problems import plan_dual_correction
from .error_control import ErrorControl
from .load_block import LoadBlock
from .projected_system import ProjectedSystem
from .responses import Responses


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
        self._fine = solver.operator.fine
        self._parametric = solver.offline.parametric
        self._tol = solver.offline.tol if check else None
        maps = written(problem).entity_maps
        given = read_loads(self._fine, loads, solver.fixed_dofs, boundary, maps)
        given = given.after(load, boundary)
        functionals = read_outputs(self._fine, outputs, maps)

        solver = _solver_for_model(problem, is_checked=self._tol is not None)
        operator = solver.operator
        self._control: ErrorControl | None = None
        if self._tol is None:
            block = LoadBlock(solver, given, levelled=False)
            projected = ProjectedSystem(solver, block, given.count, functionals)
            self._responses = Responses(projected, operator, None)
        else:
            plan = plan_dual_correction(solver.offline, given, functionals)
            block = LoadBlock(solver, plan.loads, levelled=operator.reactive)
            projected = ProjectedSystem(solver, block, given.count, functionals)
            self._control = ErrorControl(projected, self._tol, plan)
            self._control.train()
            self._control.use(operator)
            self._responses = Responses(self._control.projected, operator, self._control.check)
        self._projected.restrict_outputs()
        # What the last solve answered with, and its rows of shares: in any thread, and in each.
        self._last: tuple[Responses, np.ndarray] | None = None
        self._of_thread = threading.local()

    @property
    def _projected(self) -> ProjectedSystem:
        return (self._control or self._responses).projected

    @property
    def dim(self) -> int:
        """The number of coarse unknowns, with those added for the loads and outputs."""
        return self._projected.solver.dim

    def _operator_at(self, mu: Any) -> Operator:
        """The operator of the argument ``mu``. It is the last one if the weights are the same."""
        check_parameter(mu, self._parametric)
        if not self._parametric:
            return self._responses.operator
        operator = self._responses.operator.at(mu)
        if self._tol is not None and not operator.in_range:
            warn(f"mu = {mu!r} lies outside the training range, so tol may not hold.")
        if operator.null_space.count != self._projected.first.null_space.count:
            raise ValueError(f"mu = {mu!r} leaves a rigid-body mode free. Use ParametricProblem.")
        return operator

    def _answer(self, rows: np.ndarray, operator: Operator) -> np.ndarray:
        """A row of outputs for each row of shares, after any correction that they need."""
        control = self._control if operator.in_range else None
        is_new = operator is not self._responses.operator
        if control is None:
            if is_new:
                self._responses = Responses(self._projected, operator, None)
            return self._responses.evaluate(rows)[0]

        control.use(operator)
        if is_new:
            if control.check is None:
                control.enforce_on_loads()
            self._responses = Responses(control.projected, operator, control.check)
        outputs, suspects = self._responses.evaluate(rows)
        suspects = self._comm.bcast(suspects)
        if suspects.any():
            control.enforce_on_queries(rows[suspects])
            if control.check != self._responses.check:
                self._responses = Responses(control.projected, operator, control.check)
                outputs = self._responses.evaluate(rows)[0]
        return outputs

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
        operator = self._operator_at(mu)
        self._projected.refuse_imbalance(rows)
        outputs = self._answer(rows, operator)
        self._last = self._of_thread.last = self._responses, rows
        return outputs if rates.ndim == 2 else outputs[0]

    @exclusive
    def prolong(self, query: int = 0) -> fem.Function:
        """The fine solution of one query of the last `solve`, in this thread if it made one.

        Args:
            query: The row of ``rates``.

        Returns:
            A new function. In a closed domain it has zero mean.
        """
        if self._last is None:
            raise RuntimeError("There is no solution yet. Call solve first.")
        responses, rows = getattr(self._of_thread, "last", self._last)
        if whole_number("query", query, 0) >= len(rows):
            raise ValueError(f"query must be below {len(rows)}, not {query}.")
        values = responses.projected.fine_values(rows[query], responses.operator)
        return self._fine.function(values, "u")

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


def _solver_for_model(problem: Problem, is_checked: bool) -> Solver:
    """A new solver for the present coefficients, in the middle of any parameter's range."""
    solver = posed(problem)[0]
    if is_checked and not solver.offline.parametric:
        return own_solver(problem)
    operator = solver.operator.as_now()
    operator = operator.with_weights(central(operator.training))
    solver = Solver(solver.offline, operator, solver.options)
    solver.coarse.insist = is_checked
    solver.use(operator)
    return solver
