"""The sizes of the rows of the fine matrices, and the contrast that rounding depends on."""

from collections.abc import Sequence

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from .matrices import diagonal_of, rows_of
from .nodes import FineNodes

# A diagonal entry below this share of the largest at its node is a zero with rounding, such as the
# squared cosine of a bar at a right angle.
_ZERO = 1e-28


def row_sizes(matrix: PETSc.Mat, semidefinite: bool) -> np.ndarray:
    """A size for each owned row: the diagonal entry, or the largest if the matrix is indefinite."""
    if semidefinite:
        return np.abs(diagonal_of(matrix))
    pointers, _, values = rows_of(matrix)
    filled = np.flatnonzero(np.diff(pointers))
    sizes = np.zeros(len(pointers) - 1)
    sizes[filled] = np.maximum.reduceat(np.abs(values), pointers[filled])
    return sizes


def _least_nonzero(fine: FineNodes, diagonal: np.ndarray) -> float:
    """The least entry of a diagonal, but for the components in which a node has no stiffness."""
    floors: np.ndarray | float = 0.0
    if fine.block_size > 1:
        floors = _ZERO * diagonal.reshape(-1, fine.block_size).max(axis=1).repeat(fine.block_size)
    least = diagonal.min(where=diagonal > floors, initial=np.inf)
    return fine.comm.allreduce(least, op=MPI.MIN)


def contrast(fine: FineNodes, diagonal: np.ndarray, cancelling: np.ndarray) -> float:
    """The factor by which rounding in the large entries of a matrix can outweigh the small ones.

    Collective.

    Args:
        fine: The fine space.
        diagonal: The owned diagonal of the matrix.
        cancelling: The owned diagonal of those parts of it whose entries cancel on some function.

    Returns:
        The largest entry of ``cancelling`` over the least of ``diagonal``, and at least 1.
    """
    largest = fine.comm.allreduce(cancelling.max(initial=0.0), op=MPI.MAX)
    return max(float(largest / _least_nonzero(fine, diagonal)), 1.0)


def oblique_parts(
    fine: FineNodes, matrices: Sequence[PETSc.Mat | None], theta: np.ndarray
) -> np.ndarray:
    """The size of a reaction at the nodes where it leaves an oblique direction free.

    A penalty on each component, or along an axis, loses nothing to rounding. A penalty along an
    oblique normal swamps the tangential stiffness, since both are added to the same entries.

    Args:
        fine: The fine space.
        matrices: The reaction matrix of each term, or None for a term that has none.
        theta: The weight of each term.

    Returns:
        For each owned dof, the largest entry that couples it to another component of its node,
        if the node's block is singular, and otherwise zero.
    """
    width = fine.block_size
    if width == 1:
        return np.zeros(fine.owned_size)
    first = fine.index_map.local_range[0] * width
    rows = np.arange(fine.owned_size).repeat(width)
    columns = first + rows - rows % width + np.tile(np.arange(width), fine.owned_size)
    blocks = np.zeros((fine.index_map.size_local, width, width))
    for weight, matrix in zip(theta, matrices, strict=True):
        if weight and matrix is not None and len(rows):
            owned = sparse.csr_array(rows_of(matrix)[::-1], shape=(fine.owned_size, fine.size))
            blocks += weight * owned[rows, columns].reshape(blocks.shape)
    couplings = np.abs(blocks * (1 - np.eye(width))).max(axis=2)
    coupled = np.flatnonzero(couplings.any(axis=1))
    roots = np.sqrt(np.abs(np.einsum("nii->ni", blocks[coupled])))
    roots[roots == 0] = 1.0
    scaled = blocks[coupled] / roots[:, :, None] / roots[:, None, :]
    np.einsum("nii->ni", scaled)[:] = 1.0
    # Above the square root of the precision, a block keeps at least half of its digits.
    definite = np.linalg.eigvalsh(scaled)[:, 0] > np.finfo(float).eps ** 0.5
    couplings[coupled[definite]] = 0.0
    return couplings.ravel()
