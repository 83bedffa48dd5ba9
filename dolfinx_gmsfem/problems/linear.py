"""Linear problems in a multiscale space."""

import functools
from collections.abc import Sequence

from petsc4py import PETSc

import ufl
from dolfinx import fem, mesh

from ..arguments import positive_number
from ..fine.checks import check_form
from ..fine.forms import Forms
from ..runtime import exclusive, timed
from ..solvers.coarse_solver import DEFAULT_PREFIX, CoarseOptions
from ..solvers.operator import Operator
from ..solvers.solver import Solver
from ..space.space import MultiscaleSpace, offline_of
from .enrich import enriched
from .problem import Problem
from .query import Query

# Why these arguments of DOLFINx's class take no other value than their default.
_UNUSED = {
    "kind": "there is one field, and the coarse matrix is always AIJ",
    "P": "the space is the preconditioner. For a Krylov solver of your own, see set_preconditioner",
}


class LinearProblem(Problem):
    """Solves a(u, v) = L(v) in a multiscale space, as DOLFINx's class does on the fine mesh.

    Methods are collective.

    Args:
        a: The form that the space was built for. Its coefficients may change between solves.
        L: A linear form, or an assembled vector to which ``bcs`` has not been applied.
        space: From `multiscale_space` or `load_space`.
        bcs: Conditions on the dofs that the space was built for, with any values.
        u: The function to solve into.
        petsc_options: Options of the coarse solver, which by default is a Cholesky factorization.
        petsc_options_prefix: Their prefix in PETSc's database.
        form_compiler_options: Options of FFCx, as in DOLFINx. By default, those of the space.
        jit_options: Options of the C compiler and its cache. By default, those of the space.
        kind: It must be None. It is here for calls that were written for DOLFINx.
        entity_maps: As in DOLFINx, if ``L`` holds functions on submeshes. The coefficients of ``a``
            must live on its own mesh.
        P: It must be None, like ``kind``.

    Raises:
        TypeError: For an argument of another kind, such as a compiled form.
        ValueError: If the forms or the Dirichlet dofs do not belong to the space.

    Example:
        >>> space = gms.multiscale_space(a, bcs=bcs, tol=0.01)
        >>> problem = gms.LinearProblem(a, L, space, bcs=bcs)
        >>> uh = problem.solve()
        >>> problem.estimate_error() < 0.01
        True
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
        form_compiler_options: dict | None = None,
        jit_options: dict | None = None,
        kind: None = None,
        entity_maps: Sequence[mesh.EntityMap] | None = None,
        P: None = None,
    ) -> None:
        for name, value in {"kind": kind, "P": P}.items():
            if value is not None:
                raise ValueError(f"{name} must be None: {_UNUSED[name]}.")
        offline = offline_of(space)
        options = CoarseOptions(petsc_options, petsc_options_prefix)
        if offline.parametric:
            raise TypeError("space is parametric. Solve in it with ParametricProblem.")
        operator = Operator.as_built(offline.decomposition)
        built = operator.terms.forms
        compiler = built.compiler.unless(form_compiler_options, jit_options)
        if a is not built.ufl[0] or not compiler.gives_values_of(built.compiler):
            check_form(a, "a", offline.fine.V)
            operator = operator.with_forms(Forms(compiler, [a], ["a"]))
        super().__init__(
            space, Solver(offline, operator, options), L, bcs, u, compiler, entity_maps
        )

    @exclusive
    @timed("solve")
    def solve(self, check: bool = True) -> fem.Function:
        """Solve for the present values of the coefficients, the load and the boundary conditions.

        After a change of the coefficient, a checked solve may move the problem to a new `space`.

        Args:
            check: Measure the error, and correct the solution until it keeps the space's
                tolerance. False gives the plain Galerkin solution.

        Returns:
            `u`, which is the same function at each call.

        Raises:
            RuntimeError: If a solver fails, or the tolerance cannot be reached.
            ValueError: If the data is not finite, or does not balance in a closed domain.
        """
        self._query = None
        return self._solve(self._operator_now(), check)

    @exclusive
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
        operator = self._operator_now()
        load, boundary = self._data()
        self._query = None
        self._use(operator, boundary, follow=True, exactly=operator.stale)
        solver = self._solver
        solver.use(solver.operator)
        # With a mass term, a checked solve starts from another Galerkin solution than the plain.
        for levelled in sorted({False, solver.operator.reactive and self._space.tol is not None}):
            ask = functools.partial(Query, load=load, boundary=boundary, levelled=levelled)
            solver = enriched(solver, ask, error)
        if solver is not self._solver:
            self._space = MultiscaleSpace(solver.offline)
            self._solver = solver
        self._publish(ask(solver))
        return self._space
