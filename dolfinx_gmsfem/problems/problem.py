"""What linear and parametric problems share."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from dolfinx import fem

from ..arguments import positive_number
from ..fine.compiler import Compiler
from ..fine.rhs import Load
from ..parallel import anywhere
from ..runtime import Unpicklable, exclusive, timed, warn
from ..solvers.follow import followed
from ..solvers.operator import Operator
from ..solvers.solver import Solver
from ..space.renew import can_renew
from ..space.space import MultiscaleSpace, coarse_function, matching_conditions
from .history import History
from .query import Query
from .report import Report
from .tolerance import enforce_tolerance

# What takes the place of the members of DOLFINx's problem, which are those of the fine system.
_INSTEAD = {
    "A": "space.project(a) gives the coarse matrix",
    "b": "space.restrict(L) gives the coarse load",
    "x": "problem.u is the solution, and problem.coarse_solution holds its coarse coefficients",
    "solver": "pass petsc_options to choose the coarse solver, and read problem.report",
    "a": "keep the UFL form, and compile it with fem.form",
    "L": "keep the UFL form, and compile it with fem.form",
}


class Written(NamedTuple):
    """The load and the conditions of a problem as the user gave them, and how forms compile."""

    L: Any
    bcs: list[fem.DirichletBC]
    compiler: Compiler
    entity_maps: Any


class Problem(Unpicklable):
    """A load and boundary conditions on a solver, and the last solution.

    Args:
        space: The space that the user gave.
        solver: The operator on that space.
        L: The load, as a linear form or an assembled vector.
        bcs: The Dirichlet conditions.
        u: The function to solve into, if the user gave one.
        compiler: How to compile the load.
        entity_maps: The maps to any submeshes that the load has functions on.
    """

    def __init__(
        self,
        space: MultiscaleSpace,
        solver: Solver,
        L: Any,
        bcs: Sequence[fem.DirichletBC],
        u: fem.Function | None,
        compiler: Compiler,
        entity_maps: Any = None,
    ) -> None:
        self._space = space
        self._solver = solver
        self._fine = solver.operator.fine
        self._load = Load(self._fine, L, "L", compiler, entity_maps)
        self._dofs = solver.fixed_dofs
        self._bcs = matching_conditions(solver.layout, bcs)
        self._written = Written(L, self._bcs, compiler, self._load.entity_maps)
        if u is not None and not isinstance(u, fem.Function):
            raise TypeError(f"u must be a dolfinx.fem.Function, not {type(u).__name__}.")
        if u is not None and (u.function_space != self._fine.V or u.dtype != np.float64):
            raise ValueError("u must be a float64 Function in the function space of a.")
        self._u = fem.Function(self._fine.V, name="u") if u is None else u
        self._query: Query | None = None
        self._history = History()
        self._warned_for: object = None
        self._rebuilt = 0

    @property
    def u(self) -> fem.Function:
        """The solution, in the user's own function space."""
        return self._u

    @property
    def space(self) -> MultiscaleSpace:
        """The space that is solved in. Enrichment and a changed coefficient can replace it."""
        return self._space

    @property
    def report(self) -> Report:
        """What the last solve did, with these fields.

        ``error``
            The relative energy error of `u`, measured and on the safe side: usually two to three
            times the true one. It is None if the solve was not checked.
        ``check``
            ``"none"`` if the solve was not checked, ``"screen"`` if it needed no local solve, and
            otherwise ``"estimate"``.
        ``galerkin_error``
            The likely relative error before any local solve.
        ``iterations``
            The steps of the two-level method that the tolerance needed.
        ``rebuilt``
            How many patches were built again, for a changed coefficient.
        """
        return dataclasses.replace(self._last().report, rebuilt=self._rebuilt)

    @property
    def coarse_solution(self) -> fem.Function:
        """The coefficients of the last plain Galerkin solution, in the space's `coarse_space`."""
        return coarse_function(self._space, self._last().coefficients)

    def __repr__(self) -> str:
        tol = self._space.tol
        size = self._fine.size
        return (
            f"{type(self).__name__} in a space of dimension {self._space.dim} ({size} fine dofs)"
            + ("" if tol is None else f", tol = {tol:g}")
            + (", not solved yet" if self._query is None else f"\n  last solve: {self.report}")
        )

    # Type checkers would take every misspelt member for one that this provides.
    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            hint = f" Unlike DOLFINx's, it solves no fine system: {_INSTEAD.get(name)}."
            message = f"{type(self).__name__!r} object has no attribute {name!r}."
            raise AttributeError(message + hint * (name in _INSTEAD), name=name, obj=self)

    def _last(self) -> Query:
        if self._query is None:
            raise RuntimeError("There is no solution yet. Call solve first.")
        return self._query

    def _boundary(self) -> np.ndarray:
        return self._fine.dirichlet_values(self._bcs, self._dofs)

    def _data(self) -> tuple[np.ndarray, np.ndarray]:
        """The present load and boundary values."""
        boundary = self._boundary()
        return self._load.values_beside(self._dofs, boundary), boundary

    def _is_current(self) -> bool:
        """Whether `u` is the last solution, and its data has not changed since.

        The forms may hold `u` itself, as the state that the solve started from.
        """
        query = self._query
        u = self._u.x.array
        if query is None or query.operator.terms.changed(but=u) or self._load.changed(but=u):
            return False
        pairs = (u[: self._fine.owned_size], self._published), (self._boundary(), query.boundary)
        same = all(np.array_equal(*pair) for pair in pairs) and self._load.last is query.given
        return not anywhere(self._fine.comm, not same)

    def _current(self) -> Query:
        query = self._last()
        if not self._is_current():
            raise RuntimeError("u or the problem's data has changed since the solve. Solve again.")
        query.level()
        return query

    def _operator_now(self) -> Operator:
        return self._solver.operator.as_now()

    def _warn_once(self, check: bool) -> None:
        """Say why a solution that nothing has checked may be poor."""
        operator = self._solver.operator
        reduction = self._solver.reduction
        if self._warned_for is operator.terms or not (check or operator.stale):
            return
        stages = (stage for stage in (self._solver.offline, reduction) if stage)
        if any(stage.left_out.warn() for stage in stages) or operator.stale:
            self._warned_for = operator.terms
        if operator.stale:
            warn("The space is stale: it was built for another coefficient. Build a new one.")

    def _use(
        self, operator: Operator, boundary: np.ndarray, follow: bool, exactly: bool = False
    ) -> None:
        """Prepare the solver for an operator.

        Args:
            operator: The operator to solve for.
            boundary: The Dirichlet values that will be solved for.
            follow: Whether a changed coefficient may move the problem to a new space.
            exactly: Move even if the old space would do.
        """
        solver = self._solver
        self._rebuilt = 0
        if operator.is_as_built or not (follow and can_renew(solver.offline, operator.terms)):
            return solver.use(operator)
        self._solver, self._rebuilt = followed(solver, operator, boundary, exactly)
        if self._solver is not solver:
            self._space = MultiscaleSpace(self._solver.offline)

    def _loop_history(self) -> History | None:
        """The earlier solutions, if this solve looks like a time step or a nonlinear one."""
        solver = self._solver
        if not (solver.operator.has_mass or solver.is_approximate):
            return None
        if solver.offline.parametric and solver.operator is not self._history.operator:
            self._history = History()
        return self._history

    def _solve(self, operator: Operator, check: bool) -> fem.Function:
        tol = self._space.tol if check else None
        data = self._data()
        # Probes from before a change serve one solve. More solves pay for new ones.
        if operator.is_as_built:
            self._solver.inherited = None
        self._use(operator, data[1], follow=check)
        query = Query(self._solver, *data, levelled=tol is not None)
        if tol is None:
            self._warn_once(check)
        else:
            enforce_tolerance(query, tol, self._loop_history())
        return self._publish(query)

    def _publish(self, query: Query) -> fem.Function:
        self._query = query
        self._published = query.values()
        return self._fine.function(self._published, out=self._u)

    @exclusive
    def estimate_error(self) -> float:
        """Estimate the relative energy error of the last solution, to about a tenth of itself.

        It takes a step or two of the two-level method, and no fine solve.
        """
        return self._current().estimate()

    @exclusive
    def estimate_error_by_patch(self) -> np.ndarray:
        """Split `estimate_error` over the space's vertices. The squares add up to its square."""
        query = self._current()
        return query.estimate() * np.sqrt(self._solver.basis.by_vertex(query.shares()))

    @exclusive
    @timed("refine")
    def refine(self, rtol: float = 1e-8) -> int:
        """Improve `u` to a relative energy error against the fine solution.

        Args:
            rtol: The error to reach.

        Returns:
            The number of iterations.
        """
        rtol = positive_number("rtol", rtol, 1.0)
        if not self._is_current():
            data = self._data()
            self._query = None
            self._use(self._operator_now(), data[1], follow=True)
            if not self._solver.lagged:
                self._warn_once(False)
            self._publish(Query(self._solver, *data))
        query = self._last()
        query.level()
        iterations = query.refine(rtol)
        self._publish(query)
        return iterations
