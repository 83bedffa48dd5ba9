"""Sparse columns of the fine space: their rows on a rank's patches, and their restriction.

A rank's halo is the part of the fine mesh that its patches cover.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ...arrays import distinct, narrowed, offsets, ranges
from ...coarse.layout import Layout
from ...parallel import exchange
from ...space.basis import Basis

# So many columns of the coarse space are dense at a time. Block solves gain little from more.
_COLUMNS_AT_ONCE = 128


def dense_parts(
    columns: np.ndarray | sparse.sparray, width: int = _COLUMNS_AT_ONCE
) -> Iterator[np.ndarray]:
    """The columns of a dense or sparse matrix in order, as dense arrays of limited width."""
    for start in range(0, columns.shape[1], width):
        part = columns[:, start : start + width]
        yield part if isinstance(part, np.ndarray) else part.toarray()


def rows_on_halo(layout: Layout, columns: sparse.sparray) -> sparse.csr_array:
    """Fetch the rows that this rank's patches reach. Collective.

    Args:
        layout: The patches.
        columns: This rank's owned rows, of shape (owned dofs, count).

    Returns:
        The same columns, of shape (halo dofs, count).
    """
    comm = layout.comm
    owned = sparse.csr_array(columns)
    if comm.size == 1:
        return owned[layout.global_dofs]
    starts = offsets(np.array(comm.allgather(owned.shape[0])))
    ascending = layout.global_dofs[layout.global_order]
    by_owner = np.split(ascending, np.searchsorted(ascending, starts[1:-1]))
    requests = exchange(comm, by_owner)
    replies = exchange(comm, [owned[rows - starts[comm.rank]] for rows in requests])
    return sparse.vstack(replies, format="csr")[np.argsort(layout.global_order)]


def nonzero_part(
    matrix: sparse.csr_array, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Some rows of a sparse matrix, without the rows and columns that are then empty.

    SciPy's own indexing would take longer than all that a patch does with the result.

    Returns:
        The positions of the remaining rows in ``rows``, the indices of the remaining columns, and
        their dense submatrix.
    """
    starts = matrix.indptr.take(rows)
    counts = matrix.indptr.take(rows + 1) - starts
    places = np.flatnonzero(counts)
    entries = ranges(starts[places], counts[places])
    indices = matrix.indices.take(entries)
    columns = distinct(indices)
    values = np.zeros((len(places), len(columns)))
    row_of_entry = np.repeat(np.arange(len(places)), counts[places])
    values[row_of_entry, np.searchsorted(columns, indices)] = matrix.data.take(entries)
    return places, columns, values


def restrict_columns(basis: Basis, on_halo: sparse.csr_array) -> sparse.csr_array:
    """The transpose of P times sparse columns. A column costs only the blocks that it reaches.

    Args:
        basis: The prolongation P.
        on_halo: The columns, from `rows_on_halo`. They are zero on the Dirichlet dofs.

    Returns:
        The coarse columns, of shape (owned coarse unknowns, count).
    """
    layout = basis.layout
    if not on_halo.nnz:
        return sparse.csr_array((basis.owned_size, on_halo.shape[1]))
    lengths: list[int] = []
    indices = [np.empty(0, dtype=np.int32)]
    values = [np.empty(0)]
    for patch, block in zip(layout.patches, basis.blocks, strict=True):
        rows, used, local = nonzero_part(on_halo, layout.dofs(patch.support))
        lengths += [len(used)] * block.size
        indices.append(np.tile(used.astype(np.int32), block.size))
        values.append((block.values[rows].T @ local).ravel())
    pointers = narrowed(offsets(np.array(lengths, int)))
    structure = np.concatenate(values), np.concatenate(indices), pointers
    return sparse.csr_array(structure, shape=(basis.owned_size, on_halo.shape[1]))
