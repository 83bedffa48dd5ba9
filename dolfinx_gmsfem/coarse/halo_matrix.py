"""A distributed fine matrix, as far as a rank's patches reach.

That part of the fine mesh is the rank's halo, which has its own numbering of the dofs.
"""

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from ..fine.matrices import rows_of
from ..parallel import index_set
from .layout import Layout


def _foreign_rows(matrix: PETSc.Mat, rows: np.ndarray, columns: np.ndarray) -> tuple:
    """Return the CSR arrays of a submatrix whose rows other ranks own. Collective.

    Args:
        matrix: The distributed matrix.
        rows: Global indices, ascending.
        columns: Global indices, ascending.
    """
    with index_set(rows) as chosen_rows, index_set(columns) as chosen_columns:
        (part,) = matrix.createSubMatrices([chosen_rows], [chosen_columns])
    structure = part.getValuesCSR()
    part.destroy()
    return structure


class HaloMatrix:
    """The rows of a matrix on the halo's dofs. Construction is collective.

    Rows stay in PETSc's order, since a sorted copy would set the peak of memory.
    """

    def __init__(self, layout: Layout, matrix: PETSc.Mat) -> None:
        dofs = layout.global_dofs
        size = len(dofs)
        first, end = matrix.getOwnershipRange()
        owned = (dofs >= first) & (dofs < end)
        # The column after the halo's stands for all others.
        in_halo = np.full(end - first, size, dtype=np.int32)
        in_halo[dofs[owned] - first] = np.flatnonzero(owned)
        pointers, columns, values = rows_of(matrix)
        self._row = (dofs - first).astype(np.int32)
        if layout.comm.size == 1:
            columns = in_halo[columns]
        else:
            order = layout.global_order.astype(np.int32)
            foreign = order[~owned[order]]
            self._row[foreign] = end - first + np.arange(len(foreign))
            far = np.flatnonzero((columns < first) | (columns >= end))
            indices = columns[far]
            columns = in_halo.take(columns - first, mode="clip")
            columns[far] = layout.halo_dofs(indices)
            more_pointers, more_columns, more_values = _foreign_rows(
                matrix, dofs[foreign], dofs[order]
            )
            pointers = np.concatenate([pointers, pointers[-1] + more_pointers[1:]])
            columns = np.concatenate([columns, order[more_columns]])
            values = np.concatenate([values, more_values])
        self._rows = sparse.csr_array((values, columns, pointers), (len(pointers) - 1, size + 1))
        self._position = np.full(size + 1, np.iinfo(np.int32).max, dtype=np.int32)

    def positions(self, dofs: np.ndarray, among: np.ndarray) -> np.ndarray:
        """Return the index of each halo dof in ``among``, or its length for those not in it."""
        self._position[among] = np.arange(len(among), dtype=np.int32)
        found = self._position.take(dofs)
        self._position[among] = np.iinfo(np.int32).max
        return np.minimum(found, len(among), out=found)

    def rows(self, dofs: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the values, `positions` among ``columns`` and row pointers of some rows.

        SciPy's own column indexing would take time in proportion to the halo.
        """
        rows = self._rows[self._row.take(dofs)]
        return rows.data, self.positions(rows.indices, columns), rows.indptr

    def principal(self, dofs: np.ndarray) -> sparse.csr_array:
        """Return the principal submatrix on some halo dofs."""
        values, columns, pointers = self.rows(dofs, dofs)
        inside = np.flatnonzero(columns < len(dofs))
        structure = (values[inside], columns[inside], np.searchsorted(inside, pointers))
        return sparse.csr_array(structure, shape=(len(dofs),) * 2)
