"""The assembled fine matrices of a form that is a weighted sum of terms."""

import functools
from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx.fem import petsc
from scipy import sparse

from ..parallel import anywhere, multiply, total
from .forms import Forms
from .motions import candidates, free_motions
from .nodes import FineNodes


def assemble(forms: Forms, q: int, fine: FineNodes) -> PETSc.Mat:
    """The matrix of one form, without boundary conditions."""
    matrix = petsc.assemble_matrix(forms.bind_globally(q, fine.V))
    matrix.assemble()
    return matrix


def diagonal_of(matrix: PETSc.Mat) -> np.ndarray:
    """The owned part of the diagonal."""
    vector = matrix.getDiagonal()
    values = vector.array.copy()
    vector.destroy()
    return values


def null_motions(
    fine: FineNodes,
    apply: Callable[[np.ndarray], np.ndarray],
    diagonal: np.ndarray,
    fixed: np.ndarray,
) -> sparse.csc_array:
    """The constants and rigid motions that an operator maps to zero, and that vanish if fixed."""
    size = (fine.upper - fine.lower).max()
    centre = (fine.lower + fine.upper) / 2
    motions = candidates(
        (fine.points[: fine.index_map.size_local] - centre) / size, fine.block_size
    )
    defects = np.column_stack([apply(motion) / diagonal for motion in motions.T])
    count, labels = fine.pieces
    rotates = motions.shape[1] > fine.block_size
    return free_motions(
        motions,
        defects,
        fixed,
        (count, np.repeat(labels, fine.block_size)),
        functools.partial(total, fine.comm),
        1 + rotates * np.abs(centre).max() / size,
    )


class Terms:
    """The matrices of some forms, as their coefficients stood when this was made."""

    def __init__(self, fine: FineNodes, forms: Forms) -> None:
        self.fine, self.forms = fine, forms
        self.matrices = [assemble(forms, q, fine) for q in range(len(forms.ufl))]
        self.diagonals = np.array([diagonal_of(matrix) for matrix in self.matrices])
        self._inputs = [values.copy() for values in forms.inputs()]

    def changed(self) -> bool:
        """Whether a coefficient, a constant or the geometry has changed since."""
        same = all(map(np.array_equal, self._inputs, self.forms.inputs()))
        return anywhere(self.fine.comm, not same)

    def apply(self, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Multiply by the weighted sum."""
        result = np.zeros(len(x))
        for q in np.flatnonzero(theta):
            result += theta[q] * multiply(self.matrices[q], x)
        return result

    def combined(self, theta: np.ndarray) -> PETSc.Mat:
        """The weighted sum as a new matrix."""
        result = self.matrices[0].copy()
        result.scale(theta[0])
        for weight, matrix in zip(theta[1:], self.matrices[1:], strict=True):
            result.axpy(weight, matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return result

    def null_motions(self, theta: np.ndarray, fixed: np.ndarray) -> sparse.csc_array:
        """The `null_motions` of the weighted sum."""
        apply = functools.partial(self.apply, theta)
        return null_motions(self.fine, apply, self.diagonal(theta)[0], fixed)

    def diagonal(self, theta: np.ndarray) -> tuple[np.ndarray, float]:
        """A bound on the diagonal of the weighted sum, and its largest entry over its least."""
        diagonal, comm = np.abs(theta) @ np.abs(self.diagonals), self.fine.comm
        least = comm.allreduce(diagonal.min(initial=np.inf), op=MPI.MIN)
        return diagonal, float(comm.allreduce(diagonal.max(initial=0.0), op=MPI.MAX) / least)

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """A typical diagonal entry of each term, which a few huge ones do not dominate."""
        present = self.diagonals != 0
        logs = np.log(np.abs(self.diagonals), out=np.zeros(present.shape), where=present)
        sums, counts = total(self.fine.comm, [logs.sum(axis=1), present.sum(axis=1)])
        return np.exp(sums / np.maximum(counts, 1)) * np.maximum(counts, 1) / max(counts.max(), 1)

    @functools.cached_property
    def _free_motions(self) -> sparse.csc_array:
        return self.null_motions(1 / self.sizes, np.zeros(self.fine.owned_size, dtype=bool))

    def offset(self, dofs: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The motion, free of energy in all terms, that is nearest to some values on owned dofs.

        Solving for the difference from it keeps the digits of a small drop in a large pressure.
        """
        motions, comm = self._free_motions, self.fine.comm
        trace = motions[dofs]
        gram, moments = total(comm, (trace.T @ trace).toarray()), total(comm, trace.T @ values)
        return motions @ np.linalg.lstsq(gram, moments, rcond=1e-10)[0]
