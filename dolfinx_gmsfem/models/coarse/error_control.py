"""Enrichment of a coarse model's space, until measured errors are within the tolerance.

Probes are random vectors whose products with a residual measure the energy error.
"""

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ...parallel import total
from ...problems.query import Query
from ...solvers.operator import MATRIX_ROUNDING, Operator
from ...solvers.probes import SAFETY_FACTOR
from ...space.offline import Offline, warn_if_beyond_precision
from .dual_problems import Plan
from .error_meter import GRAM_ROUNDING, ErrorMeter
from .estimator_choice import EstimatorChoice
from .local_responses import LocalResponses
from .projected_system import ProjectedSystem
from .responses import Check
from .sparse_columns import dense_parts

# A solution that fails is improved to this share of the tolerance, so that it passes again after
# a small change of the parameter, or in a mixture that cancels a little.
_GOAL = 0.5
# The share of the goal that all patches together may leave out of the responses of one round.
_LEFT_OUT = 0.25
# The patches that a well is taken to reach, in sharing that out: those at a vertex of a 3D grid.
_PATCHES_OF_A_WELL = 8
# A round gains a factor of ten or so, unless the space lacks modes for the operator.
_MOST_ROUNDS = 30
# With at most so many loads, mixtures that cancel are served beforehand, and not as they are asked.
_FEW_LOADS = 16
# More wells than this get only the responses that each needs, since the coarse matrix grows with
# the square of the functions of a patch.
_MANY_WELLS = 1000
# So many residuals are dense at a time.
_RESIDUALS_AT_ONCE = 32
# So many samples of a `Box` in a row must need nothing more.
_PATIENCE = 12
# The backward error to which the coarse system is solved.
_SOLVER_ROUNDING = 1e-11
# A measured bound is at most this many times the error.
_OVERSTATED = 4.0


