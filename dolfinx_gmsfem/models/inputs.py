"""The arguments ``loads`` and ``outputs`` of a model, as checked sparse columns."""

from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from ..arrays import describe_point
from ..fine.nodes import FineNodes
from ..fine.rhs import Load
from ..parallel import anywhere, shared_errors


@dataclass(frozen=True)
class Loads:
    """The loads of a model, with a column for each rate.

    Attributes:
        vectors: The assembled loads, of shape (owned dofs, count). They keep their entries on
            Dirichlet dofs. The column of a ``DirichletBC`` is empty.
        boundary: The values of each ``DirichletBC``, of shape (owned Dirichlet dofs, count).
            The columns of other loads are empty.
        conditions: The indices of the columns that have boundary values, the same on all ranks.
    """

    vectors: sparse.csc_array
    boundary: sparse.csc_array
    conditions: np.ndarray

    @property
    def count(self) -> int:
        """The number of rates of a query."""
        return self.vectors.shape[1]

    def after(self, load: np.ndarray, boundary: np.ndarray) -> "Loads":
        """These loads after a first one that has both entries and boundary values."""
        return Loads(
            vectors=sparse.hstack([_as_column(load), self.vectors], format="csc"),
            boundary=sparse.hstack([_as_column(boundary), self.boundary], format="csc"),
            conditions=np.append(0, self.conditions + 1),
        )

    def followed_by(self, vectors: sparse.csc_array) -> "Loads":
        """These loads and some more, of shape (owned dofs, count), without boundary values."""
        no_values = sparse.csc_array((self.boundary.shape[0], vectors.shape[1]))
        return Loads(
            vectors=sparse.hstack([self.vectors, vectors], format="csc"),
            boundary=sparse.hstack([self.boundary, no_values], format="csc"),
            conditions=self.conditions,
        )


def read_loads(
    fine: FineNodes,
    loads: Any,
    fixed_dofs: np.ndarray,
    boundary: np.ndarray,
    entity_maps: Any = None,
) -> Loads:
    """Check and assemble the argument ``loads``, with its present values. Collective.

    Args:
        fine: The nodes of the fine space.
        loads: A ``PETSc.Mat``, or a list of linear forms, vectors, matrices and conditions.
        fixed_dofs: The owned Dirichlet dofs of the space.
        boundary: The problem's own values on those dofs, to detect a vector that was lifted.
        entity_maps: The maps of any submeshes that the forms refer to.

    Raises:
        TypeError, ValueError: On every rank, with the name of the entry that is at fault.
    """
    vectors = [sparse.csc_array((fine.owned_size, 0))]
    values = [sparse.csc_array((len(fixed_dofs), 0))]
    is_condition: list[bool] = []
    for name, entry in _entries("loads", loads):
        if isinstance(entry, fem.DirichletBC):
            vectors.append(sparse.csc_array((fine.owned_size, 1)))
            values.append(_as_column(_condition_values(fine, name, entry, fixed_dofs)))
            is_condition.append(True)
            continue
        if isinstance(entry, PETSc.Mat):
            columns = _matrix_columns(fine, name, entry)
        else:
            load = Load(fine, entry, name, entity_maps=entity_maps)
            columns = _as_column(load.values_beside(fixed_dofs, boundary))
        vectors.append(columns)
        values.append(sparse.csc_array((len(fixed_dofs), columns.shape[1])))
        is_condition += [False] * columns.shape[1]
    return Loads(
        vectors=sparse.hstack(vectors, format="csc"),
        boundary=sparse.hstack(values, format="csc"),
        conditions=np.flatnonzero(is_condition),
    )


