"""Problems whose form depends on a parameter."""

import copy
from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from ..method import Online
from ..parallel import anywhere, shared_errors
from ..runtime import warn
from ..space.offline import warn_of_missing_modes
from ..space.parameters import covers, weights_of
from ..space.setting import survey_all
from ..space.space import MultiscaleSpace, offline_of
from .coarse import DEFAULT_PREFIX
from .online import Reduction
from .problem import Problem
from .system import System


class ParametricProblem(Problem):
    """Solves a(mu)(u, v) = L(v) for many parameters in one space. Methods are collective.

    The other arguments are those of `LinearProblem`.

    Args:
        space: From `parametric_space` or `load_space`.
        online: Reduce the space again for each parameter.
    """

    def __init__(
        self,
        space: MultiscaleSpace,
        L: ufl.Form | PETSc.Vec,
        *,
        bcs: Sequence[fem.DirichletBC] = (),
        online: Online | None = None,
        u: fem.Function | None = None,
        petsc_options: dict | None = None,
        petsc_options_prefix: str = DEFAULT_PREFIX,
    ) -> None:
        offline = offline_of(space)
        if offline.setting.theta is None:
            raise TypeError("space has no parameters. Solve in it with LinearProblem.")
        super().__init__(space, L, bcs, u, petsc_options, petsc_options_prefix)
        self._theta = offline.setting.theta
        self._mu: Any = None
        self._reduction = None if online is None else Reduction(offline, online)

    @property
    def dim(self) -> int:
        """The number of coarse unknowns of the last solve: the online ones, if it has them."""
        reduction = self._last().system.reduction
        return self._space.dim if reduction is None else reduction.getSize()[1]

    @property
    def lambda_star(self) -> float:
        """The least eigenvalue that the last solve left out: online, if it has such a stage."""
        self._last()
        return self._space.lambda_star if self._reduction is None else self._reduction.lambda_star

    def _weights(self, mu: Any) -> tuple[np.ndarray, bool]:
        """The weights of a parameter that keeps the form positive, and whether it is in range."""
        comm, training = self._fine.comm, self._setting.training
        with shared_errors(comm):
            theta = weights_of(self._theta, mu, len(training.sizes))
        if anywhere(comm, not np.array_equal(theta, comm.bcast(theta))):
            raise ValueError("mu must be the same on every rank. Seed random samples alike.")
        trained = not anywhere(comm, not covers(training, theta)) and not self._stale
        if not (
            trained or (self._cells.semidefinite.all() and np.all(theta > 0) and not self._stale)
        ):
            survey_all(self._fine, self._terms.forms, {f"The form at mu = {mu!r}": theta})
        return theta, trained

    def _knows_boundary(self, values: np.ndarray) -> bool:
        """Whether the space corrects the lift of these boundary values for the parameter."""
        offline, comm = offline_of(self._space), self._fine.comm
        columns = np.column_stack([offline.boundary[offline.lift.dofs], values])
        # The triangles of all ranks' rows stand for the rows, without squaring their condition.
        rows = np.vstack(
            comm.allgather(np.linalg.qr(columns, mode="r") if len(values) else columns)
        )
        sizes = np.linalg.norm(rows, axis=0)
        rows = rows / np.where(sizes > 0, sizes, 1.0)
        fit = rows[:, :-1] @ np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=1e-13)[0]
        return not anywhere(comm, np.linalg.norm(fit - rows[:, -1]) > 1e-11)

    def _factorized(self, mu: Any) -> tuple[System, bool]:
        system = self._current_system()
        theta, trained = self._weights(mu)
        if not np.array_equal(theta, system.theta):
            if self._reduction is not None:
                system.solver.forget()
            system.set_weights(theta, self._reduction and self._reduction(theta))
        return system, trained

    def _solve_again(self) -> None:
        self._last()
        self.solve(self._mu, check=False)

    def solve(self, mu: Any, check: bool = True) -> fem.Function:
        """Solve for a parameter, and the present load and boundary values.

        Args:
            mu: Whatever the space's ``theta`` takes.
            check: Keep the space's tolerance. Inside the training range this costs a screen of
                the load, and outside it local solves. False gives the plain Galerkin solution.

        Raises:
            ValueError: If the form is not positive for this parameter.
            RuntimeError: If a solver fails, or the tolerance cannot be reached.
        """
        self._query, self._mu = None, copy.copy(mu)
        system, trained = self._factorized(mu)
        offline, tol, reduction = system.offline, self._space.tol, self._reduction
        robust = offline.robust and trained and tol is not None and reduction is None
        query = self._galerkin(system, robust)
        if check and tol is not None:
            screened = robust and self._knows_boundary(self._boundary_values())
            query.keep(tol, self._data.missed(system) if screened else None)
        elif not self._warned and (check or self._stale):
            self._warned = self._stale or offline.misses_modes
            offline.warn_if_short()
            if self._stale:
                warn("The space is stale: it was built for other coefficients. Build a new one.")
            elif reduction is not None and reduction.misses_modes:
                self._warned = True
                warn_of_missing_modes(reduction.lambda_star)
        return self._publish(query)
