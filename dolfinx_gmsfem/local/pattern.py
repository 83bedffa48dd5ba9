"""A sparsity pattern that congruent patches share, and Cholesky factors of its submatrices."""

import copy
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .dissection import nested_dissection
from .factor import BandFactor, Factor
from .multifrontal import Front, MultifrontalFactor, count_entries, find_fronts

# Entries of a banded factor, 120 MB, beyond which a multifrontal one is always used.
_LARGEST_BAND = 1.5e7
# Up to this width a band won on the patches that we timed, so the fill is not measured.
_NARROW_BAND = 340
# A band does its work in fewer and larger calls. On patches of hexahedra it was as fast as a
# multifrontal factor with about this many times the entries.
_BAND_ADVANTAGE = 1.8
# Beyond this many entries, 20 MB, a band leaves the cache, and its measured advantage is smaller.
_LARGE_BAND = 2.5e6
_LARGE_BAND_ADVANTAGE = 1.3
# Multiples of the diagonal that are added, in turn, until a singular matrix has a factor.
_SHIFTS = (0.0, 1e-14, 1e-13, 1e-12, 1e-10, 1e-8)
# The most submatrices whose structure a pattern remembers.
_MOST_REMEMBERED = 16


def _with_values(structure: sparse.csr_array, values: np.ndarray) -> sparse.csr_array:
    """Return a matrix that shares its structure with another, which SciPy then need not check."""
    matrix = copy.copy(structure)
    matrix.data = values
    return matrix


class _Elimination(NamedTuple):
    """The symbolic multifrontal factorization of a submatrix.

    Attributes:
        order: The rows of the submatrix, in the order of elimination.
        upper: Its upper triangle in that order. The values are the indices of the entries.
        fronts: The structure of the factor.
    """

    order: np.ndarray
    upper: sparse.csr_array
    fronts: list[Front]


@dataclass
class _Triangle:
    """The structure of the upper triangle of a principal submatrix.

    Attributes:
        dofs: The rows and columns of the submatrix in the whole matrix.
        sources: For each entry, its position in the values of the whole matrix.
        rows: For each entry, its row in the submatrix.
        columns: For each entry, its column in the submatrix.
        width: The number of diagonals that hold entries, with the main one.
        elimination: The symbolic multifrontal factorization, once it has been needed.
    """

    dofs: np.ndarray
    sources: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    width: int
    elimination: _Elimination | None = None

    @functools.cached_property
    def band_places(self) -> np.ndarray:
        """The flat index of each entry in LAPACK's band storage."""
        return self.rows.astype(np.intp) * (self.width - 1) + self.columns

    def analyse(self, supernodes: np.ndarray) -> _Elimination:
        """Return the symbolic factorization, given the supernode of each dof of the patch."""
        if self.elimination is None:
            size = len(self.dofs)
            labels = supernodes.take(self.dofs)
            order = np.argsort(labels, kind="stable")
            position = np.empty(size, dtype=np.int32)
            position[order] = np.arange(size)
            ends = position.take(self.rows), position.take(self.columns)
            places = np.minimum(*ends), np.maximum(*ends)
            upper = sparse.csr_array((np.arange(len(self.rows)), places), shape=(size, size))
            starts = np.flatnonzero(np.diff(labels.take(order), prepend=-1, append=-1))
            self.elimination = _Elimination(order, upper, find_fronts(upper, starts))
        return self.elimination

    def multifrontal(
        self, elimination: _Elimination, entries: np.ndarray, shift: float
    ) -> Factor | None:
        """Return the factor with the diagonal shifted, or None if that matrix is not definite.

        Args:
            elimination: The result of `analyse`.
            entries: The values of the triangle.
            shift: The multiple of the diagonal to add.
        """
        order, upper, fronts = elimination
        if shift:
            entries = np.where(self.rows == self.columns, entries * (1 + shift), entries)
        structure = entries.take(upper.data), upper.indices, upper.indptr
        matrix = sparse.csr_array(structure, shape=upper.shape)
        return MultifrontalFactor.create(self.dofs, order, fronts, matrix)


