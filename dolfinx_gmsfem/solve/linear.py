"""Linear problems in a multiscale space."""

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from ..fine.checks import check_integrals, check_space
from ..fine.forms import Forms
from ..method import positive_number
from ..runtime import warn
from ..space.space import MultiscaleSpace, offline_of
from .coarse import DEFAULT_PREFIX
from .problem import Problem
from .query import Data
from .system import System


class LinearProblem(Problem):
    """Solves a(u, v) = L(v) in a multiscale space, as DOLFINx's class does on the fine mesh.

    Methods are collective.

    Args:
        a: The form that the space was built for.
        L: A linear form, or an assembled vector.
        space: From `multiscale_space` or `load_space`.
        bcs: Conditions on the dofs that the space was built for, with any values.
        u: The function to solve into.
        petsc_options: Options of the coarse solver, which is MUMPS Cholesky by default.
        petsc_options_prefix: Their prefix in PETSc's database.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form | PETSc.Vec,
        space: MultiscaleSpace,
        *,
        bcs: Sequence[fem.DirichletBC] = (),
        u: fem.Function | None = None,
        petsc_options: dict | None = None,
        petsc_options_prefix: str = DEFAULT_PREFIX,
    ) -> None:
        setting = offline_of(space).setting
        if setting.theta is not None:
            raise TypeError("space is parametric. Solve in it with ParametricProblem.")
        check_space(a, "a", setting.fine.V)
        super().__init__(space, L, bcs, u, petsc_options, petsc_options_prefix)
        if a is not setting.terms.forms.ufl[0]:
            check_integrals(a, "a", setting.fine.V)
            self._assemble(Forms(setting.fine.V.mesh, [a], ["a"]))

    def _factorized(self) -> System:
        system = self._current_system()
        if system.theta[0] != 1:
            system.set_weights(np.ones(1))
        return system

    def _solve_again(self) -> None:
        self.solve(check=False)

    def solve(self, check: bool = True) -> fem.Function:
        """Solve for the present values of the load and the boundary conditions.

        Args:
            check: Keep the space's tolerance, by a correction if the load needs one. False
                gives the plain Galerkin solution.

        Raises:
            RuntimeError: If a solver fails, or the tolerance cannot be reached.
            ValueError: If the data is not finite, or does not balance in a closed domain.
        """
        self._query = None
        system = self._factorized()
        offline, tol = system.offline, self._space.tol
        robust = offline.robust and not self._stale
        query = self._galerkin(system, robust)
        if check and tol is not None:
            query.keep(tol, self._data.missed(system) if robust else None)
        elif not self._warned and (check or self._stale):
            self._warned = True
            offline.warn_if_short()
            if self._stale:
                warn("The space is stale: it was built for another coefficient. Build a new one.")
        return self._publish(query)

    def enrich(self, tol: float | None = None) -> MultiscaleSpace:
        """Add local solutions until the present load needs no correction, and solve again.

        The problem moves to the larger space. The old space stays as it is.

        Args:
            tol: The error to keep without correction. By default, that of the space.

        Returns:
            The new space, or the old one if it was enough.
        """
        if tol is None and self._space.tol is None:
            raise ValueError("This space promises no tolerance, so enrich needs tol.")
        error = 0.5 * positive_number("tol", self._space.tol if tol is None else tol, 1.0)
        system = self._factorized()
        robust = system.offline.robust and not self._stale
        larger = self._enriched(system, self._load.values(), self._boundary_values(), error, robust)
        if larger is not system:
            self._space, self._system = MultiscaleSpace(larger.offline), larger
            self._data = Data()
        self._publish(self._galerkin(larger, robust))
        return self._space
