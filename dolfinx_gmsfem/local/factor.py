"""The interface of local factorizations, and those by LAPACK's band Cholesky and by SuperLU."""

import abc
import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import SuperLU, splu

# A pivot below this share of its diagonal entry is rounding: about 20 times the machine epsilon.
NULL_PIVOT = 5e-15
# With fewer right-hand sides or a narrower band, the calls of a blocked solve cost more than
# they save.
_FEWEST_BLOCKED_COLUMNS = 4
_NARROWEST_BLOCKED_BAND = 24


@dataclass(eq=False)
class Factor(abc.ABC):
    """A factorization of a principal submatrix of a patch's matrix.

    Attributes:
        dofs: The rows and columns of that submatrix, ascending.
    """

    dofs: np.ndarray

    @property
    @abc.abstractmethod
    def nbytes(self) -> int:
        """The bytes of memory that the factorization holds."""

    @abc.abstractmethod
    def solve_kept(self, loads: np.ndarray) -> np.ndarray:
        """Return the solutions for loads of shape (len(dofs),) or (len(dofs), columns)."""

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """Return the solutions for loads on all dofs of the patch. They are zero outside `dofs`."""
        result = np.zeros(loads.shape)
        result[self.dofs] = self.solve_kept(loads.take(self.dofs, axis=0))
        return result

    def solve_between(self, sources: np.ndarray, loads: np.ndarray, dofs: np.ndarray) -> np.ndarray:
        """Return the solutions at some dofs, for loads that vanish at most dofs.

        Args:
            sources: The dofs of the patch at which the loads are given.
            loads: Shape (len(sources), columns).
            dofs: The dofs of the patch at which the solutions are wanted.

        Returns:
            Shape (len(dofs), columns), with zeros at dofs that the factor leaves out.
        """
        # All dofs that the factor leaves out share one row, after its own.
        outside = len(self.dofs)
        size = max(x.max(initial=0) for x in (sources, dofs, self.dofs)) + 1
        row_of_dof = np.full(size, outside)
        row_of_dof[self._work_dofs] = np.arange(outside)
        rows = np.zeros((self._work_rows, loads.shape[1]))
        rows[row_of_dof.take(sources)] = loads
        rows[outside] = 0.0
        self._solve_in_place(rows)
        return rows.take(row_of_dof.take(dofs), axis=0)

    @property
    def _work_dofs(self) -> np.ndarray:
        """The dof of each row in `_solve_in_place`."""
        return self.dofs

    @property
    def _work_rows(self) -> int:
        """The number of rows that `_solve_in_place` needs, which exceeds the number of dofs."""
        return len(self.dofs) + 1

    def _solve_in_place(self, rows: np.ndarray) -> None:
        """Overwrite loads of shape (`_work_rows`, columns), padded with zeros, by the solutions."""
        rows[: len(self.dofs)] = self.solve_kept(rows[: len(self.dofs)])


