"""How far each cell's matrix has changed, between two states of a form."""

import numpy as np

from .affine_operator import AffineOperator
from .elements import element_matrices, multiples

# This share of its trace makes a cell's matrix definite, and stays clear of rounding.
_SHIFT = 1e-12


def _definite(matrices: np.ndarray, traces: np.ndarray) -> np.ndarray:
    return matrices / traces[:, None, None] + _SHIFT * np.eye(matrices.shape[1])


def _extreme_ratios(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The least and the greatest eigenvalue of each pencil."""
    try:
        inverse = np.linalg.inv(np.linalg.cholesky(old))
    except np.linalg.LinAlgError:
        return np.array([0.0, np.inf])
    return np.linalg.eigvalsh(inverse @ new @ inverse.mT)[:, [0, -1]]


def cell_bounds(old: AffineOperator, new: AffineOperator) -> np.ndarray:
    """The logarithms of m and M with m A <= A' <= M A, for each owned cell. It sends no messages.

    Most changes only scale a cell's matrix. The others need a small eigenproblem.
    """
    signatures = old.findings.signatures, new.findings.signatures
    then, now = (x[:, 0] for x in signatures)
    bounds = np.repeat(np.log(now / then)[:, None], 2, axis=1)
    reshaped = np.flatnonzero(np.isnan(multiples(*signatures)))
    batches = (element_matrices(x.fine, x.forms, x.state, reshaped) for x in (old, new))
    for (cells, before), (_, after) in zip(*batches, strict=True):
        ratios = _extreme_ratios(_definite(before[0], then[cells]), _definite(after[0], now[cells]))
        bounds[cells] += np.log(np.clip(ratios, 1e-300, 1e300))
    return bounds
