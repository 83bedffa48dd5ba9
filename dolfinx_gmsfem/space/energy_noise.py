"""Gaussian random vectors whose covariance is the fine matrix.

For such a vector w and any function e, the mean of (w . e)^2 is the energy of e. The fine matrix
is a sum of cell matrices, so w is a sum of their Cholesky factors times standard normal numbers.
"""

import functools

import numpy as np
from dolfinx import la
from scipy import sparse

from ..arrays import scramble, unroll
from ..fine.affine_operator import AffineOperator
from ..fine.elements import element_matrices
from ..fine.nodes import FineNodes

# The number of vectors. The root mean square of 32 standard normal numbers is below one half with
# a probability of 5e-6.
PROBE_COUNT = 32
# Each column of a cell's factor takes its normal numbers from one row of a table, with a random
# sign. That is a count sketch, which changes a norm by about 2^-8 with this many rows.
_TABLE_BITS = 15
# The multiples of its diagonal that are added, in turn, to give a singular cell matrix a factor.
_SHIFTS = (1e-14, 1e-12, 1e-10, 1e-8)
# The entries of factors that are collected before they are multiplied by the table.
_ENTRIES_AT_ONCE = 4_000_000


@functools.cache
def _normal_table() -> np.ndarray:
    """Fixed rows of standard normal numbers, with one column for each vector."""
    return np.random.default_rng(0).standard_normal((2**_TABLE_BITS, PROBE_COUNT))


def _cholesky_factors(matrices: np.ndarray) -> np.ndarray | None:
    """Lower factors of a stack of semi-definite matrices, or None if one is indefinite."""
    roots = np.sqrt(np.abs(np.einsum("cii->ci", matrices)))
    inverse = np.divide(1.0, roots, out=np.zeros(roots.shape), where=roots > 0)
    scaled = matrices * inverse[:, :, None] * inverse[:, None]
    for shift in _SHIFTS:
        np.einsum("cii->ci", scaled)[:] = 1 + shift
        try:
            return roots[:, :, None] * np.linalg.cholesky(scaled)
        except np.linalg.LinAlgError:
            continue
    return None


def _nearest_factors(matrices: np.ndarray) -> np.ndarray:
    """Lower factors of the semi-definite matrices that are nearest to a stack of symmetric ones."""
    values, vectors = np.linalg.eigh(matrices)
    return np.linalg.qr((vectors * np.sqrt(np.maximum(values, 0.0))[:, None]).mT, mode="r").mT


class EnergyNoise:
    """Sums the random vectors from batches of cell matrices.

    The numbers of a cell follow from its position, so the vectors do not depend on the ranks.

    Args:
        fine: The space.
        weights: The weight of each term in the matrix that is to be the covariance.
    """

    def __init__(self, fine: FineNodes, weights: np.ndarray) -> None:
        self._fine = fine
        self._weights = weights
        self._sum = la.vector(fine.index_map, fine.block_size * PROBE_COUNT)
        self._waiting: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    @classmethod
    def of_operator(cls, terms: AffineOperator, weights: np.ndarray) -> "EnergyNoise":
        """The vectors of an assembled operator, from a new pass over its cells."""
        noise = cls(terms.fine, weights)
        for cells, matrices in element_matrices(terms.fine, terms.forms, terms.state):
            noise.add(cells, matrices)
        return noise

    def add(self, cells: np.ndarray, matrices: np.ndarray) -> None:
        """Take some owned cells, and each term's matrices on them: (terms, cells, dofs, dofs)."""
        combined = np.tensordot(self._weights, matrices, 1)
        if not np.isfinite(combined).all():
            # The checks of the form are about to refuse it, and name the cell.
            return
        factors = _cholesky_factors(combined)
        if factors is None:
            factors = _nearest_factors(combined)
        nodes = self._fine.cells.take(cells, axis=0)
        rows, columns = np.tril_indices(combined.shape[1])
        cell_keys = scramble(self._fine.keys.take(nodes).sum(axis=1))
        hashes = scramble(cell_keys[:, None] + np.arange(combined.shape[1], dtype=np.uint64))
        table_rows = (hashes >> np.uint64(64 - _TABLE_BITS)).astype(np.int32)
        signs = 1.0 - 2.0 * (hashes & np.uint64(1))
        self._waiting.append(
            (
                (factors[:, rows, columns] * signs[:, columns]).ravel(),
                unroll(nodes, self._fine.block_size)[:, rows].ravel(),
                table_rows[:, columns].ravel(),
            )
        )
        if sum(len(values) for values, _, _ in self._waiting) > _ENTRIES_AT_ONCE:
            self._add_waiting()

    def _add_waiting(self) -> None:
        """Multiply the collected factors by their normal numbers, and add the products up."""
        if not self._waiting:
            return
        values, dofs, table_rows = map(np.concatenate, zip(*self._waiting, strict=True))
        self._waiting = []
        # Cells that are numbered together have dofs that are, but for the ghosts at the end.
        sums = self._sum.array.reshape(-1, PROBE_COUNT)
        owned = dofs < self._fine.owned_size
        for part in [slice(None)] if owned.all() else [owned, ~owned]:
            if len(rows := dofs[part]):
                first = rows.min()
                end = rows.max() + 1
                entries = values[part], (rows - first, table_rows[part])
                sketch = sparse.coo_array(entries, shape=(end - first, 2**_TABLE_BITS))
                sums[first:end] += sketch @ _normal_table()

    def vectors(self) -> np.ndarray:
        """The finished vectors, of shape (owned dofs, `PROBE_COUNT`). Call it once. Collective."""
        self._add_waiting()
        self._sum.scatter_reverse(la.InsertMode.add)
        return self._sum.array.reshape(-1, PROBE_COUNT)[: self._fine.owned_size]
