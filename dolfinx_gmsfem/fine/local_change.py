"""The cells and matrix rows that a local change of a coefficient reaches.

Those rows are summed again from all of their cells. Adding the difference of the cell matrices
would be less work, but a cell that falls from 1e8 to 1 would lose eight digits.
"""

from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np
from dolfinx import la
from scipy import sparse

from ..arrays import narrowed, offsets, ranges
from ..parallel import anywhere, total
from .forms import State
from .matrices import from_rows, rows_of
from .nodes import FineNodes

# If a change reaches more than this share of the cells, all are assembled.
_LARGEST_SHARE = 0.5


def _changed_cells(then: State, now: State) -> np.ndarray:
    """The owned cells whose data differs between two states of the same forms."""
    cells = [np.empty(0, dtype=int)]
    for key, values in now.cells.items():
        old = then.cells[key]
        if sparse.issparse(values):
            cells.append((values != old).nonzero()[0])
        elif values is not old and key != "geometry":
            cells.append(np.flatnonzero(values != old) // values.shape[1])
    return np.concatenate(cells)


@dataclass(frozen=True)
class LocalChange:
    """The reach of a change.

    Attributes:
        fine: The fine space.
        dofs: The owned dofs of the changed cells of all ranks, in ascending order.
        cells: The owned cells that share a node with a changed cell, in ascending order. A sum
            over these cells of all ranks is complete at ``dofs``.
    """

    fine: FineNodes
    dofs: np.ndarray
    cells: np.ndarray

    @classmethod
    def between(cls, fine: FineNodes, then: State, now: State) -> "LocalChange | None":
        """The change between two states of some forms, or None unless it is local. Collective.

        Args:
            fine: The fine space, whose mesh has not moved between the states.
            then: The earlier values.
            now: The later values.
        """
        if anywhere(fine.comm, not all(map(np.array_equal, then.constants, now.constants))):
            return None
        marks = la.vector(fine.index_map, 1, dtype=np.int32)
        marks.array[fine.cells.take(_changed_cells(then, now), axis=0)] = 1
        marks.scatter_reverse(la.InsertMode.add)
        marks.scatter_forward()
        marked = marks.array > 0
        reached = np.zeros(len(fine.cells), dtype=bool)
        reached[np.flatnonzero(marked[fine.cells]) // fine.cells.shape[1]] = True
        cells = np.flatnonzero(reached)
        count, all_cells = total(fine.comm, [len(cells), len(fine.cells)])
        if count > _LARGEST_SHARE * all_cells:
            return None
        dofs = np.flatnonzero(marked[: fine.index_map.size_local].repeat(fine.block_size))
        return cls(fine, dofs, cells)

    def applied_to(self, old: PETSc.Mat, partial: sparse.csr_array) -> PETSc.Mat:
        """A copy of a matrix in which the rows of `dofs` are replaced. Collective.

        Args:
            old: The matrix before the change. It is left as it is.
            partial: The owned rows of the sum over `cells`, with sorted global columns.
        """
        pointers, columns, values = rows_of(old)
        new = partial[self.dofs]
        lengths = pointers[self.dofs + 1] - pointers[self.dofs]
        entries = ranges(pointers[self.dofs], lengths)
        new_lengths = np.diff(new.indptr)
        if np.array_equal(lengths, new_lengths) and np.array_equal(columns[entries], new.indices):
            values = values.copy()
            values[entries] = new.data
        else:
            # Entries that are exactly zero are not stored, so the pattern can change.
            places = np.repeat(pointers[self.dofs] - offsets(lengths)[:-1], new_lengths)
            columns = np.insert(np.delete(columns, entries), places, new.indices)
            values = np.insert(np.delete(values, entries), places, new.data)
            all_lengths = np.diff(pointers)
            all_lengths[self.dofs] = new_lengths
            pointers = narrowed(offsets(all_lengths))
        return from_rows(self.fine.comm, pointers, columns, values, adopt=True)
