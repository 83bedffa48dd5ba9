"""Many loads and outputs, answered on the coarse grid alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from ..fine.load import Load
from ..method import whole_number
from ..parallel import anywhere, total
from ..runtime import warn
from ..space.parameters import central
from ..space.space import offline_of
from .linear import LinearProblem
from .parametric import ParametricProblem
from .query import Data, Query
from .system import System


def _assembled(problem: Any, name: str, forms: Any) -> np.ndarray:
    if not isinstance(forms, list | tuple):
        raise TypeError(f"{name} must be a list of linear forms or vectors, not {forms!r}.")
    vectors = [Load(problem._fine, form, f"{name}[{k}]").values() for k, form in enumerate(forms)]
    return np.array(vectors).reshape(len(forms), problem._fine.owned_size)


class CoarseModel:
    """A problem with loads and outputs restricted once. Methods are collective.

    A query adds ``rates[k] * loads[k]`` to the problem's own load. The model keeps the
    coefficients, loads and boundary values as they are when it is made.

    Args:
        problem: A `LinearProblem`, or a `ParametricProblem` without an online stage.
        loads: Linear forms or assembled vectors, such as wells of unit rate.
        outputs: Linear forms or vectors to evaluate at the solution, such as well pressures.
        check: First enrich the space until each load keeps its tolerance with no correction.
    """

    def __init__(
        self,
        problem: LinearProblem | ParametricProblem,
        loads: Sequence[Any] = (),
        outputs: Sequence[Any] = (),
        *,
        check: bool = True,
    ) -> None:
        if not isinstance(problem, LinearProblem | ParametricProblem):
            raise TypeError(
                f"problem must be a LinearProblem or ParametricProblem, not {problem!r}."
            )
        if isinstance(problem, ParametricProblem) and problem._reduction is not None:
            raise ValueError("problem has an online stage. Make it without online=.")
        self._problem, self._comm = problem, problem._fine.comm
        given = _assembled(problem, "loads", loads)
        functionals = _assembled(problem, "outputs", outputs)
        vectors, boundary = np.vstack([problem._load.values(), given]), problem._boundary_values()
        offline = problem._current_system().offline
        system = problem._system_on(offline)
        system.set_weights(central(offline.setting.training))
        self._checked = check and offline.selection.tol is not None
        if self._checked:
            system = self._serving(system, vectors * system.free, boundary)
        self._system, self._data, floating = system, Data(), system.floating
        self._data.set_boundary(system, boundary)
        self._net, self._gross = floating.sums(vectors * system.free)
        restrict = system.basis.restrict
        self._loads = np.array([restrict(floating.balanced(x * system.free)) for x in vectors]).T
        # An output of the solution with zero mean is a balanced output of any solution.
        balanced = [floating.balanced(x) for x in functionals]
        self._outputs = np.array([restrict(x) for x in balanced]).reshape(
            len(balanced), len(self._loads)
        )
        fixed_part = self._data.offset + self._data.lift
        self._base = total(self._comm, np.array([x @ fixed_part for x in balanced]))
        self._last = np.empty((len(self._loads), 0))
        self._responses: tuple[np.ndarray, np.ndarray] | None = None
        self._asked = 0

    def _serving(self, system: System, loads: np.ndarray, boundary: np.ndarray) -> System:
        """Enrich for each load, at the training weights and halfway between them."""
        problem, offline = self._problem, offline_of(self._problem.space)
        training, tol = offline.setting.training, offline.selection.tol or 0.0
        halves = [
            training.mix(training.thetas[[i, j]], np.full(2, 0.5)) for i, j in training.neighbours()
        ]
        robust = offline.robust and not problem._stale
        known = not isinstance(problem, ParametricProblem) or problem._knows_boundary(boundary)
        for theta in (*training.thetas, *halves):
            if not np.array_equal(theta, system.theta):
                system.set_weights(theta)
            for k, load in enumerate(loads):
                load, values = system.floating.balanced(load), boundary * (k == 0)
                data = Data().update(system, load, values)
                missed = data.missed(system) if known or k else np.inf
                if not Query(system, data, robust).is_screened(tol, missed):
                    system = problem._enriched(system, load, values, 0.5 * tol, robust)
        return system

    @property
    def dim(self) -> int:
        """The number of coarse unknowns, with those added for the loads."""
        return self._system.basis.dim

    def _shares(self, rates: Any) -> np.ndarray:
        count = self._loads.shape[1] - 1
        wanted = f"rates must be finite numbers of shape ({count},) or (queries, {count})."
        try:
            shares = np.asarray(rates).astype(float, casting="same_kind")
        except (TypeError, ValueError):
            raise TypeError(wanted) from None
        same = np.array_equal(shares, self._comm.bcast(shares), equal_nan=True)
        if anywhere(self._comm, not same):
            raise ValueError("rates must be the same on every rank. Seed random samples alike.")
        if shares.ndim not in (1, 2) or shares.shape[-1] != count or not np.isfinite(shares).all():
            raise ValueError(wanted)
        return np.concatenate([np.ones((*shares.shape[:-1], 1)), shares], axis=-1)

    def _set_parameter(self, mu: Any) -> None:
        problem, system = self._problem, self._system
        if not isinstance(problem, ParametricProblem):
            if mu is not None:
                raise ValueError("mu is given, but the problem has no parameters.")
            return
        if mu is None:
            raise ValueError("mu is needed, since the problem is parametric.")
        theta, trained = problem._weights(mu)
        if self._checked and not trained:
            warn(f"mu = {mu!r} lies outside the training range, so tol may not hold.")
        if not np.array_equal(theta, system.theta):
            count, self._responses, self._asked = system.floating.count, None, 0
            system.set_weights(theta)
            if system.floating.count != count:
                system.set_weights(central(system.offline.setting.training))
                raise ValueError(f"mu = {mu!r} leaves a motion free. Use ParametricProblem.")

    def _solve_mixtures(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and outputs for columns of shares of the loads."""
        system = self._system
        loads = self._loads @ shares - np.outer(system.theta @ self._data.coarse_lifts, shares[0])
        solved = system.solve_coarse(loads[:, 0] if loads.shape[1] == 1 else loads)
        solved = solved.reshape(loads.shape)
        return solved, total(self._comm, self._outputs @ solved)

    def solve(self, rates: Any = (), mu: Any = None) -> np.ndarray:
        """Solve a query, or a block of them, with no work on the fine grid.

        Args:
            rates: A factor for each load, or a row of them for each query.
            mu: The parameter of all these queries, if the problem has one.

        Returns:
            The outputs, with a row for each query if ``rates`` has rows. The same on all ranks.
        """
        shares, system = self._shares(rates), self._system
        self._set_parameter(mu)
        rows = np.atleast_2d(shares)
        system.floating.refuse_imbalance(
            rows @ self._net, np.abs(rows) @ self._gross, "The load of rates"
        )
        self._asked += len(rows)
        # The solution is linear in the rates, so each load is solved for once it pays to.
        if self._responses is None and (self._asked >= rows.shape[1] or not len(rows)):
            self._responses = self._solve_mixtures(np.eye(rows.shape[1]))
        if self._responses is None:
            (self._last, values), self._mix = self._solve_mixtures(rows.T), np.eye(len(rows))
        else:
            (self._last, values), self._mix = self._responses, rows.T
        outputs = (values @ self._mix).T + self._base
        return outputs.reshape(*shares.shape[:-1], len(self._base))

    def prolong(self, query: int = 0) -> fem.Function:
        """The fine solution of one query of the last `solve`."""
        if not self._last.shape[1]:
            raise RuntimeError("There is no solution yet. Call solve first.")
        if whole_number("query", query, 0) >= self._mix.shape[1]:
            raise ValueError(f"query must be below {self._mix.shape[1]}, not {query}.")
        system, data = self._system, self._data
        values = system.basis.prolong(self._last @ self._mix[:, query]) + data.lift + data.offset
        values = system.floating.centred(values)
        values[system.offline.lift.dofs] = data.boundary
        return self._problem._fine.function(values, "u")
