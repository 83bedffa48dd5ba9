"""Sparse Cholesky factors of local matrices, by MUMPS through PETSc."""

import contextlib
import weakref
from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from ..fine.matrices import from_rows
from .factor import NULL_PIVOT, Factor

# Each MUMPS instance holds five MPI communicators. MPICH has 2,048, and half are left to the user.
_MOST_ALIVE = 200
_ALIVE: "weakref.WeakSet[SparseFactor]" = weakref.WeakSet()
# MUMPS's ICNTL parameters, by number.
_CONTROLS = {
    7: 2,  # Approximate minimum fill. On a patch, METIS takes longer than it saves.
    8: 1,  # Scale to a unit diagonal, so that the least pivot tells a singular matrix.
    27: 128,  # Right-hand sides to solve for at once.
}
# The ICNTL that releases the workspace after the factorization. Older releases lack it.
_COMPACT = 49
# MUMPS's error codes for a failed allocation.
_OUT_OF_MEMORY = (-5, -7, -13)
# MUMPS's tree, permutations and scalings, from the resident memory of factors on 3D patches.
_BYTES_PER_DOF = 100


def as_petsc(matrix: sparse.csr_array) -> PETSc.Mat:
    """Return a sequential PETSc copy of a SciPy matrix."""
    return from_rows(MPI.COMM_SELF, matrix.indptr, matrix.indices, matrix.data)


def has_spare_communicator() -> bool:
    """Return whether the `SparseFactor`s of this process are few enough for all to be kept."""
    return len(_ALIVE) <= _MOST_ALIVE


@dataclass(eq=False)
class SparseFactor(Factor):
    """A Cholesky factorization by MUMPS.

    Attributes:
        factor: PETSc's factor matrix, which frees MUMPS's memory and communicator with itself.
        matrix_entries: The number of entries in the matrix's upper triangle, which PETSc keeps.
    """

    factor: PETSc.Mat
    matrix_entries: int

    @classmethod
    def create(cls, dofs: np.ndarray, upper: sparse.csr_array) -> "SparseFactor | None":
        """Return the factor of a symmetric matrix, or None if it is singular or indefinite.

        Args:
            dofs: The dofs of the patch that the matrix covers.
            upper: Its upper triangle, with sorted columns.
        """
        matrix = as_petsc(upper)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        solver = PETSc.PC().create(PETSc.COMM_SELF)
        # The user's options for their own MUMPS solvers must not reach this one.
        solver.setOptionsPrefix("gmsfem_local_")
        solver.setOperators(matrix)
        solver.setType("cholesky")
        solver.setFactorSolverType("mumps")
        solver.setFactorSetUpSolverType()
        factor = solver.getFactorMatrix()
        for number, value in _CONTROLS.items():
            factor.setMumpsIcntl(number, value)
        with contextlib.suppress(PETSc.Error):
            factor.setMumpsIcntl(_COMPACT, 1)
        solver.setUp()
        failed = solver.getFailedReason()
        solver.destroy()
        matrix.destroy()
        if factor.getMumpsInfog(1) in _OUT_OF_MEMORY:
            raise MemoryError(
                f"There is no memory for the factor of a patch of {len(dofs):,} dofs."
            )
        negative_pivots = factor.getMumpsInfog(12)
        # Old releases of MUMPS report zero here.
        least_pivot = factor.getMumpsRinfog(19)
        if failed or negative_pivots or 0 < least_pivot < NULL_PIVOT:
            factor.destroy()
            return None
        result = cls(dofs, factor, upper.nnz)
        _ALIVE.add(result)
        return result

    @property
    def fill(self) -> int:
        """The number of entries in the Cholesky factor."""
        return self._count(29)

    def _count(self, number: int) -> int:
        """Return a size from MUMPS's INFOG, in which negative values stand for millions."""
        value = self.factor.getMumpsInfog(number)
        return value if value >= 0 else -value * 10**6

    @property
    def nbytes(self) -> int:
        """The bytes of memory that MUMPS and PETSc hold for the factor."""
        stored = 8 * self._count(9) + 4 * self._count(10)
        return stored + 16 * self.matrix_entries + _BYTES_PER_DOF * len(self.dofs)

    def solve_kept(self, loads: np.ndarray) -> np.ndarray:
        """Return the solutions for loads of shape (len(dofs),) or (len(dofs), columns)."""
        result = np.empty(loads.shape, order="F")
        if not loads.size:
            return result
        arrays = np.asfortranarray(loads, dtype=float), result
        if loads.ndim == 1:
            views = [PETSc.Vec().createWithArray(x, comm=PETSc.COMM_SELF) for x in arrays]
            self.factor.solve(*views)
        else:
            views = [
                PETSc.Mat().createDense(x.shape, array=x, comm=PETSc.COMM_SELF) for x in arrays
            ]
            self.factor.matSolve(*views)
        for view in views:
            view.destroy()
        return result
