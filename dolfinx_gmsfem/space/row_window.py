"""Several distributed vectors at once, as the columns of an array with a row for each owned dof."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from ..arrays import offsets
from ..fine.matrices import rows_of
from ..parallel import exchange


class RowWindow:
    """Reaches chosen rows of a distributed array. Construction and methods are collective.

    The rows of other ranks are numbered after this rank's own, as ghost rows, and only they are
    sent. A PETSc scatter would move one column at a time, and so transpose the array twice.

    Args:
        comm: The ranks.
        owned_size: The number of rows that this rank owns.
        rows: The global indices of the chosen rows.

    Attributes:
        positions: Where each chosen row stands in an array with ghost rows.
        size: The number of rows of such an array.
    """

    def __init__(self, comm: MPI.Intracomm, owned_size: int, rows: np.ndarray) -> None:
        self._comm = comm
        self._owned_size = owned_size
        starts = offsets(np.array(comm.allgather(owned_size)))
        first, end = starts[comm.rank : comm.rank + 2].tolist()
        self.positions = rows - first if first else rows
        ghosts = rows[:0]
        if comm.size > 1:
            foreign = np.flatnonzero((rows < first) | (rows >= end))
            ghosts, places = np.unique(rows[foreign], return_inverse=True)
            self.positions = self.positions.copy()
            self.positions[foreign] = owned_size + places
        self.size = owned_size + len(ghosts)
        self._splits = np.searchsorted(ghosts, starts[1:-1])
        by_owner = zip(np.split(ghosts, self._splits), starts, strict=False)
        self._asked = exchange(comm, [indices - start for indices, start in by_owner])

    def ghost_rows(self, owned: np.ndarray) -> np.ndarray:
        """The rows of other ranks that follow this rank's own."""
        return np.vstack(exchange(self._comm, [owned.take(rows, axis=0) for rows in self._asked]))

    def summed(self, ghosted: np.ndarray) -> np.ndarray:
        """Add the ghost rows of an array to their owners, in place, and return the owned rows."""
        parts = exchange(self._comm, np.split(ghosted[self._owned_size :], self._splits))
        for rows, part in zip(self._asked, parts, strict=True):
            ghosted[rows] += part
        return ghosted[: self._owned_size]

    def read(self, owned: np.ndarray) -> np.ndarray:
        """The chosen rows, from each rank's owned rows."""
        return rows_at(owned, self.ghost_rows(owned), self.positions)


def rows_at(owned: np.ndarray, ghosts: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Some rows of the array in which the ghost rows follow the owned ones, without making it.

    Args:
        owned: This rank's rows.
        ghosts: The `RowWindow.ghost_rows` for them.
        positions: The indices of the wanted rows.
    """
    if not len(owned):
        return ghosts.take(positions, axis=0)
    rows = owned.take(positions, axis=0, mode="clip")
    foreign = np.flatnonzero(positions >= len(owned))
    rows[foreign] = ghosts.take(positions.take(foreign) - len(owned), axis=0)
    return rows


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
    window = RowWindow(comm, len(columns), indices)
    ghosts = window.ghost_rows(columns)
    positions = window.positions
    size = len(columns)
    if not len(ghosts):
        return sparse.csr_array((values, positions, pointers), (size, size)) @ columns
    # The few entries in ghost columns are multiplied apart, which spares a copy of all vectors.
    foreign = np.flatnonzero(positions >= size)
    rows, places = np.unique(pointers.searchsorted(foreign, "right") - 1, return_inverse=True)
    entries = values[foreign], (places, positions[foreign] - size)
    beyond = sparse.coo_array(entries, shape=(len(rows), len(ghosts)))
    values = np.where(positions < size, values, 0.0)
    positions[foreign] = rows[places]
    products = sparse.csr_array((values, positions, pointers), (size, size)) @ columns
    products[rows] += beyond @ ghosts
    return products
