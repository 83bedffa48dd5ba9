"""An operator on a space: the Galerkin solve and the error estimate that problems stand on.

P is the prolongation from the coarse space. A lift is a function that extends the Dirichlet values
into the domain. Probes are random vectors whose products with a residual measure the energy error.
"""

from petsc4py import PETSc

import numpy as np

from ..fine.matrices import weighted_sum
from ..local.method import bounds_error
from ..parallel import multiply
from ..space.offline import Offline
from .coarse_solver import CoarseOptions, CoarseSolver
from .lagged import LaggedPreconditioner
from .online import Reduction
from .operator import Operator
from .probe_store import Correction, coercivity_of, complement_probes, reference_probes
from .probes import ErrorEstimator, Probes, create_probes
from .right_side import RightHandSide


class Solver:
    """Keeps the coarse factor and the last data for as long as they hold. Members are collective.

    Args:
        offline: The space.
        operator: The first operator. Nothing is factorized before `use` is called.
        options: The PETSc options of the coarse solver.
        reduction: The online stage, if there is one.

    Attributes:
        operator: The operator that is solved for.
        lagged: If the coefficient has changed, the earlier operator whose factors still serve.
        factored: The operator of the coarse factor and the local solves.
        scale: The multiple of ``factored`` that stands for ``operator``.
        projections: The coarse matrix of each term of ``factored``.
        inherited: An estimator from before a local change, which spares the space its own probes.
    """

    def __init__(
        self,
        offline: Offline,
        operator: Operator,
        options: CoarseOptions,
        reduction: Reduction | None = None,
    ) -> None:
        self.offline = offline
        self.operator = operator
        self.options = options
        self.reduction = reduction
        self.basis = offline.basis
        self.layout = offline.layout
        self.fixed_dofs = offline.layout.fixed_dofs
        self.comm = operator.comm
        self.coarse = CoarseSolver(self.comm, options)
        self.lagged: LaggedPreconditioner | None = None
        self.factored = operator
        self.scale = 1.0
        self.projections: list[PETSc.Mat] = []
        self.inherited: ErrorEstimator | None = None
        self._ready = False
        self._weighted_sum: PETSc.Mat | None = None
        self._online_basis: PETSc.Mat | None = None
        self._last_data: RightHandSide | None = None
        self._last_estimator: tuple[Operator, ErrorEstimator | None] | None = None

    def on(self, offline: Offline, operator: Operator | None = None) -> "Solver":
        """A new solver on this space or another, by default for the same operator."""
        solver = Solver(offline, operator or self.operator, self.options)
        solver.coarse.insist = self.coarse.insist
        solver.use(solver.operator)
        return solver

    def exact(self, operator: Operator) -> "Solver":
        """A new solver with no online stage, which solves to rounding whatever the options say."""
        solver = Solver(self.offline, operator, self.options)
        solver.coarse.insist = True
        if operator.terms is self.factored.terms:
            solver.projections = self.projections
        solver.use(operator)
        return solver

    def use(self, operator: Operator, lagged: LaggedPreconditioner | None = None) -> None:
        """Solve for an operator from now on. Its coarse matrix, or a lagged one, is factorized."""
        self.operator = operator
        self.lagged = lagged
        self.scale = lagged.scale if lagged else 1.0
        operator = lagged.operator if lagged else operator
        if self._ready and operator is self.factored:
            return
        self._ready = False
        if operator.terms is not self.factored.terms or not self.projections:
            self._weighted_sum = None
            self._last_data = None
            if operator.is_as_built:
                self.projections = self.offline.projections
            else:
                self.projections = self.basis.project_terms(operator.terms.matrices)
            self.coarse.forget()
        self.factored = operator
        PETSc.garbage_cleanup(self.comm)
        if self._weighted_sum is None and operator.theta.tolist() == [1.0]:
            matrix = self.projections[0]
        else:
            matrix = weighted_sum(operator.theta, self.projections, self._weighted_sum)
            self._weighted_sum = matrix
        if self.reduction is not None:
            self._online_basis = self.reduction(operator.theta)
            matrix = matrix.ptap(self._online_basis)
            self.coarse.forget()
        self.coarse.factorize(matrix)
        self._ready = True

    def release_factor(self) -> None:
        """Free the memory of the coarse factor. The next `use` makes it again."""
        self._ready = False
        self.coarse.forget()

    @property
    def dim(self) -> int:
        """The number of unknowns of the coarse system."""
        return self.basis.dim if self._online_basis is None else self._online_basis.getSize()[1]

    @property
    def weights(self) -> np.ndarray:
        """The weights of the terms of ``factored`` in the matrix that the factors invert."""
        return self.scale * self.factored.theta

    @property
    def is_approximate(self) -> bool:
        """Whether the factors are those of an operator that differs noticeably."""
        return self.lagged is not None and not self.lagged.is_negligible(self.offline.tol)

    def _inverts_exactly(self, operator: Operator) -> bool:
        """Whether the coarse solves are those of an operator in the whole space, to rounding."""
        own = self.factored
        same = own.terms is operator.terms and np.array_equal(own.theta, operator.theta)
        return self._ready and same and self.coarse.precise and not self.reduction

    def _exact_correction(self, operator: Operator) -> tuple[Operator, Correction]:
        """An operator, with any local factors at hand, and its exact coarse correction."""
        solver = self if self._inverts_exactly(operator) else self.exact(operator)
        scale = solver.scale
        if scale == 1:
            return solver.factored, solver.correction
        return solver.factored, lambda residuals: scale * solver.correction(residuals)

    @property
    def probes(self) -> Probes | None:
        """The probes of the operator that the space was built for, if the method contracts."""
        built = self.offline.decomposition
        return reference_probes(
            self.offline, lambda: self._exact_correction(Operator.as_built(built))
        )

    def _new_estimator(self) -> ErrorEstimator | None:
        operator = self.operator
        coercivity = 0.0
        if self.lagged:
            coercivity = self.lagged.coercivity
        elif operator.is_as_built:
            coercivity = coercivity_of(operator.decomposition, operator.theta)
        probes = self.probes if coercivity > 0 else None
        if probes and probes.null_space_dim == operator.null_space.count:
            return ErrorEstimator(self.comm, probes, coercivity)
        return self.own_estimator()

    def own_estimator(self) -> ErrorEstimator | None:
        """An estimator with probes of ``operator`` itself, if a two-level step contracts for it.

        It overstates nothing by a coercivity bound, but new probes cost a good part of a build.
        """
        operator = self.operator
        if operator.is_as_built and np.array_equal(operator.theta, operator.training.reference):
            probes = self.probes
        else:
            probes = create_probes(*self._exact_correction(operator))
        return None if probes is None else ErrorEstimator(self.comm, probes)

    @property
    def estimator(self) -> ErrorEstimator | None:
        """What measures errors in the energy of ``operator``.

        The probes of the space serve wherever the operator is bounded below by theirs. Any other
        operator gets its own. There is no estimator for the variants of the paper, nor where the
        two-level method does not contract.
        """
        if not bounds_error(self.offline.method):
            return None
        if self.inherited is not None and self.operator.is_as_built:
            return self.inherited
        if self._last_estimator is None or self._last_estimator[0] is not self.operator:
            self._last_estimator = self.operator, self._new_estimator()
        return self._last_estimator[1]

    @property
    def predicting_probes(self) -> np.ndarray | None:
        """Vectors whose dot products with a load sample the error of its Galerkin solution.

        Their shape is (8, owned dofs). There are none unless the coarse solves are exact ones with
        the operator that the space was built for.
        """
        if self.offline.parametric or self.inherited or self.is_approximate:
            return None
        built = self.factored
        if not (built.is_as_built and self._inverts_exactly(built) and (probes := self.probes)):
            return None
        return complement_probes(self.offline, probes, *self._exact_correction(built))

    def local(self, residuals: np.ndarray) -> np.ndarray:
        """Apply the restricted additive Schwarz operator to a vector, or to columns."""
        if self.lagged and self.is_approximate:
            self.lagged.uses += 1
        local = self.factored.schwarz.weighted(residuals)
        return local if self.scale == 1 else local / self.scale

    def image(self, x: np.ndarray) -> np.ndarray:
        """Multiply a vector, or columns, by the matrix that the factors invert."""
        return self.factored.apply(x if self.scale == 1 else self.scale * x)

    def right_side(self, load: np.ndarray, boundary: np.ndarray) -> RightHandSide:
        """Restrict a load and lift boundary values, as far as they are not the last ones."""
        last = self._last_data
        if last is None or last.given is not load or not last.has_boundary(boundary):
            last = RightHandSide(self.offline, self.factored.terms, load, boundary, last)
        self._last_data = last
        return last

    def solve_coarse(self, loads: np.ndarray) -> np.ndarray:
        """The Galerkin coefficients for a restricted load, or for columns of them."""
        online = self._online_basis
        if online is None:
            return self.coarse.solve(loads) / self.scale
        if loads.ndim == 2:
            return np.column_stack([self.solve_coarse(load) for load in loads.T])
        return multiply(online, self.coarse.solve(multiply(online, loads, transpose=True)))

    def coarse_load(self, rhs: RightHandSide) -> np.ndarray:
        """The right-hand side of the coarse system: P^T (b - A lift)."""
        null_space = self.operator.null_space
        if null_space.count:
            restricted = self.basis.restrict(null_space.balanced(rhs.load))
        else:
            restricted = rhs.coarse_load
        return restricted - self.weights @ rhs.coarse_lifts

    def galerkin(self, rhs: RightHandSide) -> np.ndarray:
        """The coefficients of the Galerkin solution."""
        return self.solve_coarse(self.coarse_load(rhs))

    def correction(self, residuals: np.ndarray) -> np.ndarray:
        """The Galerkin solution for a fine residual, or for columns of them."""
        coefficients = self.solve_coarse(self.basis.restrict(residuals))
        return self.operator.null_space.centred(self.basis.prolong(coefficients))

    def two_level_step(self, residuals: np.ndarray) -> np.ndarray:
        """Local solves and then a coarse correction: the update for a residual, or for columns."""
        local = self.operator.null_space.centred(self.local(residuals))
        return local + self.correction(self.operator.unfixed(residuals - self.image(local)))
