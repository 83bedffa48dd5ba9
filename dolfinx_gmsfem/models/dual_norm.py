"""The energy of the solution for any combination of some coarse loads, from a small array."""

import numpy as np

from ..parallel import total
from ..solvers.solver import Solver

# One pass takes the directions down to this share of the largest square, which stay orthogonal.
_RESOLVED = 1e-4
_MOST_PASSES = 8


class DualNorm:
    """Expands loads in a basis that is orthonormal in the inverse of a solver's matrix.

    A residual is a combination of them in which nearly all cancels. Its coordinates keep the digits
    that a Gram matrix would lose. Methods are collective.

    Attributes:
        coordinates: A row for each load.
        slack: For each load, a bound on the norm of what those leave out.
    """

    def __init__(self, solver: Solver) -> None:
        self._solver, self._comm = solver, solver.comm
        self._loads = self._solutions = np.empty((solver.basis.owned_size, 0))
        self.coordinates, self.slack = np.empty((0, 0)), np.empty(0)

    def add(self, loads: np.ndarray, negligible: float) -> None:
        """Take columns, and grow the basis until it leaves out only this share of each."""
        comm, count = self._comm, loads.shape[1]
        # A term is zero on most functions of a patch, and most loads do not vary.
        used = np.flatnonzero(total(comm, np.count_nonzero(loads, axis=0)))
        rest, known = loads[:, used], np.zeros((len(used), 0))
        squares, first = np.zeros(len(used)), 0
        for attempt in range(_MOST_PASSES if len(used) else 0):
            known = np.pad(known, ((0, 0), (0, self._loads.shape[1] - known.shape[1])))
            for start in (first, 0):
                along = total(comm, rest.T @ self._solutions[:, start:])
                rest = rest - self._loads[:, start:] @ along.T
                known[:, start:] += along
            # Solving after the cancellation, and not before, keeps the digits of what is left.
            solved = self._solver.coarse.invert(rest)
            gram = comm.bcast(total(comm, rest.T @ solved))
            squares, first = np.abs(gram.diagonal()), self._loads.shape[1]
            scales = comm.bcast((squares + np.square(known).sum(axis=1) + 1e-300) ** -0.5)
            values, vectors = comm.bcast(np.linalg.eigh(gram * scales * scales[:, None]))
            chosen = values > max(_RESOLVED * np.abs(values).max(), negligible**2)
            if not chosen.any() or attempt == _MOST_PASSES - 1:
                break
            change = scales[:, None] * vectors[:, chosen] / np.sqrt(values[chosen])
            self._loads = np.hstack([self._loads, rest @ change])
            self._solutions = np.hstack([self._solutions, solved @ change])
        before = self.coordinates
        self.coordinates = np.zeros((len(before) + count, self._loads.shape[1]))
        self.coordinates[: len(before), : before.shape[1]] = before
        self.coordinates[len(before) + used, : known.shape[1]] = known
        self.slack = np.append(self.slack, np.zeros(count))
        self.slack[len(before) + used] = 2 * np.sqrt(squares)

    def stretch(self) -> float:
        """The most that a norm can exceed its coordinates', as rounding skews the basis."""
        gram = total(self._comm, self._loads.T @ self._solutions)
        return 1.001 * float(np.sqrt(1 + np.linalg.norm(gram - np.eye(len(gram)))))
