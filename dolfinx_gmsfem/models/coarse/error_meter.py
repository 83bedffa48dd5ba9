"""The error and the size of Galerkin solutions, measured with no work on the fine grid.

Probes are random vectors whose products with a residual measure the energy error. P is the
prolongation from the coarse space. The fine matrix A is a weighted sum of terms. A lift is a
function that extends the Dirichlet values into the domain.
"""

import functools
import weakref
from collections.abc import MutableMapping
from dataclasses import dataclass
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from ...parallel import anywhere, multiply, total
from ...solvers.probes import ErrorEstimator, Probes
from ...space.row_window import multiply_columns
from .load_block import images_of
from .projected_system import ProjectedSystem
from .sparse_columns import restrict_columns, rows_on_halo

# An error below this share of the loads that cancel in a solution is rounding.
_CANCELLED = 1e-12
# A Gram matrix of solutions may be wrong by this share of its diagonal, at high contrast.
GRAM_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Measurement:
    """The errors of c solutions, from which those of their combinations follow.

    Attributes:
        estimator: Turns samples into bounds.
        samples: The dot products of the probes with each residual, of shape (32, c).
        rounding: The energy norm of each error that rounding may cause, of shape (c,).
        gram: The products of the solutions in the norm that errors are relative to: (c, c).
    """

    estimator: ErrorEstimator
    samples: np.ndarray
    rounding: np.ndarray
    gram: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        """A bound on the energy norm of each solution's error, beyond rounding."""
        return np.maximum(self.estimator.bound(self.samples) - self.rounding, 0.0)

    @property
    def sizes(self) -> np.ndarray:
        """The norm of each solution."""
        return np.sqrt(np.maximum(self.gram.diagonal(), 0.0))

    def may_exceed(self, tol: float, rows: np.ndarray) -> np.ndarray:
        """Marks the combinations, given as rows of c factors, whose error may exceed ``tol``."""
        errors = self.estimator.bound(self.samples @ rows.T) - np.abs(rows) @ self.rounding
        energies = np.vecdot(rows @ self.gram, rows)
        energies -= GRAM_ROUNDING * (np.abs(rows) @ self.sizes) ** 2
        return errors > tol * np.sqrt(np.maximum(energies, 0.0))


class _ProbeProducts(NamedTuple):
    """Z^T times the columns of the loads, and P^T A Z for each term, with Z the probes."""

    with_loads: np.ndarray
    with_terms: np.ndarray


