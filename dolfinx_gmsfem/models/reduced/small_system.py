"""The dense arrays of a reduced model, and the solution and the error bound that they give."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...space.parametric.coercivity_bounds import CoercivityBounds

# The coarse solver itself is no more exact than this.
_LEAST_BOUND = 1e-9
# Stands for a coercivity constant of zero. Only a zero residual then has a finite bound.
_NO_COERCIVITY = 1e-200


class Response(NamedTuple):
    """The reduced solutions for one parameter, with a row for each of K loads.

    Attributes:
        outputs: The outputs of each solution.
        residuals: A vector whose length, with the `slack`, bounds the energy norm of the error.
        slack: A bound on what that vector leaves out, of shape (K,).
        energies: The Gram matrix of the solutions, in the norm that errors are relative to.
    """

    outputs: np.ndarray
    residuals: np.ndarray
    slack: np.ndarray
    energies: np.ndarray


@dataclass(frozen=True, eq=False)
class SmallSystem:
    """A Galerkin system of Q terms and K loads, in a reduced basis of n functions.

    A query gives each load a factor, its share. The unknowns are these K shares, and then the n
    coefficients. The error bound is the dual norm of the residual at the reference weights, over
    the root of the coercivity constant (Rozza et al. 2008). Nothing here sends a message or writes
    to an array. For weights that make the form singular, methods raise a ``LinAlgError``.

    Attributes:
        coercivity: Holds the reference weights, and bounds other forms from below by theirs.
        matrices: The terms, of shape (Q, n, n).
        loads: The loads at the reference, and their change with each weight: (1 + Q, K, n).
        outputs: The outputs of each unknown, of shape (K + n, outputs).
        energies: Each term's part of `Response.energies`, of shape (Q, K + n, K + n).
        residuals: For each of the `loads`, and then for each function and term, a row of
            coordinates in an orthonormal basis. A Gram matrix would lose half the digits.
        slack: For each of those rows, the norm of what that basis leaves out, and of rounding.
    """

    coercivity: CoercivityBounds
    matrices: np.ndarray
    loads: np.ndarray
    outputs: np.ndarray
    energies: np.ndarray
    residuals: np.ndarray
    slack: np.ndarray

    @property
    def dim(self) -> int:
        """The number of functions."""
        return self.matrices.shape[1]

    def _solve(self, theta: np.ndarray, shares: np.ndarray) -> tuple:
        """Solve for some shares or rows of them. A query's time is the count of calls to NumPy.

        Returns:
            The unknowns, the factors on the rows of `residuals`, the Gram matrix of the unknowns,
            and the most that an error's energy norm is over its residual's dual norm.
        """
        terms = len(theta)
        _, count, size = self.loads.shape
        pairs = zip(theta.tolist(), self.coercivity.reference.tolist(), strict=True)
        changes = np.array([1.0, *[reference - weight for weight, reference in pairs]])
        found = shares.dot(changes.dot(self.loads.reshape(terms + 1, -1)).reshape(count, size))
        if size:
            matrix = theta.dot(self.matrices.reshape(terms, -1)).reshape(size, size).T
            # The flags are lower, overwrite_a and overwrite_b.
            _, found, failed = lapack.dposv(matrix, found.T, 1, 1, 1)
            if failed:
                raise np.linalg.LinAlgError
            found = found.T
        shape = (*shares.shape[:-1], -1)
        on_loads = changes[:, None] * shares[..., None, :]
        on_functions = found[..., None] * -theta
        return (
            np.concatenate((shares, found), -1),
            np.concatenate((on_loads.reshape(shape), on_functions.reshape(shape)), -1),
            theta.dot(self.energies.reshape(terms, -1)).reshape(count + size, -1),
            max(self.coercivity.lower_bound(theta), _NO_COERCIVITY) ** -0.5,
        )

    def answer(self, theta: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, float]:
        """The outputs of one query, and the bound on its relative error."""
        unknowns, factors, gram, amplification = self._solve(theta, shares)
        residual = factors.dot(self.residuals)
        square = float(residual.dot(residual))
        energy = float(unknowns.dot(gram).dot(unknowns))
        error = amplification * (math.sqrt(square) + float(abs(factors).dot(self.slack)))
        # The exact solution may be smaller than this one by its error.
        size = math.sqrt(max(energy, 0.0)) - error
        bound = error / size if size > 0 else math.inf if square or energy else 0.0
        return unknowns.dot(self.outputs), bound + _LEAST_BOUND

    def respond(self, theta: np.ndarray) -> Response:
        """The Galerkin solution for each load, at some weights."""
        unknowns, factors, gram, amplification = self._solve(theta, np.eye(self.loads.shape[1]))
        return Response(
            outputs=unknowns @ self.outputs,
            residuals=amplification * (factors @ self.residuals),
            slack=amplification * (abs(factors) @ self.slack),
            energies=unknowns @ gram @ unknowns.T,
        )

    def bounds(self, response: Response, shares: np.ndarray) -> np.ndarray:
        """A bound on the relative error for each row of shares of the loads."""
        residuals = response.residuals
        if len(shares) > len(residuals) and residuals.size:
            residuals = np.linalg.qr(residuals.T, mode="r").T
        squares = np.square(shares @ residuals).sum(axis=1)
        energies = (shares @ response.energies * shares).sum(axis=1)
        errors = np.sqrt(squares) + abs(shares) @ response.slack
        sizes = np.sqrt(np.maximum(energies, 0.0)) - errors
        unknown = np.where((squares == 0) & (energies == 0), 0.0, np.inf)
        return np.divide(errors, sizes, out=unknown, where=sizes > 0) + _LEAST_BOUND
