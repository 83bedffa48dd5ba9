"""Several distributed vectors at once, as the columns of an array with a row for each owned dof."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from ..arrays import offsets
from ..fine.matrices import rows_of
from ..parallel import exchange


class RowWindow:
    """Chosen rows of a distributed array, on this rank. Construction and methods are collective.

    A PETSc scatter would move one column at a time, and so transpose the array twice.

    Args:
        comm: The ranks.
        owned_size: The number of rows that this rank owns.
        rows: The global indices of the chosen rows, with none twice.
    """

    def __init__(self, comm: MPI.Intracomm, owned_size: int, rows: np.ndarray) -> None:
        self._comm = comm
        self._owned_size = owned_size
        self._size = len(rows)
        starts = offsets(np.array(comm.allgather(owned_size)))
        owners = np.searchsorted(starts, rows, side="right") - 1
        self._places = [np.flatnonzero(owners == rank) for rank in range(comm.size)]
        wanted = [rows[places] - starts[rank] for rank, places in enumerate(self._places)]
        self._asked = exchange(comm, wanted)

    def read(self, owned: np.ndarray) -> np.ndarray:
        """The chosen rows, from each rank's owned rows."""
        parts = exchange(self._comm, [owned.take(rows, axis=0) for rows in self._asked])
        if self._comm.size == 1:
            return parts[0]
        chosen = np.empty((self._size, owned.shape[1]))
        for places, part in zip(self._places, parts, strict=True):
            chosen[places] = part
        return chosen

    def add(self, chosen: np.ndarray) -> np.ndarray:
        """The owned rows of the sum, over all ranks, of values on their chosen rows."""
        owned = np.zeros((self._owned_size, chosen.shape[1]))
        if self._comm.size == 1:
            owned[self._asked[0]] = chosen
            return owned
        parts = exchange(self._comm, [chosen.take(places, axis=0) for places in self._places])
        for rows, part in zip(self._asked, parts, strict=True):
            owned[rows] += part
        return owned


def multiply_columns(comm: MPI.Intracomm, matrix: PETSc.Mat, columns: np.ndarray) -> np.ndarray:
    """Multiply distributed vectors by a square matrix. Collective.

    Args:
        comm: The ranks of the matrix.
        matrix: An assembled AIJ matrix.
        columns: The owned entries of the vectors, of shape (owned rows, vectors).

    Returns:
        The owned entries of the products, in the same shape.
    """
    pointers, indices, values = rows_of(matrix)
    size = len(columns)
    if comm.size > 1:
        first, end = matrix.getOwnershipRange()
        foreign = np.flatnonzero((indices < first) | (indices >= end))
        ghosts, places = np.unique(indices[foreign], return_inverse=True)
        indices = indices - first
        indices[foreign] = size + places
        columns = np.vstack([columns, RowWindow(comm, size, ghosts).read(columns)])
    return sparse.csr_array((values, indices, pointers), shape=(size, len(columns))) @ columns
