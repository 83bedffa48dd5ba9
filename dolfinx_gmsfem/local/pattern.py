"""A sparsity pattern that congruent patches share, and Cholesky factors of its submatrices."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import offsets
from .factor import BandFactor, Factor, GeneralFactor
from .mumps import SparseFactor, has_spare_communicator

# Entries of a banded factor, 120 MB, beyond which MUMPS is always used.
_LARGEST_BAND = 1.5e7
# Up to this width a band beat MUMPS on the patches that we timed, so the fill is not measured.
_NARROW_BAND = 340
# A band does its work in larger dense blocks. On patches of 3D meshes it was as fast as MUMPS
# with about this many times the entries.
_BAND_ADVANTAGE = 1.8
# Multiples of the diagonal that are added, in turn, until a singular matrix has a factor.
_SHIFTS = (0.0, 1e-14, 1e-13, 1e-12, 1e-10, 1e-8)
# The most submatrices whose structure a pattern remembers.
_MOST_TRIANGLES = 16


@dataclass
class _Triangle:
    """The structure of the upper triangle of a principal submatrix, row by row.

    Attributes:
        dofs: The rows and columns of the submatrix in the whole matrix.
        sources: For each entry, its position in the values of the whole matrix.
        rows: For each entry, its row in the submatrix.
        columns: For each entry, its column in the submatrix.
        width: The number of diagonals that hold entries, with the main one.
        fill: The entries of its sparse Cholesky factor, once that has been made.
    """

    dofs: np.ndarray
    sources: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    width: int
    fill: int | None = None

    @functools.cached_property
    def band_places(self) -> np.ndarray:
        """The flat index of each entry in LAPACK's band storage."""
        return self.rows.astype(np.intp) * (self.width - 1) + self.columns

    def suits_band(self, prefer_band: bool) -> bool:
        """Return whether a band is the faster factorization, as far as is known."""
        entries = self.width * len(self.dofs)
        if entries > _LARGEST_BAND:
            return False
        if prefer_band or self.width <= _NARROW_BAND:
            return True
        return self.fill is not None and entries <= _BAND_ADVANTAGE * self.fill

    def sparse_factor(self, entries: np.ndarray, shift: float) -> Factor | None:
        """Return a sparse factor with the diagonal shifted, or None if that is not definite."""
        size = len(self.dofs)
        entries = np.where(self.rows == self.columns, entries * (1 + shift), entries)
        pointers = offsets(np.bincount(self.rows, minlength=size))
        upper = sparse.csr_array((entries, self.columns.copy(), pointers), shape=(size, size))
        upper.sort_indices()
        factor = SparseFactor.create(self.dofs, upper)
        if factor is None:
            return None
        self.fill = factor.fill
        if has_spare_communicator():
            return factor
        return GeneralFactor.create_definite(self.dofs, upper + sparse.triu(upper, 1).T)


class Pattern:
    """The structure of a square CSR matrix, whose values come as a separate array.

    Attributes:
        pointers: Where each row's entries start, and where the last row's end.
        rows: The row of each entry.
        columns: The column of each entry.
        size: The number of rows.
    """

    def __init__(self, pointers: np.ndarray, columns: np.ndarray) -> None:
        self.pointers = pointers.astype(np.int32)
        self.columns = columns.astype(np.int32)
        self.size = len(pointers) - 1
        self.rows = np.repeat(np.arange(self.size, dtype=np.int32), np.diff(pointers))
        self._triangles: dict[bytes, _Triangle] = {}
        self._last_principal: tuple[np.ndarray, sparse.csr_array] | None = None

    @functools.cached_property
    def diagonal(self) -> np.ndarray:
        """The positions of the diagonal entries among the values."""
        return np.flatnonzero(self.rows == self.columns)

    def matrix(self, values: np.ndarray) -> sparse.csr_array:
        """Return the matrix with these values."""
        return sparse.csr_array((values, self.columns, self.pointers), shape=(self.size,) * 2)

    def principal(self, values: np.ndarray, dofs: np.ndarray) -> sparse.csr_array:
        """Return the rows and columns of some ascending dofs, in the matrix with these values."""
        if self._last_principal is None or not np.array_equal(self._last_principal[0], dofs):
            positions = self.matrix(np.arange(len(self.columns)))
            self._last_principal = dofs, positions[dofs][:, dofs]
        part = self._last_principal[1]
        return sparse.csr_array((values.take(part.data), part.indices, part.indptr), part.shape)

    def _triangle(self, kept: np.ndarray) -> _Triangle:
        key = kept.tobytes()
        if key not in self._triangles:
            upper = (self.rows <= self.columns) & kept.take(self.rows) & kept.take(self.columns)
            sources = np.flatnonzero(upper)
            renumbered = np.cumsum(kept, dtype=np.int32) - 1
            rows = renumbered.take(self.rows.take(sources))
            columns = renumbered.take(self.columns.take(sources))
            width = int((columns - rows).max(initial=0)) + 1
            if len(self._triangles) > _MOST_TRIANGLES:
                self._triangles.clear()
            self._triangles[key] = _Triangle(np.flatnonzero(kept), sources, rows, columns, width)
        return self._triangles[key]

    def factor(self, values: np.ndarray, kept: np.ndarray, prefer_band: bool = False) -> Factor:
        """Return a Cholesky factorization of a principal submatrix: a band, or a sparse one.

        A wide band is tried as a sparse factor first, and the fill of that decides for the later
        matrices with this pattern. A singular matrix is shifted until it is definite.

        Args:
            values: The entries of a symmetric positive semi-definite matrix.
            kept: Marks the rows and columns of the submatrix, shape (size,).
            prefer_band: Return a `BandFactor` unless it would be too large.

        Raises:
            ValueError: If the submatrix is indefinite.
        """
        triangle = self._triangle(kept)
        entries = values.take(triangle.sources)
        if not values.take(self.diagonal).all():
            # A dof with no stiffness, as in a truss, is decoupled, and no shift would reach it.
            entries[(entries == 0) & (triangle.rows == triangle.columns)] = entries.max(initial=0)
        factor: Factor | None
        for shift in _SHIFTS:
            if triangle.suits_band(prefer_band):
                places = triangle.band_places
                factor = BandFactor.create(triangle.dofs, triangle.width, places, entries, shift)
            else:
                factor = triangle.sparse_factor(entries, shift)
            if factor is not None:
                return factor
        raise ValueError("The form is not positive on this patch. Check its signs.")
