"""Many loads and outputs, answered on the coarse grid alone."""

import threading
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from ..arguments import whole_number
from ..fine.cell_checks import check_cells
from ..fine.nodes import FineNodes
from ..fine.rhs import Load
from ..parallel import shared_errors
from ..problems.problem import Problem, posed
from ..runtime import Unpicklable, exclusive, one_blas_thread, timed, warn
from ..selection import DEFAULT_TOL
from ..solvers.operator import Operator
from ..solvers.solver import Solver
from ..space.box import Box
from ..space.parameters import central, largest_ratios, same_on_all_ranks
from .candidates import Candidates
from .global_basis import GlobalBasis
from .greedy_search import search
from .projected_system import ProjectedSystem
from .rates import check_parameter, checked_rates, shares_of
from .reduced_model import ReducedModel

# The share of tol that a reduced model's bound may take on its samples.
_GOAL = 0.2


def _loads(fine: FineNodes, name: str, forms: Any) -> list[Load]:
    if not isinstance(forms, list | tuple):
        raise TypeError(f"{name} must be a list of linear forms or vectors, not {forms!r}.")
    return [Load(fine, form, f"{name}[{k}]") for k, form in enumerate(forms)]


class CoarseModel(Unpicklable):
    """A problem with loads and outputs restricted once. Methods are collective.

    A query adds ``rates[k] * loads[k]`` to the problem's own load. The model keeps the
    coefficients, loads and boundary values as they are when it is made.

    Args:
        problem: A `LinearProblem`, or a `ParametricProblem` without an online stage.
        loads: Linear forms or assembled vectors, such as wells of unit rate.
        outputs: Linear forms or vectors to evaluate at the solution, such as well pressures.
        check: First enrich the space until each load keeps its tolerance with no correction.

    Raises:
        TypeError: If a load or an output is no linear form or vector.
        ValueError: If the problem has an online stage, or from `solve` for rates of the wrong
            shape, or that do not balance in a closed domain.

    Example:
        >>> well = gms.point_load(V, (0.4, 0.6))
        >>> problem = gms.LinearProblem(a, L, gms.multiscale_space(a, bcs=bcs), bcs=bcs)
        >>> model = gms.CoarseModel(problem, loads=[well], outputs=[well])
        >>> model.solve([[1.0], [2.0], [3.0]]).shape
        (3, 1)
        >>> uh = model.prolong(2)
    """

    _instead_of_pickling = "Pickle the ReducedModel that its method reduce gives."

    @exclusive
    def __init__(
        self,
        problem: Problem,
        loads: Sequence[Any] = (),
        outputs: Sequence[Any] = (),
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
        operator, dofs = solver.operator.as_now(), solver.fixed_dofs
        self._fine, self._comm, self._parametric = (
            operator.fine,
            solver.comm,
            solver.offline.parametric,
        )
        vectors = [x.values_beside(dofs, boundary) for x in _loads(self._fine, "loads", loads)]
        functionals = [x.values() for x in _loads(self._fine, "outputs", outputs)]
        self._tol = solver.offline.tol if check else None
        operator = operator.with_weights(central(operator.training))
        solver = Solver(solver.offline, operator, solver.options)
        solver.coarse.insist = self._tol is not None
        self._projected = ProjectedSystem(
            solver, [load, *vectors], boundary, functionals, self._tol
        )
        self._responses: tuple[np.ndarray, np.ndarray] | None = None
        self._asked = 0
        self._last: tuple = ()
        self._own = threading.local()

    @property
    def dim(self) -> int:
        """The number of coarse unknowns, with those added for the loads."""
        return self._projected.solver.dim

    def _shares(self, rates: Any) -> np.ndarray:
        with shared_errors(self._comm):
            values = checked_rates(rates, self._projected.count - 1)
        same_on_all_ranks(self._comm, "rates", values)
        return shares_of(values)

    def _check_null_space(self, operator: Operator, name: str) -> None:
        if operator.null_space.count != self._projected.first.null_space.count:
            raise ValueError(f"{name} leaves a motion free. Use ParametricProblem.")

    def _set_parameter(self, mu: Any) -> None:
        check_parameter(mu, self._parametric)
        if not self._parametric:
            return
        last = self._projected.solver.operator
        operator = last.at(mu)
        if self._tol is not None and not operator.in_range:
            warn(f"mu = {mu!r} lies outside the training range, so tol may not hold.")
        self._check_null_space(operator, f"mu = {mu!r}")
        if operator is not last:
            self._responses, self._asked = None, 0
        self._projected.use(operator)

    @exclusive
    def solve(self, rates: Any = (), mu: Any = None) -> np.ndarray:
        """Solve a query, or a block of them, with no work on the fine grid.

        Args:
            rates: A factor for each load, or a row of them for each query.
            mu: The parameter of all these queries, if the problem has one.

        Returns:
            The outputs, with a row for each query if ``rates`` has rows. The same on all ranks.
        """
        shares, projected = self._shares(rates), self._projected
        self._set_parameter(mu)
        rows = np.atleast_2d(shares)
        projected.refuse_imbalance(rows)
        self._asked += len(rows)
        # The solution is linear in the rates, so each load is solved for once it pays to.
        if self._responses is None and (self._asked >= projected.count or not len(rows)):
            self._responses = projected.solve(np.eye(projected.count))
        solved, values = self._responses or projected.solve(rows.T)
        mix = rows.T if self._responses else np.eye(len(rows))
        self._own.last = self._last = projected.solver.basis, solved, mix, rows
        return (values @ mix).T.reshape(*shares.shape[:-1], len(values))

    @exclusive
    def prolong(self, query: int = 0) -> fem.Function:
        """The fine solution of one query of the last `solve`, in this thread if it made one."""
        if not self._last:
            raise RuntimeError("There is no solution yet. Call solve first.")
        basis, solved, mix, rows = getattr(self._own, "last", self._last)
        if whole_number("query", query, 0) >= len(rows):
            raise ValueError(f"query must be below {len(rows)}, not {query}.")
        values = self._projected.completed(basis.prolong(solved @ mix[:, query]), rows[query])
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
            ValueError: If a term is not semi-definite, or its weight is not positive on the
                range. There is no bound then.
        """
        projected, first = self._projected, self._projected.first
        if self._parametric == (parameters is None):
            raise ValueError(
                "parameters is needed, since the problem is parametric. Pass a Box or a list."
                if self._parametric
                else "parameters is given, but the problem has no parameters. Call reduce()."
            )
        tol, candidates = (
            projected.solver.offline.tol or DEFAULT_TOL,
            Candidates(first, parameters),
        )
        if not candidates.reference.all():
            absent = ", ".join(np.array(first.terms.forms.names)[candidates.reference == 0])
            name = f"The form without {absent}"
            check_cells(first.fine, first.terms.forms, {name: candidates.reference})
            self._check_null_space(first.with_weights(candidates.reference), name)
        with one_blas_thread():
            negligible = 1e-3 * _GOAL * tol / candidates.spread**0.5
            basis = GlobalBasis(projected, candidates.reference, negligible)
            system, largest = search(self._comm, basis, candidates.draw, _GOAL * tol)
        if not largest <= tol:
            warn(
                f"The reduced model stopped at {system.dim} functions with an error bound of "
                f"{largest:.2g}, above tol = {tol:g}. Narrow the range, or lower the contrast."
            )
        sums, ratios = np.array(projected.sums), largest_ratios(first.training)
        return ReducedModel(system, first.decomposition.theta, tol, self._comm.bcast(sums), ratios)

    def __repr__(self) -> str:
        projected = self._projected
        terms = f"terms: {len(projected.first.theta)}, " if self._parametric else ""
        return (
            f"CoarseModel of dimension {self.dim} ({self._fine.size} fine dofs; "
            f"{terms}loads: {projected.count - 1}, outputs: {len(projected.outputs)})"
            + ("" if self._tol is None else f", tol = {self._tol:g}")
        )
