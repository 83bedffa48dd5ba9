"""A few numbers that identify a form's values, whatever the numbering and the partition.

Saved spaces hold these numbers, so their definition is part of the file format.
"""

import numpy as np

from ..arrays import scramble, unroll
from .nodes import FineNodes


def _traces(matrices: np.ndarray) -> np.ndarray:
    return np.einsum("...i->...", np.abs(np.einsum("...ii->...i", matrices)))


def matrix_scales(matrices: np.ndarray) -> np.ndarray:
    """The size of each matrix in an array of shape (..., dofs, dofs).

    For a semi-definite matrix it is the trace. An indefinite one may have a zero diagonal, so the
    size is at least half of the Frobenius norm.
    """
    with np.errstate(all="ignore"):
        norms = np.sqrt(np.einsum("...ij,...ij->...", matrices, matrices))
    return np.maximum(_traces(matrices), np.where(np.isfinite(norms), norms / 2, 0.0))


def _uniform(keys: np.ndarray) -> np.ndarray:
    """A pseudo-random number between -1 and 1 for each key."""
    return scramble(keys) / 2.0**63 - 1


def _summands(scales: np.ndarray, energies: np.ndarray, weights: np.ndarray) -> np.ndarray:
    present = scales > 0
    scales = np.where(present, scales, 1.0)
    return np.stack([np.log(scales), energies / scales, present], axis=-1) * weights[:, None]


def contributions(
    fine: FineNodes, nodes: np.ndarray, matrices: np.ndarray, scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What some cells or facets add to the fingerprint of each form.

    A matrix gives three numbers: the logarithm of its scale, the energy of a random vector over
    that scale, and 1 unless it is zero. Each is multiplied by a random weight. So a cell counts
    alike at any contrast. The random numbers come from the positions of the nodes.

    Args:
        fine: The fine space.
        nodes: The nodes of each cell or facet, of shape (cells, nodes).
        matrices: Of shape (forms, cells, dofs, dofs).
        scales: Their `matrix_scales`, of shape (forms, cells).

    Returns:
        The contributions, of shape (forms, cells, 3). And what their sum would gain if each scale
        were the trace, as it is in some saved files, of shape (forms, 3).
    """
    keys = fine.keys.view(np.uint64).take(nodes)
    sums = np.einsum("ci->c", keys)
    weights = (2 + _uniform(sums)) * np.sign(_uniform(sums + np.uint64(1)))
    probes = _uniform(unroll(keys, fine.block_size))
    energies = np.einsum("qci,ci->qc", np.einsum("qcij,cj->qci", matrices, probes), probes)
    summands = _summands(scales, energies, weights)
    traces = _traces(matrices)
    if np.array_equal(traces, scales):
        return summands, np.zeros((len(matrices), 3))
    return summands, (_summands(traces, energies, weights) - summands).sum(axis=1)


def rescaled(summands: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The `contributions` of one form, of shape (cells, 3), after each matrix has been scaled."""
    result = summands.copy()
    result[:, 0] += np.log(factors) * summands[:, 2]
    return result
