"""A multifrontal Cholesky factorization in dense blocks, for patches whose band is wide.

MUMPS was slower on the patches that we timed, and each of its factors holds five of the 2,048
communicators that MPICH has.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from ..arrays import distinct
from .factor import NULL_PIVOT, Factor

# BLAS copies a matrix before it multiplies it by columns, which does not pay for so few.
_FEW_COLUMNS = 3


class Front(NamedTuple):
    """The structure of one supernode, with dofs numbered in the order of elimination.

    Attributes:
        pivots: The dofs that it eliminates.
        rows: The pivots, and then the later dofs that their columns of the factor reach.
        children: The earlier fronts whose Schur complements it takes.
    """

    pivots: slice
    rows: np.ndarray
    children: list[int]


def find_fronts(upper: sparse.csr_array, starts: np.ndarray) -> list[Front]:
    """Return the symbolic factorization of a matrix, from its upper triangle.

    ``starts`` holds the first dof of each supernode, and then the number of dofs.
    """
    supernode_of = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    children: list[list[int]] = [[] for _ in starts[1:]]
    fronts: list[Front] = []
    for index, (start, end) in enumerate(itertools.pairwise(starts.tolist())):
        own = upper.indices[upper.indptr[start] : upper.indptr[end]]
        reached = np.concatenate([own, *(fronts[child].rows for child in children[index])])
        later = distinct(reached[reached >= end])
        if len(later):
            children[supernode_of[later[0]]].append(index)
        rows = np.concatenate([np.arange(start, end), later])
        fronts.append(Front(slice(start, end), rows, children[index]))
    return fronts


def count_entries(fronts: list[Front]) -> int:
    """Return the number of values that the factor of some fronts stores."""
    return sum(len(rows) * (pivots.stop - pivots.start) for pivots, rows, _ in fronts)


def _product(matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the product of a matrix with a vector, or with columns."""
    if x.ndim == 2 and x.shape[1] <= _FEW_COLUMNS:
        return (matrix @ x.T[:, :, None])[:, :, 0].T
    return matrix.dot(x)


@dataclass(eq=False)
class MultifrontalFactor(Factor):
    """A Cholesky factor L, stored as the inverses of its block columns.

    With the inverses, a solve takes one dense product for each front in each direction.

    Attributes:
        order: The positions in ``dofs``, in the order of elimination.
        fronts: The symbolic factorization.
        panels: For each front, the inverse of its diagonal block L11 above -L21 times that
            inverse, shape (rows, pivots).
    """

    order: np.ndarray
    fronts: list[Front]
    panels: list[np.ndarray]

    @classmethod
    def create(
        cls, dofs: np.ndarray, order: np.ndarray, fronts: list[Front], upper: sparse.csr_array
    ) -> "MultifrontalFactor | None":
        """Return the factor of a symmetric matrix, or None if it is singular or indefinite.

        Args:
            dofs: The dofs of the patch that the matrix covers.
            order: The positions in ``dofs``, in the order of elimination.
            fronts: The result of `find_fronts` for the matrix in that order.
            upper: The upper triangle of the matrix in that order.
        """
        entry_rows = np.repeat(np.arange(len(dofs)), np.diff(upper.indptr))
        least_pivots = NULL_PIVOT * upper.diagonal()
        place = np.empty(len(dofs), dtype=np.intp)
        storage = np.empty(count_entries(fronts))
        complements: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        panels = []
        for index, (pivots, rows, children) in enumerate(fronts):
            size = len(rows)
            count = pivots.stop - pivots.start
            place[rows] = np.arange(size)
            # Only the upper triangle is filled. Transposed, it is the lower one that LAPACK reads.
            front = np.zeros((size, size))
            own = slice(upper.indptr[pivots.start], upper.indptr[pivots.stop])
            front[entry_rows[own] - pivots.start, place.take(upper.indices[own])] = upper.data[own]
            for child in children:
                child_rows, complement = complements.pop(child)
                places = place.take(child_rows)
                np.add.at(front.ravel(), (places[:, None] * size + places).ravel(), complement)
            triangle, failed = lapack.dpotrf(front[:count, :count].T, lower=1)
            if failed or not np.all(triangle.diagonal() ** 2 > least_pivots[pivots]):
                return None
            panel = storage[: size * count].reshape(size, count)
            storage = storage[size * count :]
            inverse = lapack.dtrtri(triangle, lower=1)[0]
            panel[:count] = inverse
            if size > count:
                # Substitution, unlike a product with the inverse, keeps the complement accurate.
                below = blas.dtrsm(
                    1.0, triangle, front[:count, count:].T, side=1, lower=1, trans_a=1
                )
                rest = blas.dsyrk(-1.0, below, 1.0, front[count:, count:].T, lower=1)
                complements[index] = rows[count:], rest.T.ravel()
                panel[count:] = blas.dtrmm(-1.0, inverse, below, side=1, lower=1, overwrite_b=1)
            panels.append(panel)
        return cls(dofs, order, fronts, panels)

    @property
    def nbytes(self) -> int:
        """The bytes of memory that the panels and their rows hold."""
        rows = sum(front.rows.nbytes for front in self.fronts)
        return sum(panel.nbytes for panel in self.panels) + rows + self.order.nbytes

    @property
    def _work_dofs(self) -> np.ndarray:
        return self.dofs.take(self.order)

    def _solve_in_place(self, x: np.ndarray) -> None:
        """Overwrite C-ordered loads, in the order of elimination, by the solutions."""
        size = len(self.dofs)
        if not x.size:
            return
        starts = [front.pivots.start for front in self.fronts]
        # A local load reaches only the fronts on its way to the root.
        loaded = np.logical_or.reduceat(x[:size].reshape(size, -1).any(axis=1), starts).tolist()
        for index, (pivots, rows, children) in enumerate(self.fronts):
            if loaded[index] or any(loaded[child] for child in children):
                loaded[index] = True
                update = _product(self.panels[index], x[pivots])
                x[pivots] = 0.0
                update += x.take(rows, axis=0)
                x[rows] = update
        for (pivots, rows, _), panel in zip(self.fronts[::-1], self.panels[::-1], strict=True):
            x[pivots] = _product(panel.T, x.take(rows, axis=0))

    def solve_kept(self, loads: np.ndarray) -> np.ndarray:
        """Return the solutions for loads of shape (len(dofs),) or (len(dofs), columns)."""
        x = np.ascontiguousarray(loads, dtype=float).take(self.order, axis=0)
        result = np.empty_like(x)
        self._solve_in_place(x)
        result[self.order] = x
        return result
