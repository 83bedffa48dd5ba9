"""What linear and parametric problems share."""

import abc
from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from ..fine.forms import Forms
from ..fine.load import Load
from ..fine.terms import Terms
from ..method import positive_number
from ..parallel import anywhere
from ..space.offline import Offline
from ..space.setting import same_coefficients, survey_all
from ..space.space import MultiscaleSpace, matching_conditions, offline_of
from .coarse import CoarseSolver
from .enrich import with_load_responses, with_residual_solutions
from .query import Data, Query, Report
from .system import System

_MOST_ROUNDS = 30


class Problem(abc.ABC):
    """A load and boundary conditions on a space, and the last solution."""

    def __init__(
        self,
        space: MultiscaleSpace,
        L: Any,
        bcs: Sequence[fem.DirichletBC],
        u: fem.Function | None,
        petsc_options: dict | None,
        petsc_options_prefix: str,
    ) -> None:
        setting = offline_of(space).setting
        self._space, self._setting, self._fine = space, setting, setting.fine
        self._load, self._bcs = Load(setting.fine, L, "L"), matching_conditions(setting, bcs)
        if u is not None and not isinstance(u, fem.Function):
            raise TypeError(f"u must be a dolfinx.fem.Function, not {type(u).__name__}.")
        if u is not None and (u.function_space != setting.fine.V or u.dtype != np.float64):
            raise ValueError("u must be a float64 Function in the function space of a.")
        self._u = fem.Function(setting.fine.V, name="u") if u is None else u
        self._options = (petsc_options, petsc_options_prefix)
        CoarseSolver(setting.fine.comm, *self._options)
        self._terms, self._cells = setting.terms, setting.cells
        self._system: System | None = None
        self._query: Query | None = None
        self._data, self._stale, self._warned = Data(), False, False

    @property
    def u(self) -> fem.Function:
        """The solution, in the user's own function space."""
        return self._u

    @property
    def space(self) -> MultiscaleSpace:
        """The space that is solved in."""
        return self._space

    @property
    def report(self) -> Report:
        """What the last solve did."""
        return self._last().report

    @property
    def coarse_solution(self) -> fem.Function:
        """The coefficients of the last plain Galerkin solution, in the space's `coarse_space`."""
        return self._space._coarse_function(self._last().coefficients)

    def _last(self) -> Query:
        if self._query is None:
            raise RuntimeError("There is no solution yet. Call solve first.")
        return self._query

    def _is_current(self) -> bool:
        """Whether `u` is the last solution, and its data has not changed since."""
        if self._query is None or self._query.system is not self._system or self._terms.changed():
            return False
        owned = self._u.x.array[: self._fine.owned_size]
        return (
            self._data.has_load(self._load.values())
            and self._data.has_boundary(self._query.system, self._boundary_values())
            and not anywhere(self._fine.comm, not np.array_equal(owned, self._query.values()))
        )

    def _current(self) -> Query:
        query = self._last()
        if not self._is_current():
            raise RuntimeError("u or the problem's data has changed since the solve. Solve again.")
        return query

    @abc.abstractmethod
    def _solve_again(self) -> None:
        """Put the plain Galerkin solution of the present data in `u`."""

    def _assemble(self, forms: Forms) -> None:
        """Take other forms, or new values of the coefficients, than the space holds."""
        # With parameters, each one is checked when it comes.
        sums = {"a": np.ones(1)} if self._setting.theta is None else {}
        self._cells = survey_all(self._fine, forms, sums)
        self._terms, self._system = Terms(self._fine, forms), None
        fingerprints = self._cells.fingerprint, self._setting.cells.fingerprint
        self._stale, self._warned = not same_coefficients(self._fine, *fingerprints), False

    def _current_system(self) -> System:
        """The system for the present coefficients."""
        if self._terms.changed():
            self._assemble(self._terms.forms)
        if self._system is None:
            self._system, self._data = self._system_on(offline_of(self._space)), Data()
        return self._system

    def _system_on(self, offline: Offline) -> System:
        return System(offline, self._terms, CoarseSolver(self._fine.comm, *self._options))

    def _boundary_values(self) -> np.ndarray:
        return self._fine.dirichlet_values(self._bcs, offline_of(self._space).lift.dofs)

    def _galerkin(self, system: System, robust: bool) -> Query:
        self._data.update(system, self._load.values(), self._boundary_values())
        return Query(system, self._data, robust)

    def _publish(self, query: Query) -> fem.Function:
        self._query = query
        return self._fine.function(query.values(), out=self._u)

    def _enriched(
        self, system: System, load: np.ndarray, boundary: np.ndarray, error: float, robust: bool
    ) -> System:
        """The system on a space in which the plain Galerkin solution has at most this error."""
        for attempt in range(_MOST_ROUNDS):
            query = Query(system, Data().update(system, load, boundary), robust)
            if (estimate := query.estimate()) <= max(error, query.resolution()):
                return system
            grown = None if attempt else with_load_responses(query, error)
            if (grown := grown or with_residual_solutions(query)) is None:
                break
            larger = self._system_on(grown)
            larger.set_weights(system.theta)
            larger.share_smoother(system)
            system = larger
        raise RuntimeError(f"Enrichment stalled at an error of {estimate:.2g}, above {error:.2g}.")

    def estimate_error(self) -> float:
        """Estimate the relative energy error of the last solution, with no fine solve."""
        return self._current().estimate()

    def estimate_error_by_patch(self) -> np.ndarray:
        """Split that estimate over the space's `vertices`. The squares add up to its square."""
        query = self._current()
        return query.estimate() * np.sqrt(query.system.basis.by_vertex(query.shares()))

    def refine(self, rtol: float = 1e-8) -> int:
        """Improve `u` to a relative energy error against the fine solution.

        Returns:
            The number of iterations.
        """
        rtol = positive_number("rtol", rtol, 1.0)
        if not self._is_current():
            self._solve_again()
        query = self._last()
        iterations = query.refine(rtol)
        self._publish(query)
        return iterations
