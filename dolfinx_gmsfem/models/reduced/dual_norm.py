"""The dual norm of any combination of some coarse loads, from a small array."""

import numpy as np

from ...parallel import total
from ...solvers.solver import Solver

# One pass takes the directions down to this share of the largest square, which stay orthogonal.
_RESOLVED = 1e-4
_MOST_PASSES = 8
# The norm of what a basis leaves out is itself inexact, so it is raised by this factor.
_SLACK_SAFETY = 2.0


class DualNorm:
    """Expands coarse loads in a basis that is orthonormal in the inverse of a coarse matrix.

    A residual is a combination of the loads in which nearly all cancels. Its coordinates keep the
    digits that a Gram matrix would lose. Methods are collective.

    Args:
        solver: Holds the factor of the matrix.

    Attributes:
        coordinates: A row of coordinates in the basis for each load.
        slack: For each load, a bound on the norm of what its coordinates leave out.
    """

    def __init__(self, solver: Solver) -> None:
        self._solver = solver
        self._comm = solver.comm
        # The basis as columns, and their Riesz representatives.
        self._loads = np.empty((solver.basis.owned_size, 0))
        self._solutions = np.empty((solver.basis.owned_size, 0))
        self.coordinates = np.empty((0, 0))
        self.slack = np.empty(0)

    def add(self, loads: np.ndarray, negligible: float) -> None:
        """Expand more loads, and grow the basis as far as they need.

        Args:
            loads: Columns of owned coarse values.
            negligible: The share of each load's norm that the basis may leave out.
        """
        comm = self._comm
        count = loads.shape[1]
        # A term is zero on most functions of a patch, and most loads do not vary.
        used = np.flatnonzero(total(comm, np.count_nonzero(loads, axis=0)))
        rest = loads[:, used]
        known = np.zeros((len(used), 0))
        squares = np.zeros(len(used))
        first_new = 0
        for attempt in range(_MOST_PASSES if len(used) else 0):
            known = np.pad(known, ((0, 0), (0, self._loads.shape[1] - known.shape[1])))
            for start in (first_new, 0):
                along = total(comm, rest.T @ self._solutions[:, start:])
                rest = rest - self._loads[:, start:] @ along.T
                known[:, start:] += along
            # Solving after the cancellation, and not before, keeps the digits of what is left.
            solved = self._solver.coarse.invert(rest)
            gram = comm.bcast(total(comm, rest.T @ solved))
            squares = np.abs(gram.diagonal())
            first_new = self._loads.shape[1]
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
        self.slack[len(before) + used] = _SLACK_SAFETY * np.sqrt(squares)

    def stretch(self) -> float:
        """The most that a dual norm exceeds the length of its coordinates, in a skewed basis."""
        gram = total(self._comm, self._loads.T @ self._solutions)
        return 1.001 * float(np.sqrt(1 + np.linalg.norm(gram - np.eye(len(gram)))))
