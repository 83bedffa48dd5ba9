"""The earlier solutions of a loop, as a small basis that gives the next one a warm start.

A solution's lift is the function that extends its Dirichlet values into the domain.
This is the projection method of Fischer (Comput. Methods Appl. Mech. Engrg. 163, 1998).
"""

import collections

import numpy as np

from ..parallel import dot, total
from ..runtime import one_blas_thread
from ..solvers.operator import Operator

# With this many vectors, a warm start reads about as much memory as a Galerkin solve.
_MOST_VECTORS = 16
# A full basis is cut down to the span of so many solutions.
_RECENT_SOLUTIONS = 8
# For a new operator, each solution that is kept costs products with its matrix. Two extrapolate.
_CARRIED_SOLUTIONS = 2
# A function is in the span if orthogonalization leaves less than this share of its norm.
_DEPENDENT = 1e-9


class History:
    """A basis, orthonormal in energy, that holds the last solutions less their lifts.

    Vectors are arrays of owned entries, and methods are collective.

    Attributes:
        operator: The operator in whose energy the basis is orthonormal.
    """

    def __init__(self) -> None:
        self.operator: Operator | None = None
        self._storage = np.empty((0, 0))
        self._count = 0
        self._recent: collections.deque = collections.deque(maxlen=_RECENT_SOLUTIONS)

    def __len__(self) -> int:
        return self._count

    @property
    def _rows(self) -> np.ndarray:
        return self._storage[: self._count]

    def _padded(self, coordinates: np.ndarray) -> np.ndarray:
        return np.pad(coordinates, (0, self._count - len(coordinates)))

    def combine(self, coordinates: np.ndarray) -> np.ndarray:
        """The function with these coordinates in the basis."""
        with one_blas_thread():
            return coordinates @ self._storage[: len(coordinates)]

    def project(self, operator: Operator, load: np.ndarray) -> np.ndarray:
        """The coordinates of the Galerkin solution in the basis, for an operator and a load."""
        self._use(operator)
        with one_blas_thread():
            return total(operator.comm, self._rows @ load)

    def distance_from_last(self, coordinates: np.ndarray) -> float:
        """The energy norm of the difference between a function of the basis and the last one."""
        return float(np.linalg.norm(coordinates - self._padded(self._recent[-1])))

    def _use(self, operator: Operator) -> None:
        """Start a basis for a new operator, from the last solutions."""
        if operator is self.operator:
            return
        carried = [self.combine(x) for x in list(self._recent)[-_CARRIED_SOLUTIONS:]]
        if self.operator is None:
            self._storage = np.empty((_MOST_VECTORS, operator.fine.owned_size))
        self.operator = operator
        self._count = 0
        self._recent.clear()
        for solution in carried:
            self.add(operator, np.empty(0), solution)

    def _compress(self) -> None:
        """Keep only the span of the recent solutions."""
        recent = np.transpose([self._padded(coordinates) for coordinates in self._recent])
        change, triangle = np.linalg.qr(recent)
        with one_blas_thread():
            self._storage[: change.shape[1]] = change.T @ self._rows
        self._count = change.shape[1]
        self._recent = collections.deque(triangle.T, maxlen=_RECENT_SOLUTIONS)

    def add(self, operator: Operator, start: np.ndarray, update: np.ndarray | None) -> None:
        """Remember a solution.

        Args:
            operator: The operator that was solved for.
            start: The coordinates of the warm start. They are empty if there was none.
            update: What the solution, less its lift, has over that start, if anything.
        """
        self._use(operator)
        coordinates = self._padded(start)
        # A second pass is needed only where the first cancels most of the function.
        for _ in range(0 if update is None else 2):
            assert update is not None
            image = operator.apply(update)
            along = self.project(operator, image)
            before = dot(operator.comm, update, image)
            after = before - along @ along
            update = update - self.combine(along)
            coordinates = coordinates + along
            if after > 0.1 * before:
                if after > _DEPENDENT**2 * (coordinates @ coordinates):
                    self._storage[self._count] = update / np.sqrt(after)
                    self._count += 1
                    coordinates = np.append(coordinates, np.sqrt(after))
                break
        self._recent.append(coordinates)
        if self._count == _MOST_VECTORS:
            self._compress()
