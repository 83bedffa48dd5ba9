"""The dense arrays of a reduced model, and the solution and the bound that they give."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

# The coarse solver itself is no more exact than this.
_LEAST_BOUND = 1e-9


class Response(NamedTuple):
    """The solutions for the loads, with a row for each.

    Attributes:
        outputs: Theirs.
        residuals: A vector whose length, with the `slack`, bounds the energy norm of the error.
        slack: What that vector leaves out.
        energies: The Gram matrix of the solutions, in the norm that errors are relative to.
    """

    outputs: np.ndarray
    residuals: np.ndarray
    slack: np.ndarray
    energies: np.ndarray


@dataclass(frozen=True, eq=False)
class SmallSystem:
    """With Q terms, K loads and n functions. Nothing here sends a message or writes to an array.

    The unknowns are the shares of the loads, and then the coefficients of the functions. For
    weights that make the form singular, methods raise a ``LinAlgError``.

    Attributes:
        reference: The weights of the norm in which residuals are measured.
        matrices: Q x n x n, the terms.
        loads: (1 + Q) x K x n, those at the reference, and their change with each weight.
        outputs: (K + n) x outputs.
        energies: Q x (K + n) x (K + n), each term's part of `Response.energies`.
        residuals: For each of the `loads`, and then for each function and term, a row of
            coordinates in an orthonormal basis. A Gram matrix would lose half the digits.
        slack: For each of those rows, the norm of what that basis leaves out, and of rounding.
    """

    reference: np.ndarray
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
            The unknowns, the factors on the `residuals`, the Gram matrix of the unknowns, and the
            most that an error's norm is over its residual's, given that no term is negative.
        """
        terms, (_, count, size) = len(theta), self.loads.shape
        pairs = list(zip(theta.tolist(), self.reference.tolist(), strict=True))
        changes = np.array([1.0, *[then - now for now, then in pairs]])
        least = min([now / then for now, then in pairs if then])
        found = shares.dot(changes.dot(self.loads.reshape(terms + 1, -1)).reshape(count, size))
        if size:
            # The flags are lower, overwrite_a and overwrite_b.
            matrix = theta.dot(self.matrices.reshape(terms, -1)).reshape(size, size).T
            _, found, failed = lapack.dposv(matrix, found.T, 1, 1, 1)
            if failed:
                raise np.linalg.LinAlgError
            found = found.T
        shape = (*shares.shape[:-1], -1)
        loads, images = changes[:, None] * shares[..., None, :], found[..., None] * -theta
        return (
            np.concatenate((shares, found), -1),
            np.concatenate((loads.reshape(shape), images.reshape(shape)), -1),
            theta.dot(self.energies.reshape(terms, -1)).reshape(count + size, -1),
            max(least, 1e-200) ** -0.5,
        )

    def answer(self, theta: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, float]:
        """The outputs and the `bounds` of one query."""
        unknowns, weights, gram, factor = self._solve(theta, shares)
        residual = weights.dot(self.residuals)
        square, energy = float(residual.dot(residual)), float(unknowns.dot(gram).dot(unknowns))
        error = factor * (math.sqrt(square) + float(abs(weights).dot(self.slack)))
        size = math.sqrt(max(energy, 0.0)) - error
        bound = error / size if size > 0 else math.inf if square or energy else 0.0
        return unknowns.dot(self.outputs), bound + _LEAST_BOUND

    def respond(self, theta: np.ndarray) -> Response:
        """The Galerkin solution for each load."""
        unknowns, weights, gram, factor = self._solve(theta, np.eye(self.loads.shape[1]))
        residuals, slack = factor * (weights @ self.residuals), factor * (abs(weights) @ self.slack)
        return Response(unknowns @ self.outputs, residuals, slack, unknowns @ gram @ unknowns.T)

    def bounds(self, response: Response, mix: np.ndarray) -> np.ndarray:
        """A bound on the relative error for each row of shares of the loads."""
        residuals = response.residuals
        if len(mix) > len(residuals) and residuals.size:
            residuals = np.linalg.qr(residuals.T, mode="r").T
        squares = np.square(mix @ residuals).sum(axis=1)
        energies = (mix @ response.energies * mix).sum(axis=1)
        errors = np.sqrt(squares) + abs(mix) @ response.slack
        # The exact solution may be smaller than this one by its error.
        sizes = np.sqrt(np.maximum(energies, 0.0)) - errors
        unknown = np.where((squares == 0) & (energies == 0), 0.0, np.inf)
        return np.divide(errors, sizes, out=unknown, where=sizes > 0) + _LEAST_BOUND