class ErrorControl:
    """Keeps a projected system within a tolerance. Methods are collective.

    All loads that fail are treated as one block, so a round of enrichment takes one projection and
    one coarse factorization, however many they are. A load with a small support first gets its
    own local responses. Any other, and one that still fails, gets those of its residual. The probes
    say only which solutions fail, and play no part in what is added.

    Args:
        projected: The system in the space as it was built.
        tol: The relative energy error that queries must keep.
        plan: Which loads have a small support, and the tolerance of each load on its own.

    Attributes:
        projected: The system in the enriched space.
    """

    def __init__(self, projected: ProjectedSystem, tol: float, plan: Plan) -> None:
        self.projected = projected
        self._meter = ErrorMeter(projected)
        self._tol = tol
        self._plan = plan
        self._comm = projected.solver.comm
        self._operator = projected.first
        # The weights for which the space holds the local responses of all wells, if any.
        self._responded_at = np.empty(0)
        self._choice = EstimatorChoice()
        projected.solver.use(self._operator)
        self._choice.choose(projected.solver)

    def use(self, operator: Operator) -> None:
        """Solve and measure for an operator from now on."""
        if operator is not self._operator:
            self.projected.solver.use(operator)
            self._choice.choose(self.projected.solver)
            self._operator = operator

    @property
    def check(self) -> Check | None:
        """What measures queries for the present operator. None if it has no probes."""
        estimator = self._choice.estimator
        return None if estimator is None else Check(self._meter, estimator, self._tol)

    def train(self) -> None:
        """Enrich until each load keeps its tolerance, on samples of any parameter's range."""
        first = self.projected.first
        training = first.training

        def serve(theta: np.ndarray) -> bool:
            before = self.projected
            self.use(self._operator.with_weights(theta))
            self.enforce_on_loads()
            return self.projected is not before

        def largest_shares(theta: np.ndarray) -> np.ndarray:
            diagonals = first.terms.diagonals
            shares = (diagonals / (theta @ diagonals)).max(axis=1, initial=0.0)
            return total(self._comm, shares, MPI.MAX)

        self._add_wells()
        # Unlike the modes, the share of the boundary values in a solution depends on the scale.
        ends = np.argsort(np.abs(training.thetas) @ training.sizes, kind="stable")[[0, -1]]
        for theta in np.unique([first.theta, *training.thetas[ends]], axis=0):
            serve(theta)
        training.visit(serve, largest_shares, _PATIENCE)

    def _add_wells(self) -> None:
        """Add the local responses of all loads with a small support, whatever their errors.

        A well in a channel needs none on its own, but its difference from a neighbour does.
        """
        if 0 < np.count_nonzero(self._plan.is_local) <= _MANY_WELLS:
            responses = LocalResponses(self.projected.solver)
            responses.add_loads(self.projected.loads, np.flatnonzero(self._plan.is_local))
            self._move_to(responses.enriched())
            self._responded_at = self._operator.theta

    def _move_to(self, offline: Offline | None) -> None:
        """Project on a larger space, if there is one."""
        if offline is not None:
            self.projected.solver.release_factor()
            self.projected = self.projected.on(self.projected.solver.on(offline))
            self._meter = ErrorMeter(self.projected)

    def enforce_on_loads(self) -> None:
        """Enrich until each load keeps its tolerance, for the present operator."""
        units = sparse.eye_array(self.projected.loads.count, format="csc")
        is_done = np.array_equal(self._operator.theta, self._responded_at)
        self._enforce(units, self._plan.tol, self._plan.is_local & (not is_done))
        if 1 < self.projected.count <= _FEW_LOADS:
            self.enforce_on_queries(self._cancelling_mixtures())

    def _cancelling_mixtures(self) -> np.ndarray:
        """Rows of shares whose solutions are much smaller than their parts, such as dipoles.

        They are eigenvectors of the Gram matrix of the solutions, so the probes play no part.
        """
        units = np.eye(self.projected.count)
        gram = self._meter.gram(units, *self.projected.solve(units, self._operator))
        sizes = np.sqrt(np.maximum(gram.diagonal(), 0.0))
        scales = 1 / np.where(sizes > 0, sizes, np.inf)
        values, vectors = np.linalg.eigh(gram * scales * scales[:, None])
        cancelling = (values > GRAM_ROUNDING) & (values < _GOAL**2)
        return self._comm.bcast(vectors[:, cancelling].T * scales)

    def enforce_on_queries(self, rows: np.ndarray) -> None:
        """Enrich until some mixtures, given as rows of shares, keep the tolerance."""
        if len(rows):
            self._enforce(rows.T, self._tol, np.zeros(len(rows), dtype=bool))

    def _enforce(
        self, shares: np.ndarray | sparse.csc_array, tol: float, lacks_response: np.ndarray
    ) -> None:
        """Enrich in rounds. In a larger space no error is larger, so what has passed is done.

        Args:
            shares: A column for each mixture.
            tol: The relative error that each must keep.
            lacks_response: Marks the columns k that are the load k, and have a small support.
        """
        pending = np.arange(shares.shape[1])
        limit = tol
        left_out = _LEFT_OUT
        for _ in range(_MOST_ROUNDS):
            errors, sizes = self._measure(shares[:, pending])
            ratios = errors / np.maximum(np.maximum(sizes, errors), np.finfo(float).tiny)
            # The worst come first, and all ranks take the same ones.
            order = np.argsort(-ratios, kind="stable")[: np.count_nonzero(ratios > limit)]
            order = self._comm.bcast(order)
            if not len(order):
                return
            pending = pending[order]
            local = lacks_response[pending]
            if not local.all() and self._choice.sharpen(self.projected.solver):
                continue
            limit = _GOAL * tol
            allowed = left_out * limit * np.maximum(sizes, errors)[order]
            responses = LocalResponses(self.projected.solver)
            if local.any():
                negligible = allowed[local] / _PATCHES_OF_A_WELL**0.5
                responses.add_loads(self.projected.loads, pending[local], negligible)
                lacks_response[pending] = False
            # More mixtures than loads are dependent, so the worst ones may serve for all.
            others = np.flatnonzero(~local)[: max(self.projected.loads.count, _RESIDUALS_AT_ONCE)]
            rounded = self._add_residuals(
                responses, shares[:, pending[others]], errors[order[others]], allowed[others]
            )
            pending = np.delete(pending, others[rounded])
            self._move_to(responses.enriched())
            # They hold the last coarse matrix.
            del responses
            if not len(pending):
                return
            if not local.any():
                left_out /= 2
        raise RuntimeError(f"Enrichment stalled at an error of {ratios.max():.2g}, above {tol:g}.")

    def _measure(self, shares: np.ndarray | sparse.csc_array) -> tuple[np.ndarray, np.ndarray]:
        """A bound on the energy norm of the error of each mixture, and the norm of its solution."""
        estimator = self._choice.estimator
        errors = []
        sizes = []
        for part in dense_parts(shares):
            solved = self.projected.solve(part, self._operator)
            if estimator is None:
                sizes.append(np.sqrt(np.abs(self._meter.gram(part, *solved).diagonal())))
                errors.append(sizes[-1] * [self._error_by_iteration(x) for x in part.T])
            else:
                measurement = self._meter.measure(estimator, part, *solved)
                sizes.append(measurement.sizes)
                errors.append(measurement.errors)
        return np.concatenate(errors), np.concatenate(sizes)

    def _error_by_iteration(self, shares: np.ndarray) -> float:
        """The relative error of one mixture where there are no probes, from solving for it."""
        load, boundary = self.projected.loads.data_of(shares)
        query = Query(self.projected.solver, load, boundary, levelled=True)
        return SAFETY_FACTOR * query.estimate()

    def _add_residuals(
        self,
        responses: LocalResponses,
        shares: np.ndarray | sparse.csc_array,
        errors: np.ndarray,
        allowed: np.ndarray,
    ) -> np.ndarray:
        """Add the local responses to the residuals of some mixtures.

        Args:
            responses: Takes them.
            shares: A column for each mixture.
            errors: The measured error of each.
            allowed: The energy norm that all patches together may leave out of each.

        Returns:
            Marks the mixtures whose error is that of rounding, so that nothing can improve them.
        """
        projected = self.projected
        solver = projected.solver
        operator = solver.operator
        negligible = allowed / np.count_nonzero(solver.layout.owners >= 0) ** 0.5
        rounded = np.zeros(len(errors), dtype=bool)
        for k, part in enumerate(dense_parts(shares, _RESIDUALS_AT_ONCE)):
            here = slice(k * _RESIDUALS_AT_ONCE, (k + 1) * _RESIDUALS_AT_ONCE)
            unknown = solver.basis.prolong(projected.solve(part, operator)[1])
            unknown = operator.null_space.centred(unknown)
            solutions = unknown + projected.lift_of(part)
            rounded[here] = self._comm.bcast(errors[here] <= self._rounding(operator, solutions))
            loads = projected.loads.columns @ projected.loads.weights(operator.theta, part)
            residuals = operator.unfixed(loads - operator.apply(unknown))
            residuals[:, rounded[here]] = 0.0
            responses.add_residuals(residuals, negligible[here])
        return rounded

    def _rounding(self, operator: Operator, solutions: np.ndarray) -> np.ndarray:
        """The measured error that rounding the fine matrix can cause, for columns of solutions."""
        diagonal, contrast = operator.diagonal
        sums = [np.vecdot(solutions.T, operator.apply(solutions).T), diagonal @ solutions**2]
        energies, gross = np.abs(total(self._comm, sums))
        relative = MATRIX_ROUNDING * gross / np.where(energies > 0, energies, np.inf)
        warn_if_beyond_precision(self._tol, contrast, relative.max())
        errors = _OVERSTATED * np.maximum(relative, _SOLVER_ROUNDING) * np.sqrt(energies)
        # The fluxes of a constant are rounding, and tol of them is all that can be asked.
        return np.maximum(errors, _GOAL * self._plan.tol * np.sqrt(MATRIX_ROUNDING * gross))
