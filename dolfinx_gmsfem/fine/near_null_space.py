"""Constants and rigid-body modes without energy, on each connected component of a mesh."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import sparse

type Reduce = Callable[[np.ndarray], np.ndarray]

# The root mean square of (A z) / diag(A) below which z counts as free of energy.
_ROUNDING = 1e-13
# An eigenvalue of a Gram matrix below this share of the largest counts as zero.
_RANK_TOLERANCE = 1e-13


def candidates(
    points: np.ndarray, block_size: int, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, float]:
    """The near-null space: a constant for each component and, for displacements, the rotations.

    Args:
        points: The position of each node, of shape (nodes, gdim).
        block_size: The number of components. With gdim of them, they count as a displacement.
        lower: The lowest corner of a box, whose centre and size normalize the rotations.
        upper: The highest corner of that box.

    Returns:
        The modes, of shape (dofs, modes), and the relative rounding that their residuals may have.
    """
    size = (upper - lower).max()
    centre = (lower + upper) / 2
    points = (points - centre) / size
    count, gdim = points.shape
    modes = [np.tile(axis, (count, 1)) for axis in np.eye(block_size)]
    for i, j in itertools.combinations(range(gdim if block_size == gdim else 0), 2):
        rotation = np.zeros((count, gdim))
        rotation[:, i] = -points[:, j]
        rotation[:, j] = points[:, i]
        modes.append(rotation)
    # Far from the origin, the coordinates in a rotation have fewer digits.
    remoteness = 1 + (len(modes) > block_size) * np.abs(centre).max() / size
    return np.column_stack([mode.ravel() for mode in modes]), _ROUNDING * remoteness


def _gram_matrices(columns: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """The Gram matrix of some columns on each component, of shape (count, modes, modes).

    Args:
        columns: Of shape (dofs, modes).
        labels: The connected component of each dof.
        count: The number of connected components.
    """
    width = columns.shape[1]
    grams = np.empty((count, width, width))
    for i, j in itertools.combinations_with_replacement(range(width), 2):
        grams[:, i, j] = np.bincount(labels, columns[:, i] * columns[:, j], count)
        grams[:, j, i] = grams[:, i, j]
    return grams


def _null_space(gram: np.ndarray, floor: float) -> np.ndarray:
    """The eigenvectors of a Gram matrix whose eigenvalues are below a floor, or are rounding."""
    values, vectors = np.linalg.eigh(gram)
    return vectors[:, values <= max(floor, _RANK_TOLERANCE * values.max(initial=0.0))]


def zero_energy_modes(
    rigid_modes: np.ndarray,
    rounding: float,
    apply: Callable[[np.ndarray], np.ndarray],
    diagonal: np.ndarray,
    fixed: np.ndarray,
    connected_parts: tuple[int, np.ndarray],
    reduce: Reduce = lambda values: values,
) -> sparse.csc_array:
    """The combinations of rigid-body modes that have no energy and vanish on the Dirichlet dofs.

    Args:
        rigid_modes: The modes from `candidates`, of shape (dofs, modes).
        rounding: The relative residual below which a mode has no energy.
        apply: Multiplies a vector by the matrix.
        diagonal: The diagonal of the matrix, or a bound on it.
        fixed: Marks the Dirichlet dofs.
        connected_parts: The number of connected components, and the component of each dof.
        reduce: Sums an array over the ranks, if the dofs are distributed.

    Returns:
        A basis of shape (dofs, combinations), with each column on one connected component.
    """
    count, labels = connected_parts
    scales = np.where(diagonal, diagonal, 1.0)
    residuals = np.column_stack([apply(mode) / scales for mode in rigid_modes.T])
    sizes = reduce(np.bincount(labels, minlength=count).astype(float))
    energies = reduce(_gram_matrices(residuals, labels, count))
    traces = reduce(_gram_matrices(rigid_modes[fixed], labels[fixed], count))
    blocks = []
    for size, energy, trace in zip(sizes, energies, traces, strict=True):
        free = _null_space(energy, size * rounding**2)
        blocks.append(free @ _null_space(free.T @ trace @ free, _RANK_TOLERANCE * np.trace(trace)))
    dofs, width = rigid_modes.shape
    if not any(block.size for block in blocks):
        return sparse.csc_array((dofs, 0))
    columns = (labels[:, None] * width + np.arange(width)).ravel()
    by_component = sparse.csr_array(
        (rigid_modes.ravel(), columns, np.arange(dofs + 1) * width), shape=(dofs, count * width)
    )
    combinations = sparse.block_diag([sparse.csr_array(block) for block in blocks])
    return sparse.csc_array(by_component @ combinations)
