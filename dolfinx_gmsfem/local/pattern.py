"""A sparsity pattern that congruent patches share, and Cholesky factors of its submatrices."""

import functools
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

# Entries of a banded factor beyond which MUMPS is the better choice.
_LARGEST_BAND = 1.5e7
# Multiples of the diagonal that are added, in turn, until a singular matrix has a factor.
_SHIFTS = (0.0, 1e-14, 1e-13, 1e-12, 1e-10, 1e-8)


@dataclass
class _Band:
    """Where the entries of a principal submatrix go in LAPACK's lower band storage."""

    dofs: np.ndarray
    width: int
    sources: np.ndarray
    targets: np.ndarray


class Pattern:
    """The structure of a square CSR matrix, whose values come as a separate array."""

    def __init__(self, pointers: np.ndarray, columns: np.ndarray) -> None:
        self.pointers, self.columns = pointers.astype(np.int32), columns.astype(np.int32)
        self.size = len(pointers) - 1
        self.rows = np.repeat(np.arange(self.size, dtype=np.int32), np.diff(pointers))
        self._bands: dict[bytes, _Band] = {}

    @functools.cached_property
    def diagonal(self) -> np.ndarray:
        """The positions of the diagonal entries."""
        return np.flatnonzero(self.rows == self.columns)

    def matrix(self, values: np.ndarray) -> sparse.csr_array:
        """The matrix with these values."""
        return sparse.csr_array((values, self.columns, self.pointers), shape=(self.size,) * 2)

    def _band(self, kept: np.ndarray) -> _Band:
        key = kept.tobytes()
        if key not in self._bands:
            place = np.cumsum(kept) - 1
            lower = kept[self.rows] & kept[self.columns] & (self.rows >= self.columns)
            sources = np.flatnonzero(lower)
            columns = place[self.columns[sources]]
            below = place[self.rows[sources]] - columns
            width = int(below.max(initial=0)) + 1
            if len(self._bands) > 16:
                self._bands.clear()
            self._bands[key] = _Band(np.flatnonzero(kept), width, sources, columns * width + below)
        return self._bands[key]

    def factor(self, values: np.ndarray, kept: np.ndarray) -> "Factor":
        """Factorize the rows and columns that are marked, which must be semi-definite."""
        band = self._band(kept)
        for shift in _SHIFTS:
            if band.width * len(band.dofs) <= _LARGEST_BAND:
                factor = _banded(band, values, shift)
            else:
                factor = _sparse(band.dofs, self.matrix(values), shift)
            if factor is not None:
                return factor
        raise ValueError("The form is not positive on this patch. Check its signs.")


@dataclass
class Factor:
    """A Cholesky factor on some dofs: a LAPACK band, or else a MUMPS solver."""

    dofs: np.ndarray
    band: np.ndarray | None
    solver: PETSc.PC | None = None

    @property
    def is_banded(self) -> bool:
        """Whether LAPACK holds the factor."""
        return self.band is not None

    @property
    def nbytes(self) -> int:
        """Its memory, roughly for MUMPS."""
        return int(8 * _LARGEST_BAND) if self.band is None else self.band.nbytes

    @functools.cached_property
    def _upper(self) -> np.ndarray:
        """The transposed band. On narrow ones, BLAS runs down columns far faster than across."""
        assert self.band is not None
        width, size = self.band.shape
        entries = np.concatenate([np.zeros((width - 1) ** 2), self.band.ravel("F")])
        strides = (8 * width, 8 * (width - 1))
        return np.lib.stride_tricks.as_strided(entries, (size, width), strides).copy().T

    def _backward(self, columns: np.ndarray) -> np.ndarray:
        """Solve with the transposed factor, in place."""
        if self.band is not None and len(self.band) > 100:
            return lapack.dtbtrs(self.band, columns, "L", "T", overwrite_b=1)[0]
        return lapack.dtbtrs(self._upper, columns, "U", overwrite_b=1)[0]

    def solve_kept(self, loads: np.ndarray) -> np.ndarray:
        """Solve for a vector or for columns, given on the factor's own dofs."""
        if not loads.size:
            return loads.copy()
        if self.band is not None and loads.size < 8 * len(loads):
            return lapack.dpbtrs(self.band, loads, lower=1)[0]
        if self.band is not None:
            return self._backward(lapack.dtbtrs(self.band, loads, "L")[0])
        columns = np.asfortranarray(loads.reshape(len(loads), -1))
        given = PETSc.Mat().createDense(columns.shape, array=columns, comm=PETSc.COMM_SELF)
        found = given.duplicate()
        assert self.solver is not None
        self.solver.matApply(given, found)
        result = found.getDenseArray().copy()
        given.destroy()
        found.destroy()
        return result.reshape(loads.shape)

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """Solve for loads on all dofs. The solution is zero on those that were left out."""
        kept = loads if len(loads) == len(self.dofs) else loads.take(self.dofs, axis=0)
        return self._spread(self.solve_kept(kept), len(loads))

    def whiten(self, noise: np.ndarray) -> np.ndarray:
        """Turn white noise into vectors with equal energy in all directions. Needs a band."""
        return self._spread(self._backward(noise[: len(self.dofs)].copy("F")), len(noise))

    def _spread(self, kept: np.ndarray, size: int) -> np.ndarray:
        if len(kept) == size:
            return kept
        result = np.zeros((size, *kept.shape[1:]))
        result[self.dofs] = np.ascontiguousarray(kept)
        return result


def _banded(band: _Band, values: np.ndarray, shift: float) -> Factor | None:
    entries = np.zeros(band.width * len(band.dofs))
    entries[band.targets] = values[band.sources]
    matrix = entries.reshape(-1, band.width).T
    if not len(band.dofs):
        return Factor(band.dofs, matrix)
    diagonal = matrix[0].copy()
    matrix[0] *= 1 + shift
    factor, failed = lapack.dpbtrf(matrix, lower=1, overwrite_ab=1)
    if failed or not np.all(factor[0] ** 2 > 5e-15 * diagonal):
        return None
    return Factor(band.dofs, factor)


def as_petsc(matrix: sparse.csr_array) -> PETSc.Mat:
    """A copy of a SciPy matrix on this rank."""
    indices = (matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType))
    return PETSc.Mat().createAIJ(matrix.shape, csr=(*indices, matrix.data), comm=PETSc.COMM_SELF)


def _sparse(dofs: np.ndarray, whole: sparse.csr_array, shift: float) -> Factor | None:
    part = whole[dofs][:, dofs].sorted_indices()
    part.setdiag(part.diagonal() * (1 + shift))
    matrix = as_petsc(part)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    solver = PETSc.PC().create(PETSc.COMM_SELF)
    solver.setOperators(matrix)
    solver.setType("cholesky")
    solver.setFactorSolverType("mumps")
    solver.setUp()
    matrix.destroy()
    if solver.getFailedReason() or solver.getFactorMatrix().getMumpsInfog(12):
        solver.destroy()
        return None
    return Factor(dofs, None, solver)
