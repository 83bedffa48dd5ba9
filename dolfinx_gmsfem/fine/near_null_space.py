"""Constants and rigid motions that cost no energy, on each connected piece of a mesh."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import sparse

type Reduce = Callable[[np.ndarray], np.ndarray]

# The root mean square of (A z) / diag(A) below which z counts as free of energy.
_ROUNDING = 1e-13


def candidates(
    points: np.ndarray, block_size: int, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, float]:
    """Translations and, for displacements, rotations in a box, as columns; and their rounding."""
    size, centre = (upper - lower).max(), (lower + upper) / 2
    points = (points - centre) / size
    count, gdim = points.shape
    rigid_modes = [np.tile(axis, (count, 1)) for axis in np.eye(block_size)]
    for i, j in itertools.combinations(range(gdim if block_size == gdim else 0), 2):
        rotation = np.zeros((count, gdim))
        rotation[:, i], rotation[:, j] = -points[:, j], points[:, i]
        rigid_modes.append(rotation)
    remoteness = 1 + (len(rigid_modes) > block_size) * np.abs(centre).max() / size
    return np.column_stack(
        [rigid_mode.ravel() for rigid_mode in rigid_modes]
    ), _ROUNDING * remoteness


def _grams(
    columns: np.ndarray, connected_parts: np.ndarray, count: int, reduce: Reduce
) -> np.ndarray:
    width = columns.shape[1]
    grams = np.empty((count, width, width))
    for i, j in itertools.combinations_with_replacement(range(width), 2):
        sums = np.bincount(connected_parts, columns[:, i] * columns[:, j], count)
        grams[:, i, j] = grams[:, j, i] = sums
    return reduce(grams)


def _null_space(gram: np.ndarray, floor: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(gram)
    return vectors[:, values <= max(floor, 1e-13 * values.max(initial=0.0))]


def zero_energy_modes(
    rigid_modes: np.ndarray,
    rounding: float,
    apply: Callable[[np.ndarray], np.ndarray],
    diagonal: np.ndarray,
    fixed: np.ndarray,
    connected_parts: tuple[int, np.ndarray],
    reduce: Reduce = lambda values: values,
) -> sparse.csc_array:
    """The combinations of motions, piece by piece, that have no energy and vanish where fixed.

    Args:
        motions, rounding: The `candidates`.
        apply, diagonal: The matrix.
        fixed: Marks the Dirichlet dofs.
        pieces: The number of pieces, and the piece of each dof.
        reduce: Sums an array over the ranks.
    """
    count, labels = connected_parts
    defects = np.column_stack([apply(x) / np.where(diagonal, diagonal, 1.0) for x in rigid_modes.T])
    sizes = reduce(np.bincount(labels, minlength=count).astype(float))
    energies = _grams(defects, labels, count, reduce)
    traces = _grams(rigid_modes[fixed], labels[fixed], count, reduce)
    blocks = []
    for size, energy, trace in zip(sizes, energies, traces, strict=True):
        free = _null_space(energy, size * rounding**2)
        blocks.append(free @ _null_space(free.T @ trace @ free, 1e-13 * np.trace(trace)))
    width = rigid_modes.shape[1]
    if not any(block.size for block in blocks):
        return sparse.csc_array((len(rigid_modes), 0))
    columns = (labels[:, None] * width + np.arange(width)).ravel()
    by_piece = sparse.csr_array(
        (rigid_modes.ravel(), columns, np.arange(len(rigid_modes) + 1) * width),
        shape=(len(rigid_modes), count * width),
    )
    return sparse.csc_array(by_piece @ sparse.block_diag([sparse.csr_array(b) for b in blocks]))