class ErrorMeter:
    """Measures the solutions of one projected system, for any weights. Methods are collective.

    With Z the probes, a residual b - A P y has the samples Z^T b - (P^T A Z)^T y. Both matrices
    are small and linear in the weights of the terms, so they are made once.
    """

    def __init__(self, projected: ProjectedSystem) -> None:
        self._projected = projected
        self._solver = projected.solver
        self._comm = projected.solver.comm
        self._terms = projected.first.terms
        self._by_probes: MutableMapping[Probes, _ProbeProducts] = weakref.WeakKeyDictionary()

    def measure(
        self,
        estimator: ErrorEstimator,
        shares: np.ndarray,
        coarse_loads: np.ndarray,
        coefficients: np.ndarray,
    ) -> Measurement:
        """Measure c solutions for the present operator of the system's solver.

        Args:
            estimator: An estimator for that operator.
            shares: The mixtures of the loads, of shape (loads, c).
            coarse_loads: Their coarse loads, of shape (owned coarse unknowns, c).
            coefficients: Their Galerkin solutions, of the same shape.
        """
        loads = self._projected.loads
        theta = self._solver.operator.theta
        if estimator.probes not in self._by_probes:
            self._by_probes[estimator.probes] = _ProbeProducts(
                with_loads=estimator.samples(loads.columns),
                with_terms=np.array([self._with_term(estimator, x) for x in self._terms.matrices]),
            )
        products = self._by_probes[estimator.probes]
        weights = loads.weights(theta, shares)
        images = np.tensordot(theta, products.with_terms, 1)
        samples = products.with_loads @ weights - total(self._comm, images.T @ coefficients)
        gross = estimator.bound(products.with_loads) @ np.abs(weights)
        gram = self.gram(shares, coarse_loads, coefficients)
        return Measurement(estimator, samples, _CANCELLED * gross, gram)

    def _with_term(self, estimator: ErrorEstimator, matrix: PETSc.Mat) -> np.ndarray:
        """P^T A Z for the matrix A of one term, of shape (owned coarse unknowns, 32)."""
        images = multiply_columns(self._comm, matrix, estimator.vectors.astype(float, order="C"))
        images[self._solver.fixed_dofs] = 0.0
        return self._solver.basis.restrict(images)

    def gram(
        self, shares: np.ndarray, coarse_loads: np.ndarray, coefficients: np.ndarray
    ) -> np.ndarray:
        """The products of some solutions, in the norm that errors are relative to.

        That is the energy norm of the terms with derivatives, if there are any.

        Args:
            shares: The multiple of each load in each solution, of shape (loads, solutions).
            coarse_loads: The right-hand sides of the coarse system, one column a solution.
            coefficients: The coarse coefficients of the solutions, in the same shape.
        """
        theta = self._solver.operator.theta
        present = theta != 0
        if self._terms.reactive[present].any() and self._has_derivatives[present].any():
            lift_images, lift_energies = self._flux_lifts
            images = sum(
                theta[q] * multiply_columns(self._comm, self._flux_projections[q], coefficients)
                for q in np.flatnonzero(present)
            )
        else:
            lift_images, lift_energies = self._whole_lifts
            images = coarse_loads
        lifts = shares[self._projected.lifted]
        mixed = coefficients.T @ np.tensordot(theta, lift_images, 1) @ lifts
        own = lifts.T @ np.tensordot(theta, lift_energies, 1) @ lifts
        return total(self._comm, coefficients.T @ images + mixed + mixed.T + own)

    @functools.cached_property
    def _has_derivatives(self) -> np.ndarray:
        """Marks the terms whose part with derivatives is not zero."""
        diagonals = map(self._terms.stiffness_diagonal, np.eye(len(self._terms.matrices)))
        return np.array([anywhere(self._comm, diagonal.any()) for diagonal in diagonals])

    @functools.cached_property
    def _flux_projections(self) -> list[PETSc.Mat]:
        """The coarse matrix of the part of each term that has derivatives."""
        parts = zip(
            self._terms.reactive,
            self._terms.stiffness_matrices,
            self._solver.projections,
            strict=True,
        )
        project = self._solver.basis.project
        return [project(stiffness) if reactive else whole for reactive, stiffness, whole in parts]

    @functools.cached_property
    def _whole_lifts(self) -> tuple[np.ndarray, np.ndarray]:
        return self._lift_products(self._terms.matrices)

    @functools.cached_property
    def _flux_lifts(self) -> tuple[np.ndarray, np.ndarray]:
        return self._lift_products(self._terms.stiffness_matrices)

    def _lift_products(self, matrices: list[PETSc.Mat]) -> tuple[np.ndarray, np.ndarray]:
        """For each matrix M, P^T M G and this rank's part of G^T M G, with G the lifts."""
        lifts = self._projected.loads.lifts
        layout = self._solver.layout
        images = [images_of(functools.partial(multiply, matrix), lifts) for matrix in matrices]
        energies = np.array([(lifts.T @ image).toarray() for image in images])
        free = sparse.diags_array(1.0 * ~layout.fixed) @ sparse.hstack(images, format="csr")
        restricted = restrict_columns(self._solver.basis, rows_on_halo(layout, free)).toarray()
        shape = (len(restricted), len(matrices), lifts.shape[1])
        return restricted.reshape(shape).transpose(1, 0, 2), energies
