"""The assembled fine matrices of a form that is a weighted sum of terms."""

import functools
import hashlib
from collections.abc import Callable, Sequence

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from ..arrays import ArrayCopies
from ..parallel import anywhere, multiply, total
from ..runtime import timed
from .cell_checks import CellFindings, check_cells
from .contrast import contrast, oblique_parts, row_sizes
from .derivatives import Splitting
from .elements import Assembly, CellObserver
from .forms import Forms
from .local_change import LocalChange
from .matrices import by_nodes, diagonal_of
from .near_null_space import candidates, zero_energy_modes
from .nodes import FineNodes

# Up to this ratio of diagonal entries, rounding is far below any tolerance, whatever its cause.
_HARMLESS_CONTRAST = 1e6


def null_vectors(
    fine: FineNodes, apply: Callable, diagonal: np.ndarray, fixed: np.ndarray
) -> sparse.csc_array:
    """The constants and rigid-body modes on which an operator has no energy. Collective.

    Args:
        fine: The fine space.
        apply: Multiplies the owned entries of a vector by the operator.
        diagonal: The operator's owned diagonal, or a bound on it.
        fixed: Marks the owned dofs at which the modes must vanish.

    Returns:
        The owned rows of a basis, with each column on one connected component of the mesh.
    """
    points = fine.points[: fine.index_map.size_local]
    rigid_modes, rounding = candidates(points, fine.block_size, fine.lower, fine.upper)
    count, labels = fine.connected_parts
    components = count, np.repeat(labels, fine.block_size)
    sum_over_ranks = functools.partial(total, fine.comm)
    return zero_energy_modes(
        rigid_modes, rounding, apply, diagonal, fixed, components, sum_over_ranks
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
    """The coefficients of the least-squares fit of rigid-body modes to given values. Collective.

    Args:
        comm: The ranks that share the dofs.
        rigid_modes: The modes, of shape (owned dofs, modes).
        dofs: The owned dofs at which values are given.
        values: One value for each of ``dofs``.
    """
    trace = rigid_modes[dofs]
    gram = total(comm, (trace.T @ trace).toarray())
    moments = total(comm, trace.T @ values)
    return np.linalg.lstsq(gram, moments, rcond=1e-10)[0]


class AffineOperator:
    """The checked matrices of some forms, as their coefficients stood when this was made.

    Construction and methods are collective. Vectors are arrays of owned entries, and ``theta`` has
    a weight for each form.

    Args:
        fine: The fine space.
        forms: The terms.
        sums: The weights of the sums that must be positive, by the names that messages give them.
        before: An earlier operator that passed the same checks. If it has the same single form,
            only the cells near a local change are assembled and checked. It is left as it is.
        observe: Sees each batch of cell matrices that is assembled, with its shares of the dS
            terms. After a local change, those are the matrices of ``change.cells`` only.

    Attributes:
        fine: The fine space, with the coordinates that the mesh had.
        forms: The terms.
        state: The values that they were assembled from.
        change: The reach of the change since ``before``, or None if all cells were assembled.
        findings: What the checks of the cells have found.
        matrices: The matrix of each form, without boundary conditions.
        diagonals: Their diagonals, of shape (forms, owned dofs).
        reactive: Marks the forms that have a mass, reaction or Robin term.
        stiffness_matrices: The matrix of each form's terms with derivatives.
    """

    @timed("assemble and check")
    def __init__(
        self,
        fine: FineNodes,
        forms: Forms,
        sums: dict[str, np.ndarray],
        before: "AffineOperator | None" = None,
        observe: CellObserver | None = None,
    ) -> None:
        self.fine = fine.as_now()
        self.forms = forms
        self.state = forms.state()
        self.change: LocalChange | None = None
        previous = before if before and before.forms is forms else None
        findings = None
        if previous and len(forms.ufl) == 1 and previous.findings.semidefinite.all():
            findings = previous.findings
            if not previous.fine.has_moved():
                self.change = LocalChange.between(self.fine, previous.state, self.state)

        cells = self.change.cells if self.change else None
        assembly = Assembly(self.fine, forms, self.state, cells, observe)
        self.findings: CellFindings = check_cells(
            self.fine, forms, sums, assembly=assembly, before=findings
        )
        self._splittings: list[Splitting | None] = (
            previous._splittings  # noqa: SLF001
            if previous
            else [Splitting.of(forms, q) for q in range(len(forms.ufl))]
        )
        self.matrices: list[PETSc.Mat]
        self._parts: list[list[PETSc.Mat] | None]
        if previous and self.change:
            self.matrices = [self.change.applied_to(previous.matrices[0], *assembly.rows())]
            splitting = self._splittings[0]
            parts = previous._parts[0]  # noqa: SLF001
            self._parts = [splitting.updated(parts, self.change) if splitting and parts else None]
        else:
            self.matrices = assembly.matrices()
            self._parts = [x.matrices(self.fine) if x else None for x in self._splittings]

        self.diagonals = np.array([diagonal_of(matrix) for matrix in self.matrices])
        self.reactive = np.array([parts is not None for parts in self._parts])
        self.stiffness_matrices = [
            parts[0] if parts else matrix
            for parts, matrix in zip(self._parts, self.matrices, strict=True)
        ]
        self._reactions = [parts[1] if parts else None for parts in self._parts]
        self._inputs = ArrayCopies(forms.inputs())
        self._constant_modes: dict[tuple, sparse.csc_array] = (
            previous._constant_modes if previous else {}  # noqa: SLF001
        )

    def changed(self, but: np.ndarray | None = None) -> bool:
        """Whether a coefficient, a constant or the geometry has changed, apart from one array."""
        return anywhere(self.fine.comm, self._inputs.differs(self.forms.inputs(), but))

    def apply(self, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The product of the weighted sum with a vector."""
        return _weighted(self.matrices, theta, x)

    @functools.cached_property
    def first_by_nodes(self) -> PETSc.Mat:
        """A copy of the first matrix of a vector problem, for faster products."""
        return by_nodes(self.fine.comm, self.matrices[0], self.fine.block_size)

    def stiffness(self, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The product of the weighted sum's terms with derivatives with a vector."""
        return _weighted(self.stiffness_matrices, theta, x)

    def reaction(self, theta: np.ndarray, rigid_mode: np.ndarray) -> np.ndarray:
        """The product of the weighted sum with a vector of its `near_null_space`.

        The terms with derivatives would add only rounding, so they are left out.
        """
        return _weighted(self._reactions, theta, rigid_mode)

    def _row_sizes(self, matrices: Sequence[PETSc.Mat]) -> np.ndarray:
        return np.array(list(map(row_sizes, matrices, self.findings.semidefinite)))

    @functools.cached_property
    def row_sizes(self) -> np.ndarray:
        """The size of each form's rows, of shape (forms, owned dofs).

        It is the diagonal entry, or the largest entry for an indefinite form, whose diagonal may
        vanish.
        """
        if self.findings.semidefinite.all():
            return np.abs(self.diagonals) if np.any(self.diagonals < 0) else self.diagonals
        return self._row_sizes(self.matrices)

    @functools.cached_property
    def _stiffness_row_sizes(self) -> np.ndarray:
        return self._row_sizes(self.stiffness_matrices) if self.reactive.any() else self.row_sizes

    def stiffness_diagonal(self, theta: np.ndarray) -> np.ndarray:
        """A bound on the diagonal of the weighted sum's terms with derivatives."""
        return np.abs(theta) @ self._stiffness_row_sizes

    def diagonal(self, theta: np.ndarray) -> tuple[np.ndarray, float]:
        """A bound on the diagonal of the weighted sum, and the contrast.

        The contrast is the largest diagonal entry over the least. A large mass, Robin or penalty
        term does not raise it, since the entries of such a term do not cancel.
        """
        diagonal = np.abs(theta) @ self.row_sizes
        ratio = contrast(self.fine, diagonal, diagonal)
        if ratio > _HARMLESS_CONTRAST and self.reactive.any():
            oblique = oblique_parts(self.fine, self._reactions, theta)
            ratio = contrast(self.fine, diagonal, self.stiffness_diagonal(theta) + oblique)
        return diagonal, ratio

    def combined(self, theta: np.ndarray) -> PETSc.Mat:
        """The weighted sum as a new matrix."""
        result = self.matrices[0].copy()
        result.scale(theta[0])
        for weight, matrix in zip(theta[1:], self.matrices[1:], strict=True):
            result.axpy(weight, matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return result

    def near_null_space(self, theta: np.ndarray, fixed: np.ndarray) -> sparse.csc_array:
        """The rigid-body modes that are zero where ``fixed`` and have no energy in `stiffness`."""
        apply = functools.partial(self.stiffness, theta)
        return null_vectors(self.fine, apply, self.stiffness_diagonal(theta), fixed)

    def null_vectors(self, theta: np.ndarray, fixed: np.ndarray) -> sparse.csc_array:
        """The rigid-body modes that are zero where ``fixed`` and have no energy at all."""
        apply = functools.partial(self.apply, theta)
        if self.fine.block_size > 1 or self.reactive.any():
            return null_vectors(self.fine, apply, np.abs(theta) @ self.row_sizes, fixed)
        # Terms with derivatives have no energy on constants, so the modes outlast any change.
        key = tuple(self.fine.comm.allgather(hashlib.sha1(np.packbits(fixed)).digest()))
        if key not in self._constant_modes:
            diagonal = np.abs(theta) @ self.row_sizes
            self._constant_modes[key] = null_vectors(self.fine, apply, diagonal, fixed)
        return self._constant_modes[key]

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """A typical size of each form's rows, which a few huge ones do not dominate.

        It is the geometric mean over the rows that are not zero, times the number of those rows
        relative to the form that has most.
        """
        present = self.row_sizes != 0
        logs = np.log(self.row_sizes, out=np.zeros(present.shape), where=present)
        sums, counts = total(self.fine.comm, [logs.sum(axis=1), present.sum(axis=1)])
        return np.exp(sums / np.maximum(counts, 1)) * np.maximum(counts, 1) / max(counts.max(), 1)

    @functools.cached_property
    def _zero_energy_modes(self) -> sparse.csc_array:
        return self.null_vectors(1 / self.sizes, np.zeros(self.fine.owned_size, dtype=bool))

    def offset(self, dofs: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The rigid-body mode without energy in any term that best fits values on owned dofs.

        Solving for the difference from it keeps the digits of a small drop in a large pressure.
        """
        rigid_modes = self._zero_energy_modes
        return rigid_modes @ nearest_rigid_mode(self.fine.comm, rigid_modes, dofs, values)
