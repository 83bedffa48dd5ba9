"""Array helpers that several stages share."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse


def unroll(nodes: np.ndarray, block_size: int) -> np.ndarray:
    """The dofs of nodes, along the last axis. A node holds one dof for each component."""
    if block_size == 1:
        return nodes
    dofs = nodes[..., None] * block_size + np.arange(block_size, dtype=nodes.dtype)
    return dofs.reshape(*nodes.shape[:-1], nodes.shape[-1] * block_size)


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The concatenation of ``arange(start, start + count)``."""
    shifts = (starts + counts - counts.cumsum()).repeat(counts)
    return shifts + np.arange(len(shifts))


def offsets(counts: np.ndarray) -> np.ndarray:
    """Where each of several consecutive runs starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def narrowed(pointers: np.ndarray) -> np.ndarray:
    """Offsets in 32 bits if they fit, since SciPy widens a matrix's columns to match them."""
    return pointers.astype(np.int32) if pointers[-1] < 2**31 else pointers


def by_rows(
    values: np.ndarray, table: np.ndarray, columns: int, copy: bool = True
) -> sparse.csr_array:
    """The matrix that is ``values[i, j]`` at ``(i, table[i, j])``, with the narrowest indices.

    Args:
        values: The entries, of shape (rows, entries in a row).
        table: Their columns, of the same shape.
        columns: The number of columns.
        copy: If False, the matrix may share memory with ``values`` and ``table``.
    """
    kind = np.int32 if max(table.size, columns) < 2**31 else np.int64
    pointers = np.arange(len(table) + 1, dtype=kind) * table.shape[1]
    entries = values.astype(values.dtype, "C", copy=copy).ravel()
    indices = table.astype(kind, "C", copy=copy).ravel()
    return sparse.csr_array((entries, indices, pointers), shape=(len(table), columns))


def incidence(table: np.ndarray, columns: int) -> sparse.csr_array:
    """The boolean matrix that is true at ``(i, table[i, j])``."""
    return by_rows(np.ones(table.shape, dtype=bool), table, columns)


def pairs(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    """The boolean matrix that is true at ``(rows[k], columns[k])``.

    Args:
        rows: The row of each pair.
        columns: The column of each pair. A pair may be repeated.
        shape: The shape of the matrix.
    """
    return sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=shape)


def row_of(matrix: sparse.csr_array, i: int) -> np.ndarray:
    """The columns stored in one row."""
    return matrix.indices[matrix.indptr[i] : matrix.indptr[i + 1]]


def distinct(values: np.ndarray) -> np.ndarray:
    """The distinct values in ascending order. For a patch's indices this beats ``np.unique``."""
    ordered = np.sort(values, axis=None)
    first = np.empty(len(ordered), dtype=bool)
    first[:1] = True
    np.not_equal(ordered[1:], ordered[:-1], out=first[1:])
    return ordered.compress(first)


def compacted(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct entries of a table of indices, ascending, and the table of their positions."""
    used = np.zeros(table.max(initial=-1) + 1, dtype=bool)
    used[table] = True
    if used.all():
        return np.arange(len(used)), np.ascontiguousarray(table, dtype=np.int32)
    positions = np.cumsum(used, dtype=np.int32) - 1
    return np.flatnonzero(used), positions.take(table)


def scramble(keys: np.ndarray) -> np.ndarray:
    """Hash 64-bit integers by the finalizer of SplitMix64 (Steele, Lea and Flood)."""
    x = keys.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


class ArrayCopies:
    """Copies of some live arrays, to tell when they change: DOLFINx does not count writes."""

    def __init__(self, arrays: Sequence[np.ndarray]) -> None:
        self.copies = [values.copy() for values in arrays]

    def differs(self, arrays: Sequence[np.ndarray], but: np.ndarray | None = None) -> bool:
        """Whether any of the live arrays differs from its copy.

        Args:
            arrays: The arrays that were copied, in the same order.
            but: An array whose changes do not count.
        """
        return not all(
            (but is not None and np.may_share_memory(now, but)) or np.array_equal(then, now)
            for then, now in zip(self.copies, arrays, strict=True)
        )


def describe_point(point: np.ndarray) -> str:
    """A point as it appears in messages."""
    return "(" + ", ".join(f"{x:.6g}" for x in point) + ")"
