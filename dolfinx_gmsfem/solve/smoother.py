"""Exact local solves inside each omega, summed: the first level of the two-level method."""

from petsc4py import PETSc

import numpy as np

from ..coarse.layout import Layout
from ..coarse.matrix import HaloMatrix
from ..local.factor import Factor
from ..local.pattern import Pattern
from ..parallel import shared_errors
from ..runtime import one_blas_thread


def local_factor(matrix: HaloMatrix, dofs: np.ndarray) -> Factor:
    """The Cholesky factor on some dofs, which are in an order that gives a narrow band."""
    part = matrix.principal(dofs)
    return Pattern(part.indptr, part.indices).factor(part.data, np.ones(len(dofs), dtype=bool))


class Smoother:
    """Additive Schwarz with banded factors.

    PCASM would hold a solver for each of thousands of patches.
    """

    def __init__(self, layout: Layout, matrix: PETSc.Mat) -> None:
        self._layout, parts = layout, HaloMatrix(layout, matrix)
        fixed = layout.nodes["fixed"].ravel()
        supports = (layout.dofs(patch.support) for patch in layout.patches)
        self._dofs = [dofs[~fixed[dofs]].astype(np.intp) for dofs in supports]
        with shared_errors(layout.comm), one_blas_thread():
            self._factors = [local_factor(parts, dofs) for dofs in self._dofs]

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
