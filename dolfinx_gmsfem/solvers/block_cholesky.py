"""A Cholesky factorization of a matrix that consists of large dense blocks, on one rank.

The coarse matrix of subdomains in 3D is such a matrix. On it, MUMPS reaches a quarter of the speed
of BLAS, since it treats each entry alone and updates triangles column by column.
"""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from ..arrays import distinct, offsets, ranges
from ..fine.matrices import from_rows, rows_of
from ..local.factor import NULL_PIVOT
from ..local.multifrontal import Front, MultifrontalFactor, find_fronts
from ..parallel import anywhere, exchange, shared_errors, total
from ..runtime import one_blas_thread

# With fewer rows in the mean block, MUMPS was as fast on the benchmarks.
_LEAST_MEAN_BLOCK = 64
# Larger blocks are split, since the factor stores both triangles of each diagonal one.
_LARGEST_BLOCK = 320
# More ranks would share the work of MUMPS well enough to make up for its speed.
_MOST_RANKS = 4


class BlockRow(NamedTuple):
    """Consecutive rows of a matrix that have the same pattern.

    Attributes:
        columns: The global columns of that pattern, ascending.
        values: The entries, of shape (rows, len(columns)).
    """

    columns: np.ndarray
    values: np.ndarray


def block_rows(comm: MPI.Intracomm, matrix: PETSc.Mat) -> list[BlockRow] | None:
    """This rank's rows as blocks, or None if MUMPS is the better solver. Collective."""
    if comm.size > _MOST_RANKS or matrix.getSize()[0] < _LEAST_MEAN_BLOCK:
        return None
    pointers, columns, values = rows_of(matrix)
    lengths = np.diff(pointers)
    if anywhere(comm, np.any(lengths < _LEAST_MEAN_BLOCK)):
        return None
    # The sums only tell patterns apart, so they may overflow.
    sums = np.add.reduceat(columns, pointers[:-1], dtype=columns.dtype)
    starts = np.flatnonzero(np.diff(lengths, prepend=-1) | np.diff(sums, prepend=-1))
    if total(comm, len(starts)) * _LEAST_MEAN_BLOCK > matrix.getSize()[0]:
        return None
    blocks = []
    alike = True
    for start, end in itertools.pairwise([*starts, len(lengths)]):
        entries = slice(pointers[start], pointers[end])
        patterns = columns[entries].reshape(end - start, -1)
        alike &= bool(np.all(patterns == patterns[0]))
        pieces = -(-len(patterns) // _LARGEST_BLOCK)
        parts = np.array_split(values[entries].reshape(patterns.shape), pieces)
        blocks += [BlockRow(patterns[0].copy(), part) for part in parts]
    return None if anywhere(comm, not alike) else blocks


def _block_fronts(graph: sparse.csr_array, order: np.ndarray) -> list[Front]:
    """The structure of the factor in an order, with each block as one row and column."""
    upper = sparse.triu(graph[order][:, order], format="csr")
    return find_fronts(upper, np.arange(len(order) + 1))


def _best_order(graph: sparse.csr_array, sizes: np.ndarray) -> np.ndarray:
    """The order of the blocks that needs the fewest operations, among those that PETSc offers."""
    matrix = from_rows(MPI.COMM_SELF, graph.indptr, graph.indices, graph.data)
    orders = []
    for kind in ["rcm", "qmd", "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"]:
        rows, columns = matrix.getOrdering(kind)
        orders.append(rows.getIndices().copy())
        rows.destroy()
        columns.destroy()
    matrix.destroy()

    def operations(order: np.ndarray) -> float:
        ordered = sizes[order].astype(float)
        return ordered @ [ordered[front.rows].sum() ** 2 for front in _block_fronts(graph, order)]

    return min(orders, key=operations)


def _subtract_products(
    target: np.ndarray, places: np.ndarray, source: np.ndarray, sizes: np.ndarray
) -> None:
    """Subtract a block column of the factor times its top block's transpose from a later column.

    Args:
        target: The later block column, in C order.
        places: For each block of ``source``, its first row in ``target``.
        source: The earlier block column, from the block row of the later one's diagonal down.
        sizes: The rows in each block of ``source``.
    """
    starts = offsets(sizes)
    shifts = places - starts[:-1]
    # Blocks that follow each other in both columns make one product.
    runs = [0, *(np.flatnonzero(np.diff(shifts)) + 1).tolist(), len(sizes)]
    top = source[: sizes[0]].T
    for first, end in itertools.pairwise(runs):
        rows = source[starts[first] : starts[end]]
        updated = target[places[first] : places[first] + len(rows)]
        # Transposed, these are arrays that BLAS takes uncopied.
        blas.dgemm(-1.0, top, rows.T, 1.0, updated.T, trans_a=1, overwrite_c=1)


def _factorize(rows: list[BlockRow], shift: float) -> MultifrontalFactor | None:
    """The factor of a whole matrix plus a multiple of its diagonal, if that is definite."""
    sizes = np.array([len(row.values) for row in rows])
    block_of = np.repeat(np.arange(len(rows)), sizes)
    near = [distinct(block_of.take(row.columns)) for row in rows]
    pointers = offsets(np.array([len(blocks) for blocks in near]))
    structure = np.ones(pointers[-1]), np.concatenate(near), pointers
    graph = sparse.csr_array(structure, shape=(len(rows),) * 2)
    graph = graph + graph.T
    order = _best_order(graph, sizes)
    unknowns = ranges(offsets(sizes)[order], sizes[order])
    position = np.argsort(unknowns)
    sizes = sizes[order]
    starts = offsets(sizes)
    by_blocks = _block_fronts(graph, order)
    columns = [front.rows for front in by_blocks]

    fronts = [
        Front(slice(*starts[k : k + 2].tolist()), ranges(starts[column], sizes[column]), children)
        for k, (_, column, children) in enumerate(by_blocks)
    ]
    panels = []
    least_pivots = []
    for k, front in enumerate(fronts):
        given = rows[order[k]]
        places = position.take(given.columns)
        wanted = np.flatnonzero(places >= starts[k])
        panel = np.zeros((len(front.rows), sizes[k]))
        panel[front.rows.searchsorted(places[wanted])] = given.values.T[wanted]
        least_pivots.append(NULL_PIVOT * panel.diagonal())
        panel[np.diag_indices(sizes[k])] *= 1 + shift
        panels.append(panel)

    for k, (column, panel) in enumerate(zip(columns, panels, strict=True)):
        triangle = panel[: sizes[k]].T
        below = panel[sizes[k] :]
        failed = lapack.dpotrf(triangle, overwrite_a=1)[1]
        if failed or not np.all(triangle.diagonal() ** 2 > least_pivots[k]):
            return None
        if len(below):
            blas.dtrsm(1.0, triangle, below.T, trans_a=1, overwrite_b=1)
        for index, start in enumerate(offsets(sizes[column])[1:-1], start=1):
            later = column[index:]
            places = fronts[later[0]].rows.searchsorted(starts[later])
            _subtract_products(panels[later[0]], places, panel[start:], sizes[later])
        lapack.dtrtri(triangle, overwrite_c=1)
        if len(below):
            blas.dtrmm(-1.0, triangle, below.T, overwrite_b=1)
    return MultifrontalFactor(np.arange(len(unknowns)), unknowns, fronts, panels)


def _on_first_rank(comm: MPI.Intracomm, part: Any) -> list[Any]:
    """Gather each rank's part on rank 0, which does not copy its own. Collective."""
    return exchange(comm, [part] + [None] * (comm.size - 1))


@dataclass(eq=False)
class BlockCholesky:
    """The factor of a distributed matrix, which rank 0 holds. All methods are collective."""

    _comm: MPI.Intracomm
    _factor: MultifrontalFactor | None

    @classmethod
    def create(
        cls, comm: MPI.Intracomm, rows: list[BlockRow], shift: float
    ) -> "BlockCholesky | None":
        """Factorize a symmetric matrix, or return None if it is singular or indefinite.

        Args:
            comm: The ranks.
            rows: This rank's `block_rows`.
            shift: The multiple of the diagonal to add.
        """
        parts = _on_first_rank(comm, rows)
        factor = None
        with shared_errors(comm), one_blas_thread():
            if comm.rank == 0:
                factor = _factorize(list(itertools.chain(*parts)), shift)
        return cls(comm, factor) if anywhere(comm, factor is not None) else None

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """Solve for the owned entries of a vector, or of columns."""
        parts = _on_first_rank(self._comm, loads)
        solutions: list = [None] * self._comm.size
        if self._factor:
            with one_blas_thread():
                whole = self._factor.solve_kept(np.concatenate(parts))
            solutions = np.split(whole, offsets(np.array([len(part) for part in parts]))[1:-1])
        return exchange(self._comm, solutions)[0]
