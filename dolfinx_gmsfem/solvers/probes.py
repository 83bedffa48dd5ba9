"""The energy error of any approximate solution, from 32 dot products with its residual.

If w is Gaussian with the fine matrix A as its covariance, the mean of (w . e)^2 is the energy of
e. For the residual r = A e, w . e equals z . r with z = A^-1 w. The probes are such vectors z,
with the two-level method in place of A^-1. The idea is that of Smetana, Zahm and Patera 2019.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ..parallel import total
from ..runtime import one_blas_thread, timed
from ..space.energy_noise import EnergyNoise
from .contraction import SLOWEST_CONTRACTION, measured_contraction
from .operator import Operator

# By the chi-squared law, the root mean square of 32 samples is below 1 / 2 of the true norm once
# in about 200,000 draws.
SAFETY_FACTOR = 2.0
# Two-level steps are taken on the probes until they leave at most this share of any error. Then
# the bound stays within four times the error.
_LARGEST_PROBE_ERROR = 0.2
# Single precision serves while a probe's entry times the root of the diagonal is below this, so
# that its rounding stays under a hundredth of a sample, and while its exponents are far from the
# ends of their range.
_SINGLE_PRECISION_REACH = 3e4
_SINGLE_PRECISION_RANGE = 1e15
# A vector counts as sparse if at most this share of its entries is not zero.
_SPARSE_SHARE = 0.02
_ROWS_AT_ONCE = 4096


def compact_rows(columns: np.ndarray, dtype: np.typing.DTypeLike) -> np.ndarray:
    """The transpose of a tall array, made in parts that fit the cache."""
    rows = np.empty(columns.shape[::-1], dtype=dtype)
    for start in range(0, len(columns), _ROWS_AT_ONCE):
        rows[:, start : start + _ROWS_AT_ONCE] = columns[start : start + _ROWS_AT_ONCE].T
    return rows


def dot_rows(comm: MPI.Intracomm, rows: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """The dot products of distributed vectors with one more, in their own precision. Collective.

    Args:
        comm: The ranks.
        rows: The owned entries of the vectors, of shape (vectors, owned dofs).
        vector: The owned entries of the other one, in double precision.
    """
    sampled = vector[:: len(vector) // 1000 + 1]
    if np.count_nonzero(sampled) <= _SPARSE_SHARE * len(sampled):
        dofs = np.flatnonzero(vector)
        if len(dofs) <= _SPARSE_SHARE * len(vector):
            return total(comm, rows[:, dofs] @ vector[dofs])
    scale = max(vector.max(), -vector.min())
    scaled = np.divide(vector, scale, out=np.empty(len(vector), rows.dtype), casting="same_kind")
    with one_blas_thread():
        return total(comm, (rows @ scaled).astype(float) * scale)


def root_mean_square(samples: np.ndarray) -> Any:
    """The root mean square along the first axis."""
    return np.sqrt(np.mean(np.square(samples), axis=0))


@dataclass(frozen=True, eq=False)
class Probes:
    """Random vectors whose dot products with a residual sample the energy norm of its error.

    Attributes:
        rows: The owned entries of the vectors, of shape (32, owned dofs).
        contraction: The measured share of an error that one two-level step leaves.
        relative_error: The share that is left after all the steps that the vectors were made with.
        null_space_dim: The number of rigid-body modes that the vectors cannot see.
    """

    rows: np.ndarray
    contraction: float
    relative_error: float
    null_space_dim: int


def _storage_type(operator: Operator, vectors: np.ndarray) -> type:
    """Single precision, which halves the time of each estimate, if that holds the probes."""
    sizes = np.abs(vectors[:, :4]).max(axis=1, initial=0.0)
    extremes = [sizes.max(initial=0.0), (sizes * np.sqrt(operator.diagonal[0])).max(initial=0.0)]
    largest, reach = total(operator.comm, extremes, MPI.MAX)
    in_range = 1 / _SINGLE_PRECISION_RANGE < largest < _SINGLE_PRECISION_RANGE
    return np.float32 if in_range and reach < _SINGLE_PRECISION_REACH else np.float64


@timed("probes")
def create_probes(
    operator: Operator,
    coarse_correction: Callable[[np.ndarray], np.ndarray],
    noise: EnergyNoise | None = None,
) -> Probes | None:
    """Make the probes of an operator. Collective.

    Args:
        operator: The fine operator.
        coarse_correction: Gives its exact Galerkin solutions for residuals: one, or columns.
        noise: Random vectors with that operator as their covariance, if they are at hand.

    Returns:
        The probes, or None if the two-level method does not contract, so that they would be blind
        to some errors.
    """
    contraction = measured_contraction(operator, coarse_correction)
    if contraction > SLOWEST_CONTRACTION:
        return None
    steps = 1
    while contraction**steps > _LARGEST_PROBE_ERROR:
        steps += 1
    noise = noise or EnergyNoise.of_operator(operator.terms, operator.theta)
    loads = operator.unfixed(noise.vectors())

    def residuals_of(vectors: np.ndarray) -> np.ndarray:
        images = operator.apply(vectors)
        return operator.unfixed(np.subtract(loads, images, out=images))

    vectors = operator.schwarz.weighted(loads)
    vectors += coarse_correction(residuals_of(vectors))
    for _ in range(1, steps):
        vectors += operator.schwarz.weighted(residuals_of(vectors))
        vectors += coarse_correction(residuals_of(vectors))
    vectors = operator.null_space.centred(vectors)
    rows = compact_rows(vectors, _storage_type(operator, vectors))
    return Probes(rows, contraction, contraction**steps, operator.null_space.count)


@dataclass(frozen=True, eq=False)
class ErrorEstimator:
    """Measures errors in the energy of an operator, with the probes of that or of another one.

    Attributes:
        comm: The ranks.
        probes: The probes of a reference operator A0.
        coercivity: A number alpha for which the operator is at least alpha times A0.
        spread: If known, how many times more than that it can be. Errors are overstated by up to
            the root of this.
    """

    comm: MPI.Intracomm
    probes: Probes
    coercivity: float = 1.0
    spread: float = 1.0

    @property
    def vectors(self) -> np.ndarray:
        """The probes, of shape (owned dofs, 32). They may be in single precision."""
        return self.probes.rows.T

    def samples(self, residuals: Any) -> np.ndarray:
        """The dot products of the probes with residuals, in double precision. Collective.

        Args:
            residuals: The owned entries of a vector, or of dense or sparse columns.

        Returns:
            An array of shape (32,) or (32, columns), the same on all ranks.
        """
        rows = self.probes.rows
        if sparse.issparse(residuals):
            residuals = sparse.csr_array(residuals)
            dofs = np.flatnonzero(np.diff(residuals.indptr))
            return total(self.comm, rows[:, dofs].astype(float) @ residuals[dofs])
        sums = np.zeros((len(rows), *residuals.shape[1:]))
        for start in range(0, len(residuals), _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            sums += rows[:, part].astype(float) @ residuals[part]
        return total(self.comm, sums)

    def quick_samples(self, residual: np.ndarray) -> np.ndarray:
        """The `samples` of one residual, in the probes' own precision. Collective."""
        return dot_rows(self.comm, self.probes.rows, residual)

    def estimate(self, samples: np.ndarray) -> Any:
        """The likely energy norm of the error, from its `samples`: a number, or one a column."""
        return root_mean_square(samples) / math.sqrt(self.coercivity)

    def bound(self, samples: np.ndarray) -> Any:
        """The `estimate` on the safe side, allowing for chance and for the probes' own error."""
        return SAFETY_FACTOR / (1 - self.probes.relative_error) * self.estimate(samples)
