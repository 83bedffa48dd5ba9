"""How far each cell's matrix has changed, between two states of a form."""

import numpy as np

from .affine_operator import AffineOperator
from .elements import element_matrices, multiples

# Adding this share of its diagonal makes a cell's matrix definite, and stays clear of rounding.
_SHIFT = 1e-12


def _definite(matrices: np.ndarray, traces: np.ndarray) -> np.ndarray:
    """Semi-definite matrices of shape (cells, dofs, dofs), over their traces, and shifted."""
    scaled = matrices / traces[:, None, None]
    diagonals = np.einsum("cii->ci", scaled)
    diagonals += _SHIFT * np.where(diagonals > 0, diagonals, 1.0)
    return scaled


def _extreme_ratios(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The least and the greatest eigenvalue of each pencil, of shape (cells, 2)."""
    try:
        inverse = np.linalg.inv(np.linalg.cholesky(old))
    except np.linalg.LinAlgError:
        return np.array([0.0, np.inf])
    return np.linalg.eigvalsh(inverse @ new @ inverse.mT)[:, [0, -1]]


def cell_bounds(old: AffineOperator, new: AffineOperator) -> np.ndarray:
    """The logarithms of m and M with m A <= A' <= M A, of shape (owned cells, 2).

    A and A' are a cell's matrices in the old and the new operator, each of a single form. Most
    changes only scale the matrix, and the others need a small eigenproblem. It sends no messages.
    """
    then = old.findings.signatures
    now = new.findings.signatures
    differs = then != now
    changed = np.flatnonzero(differs[:, 0] | differs[:, 1] | differs[:, 2])
    bounds = np.zeros((len(now), 2))
    bounds[changed] = np.log(now[changed, :1] / then[changed, :1])
    reshaped = changed[np.isnan(multiples(then.take(changed, axis=0), now.take(changed, axis=0)))]
    batches = (element_matrices(x.fine, x.forms, x.state, reshaped) for x in (old, new))
    for (cells, before), (_, after) in zip(*batches, strict=True):
        ratios = _extreme_ratios(
            _definite(before[0], then[cells, 0]), _definite(after[0], now[cells, 0])
        )
        bounds[cells] += np.log(np.clip(ratios, 1e-300, 1e300))
    return bounds
