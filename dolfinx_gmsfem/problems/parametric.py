"""Problems whose form depends on a parameter."""

import copy
from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import ufl
from dolfinx import fem

from ..local.method import Online
from ..runtime import exclusive, timed
from ..solvers.coarse_solver import DEFAULT_PREFIX, CoarseOptions
from ..solvers.online import Reduction
from ..solvers.operator import Operator
from ..solvers.solver import Solver
from ..space.parametric.parameters import describe_range
from ..space.space import MultiscaleSpace, offline_of
from .problem import Problem


class ParametricProblem(Problem):
    """Solves a(mu)(u, v) = L(v) for many parameters in one space. Methods are collective.

    The other arguments are those of `LinearProblem`.

    Args:
        space: From `parametric_space` or `load_space`.
        L: The load, as a linear form or an assembled vector. It does not depend on the parameter.
        online: Reduce the space again for each parameter.

    Raises:
        TypeError: If the space has no parameters.
        ValueError: If ``bcs`` fixes other dofs than the space was built for.

    Example:
        >>> forms = [a, ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx]
        >>> space = gms.parametric_space(forms, lambda r: (1, r), gms.Box(0.1, 10), bcs=bcs)
        >>> problem = gms.ParametricProblem(space, L, bcs=bcs)
        >>> uh = problem.solve(2.5)
        >>> problem.estimate_error() < space.tol
        True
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
        form_compiler_options: dict | None = None,
        jit_options: dict | None = None,
    ) -> None:
        offline = offline_of(space)
        if not offline.parametric:
            raise TypeError("space has no parameters. Solve in it with LinearProblem.")
        options = CoarseOptions(petsc_options, petsc_options_prefix)
        reduction = None if online is None else Reduction(offline, online)
        solver = Solver(offline, Operator.as_built(offline.decomposition), options, reduction)
        compiler = offline.fine.compiler.unless(form_compiler_options, jit_options)
        super().__init__(space, solver, L, bcs, u, compiler)
        self._mu: Any = None

    @property
    def dim(self) -> int:
        """The number of coarse unknowns of the last solve: the online ones, if it has them."""
        return self._last().solver.dim

    @property
    def lambda_star(self) -> float:
        """The least eigenvalue that the last solve left out: online, if it has such a stage."""
        solver = self._last().solver
        return float((solver.reduction or solver.offline).left_out.lambda_star)

    def _operator_now(self) -> Operator:
        self._last()
        return super()._operator_now().at(self._mu)

    @exclusive
    @timed("solve")
    def solve(self, mu: Any, check: bool = True) -> fem.Function:
        """Solve for a parameter, and the present load and boundary values.

        Args:
            mu: Whatever the space's ``theta`` takes.
            check: Measure the error, and correct the solution until it keeps the space's
                tolerance, inside the training range or not. False gives the plain Galerkin
                solution.

        Returns:
            `u`, which is the same function at each call.

        Raises:
            ValueError: If the form is not positive for this parameter.
            RuntimeError: If a solver fails, or the tolerance cannot be reached.
        """
        self._query = None
        self._mu = copy.copy(mu)
        return self._solve(super()._operator_now().at(mu), check)

    def __repr__(self) -> str:
        lines = [super().__repr__(), describe_range(self._solver.operator.training)]
        return "\n  ".join(lines + [f"last mu: {self._mu!r}"] * (self._query is not None))
