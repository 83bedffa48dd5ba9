"""Lower bounds on the coercivity constant of an affine form, relative to reference weights.

The constant is the largest alpha with A(theta) >= alpha A(reference). An inequality that holds
for each cell's matrix holds for their sum, so small dense pencils give a lower bound. The weights
whose cell matrices are all semi-definite form a convex cone, so the bounds for a few weights give
bounds for many others, as in the successive constraint method of Huynh, Rozza, Sen and Patera
(C. R. Math. 345, 2007).
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from ..fine.affine_operator import AffineOperator
from ..fine.elements import element_matrices
from ..parallel import shared_errors
from ..runtime import timed

# Energies below this share of the sum of a cell matrix's absolute entries are rounding.
_CELL_ROUNDING = 1e-14
# Weights that agree to this relative difference give the same form, but for rounding.
_WEIGHT_ROUNDING = 1e-12
# A computed constant is lowered by this factor, so that combining bounds cannot amplify rounding.
_SAFETY = 0.999
# The shares of the upper bound that are tried as lower bounds. The last is the least accepted.
ACCEPTED_SHARES = (0.95, 0.75, 0.5)


@dataclass(frozen=True, eq=False)
class CoercivityBounds:
    """What is known of the coercivity constant of Q terms, as arrays. It sends no messages.

    Attributes:
        reference: The reference weights, of shape (Q,).
        semidefinite: Marks the terms that are semi-definite on their own, of shape (Q,).
        rays: Rows of Q weights whose forms are known to be semi-definite.
        quotients: For some test functions, a row of each term's energy over the reference energy.
    """

    reference: np.ndarray
    semidefinite: np.ndarray
    rays: np.ndarray
    quotients: np.ndarray

    def least_ratio(self, theta: np.ndarray) -> float:
        """The least ratio of a weight to its reference, or 0 where that is no lower bound."""
        least = math.inf
        terms = zip(
            theta.tolist(), self.reference.tolist(), self.semidefinite.tolist(), strict=True
        )
        for weight, reference, semidefinite in terms:
            if (weight or reference) and (not semidefinite or weight < 0 or reference < 0):
                return 0.0
            if reference:
                least = min(least, weight / reference)
        return least

    def upper_bound(self, theta: np.ndarray) -> float:
        """The least Rayleigh quotient of the test functions, which no cell-wise bound exceeds."""
        rounding = _WEIGHT_ROUNDING * (np.abs(self.quotients) @ np.abs(theta))
        return float((self.quotients @ theta - rounding).min(initial=np.inf))

    def proves(self, theta: np.ndarray, alpha: float) -> bool:
        """Whether ``theta - alpha * reference`` is a non-negative combination of the rays."""
        rays = np.vstack([self.rays, self.reference, np.eye(len(theta))[self.semidefinite]])
        # Each weight must match to its own digits: at high contrast a small one matters.
        scales = np.abs(theta) + alpha * np.abs(self.reference)
        if not scales.all():
            least = np.where(rays != 0, np.abs(rays), 1.0).min(axis=0)
            scales = np.where(scales > 0, scales, 1e-3 * least)
        columns = (rays / scales).T
        columns /= np.abs(columns).max(axis=0)
        target = (theta - alpha * self.reference) / scales
        try:
            shares = optimize.nnls(columns, target, maxiter=100 * len(rays))[0]
        except RuntimeError:
            return False
        return bool(np.abs(columns @ shares - target).max() <= _WEIGHT_ROUNDING)

    def tight_bound(self, theta: np.ndarray) -> float | None:
        """A lower bound of at least half the cell-wise constant, or None if none is known."""
        ratio = self.least_ratio(theta)
        upper = self.upper_bound(theta)
        if upper == math.inf:
            return None
        if ratio >= ACCEPTED_SHARES[-1] * upper:
            return ratio
        trials = (share * upper for share in ACCEPTED_SHARES)
        return next((alpha for alpha in trials if self.proves(theta, alpha)), None)


def _is_definite(matrices: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return False
    return True


def _weakest_cell(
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
        The constant, and the Rayleigh quotient of each term for the function that attains it.
        If no cell is below the ceiling, the ceiling and None.
    """
    sizes = np.abs(matrices).sum(axis=(2, 3))
    reference_sizes = np.abs(reference) @ sizes
    scales = np.abs(theta) @ sizes + 1e-100 * reference_sizes
    scales[scales == 0] = 1.0
    form = np.tensordot(theta, matrices, 1) / scales[:, None, None]
    base = np.tensordot(reference, matrices, 1) / scales[:, None, None]
    shift = _CELL_ROUNDING * np.eye(form.shape[1])
    if ceiling < math.inf and _is_definite(form + shift - ceiling * base):
        return ceiling, None

    energies, directions = np.linalg.eigh(form)
    whitening = directions / np.sqrt(np.maximum(energies, 0.0) + _CELL_ROUNDING)[:, None, :]
    largest = np.linalg.eigh(whitening.mT @ base @ whitening)[1][:, :, -1]
    functions = np.einsum("cij,cj->ci", whitening, largest)
    squares = np.vecdot(functions, functions)
    by_term = np.vecdot(functions, np.einsum("qcij,cj->qci", matrices, functions))
    by_term[np.abs(by_term) <= 0.1 * _CELL_ROUNDING * sizes * squares] = 0.0
    denominators = reference @ by_term
    # The shift has raised the energy of each function, so its share is taken off again.
    numerators = theta @ by_term - _CELL_ROUNDING * scales * squares
    constants = np.full(len(scales), np.inf)
    np.divide(numerators, denominators, out=constants, where=denominators > 0)
    indefinite = energies[:, 0] < -_CELL_ROUNDING
    constants[indefinite] = np.minimum(constants[indefinite], 0.0)
    cell = constants.argmin()
    alpha = _SAFETY * max(float(constants[cell]), 0.0)
    if alpha >= ceiling:
        return ceiling, None
    return alpha, by_term[:, cell] / denominators[cell] if denominators[cell] > 0 else None


