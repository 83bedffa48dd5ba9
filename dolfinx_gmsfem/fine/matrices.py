"""Global matrices, as PETSc objects on the package's own communicator."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from ..parallel import anywhere


def _split(
    rows: tuple[np.ndarray, ...], first: int, count: int
) -> tuple[tuple[np.ndarray, ...], ...]:
    """The two blocks in which PETSc stores a rank's rows. Its own split is several times slower.

    Args:
        rows: The pointers, global columns and values of the rows in CSR format.
        first: The first column that this rank owns.
        count: The number of columns that it owns.

    Returns:
        The CSR arrays of the owned columns, numbered from ``first``, and those of all others.
    """
    pointers, columns, values = rows
    owned = (columns >= first) & (columns < first + count)
    others = np.flatnonzero(~owned)
    other_pointers = others.searchsorted(pointers).astype(pointers.dtype)
    return (
        (pointers - other_pointers, columns[owned] - first, values[owned]),
        (other_pointers, columns.take(others), values.take(others)),
    )


def from_rows(
    comm: MPI.Intracomm, *rows: np.ndarray, columns: int | None = None, adopt: bool = False
) -> PETSc.Mat:
    """A matrix from the pointers, global columns and values of each rank's rows.

    Args:
        comm: The ranks. The call is collective.
        rows: The three arrays of this rank's rows in CSR format.
        columns: The number of columns that this rank owns, if the matrix is not square.
        adopt: The columns are sorted, and the arrays may be used as they are.
    """
    arrays = *(x.astype(PETSc.IntType, copy=False) for x in rows[:2]), rows[2]
    count = len(rows[0]) - 1
    sizes = (count, None), (count if columns is None else columns, None)
    if not adopt or anywhere(comm, not len(rows[2])):
        return PETSc.Mat().createAIJ(sizes, csr=arrays, comm=comm)
    if comm.size > 1:
        owned = sizes[1][0]
        blocks = _split(arrays, comm.exscan(owned) or 0, owned)
        return PETSc.Mat().createAIJWithArrays(sizes, blocks, comm=comm)
    matrix = PETSc.Mat().createAIJWithArrays(sizes, arrays, comm=comm)
    matrix.setAttr("rows", arrays)
    return matrix


def rows_of(matrix: PETSc.Mat) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pointers, global columns and values of this rank's rows. They must not be written to."""
    return matrix.getAttr("rows") or matrix.getValuesCSR()


def copied(matrix: PETSc.Mat, comm: MPI.Intracomm) -> PETSc.Mat:
    """A copy of an assembled matrix on a communicator with the same ranks."""
    whole = matrix.convert("aij", PETSc.Mat()) if "baij" in matrix.getType() else matrix
    result = from_rows(comm, *whole.getValuesCSR(), adopt=True)
    if whole is not matrix:
        whole.destroy()
    return result


def by_nodes(comm: MPI.Intracomm, matrix: PETSc.Mat, components: int) -> PETSc.Mat:
    """A copy of a square matrix with a dense block for each pair of nodes. Collective.

    It holds one index for each block, which halves the time of a product in 3D elasticity.
    """
    pointers, columns, values = rows_of(matrix)
    sizes = matrix.getSizes()[0]
    blocks = sparse.csr_array((values, columns, pointers), sizes).tobsr((components, components))
    blocks.sort_indices()
    structure = (x.astype(PETSc.IntType, copy=False) for x in (blocks.indptr, blocks.indices))
    entries = *structure, blocks.data.ravel()
    return PETSc.Mat().createBAIJ((sizes, sizes), components, csr=entries, comm=comm)


def _union(terms: list[PETSc.Mat]) -> PETSc.Mat:
    """A new matrix with the union of some patterns. Each merge copies, so they go by halves."""
    if len(terms) == 1:
        return terms[0].copy()
    result = _union(terms[: len(terms) // 2])
    other = _union(terms[len(terms) // 2 :])
    result.axpy(1.0, other, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    other.destroy()
    return result


def weighted_sum(weights: np.ndarray, terms: list[PETSc.Mat], last: PETSc.Mat | None) -> PETSc.Mat:
    """A weighted sum of matrices. Collective.

    Args:
        weights: A weight for each matrix.
        terms: The matrices.
        last: An earlier sum of the same matrices, which is overwritten and returned, or None.
    """
    structure = PETSc.Mat.Structure
    result = last or _union(terms)
    result.zeroEntries()
    entries = result.getInfo()["nz_used"]
    for weight, term in zip(weights, terms, strict=True):
        same = term.getInfo()["nz_used"] == entries
        pattern = structure.SAME_NONZERO_PATTERN if same else structure.SUBSET_NONZERO_PATTERN
        result.axpy(weight, term, pattern)
    return result


def diagonal_of(matrix: PETSc.Mat) -> np.ndarray:
    """The owned entries of the diagonal of a matrix. Collective."""
    vector = matrix.getDiagonal()
    values = vector.array.copy()
    vector.destroy()
    return values
