"""The assembled fine matrices of a form that is a weighted sum of terms."""

import functools
from collections.abc import Callable, Sequence

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from ..arrays import ArrayCopies
from ..parallel import anywhere, multiply, total
from ..runtime import timed
from .cell_checks import CellFindings, check_cells
from .derivatives import split
from .elements import Assembly, CellObserver
from .forms import Forms, State
from .matrices import diagonal_of
from .near_null_space import candidates, zero_energy_modes
from .nodes import FineNodes


def null_vectors(
    fine: FineNodes, apply: Callable, diagonal: np.ndarray, fixed: np.ndarray
) -> sparse.csc_array:
    """The `zero_energy_modes` of an operator on the whole mesh."""
    points, (count, labels) = fine.points[: fine.index_map.size_local], fine.connected_parts
    connected_parts, box = (count, np.repeat(labels, fine.block_size)), (fine.lower, fine.upper)
    rigid_modes = candidates(points, fine.block_size, *box)
    return zero_energy_modes(
        *rigid_modes, apply, diagonal, fixed, connected_parts, functools.partial(total, fine.comm)
    )


def _weighted(matrices: Sequence[PETSc.Mat | None], theta: np.ndarray, x: np.ndarray) -> np.ndarray:
    result = None
    for weight, matrix in zip(theta, matrices, strict=True):
        if weight and matrix is not None:
            image = multiply(matrix, x) if weight == 1 else weight * multiply(matrix, x)
            result = image if result is None else np.add(result, image, out=result)
    return np.zeros(len(x)) if result is None else result


def nearest_rigid_mode(
    comm: MPI.Intracomm, rigid_modes: sparse.csc_array, dofs: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """The coefficients of the motion that is nearest to some values on owned dofs."""
    trace = rigid_modes[dofs]
    gram, moments = total(comm, (trace.T @ trace).toarray()), total(comm, trace.T @ values)
    return np.linalg.lstsq(gram, moments, rcond=1e-10)[0]


class AffineOperator:
    """The checked matrices of some forms, as their coefficients stood when this was made.

    Args:
        sums: The weights of the sums that must be positive, by the names that messages give them.
        before: As for `check_cells`.
        observe: Sees each batch of cell matrices, with their shares of the facet terms.

    Attributes:
        fine: The nodes, where they were then.
        reactive: Marks the forms that have a mass, reaction or Robin term.
        state: The values that they were assembled from.
    """

    @timed("assemble and check")
    def __init__(
        self,
        fine: FineNodes,
        forms: Forms,
        sums: dict[str, np.ndarray],
        before: CellFindings | None = None,
        observe: CellObserver | None = None,
    ) -> None:
        self.fine, self.forms = fine.as_now(), forms
        assembly = Assembly(fine, forms, observe)
        self.findings = check_cells(self.fine, forms, sums, assembly=assembly, before=before)
        self.matrices = assembly.matrices()
        self.state = State(forms.cell_data(), forms.constant_values())
        self.diagonals = np.array([diagonal_of(matrix) for matrix in self.matrices])
        parts = [split(fine, forms, q) for q in range(len(forms.ufl))]
        self.reactive = np.array([part is not None for part in parts])
        self._reactions = [part and part[1] for part in parts]
        self._stiffnesses = [part[0] if part else self.matrices[q] for q, part in enumerate(parts)]
        self._seen = ArrayCopies(forms.inputs())

    def changed(self, but: np.ndarray | None = None) -> bool:
        """Whether a coefficient, a constant or the geometry has changed, apart from one array."""
        return anywhere(self.fine.comm, self._seen.differs(self.forms.inputs(), but))

    def apply(self, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Multiply by the weighted sum."""
        return _weighted(self.matrices, theta, x)

    def stiffness(self, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Multiply by its terms with derivatives."""
        return _weighted(self._stiffnesses, theta, x)

    def reaction(self, theta: np.ndarray, rigid_mode: np.ndarray) -> np.ndarray:
        """Multiply one of the `near_null_space` by it, which leaves only the other terms."""
        return _weighted(self._reactions, theta, rigid_mode)

    def stiffness_diagonal(self, theta: np.ndarray) -> np.ndarray:
        """A bound on the diagonal of the terms with derivatives."""
        return np.abs(theta) @ np.abs([diagonal_of(matrix) for matrix in self._stiffnesses])

    def near_null_space(self, theta: np.ndarray, fixed: np.ndarray) -> sparse.csc_array:
        """The `null_vectors` of the terms with derivatives."""
        apply = functools.partial(self.stiffness, theta)
        return null_vectors(self.fine, apply, self.stiffness_diagonal(theta), fixed)

    def combined(self, theta: np.ndarray) -> PETSc.Mat:
        """The weighted sum as a new matrix."""
        result = self.matrices[0].copy()
        result.scale(theta[0])
        for weight, matrix in zip(theta[1:], self.matrices[1:], strict=True):
            result.axpy(weight, matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return result

    def null_vectors(self, theta: np.ndarray, fixed: np.ndarray) -> sparse.csc_array:
        """The `null_vectors` of the weighted sum."""
        apply = functools.partial(self.apply, theta)
        return null_vectors(self.fine, apply, self.diagonal(theta)[0], fixed)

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
    def _zero_energy_modes(self) -> sparse.csc_array:
        return self.null_vectors(1 / self.sizes, np.zeros(self.fine.owned_size, dtype=bool))

    def offset(self, dofs: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The motion, free of energy in all terms, that is nearest to some values on owned dofs.

        Solving for the difference from it keeps the digits of a small drop in a large pressure.
        """
        rigid_modes = self._zero_energy_modes
        return rigid_modes @ nearest_rigid_mode(self.fine.comm, rigid_modes, dofs, values)