class Coercivity:
    """Bounds A(theta) from below by a multiple of A(reference). Methods are collective.

    Args:
        terms: The terms of the form.
        reference: A weight for each term. Their sum must be semi-definite on each cell.

    Attributes:
        known: What has been found so far. It is the same on all ranks.
        passes: How often the cell matrices have been computed.
    """

    def __init__(self, terms: AffineOperator, reference: np.ndarray) -> None:
        self._terms = terms
        self._comm = terms.fine.comm
        self.passes = 0
        nothing = np.empty((0, len(reference)))
        weights = np.array(reference, dtype=float)
        self.known = CoercivityBounds(weights, terms.findings.semidefinite, nothing, nothing)

    def lower_bound(self, theta: np.ndarray) -> float:
        """An alpha >= 0 with A(theta) >= alpha A(reference), the same on all ranks.

        It is at least half of the best bound that holds cell by cell. It is 0 if the form is
        indefinite on some cell, or vanishes there on a function on which the reference does not.
        """
        if np.array_equal(theta, self.known.reference):
            return 1.0
        alpha = self._known_bound(theta)
        if alpha is None:
            self._try_nodal_functions(theta)
            alpha = self._known_bound(theta)
        return self._from_cells(theta) if alpha is None else alpha

    def _known_bound(self, theta: np.ndarray) -> float | None:
        return self._comm.bcast(None if self._comm.rank else self.known.tight_bound(theta))

    def _remember_least(self, value: float, quotients: np.ndarray | None) -> float:
        """The least of the ranks' values. The quotients that go with it are remembered."""
        value, quotients = min(self._comm.allgather((value, quotients)), key=lambda x: x[0])
        if quotients is not None and not (self.known.quotients == quotients).all(axis=1).any():
            self.known = replace(self.known, quotients=np.vstack([self.known.quotients, quotients]))
        return value

    def _try_nodal_functions(self, theta: np.ndarray) -> None:
        """Sharpen the upper bound from the diagonals. That often shows the least ratio is good."""
        diagonals = self._terms.diagonals
        energies = self.known.reference @ diagonals
        quotients = diagonals[:, energies > 0] / energies[energies > 0]
        values = theta @ quotients
        least = quotients[:, values.argmin()] if len(values) else None
        self._remember_least(values.min(initial=np.inf), least)

    @timed("coercivity")
    def _from_cells(self, theta: np.ndarray) -> float:
        """The least constant of all cells, which is then remembered as a ray."""
        terms = self._terms
        reference = self.known.reference
        alpha = math.inf
        quotients = None
        with shared_errors(self._comm):
            for _, matrices in element_matrices(terms.fine, terms.forms, terms.state):
                alpha, found = _weakest_cell(matrices, theta, reference, alpha)
                quotients = quotients if found is None else found
        self.passes += 1
        alpha = self._remember_least(alpha, quotients)
        if alpha > 0:
            rays = np.vstack([self.known.rays, theta - alpha * reference])
            self.known = replace(self.known, rays=rays)
        return max(alpha, self.known.least_ratio(theta))