class Pattern:
    """The structure of a square CSR matrix, whose values come as a separate array.

    Args:
        pointers: Where each row's entries start, and where the last row's end.
        columns: The column of each entry.
        points: The position of each row, or of each node of equally many consecutive rows, shape
            (count, gdim). Without them, a wide matrix gets a larger factor.

    Attributes:
        rows: The row of each entry.
        size: The number of rows.
    """

    def __init__(
        self, pointers: np.ndarray, columns: np.ndarray, points: np.ndarray | None = None
    ) -> None:
        self._points = points
        self.pointers = pointers.astype(np.int32)
        self.columns = columns.astype(np.int32)
        self.size = len(pointers) - 1
        self.rows = np.repeat(np.arange(self.size, dtype=np.int32), np.diff(pointers))
        self._triangles: dict[bytes, _Triangle] = {}
        self._parts: dict[tuple[bytes, bool], sparse.csr_array] = {}

    @functools.cached_property
    def diagonal(self) -> np.ndarray:
        """The positions of the diagonal entries among the values."""
        return np.flatnonzero(self.rows == self.columns)

    @functools.cached_property
    def _positions(self) -> sparse.csr_array:
        """The matrix whose values are the positions of its entries."""
        structure = np.arange(len(self.columns), dtype=np.int32), self.columns, self.pointers
        return sparse.csr_array(structure, shape=(self.size,) * 2)

    @functools.cached_property
    def connected_parts(self) -> tuple[int, np.ndarray]:
        """The number of connected components, and each row's. The pattern must be symmetric."""
        graph = self.matrix(np.ones(len(self.columns)))
        # Then strong components are the same, and SciPy finds them without a transpose.
        return csgraph.connected_components(graph, connection="strong")

    def matrix(self, values: np.ndarray) -> sparse.csr_array:
        """Return the matrix with these values."""
        return _with_values(self._positions, values)

    def _part(self, values: np.ndarray, dofs: np.ndarray, square: bool) -> sparse.csr_array:
        key = dofs.tobytes(), square
        if key not in self._parts:
            if len(self._parts) > _MOST_REMEMBERED:
                self._parts.clear()
            rows = self._positions[dofs]
            self._parts[key] = rows[:, dofs] if square else rows
        part = self._parts[key]
        return _with_values(part, values.take(part.data))

    def rows_at(self, values: np.ndarray, dofs: np.ndarray) -> sparse.csr_array:
        """Return the rows of some dofs, in the matrix with these values."""
        return self._part(values, dofs, square=False)

    def principal(self, values: np.ndarray, dofs: np.ndarray) -> sparse.csr_array:
        """Return the rows and columns of some ascending dofs, in the matrix with these values."""
        return self._part(values, dofs, square=True)

    def _triangle(self, kept: np.ndarray) -> _Triangle:
        key = kept.tobytes()
        if key not in self._triangles:
            upper = (self.rows <= self.columns) & kept.take(self.rows) & kept.take(self.columns)
            sources = np.flatnonzero(upper)
            renumbered = np.cumsum(kept, dtype=np.int32) - 1
            rows = renumbered.take(self.rows.take(sources))
            columns = renumbered.take(self.columns.take(sources))
            width = int((columns - rows).max(initial=0)) + 1
            if len(self._triangles) > _MOST_REMEMBERED:
                self._triangles.clear()
            self._triangles[key] = _Triangle(np.flatnonzero(kept), sources, rows, columns, width)
        return self._triangles[key]

    @functools.cached_property
    def _supernodes(self) -> np.ndarray:
        """The supernode of each dof, from one nested dissection that all submatrices share."""
        points = np.arange(self.size)[:, None] if self._points is None else self._points
        components = self.size // len(points) if len(points) else 1
        chosen = self.rows < self.columns
        if components > 1:
            chosen &= (self.rows % components == 0) & (self.columns % components == 0)
        edges = np.array([self.rows.compress(chosen), self.columns.compress(chosen)])
        return nested_dissection(edges // components, points, components)

    def _elimination(self, triangle: _Triangle, prefer_band: bool) -> _Elimination | None:
        """Return the symbolic multifrontal factorization, or None if a band is better."""
        band_entries = triangle.width * len(triangle.dofs)
        band_fits = band_entries <= _LARGEST_BAND
        if band_fits and (prefer_band or triangle.width <= _NARROW_BAND):
            return None
        elimination = triangle.analyse(self._supernodes)
        fill = count_entries(elimination.fronts)
        advantage = _BAND_ADVANTAGE if band_entries <= _LARGE_BAND else _LARGE_BAND_ADVANTAGE
        return None if band_fits and band_entries <= advantage * fill else elimination

    def factor(self, values: np.ndarray, kept: np.ndarray, prefer_band: bool = False) -> Factor:
        """Return a Cholesky factorization of a principal submatrix: banded or multifrontal.

        The fill of the two decides between them. A singular matrix is shifted until it is definite.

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
        elimination = self._elimination(triangle, prefer_band)
        factor: Factor | None
        for shift in _SHIFTS:
            if elimination is None:
                places = triangle.band_places
                factor = BandFactor.create(triangle.dofs, triangle.width, places, entries, shift)
            else:
                factor = triangle.multifrontal(elimination, entries, shift)
            if factor is not None:
                return factor
        raise ValueError("The form is not positive on this patch. Check its signs.")
