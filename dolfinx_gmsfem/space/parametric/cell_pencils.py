"""Small dense pencils that compare the terms of an affine form with a reference, cell by cell.

Each function takes a batch of cell matrices of shape (terms, cells, dofs, dofs), and sends no
messages. The Rayleigh quotients of a function are the energies that the terms give it, over the
energy that the reference gives it.
"""

import math
from typing import NamedTuple

import numpy as np

# Energies below this share of the sum of a cell matrix's absolute entries are rounding.
_ROUNDING = 1e-14
# A computed constant is lowered by this factor, so that combining bounds cannot amplify rounding.
_SAFETY = 0.999
# A term whose quotients on a cell agree to this relative difference is a multiple of the reference.
_PROPORTIONAL = 1e-9
# Stands for an infinite quotient. Unlike infinity, it can be multiplied by a weight of zero.
UNBOUNDED = 1e100


def _is_definite(matrices: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return False
    return True


def _energies(matrices: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """The energy of one function on each cell, in each term, of shape (terms, cells)."""
    return np.vecdot(functions, np.einsum("qcij,cj->qci", matrices, functions))


def weakest_cell(
    matrices: np.ndarray, theta: np.ndarray, reference: np.ndarray, ceiling: float
) -> tuple[float, np.ndarray | None]:
    """The least coercivity constant of a batch of cells, if it is below a ceiling.

    The matrices share a kernel, such as the constants. So the pencil is solved for the largest
    ratio of the reference energy to the other one, which is shifted by the size of its rounding.

    Args:
        matrices: The cell matrices, of shape (terms, cells, dofs, dofs).
        theta: The weights of the form to bound, of shape (terms,).
        reference: The reference weights, of shape (terms,).
        ceiling: The least constant of the cells that were seen before.

    Returns:
        The constant, and the Rayleigh quotients of the function that attains it.
        If no cell is below the ceiling, the ceiling and None.
    """
    sizes = np.abs(matrices).sum(axis=(2, 3))
    scales = (np.abs(theta) + np.abs(reference) / UNBOUNDED) @ sizes
    scales[scales == 0] = 1.0
    form = np.tensordot(theta, matrices, 1) / scales[:, None, None]
    base = np.tensordot(reference, matrices, 1) / scales[:, None, None]
    shift = _ROUNDING * np.eye(form.shape[1])
    if ceiling < math.inf and _is_definite(form + shift - ceiling * base):
        return ceiling, None

    eigenvalues, directions = np.linalg.eigh(form)
    whitening = directions / np.sqrt(np.maximum(eigenvalues, 0.0) + _ROUNDING)[:, None, :]
    largest = np.linalg.eigh(whitening.mT @ base @ whitening)[1][:, :, -1]
    functions = np.einsum("cij,cj->ci", whitening, largest)
    squares = np.vecdot(functions, functions)
    by_term = _energies(matrices, functions)
    by_term[np.abs(by_term) <= 0.1 * _ROUNDING * sizes * squares] = 0.0
    denominators = reference @ by_term
    # The shift has raised the energy of each function, so its share is taken off again.
    numerators = theta @ by_term - _ROUNDING * scales * squares
    constants = np.full(len(scales), np.inf)
    np.divide(numerators, denominators, out=constants, where=denominators > 0)
    indefinite = eigenvalues[:, 0] < -_ROUNDING
    constants[indefinite] = np.minimum(constants[indefinite], 0.0)
    cell = constants.argmin()
    alpha = _SAFETY * max(float(constants[cell]), 0.0)
    if alpha >= ceiling:
        return ceiling, None
    return alpha, by_term[:, cell] / denominators[cell] if denominators[cell] > 0 else None


class _RelativeTerms(NamedTuple):
    """The terms in a basis of each cell that is orthonormal in the reference, without its kernel.

    Attributes:
        means: The mean Rayleigh quotient, of shape (terms, cells).
        deviations: Each matrix less its mean times the identity: (terms, cells, dofs, dofs).
        spreads: The Frobenius norms of the deviations, of shape (terms, cells).
        unbounded: Marks, by term and cell, the terms that do not vanish on that kernel.
    """

    means: np.ndarray
    deviations: np.ndarray
    spreads: np.ndarray
    unbounded: np.ndarray


def _relative_terms(matrices: np.ndarray, reference: np.ndarray) -> _RelativeTerms:
    sizes = np.abs(matrices).sum(axis=(2, 3))
    eigenvalues, directions = np.linalg.eigh(np.tensordot(reference, matrices, 1))
    in_range = eigenvalues > _ROUNDING * (np.abs(reference) @ sizes)[:, None]
    whitening = directions / np.sqrt(np.where(in_range, eigenvalues, np.inf))[:, None, :]
    kernel = directions * ~in_range[:, None, :]
    # With many terms, most are zero on a cell.
    terms, cells = np.nonzero(sizes)
    present = matrices[terms, cells]
    deviations = np.zeros(matrices.shape)
    deviations[terms, cells] = whitening[cells].mT @ present @ whitening[cells]
    on_kernel = np.zeros(sizes.shape)
    on_kernel[terms, cells] = np.abs(present @ kernel[cells]).max(axis=(1, 2))
    diagonals = np.einsum("qcii->qci", deviations)
    means = diagonals.sum(axis=2) / np.maximum(in_range.sum(axis=1), 1)
    diagonals -= means[:, :, None] * in_range
    spreads = np.sqrt(np.einsum("qcij,qcij->qc", deviations, deviations))
    return _RelativeTerms(means, deviations, spreads, on_kernel > _ROUNDING * sizes)


def quotient_intervals(matrices: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Bounds on all Rayleigh quotients of each term, of shape (cells, 2, terms): lower, upper."""
    means, deviations, spreads, unbounded = _relative_terms(matrices, reference)
    offsets = spreads[:, :, None] * [-1.0, 1.0]
    anisotropic = spreads > _PROPORTIONAL * np.abs(means)
    offsets[anisotropic] = np.linalg.eigvalsh(deviations[anisotropic])[:, [0, -1]]
    margins = _PROPORTIONAL * (np.abs(means) + spreads)
    intervals = means[:, :, None] + offsets + margins[:, :, None] * [-1.0, 1.0]
    intervals[unbounded] = -UNBOUNDED, UNBOUNDED
    return intervals.transpose(1, 2, 0)


def extreme_quotients(
    matrices: np.ndarray, reference: np.ndarray, thetas: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The Rayleigh quotients of the functions whose energies some weights change most.

    Args:
        matrices: The cell matrices, of shape (terms, cells, dofs, dofs).
        reference: The reference weights, of shape (terms,).
        thetas: Rows of weights. Each gives two functions on a cell: those of the least and the
            largest energy. A cell on which all terms are multiples of one matrix gives one in all.

    Returns:
        The cell of each function, counted in the batch, and its row of quotients.
    """
    means, deviations, spreads, _ = _relative_terms(matrices, reference)
    anisotropic = (spreads > _PROPORTIONAL * np.abs(means)).any(axis=0)
    deviations = deviations[:, anisotropic]
    cells = [np.flatnonzero(~anisotropic)]
    quotients = [means[:, ~anisotropic]]
    for theta in thetas if anisotropic.any() else ():
        functions = np.linalg.eigh(np.tensordot(theta, deviations, 1))[1]
        for end in (0, -1):
            cells.append(np.flatnonzero(anisotropic))
            found = means[:, anisotropic] + _energies(deviations, functions[:, :, end])
            found[np.abs(found) < _PROPORTIONAL * spreads[:, anisotropic]] = 0.0
            quotients.append(found)
    return np.concatenate(cells), np.hstack(quotients).T