def _transposed_blocks(entries: np.ndarray, height: int) -> list[np.ndarray]:
    """Return each row as a C-ordered block, in the transposed view that BLAS takes uncopied."""
    return list(entries.reshape(len(entries), height, entries.shape[1] // height).mT)


@dataclass(eq=False)
class BandFactor(Factor):
    """A Cholesky factor L in LAPACK's lower band storage.

    LAPACK solves column by column. But a band of w diagonals below the main one is also a chain
    of triangular w x w blocks that lie in memory as dense ones, so BLAS can take all columns at
    once, with no copy of the factor.

    Attributes:
        padded: Row j holds column j of L from the diagonal down. The identity pads it to whole
            blocks, by at least one row.
    """

    padded: np.ndarray

    @classmethod
    def create(
        cls, dofs: np.ndarray, width: int, places: np.ndarray, values: np.ndarray, shift: float
    ) -> "BandFactor | None":
        """Return the factor of a banded matrix, or None if it is singular or indefinite.

        Args:
            dofs: The dofs of the patch that the matrix covers.
            width: The number of diagonals in its lower triangle, with the main one.
            places: For each value, its flat index in the band storage.
            values: The entries of the lower triangle.
            shift: The multiple of the diagonal to add.
        """
        size = len(dofs)
        block = max(width - 1, 1)
        padded = np.zeros(((size // block + 1) * block, width))
        padded.ravel()[places] = values
        padded[size:, 0] = 1.0
        band = padded[:size].T
        least_pivots = NULL_PIVOT * band[0]
        band[0] *= 1 + shift
        failed = size and lapack.dpbtrf(band, lower=1, overwrite_ab=1)[1]
        return None if failed or not np.all(band[0] ** 2 > least_pivots) else cls(dofs, padded)

    @property
    def nbytes(self) -> int:
        """The bytes of memory that the band holds."""
        return self.padded.nbytes

    @property
    def _band(self) -> np.ndarray:
        return self.padded[: len(self.dofs)].T

    @property
    def _work_rows(self) -> int:
        return len(self.padded)

    def _blocks_pay(self, loads: np.ndarray) -> bool:
        return (
            loads.ndim == 2
            and loads.shape[1] >= _FEWEST_BLOCKED_COLUMNS
            and self.padded.shape[1] >= _NARROWEST_BLOCKED_BAND
        )

    @functools.cached_property
    def _blocks(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Views of the blocks of L on the diagonal, and of the blocks below it."""
        w = self.padded.shape[1] - 1
        chain = self.padded.reshape(-1, w * (w + 1))
        return _transposed_blocks(chain[:, :-w], w), _transposed_blocks(chain[:-1, w:], w)

    def _substitute(self, rows: np.ndarray, backward: bool) -> None:
        """Solve in place with L, or backward with its transpose, for `_work_rows` rows."""
        w = self.padded.shape[1] - 1
        step = -1 if backward else 1
        transpose = int(not backward)
        pivots = self._blocks[0][::step]
        links = self._blocks[1][::step]
        parts = _transposed_blocks(rows.reshape(len(rows) // w, -1), w)[::step]
        # The flags are side, lower, trans_a, diag and overwrite_b. Keywords would be slower.
        solved = blas.dtrsm(1.0, pivots[0], parts[0], 1, 1, transpose, 0, 1)
        for pivot, link, part in zip(pivots[1:], links, parts[1:], strict=True):
            part -= blas.dtrmm(1.0, link, solved, 1, 0, transpose)
            solved = blas.dtrsm(1.0, pivot, part, 1, 1, transpose, 0, 1)

    def _solve_in_place(self, rows: np.ndarray) -> None:
        if not self._blocks_pay(rows):
            return super()._solve_in_place(rows)
        self._substitute(rows, backward=False)
        self._substitute(rows, backward=True)

    def _gathered(self, loads: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Return a copy of some rows of the loads, padded with zeros to `_work_rows`."""
        rows = np.empty((self._work_rows, loads.shape[1]))
        loads.take(chosen, axis=0, out=rows[: len(chosen)], mode="clip")
        rows[len(chosen) :] = 0.0
        return rows

    def _scattered(self, rows: np.ndarray, size: int) -> np.ndarray:
        """Return padded solutions on all ``size`` dofs of the patch."""
        if size == len(self.dofs):
            return rows[:size]
        row_of_dof = np.full(size, len(self.dofs))
        row_of_dof[self.dofs] = np.arange(len(self.dofs))
        return rows.take(row_of_dof, axis=0)

    def solve_kept(self, loads: np.ndarray) -> np.ndarray:
        """Return the solutions for loads of shape (len(dofs),) or (len(dofs), columns)."""
        if not self._blocks_pay(loads):
            return lapack.dpbtrs(self._band, loads, lower=1)[0] if loads.size else loads.copy()
        rows = np.zeros((self._work_rows, loads.shape[1]))
        rows[: len(loads)] = loads
        self._solve_in_place(rows)
        return rows[: len(loads)]

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """Return the solutions for loads on all dofs of the patch. They are zero outside `dofs`."""
        if not self._blocks_pay(loads):
            return super().solve(loads)
        rows = self._gathered(loads, self.dofs)
        self._solve_in_place(rows)
        return self._scattered(rows, len(loads))

    def whiten(self, noise: np.ndarray) -> np.ndarray:
        """Return L^-T times columns of white noise: vectors with equal energy in all directions.

        The noise and the result have a row for each dof of the patch.
        """
        if self._blocks_pay(noise):
            rows = self._gathered(noise, np.arange(len(self.dofs)))
            self._substitute(rows, backward=True)
            return self._scattered(rows, len(noise))
        result = np.zeros(noise.shape)
        result[self.dofs] = lapack.dtbtrs(self._band, noise[: len(self.dofs)], "L", "T")[0]
        return result


@dataclass(eq=False)
class GeneralFactor(Factor):
    """An LU factorization by SuperLU, for a matrix that is not symmetric."""

    factors: SuperLU

    @classmethod
    def create(cls, matrix: sparse.csr_array) -> "GeneralFactor":
        """Return the factors of a whole matrix. A tiny shift makes a pure Neumann one regular."""
        shifted = matrix + sparse.diags_array(1e-14 * matrix.diagonal())
        return cls(np.arange(matrix.shape[0]), splu(shifted.tocsc(), "MMD_AT_PLUS_A"))

    @property
    def nbytes(self) -> int:
        """The bytes of memory that the factors hold, with an index for each value."""
        return 12 * self.factors.nnz

    def solve_kept(self, loads: np.ndarray) -> np.ndarray:
        """Return the solutions for loads of shape (len(dofs),) or (len(dofs), columns)."""
        return self.factors.solve(loads)
