"""Exact local solves inside each omega, summed: the first level of the two-level method."""

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from ..coarse.layout import Layout
from ..local.pattern import Factor, Pattern
from ..parallel import shared_errors
from ..runtime import one_blas_thread


class Submatrices:
    """Principal submatrices of a fine matrix, on dofs of the halo. Construction is collective."""

    def __init__(self, layout: Layout, matrix: PETSc.Mat) -> None:
        self._matrix = layout.submatrix(matrix)
        self._position = np.full(self._matrix.shape[0], -1, dtype=np.int32)

    def __call__(self, dofs: np.ndarray) -> sparse.csr_array:
        """SciPy's own column indexing would take time in proportion to the halo."""
        rows = self._matrix[dofs]
        self._position[dofs] = np.arange(len(dofs))
        columns = self._position.take(rows.indices)
        self._position[dofs] = -1
        inside = np.flatnonzero(columns >= 0)
        structure = (rows.data[inside], columns[inside], np.searchsorted(inside, rows.indptr))
        return sparse.csr_array(structure, shape=(len(dofs),) * 2)

    def factor(self, dofs: np.ndarray) -> Factor:
        """The Cholesky factor on some dofs, which are in an order that gives a narrow band."""
        part = self(dofs)
        return Pattern(part.indptr, part.indices).factor(part.data, np.ones(len(dofs), dtype=bool))


class Smoother:
    """Additive Schwarz with banded factors.

    PCASM would hold a solver for each of thousands of patches.
    """

    def __init__(self, layout: Layout, matrix: PETSc.Mat) -> None:
        self._layout, parts = layout, Submatrices(layout, matrix)
        fixed = layout.nodes["fixed"].ravel()
        supports = (layout.dofs(patch.support) for patch in layout.patches)
        self._dofs = [dofs[~fixed[dofs]].astype(np.intp) for dofs in supports]
        with shared_errors(layout.comm), one_blas_thread():
            self._factors = [parts.factor(dofs) for dofs in self._dofs]

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        """The sum of the local solutions."""
        loads = self._layout.window.read(residual)
        sums = np.zeros(len(loads))
        with one_blas_thread():
            for dofs, factor in zip(self._dofs, self._factors, strict=True):
                sums[dofs] += factor.solve_kept(loads.take(dofs))
        return self._layout.window.add(sums)

    def energies(self, residual: np.ndarray) -> np.ndarray:
        """The energy of each local solution."""
        loads = self._layout.window.read(residual)
        patches = zip(self._dofs, self._factors, strict=True)
        with one_blas_thread():
            return np.abs(
                [loads[dofs] @ factor.solve_kept(loads[dofs]) for dofs, factor in patches]
            )