def read_outputs(fine: FineNodes, outputs: Any, entity_maps: Any = None) -> sparse.csc_array:
    """Check and assemble the argument ``outputs``, with its present values. Collective.

    Args:
        fine: The nodes of the fine space.
        outputs: A ``PETSc.Mat``, or a list of linear forms, vectors and matrices.
        entity_maps: The maps of any submeshes that the forms refer to.

    Returns:
        The functionals, of shape (owned dofs, count), with their entries on Dirichlet dofs.

    Raises:
        TypeError, ValueError: On every rank, with the name of the entry that is at fault.
    """
    columns = [sparse.csc_array((fine.owned_size, 0))]
    for name, entry in _entries("outputs", outputs):
        if isinstance(entry, fem.DirichletBC):
            raise TypeError(f"{name} is a DirichletBC, which can be a load but not an output.")
        if isinstance(entry, PETSc.Mat):
            columns.append(_matrix_columns(fine, name, entry))
        else:
            columns.append(_as_column(Load(fine, entry, name, entity_maps=entity_maps).values()))
    return sparse.hstack(columns, format="csc")


def _entries(name: str, argument: Any) -> list[tuple[str, Any]]:
    """Each entry of an argument, after the name that messages give it."""
    if isinstance(argument, PETSc.Mat):
        return [(name, argument)]
    if isinstance(argument, list | tuple):
        return [(f"{name}[{k}]", entry) for k, entry in enumerate(argument)]
    is_single = isinstance(argument, ufl.Form | PETSc.Vec | fem.DirichletBC)
    raise TypeError(
        f"{name} must be a list of linear forms or vectors, or a PETSc.Mat such as that of "
        f"point_loads, not {type(argument).__name__}." + " Put it in a list." * is_single
    )


def _as_column(values: np.ndarray) -> sparse.csc_array:
    """A vector as a sparse matrix with one column."""
    rows = np.flatnonzero(values)
    return sparse.csc_array((values[rows], rows, [0, len(rows)]), shape=(len(values), 1))


def _matrix_columns(fine: FineNodes, name: str, matrix: PETSc.Mat) -> sparse.csc_array:
    """A copy of the owned rows of a matrix whose columns are vectors of the fine space."""
    comm = fine.comm
    if anywhere(comm, not (matrix and matrix.isAssembled())):
        raise ValueError(f"{name} is a matrix that is not assembled. Call its assemble() first.")
    height, count = matrix.getSize()
    fits = height == fine.size and matrix.getLocalSize()[0] == fine.owned_size
    if anywhere(comm, not fits):
        raise ValueError(
            f"{name} is a matrix of shape ({height}, {count}). It needs a row for each of the "
            f"{fine.size} dofs of the fine space, spread over the ranks as they are."
        )
    plain = matrix if matrix.getType() in ("seqaij", "mpiaij") else None
    converted = plain or matrix.convert("aij", PETSc.Mat())
    pointers, indices, values = converted.getValuesCSR()
    if plain is None:
        converted.destroy()
    columns = sparse.csr_array((values, indices, pointers), shape=(fine.owned_size, count)).tocsc()
    columns.eliminate_zeros()
    with shared_errors(comm):
        if not np.isfinite(columns.data).all():
            entry = np.isfinite(columns.data).argmin()
            column = np.searchsorted(columns.indptr, entry, side="right") - 1
            place = describe_point(fine.points[columns.indices[entry] // fine.block_size])
            raise ValueError(f"Column {column} of {name} is NaN or infinite at {place}.")
    return columns


def _condition_values(
    fine: FineNodes, name: str, condition: fem.DirichletBC, fixed_dofs: np.ndarray
) -> np.ndarray:
    """The values of a condition on the owned Dirichlet dofs, with zeros where it sets none."""
    try:
        marked = fine.dirichlet_dofs([condition])
    except ValueError:
        raise ValueError(f"{name} is a condition on another function space than a.") from None
    if not anywhere(fine.comm, marked.any()):
        raise ValueError(f"{name} is a DirichletBC on no dofs, so its rate would do nothing.")
    values = np.zeros(fine.count * fine.block_size)
    condition.set(values)
    marked[fixed_dofs] = False
    with shared_errors(fine.comm):
        if marked.any():
            place = describe_point(fine.points[marked.argmax() // fine.block_size])
            raise ValueError(
                f"{name} is a DirichletBC on dofs that the space leaves free, such as one at "
                f"{place}. Build the space with a condition on them, of any value."
            )
        if not np.isfinite(values[fixed_dofs]).all():
            raise ValueError(f"{name} holds NaN or infinite boundary values.")
    return values[fixed_dofs]
