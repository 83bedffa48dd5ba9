"""Lower bounds on the coercivity constant of an affine form, relative to reference weights.

The constant is the largest alpha with A(theta) >= alpha A(reference). An inequality that holds
for each cell's matrix holds for their sum, so small dense pencils give a lower bound.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...fine.affine_operator import AffineOperator
from ...fine.elements import element_matrices
from ...parallel import shared_errors
from ...runtime import timed
from .cell_pencils import UNBOUNDED, quotient_intervals, weakest_cell
from .clusters import Clusters, normalized_columns
from .coercivity_bounds import CoercivityBounds

# Two terms need no more passes over the cells than this. A form that does gets intervals too.
_PASSES_BEFORE_INTERVALS = 3
# The most groups of cells with intervals of their own. Each adds to the cost of every bound.
_GROUPS = 256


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
        self.known = CoercivityBounds.initial(reference, terms.findings.semidefinite)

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
        slow = self.passes >= _PASSES_BEFORE_INTERVALS
        if alpha is None and slow and not len(self.known.intervals):
            self.find_intervals()
            alpha = self._known_bound(theta)
        return self._from_cells(theta) if alpha is None else alpha

    def lower_bounds(self, thetas: np.ndarray) -> Iterator[float]:
        """The `lower_bound` of each row of weights, with one message for a run of known ones."""
        done = 0
        while done < len(thetas):
            found = map(self.known.tight_bound, () if self._comm.rank else thetas[done:])
            run = self._comm.bcast(list(itertools.takewhile(lambda x: x is not None, found)))
            yield from run
            done += len(run)
            if done < len(thetas):
                yield self.lower_bound(thetas[done])
                done += 1

    @timed("coercivity")
    def find_intervals(self) -> None:
        """Bound each term by the reference, on groups of similar cells.

        Where each cell sees few of many terms, this one pass serves all weights.
        """
        terms = self._terms
        count = len(self.known.reference)
        batches = [np.empty((0, 2, count))]
        with shared_errors(self._comm):
            for _, matrices in element_matrices(terms.fine, terms.forms, terms.state):
                batches.append(quotient_intervals(matrices, self.known.reference))
        self.passes += 1
        by_cell = np.concatenate(batches).reshape(-1, 2 * count)
        bounded = np.where(np.abs(by_cell) < UNBOUNDED, by_cell, 0.0)
        groups = Clusters(self._comm, normalized_columns(self._comm, bounded), _GROUPS)
        least, largest = groups.extremes(by_cell)
        lower = least[:, :count]
        lower[:, self.known.semidefinite] = np.maximum(lower[:, self.known.semidefinite], 0.0)
        self.known = replace(self.known, intervals=np.stack([lower, largest[:, count:]], axis=1))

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
                alpha, found = weakest_cell(matrices, theta, reference, alpha)
                quotients = quotients if found is None else found
        self.passes += 1
        alpha = self._remember_least(alpha, quotients)
        if alpha > 0:
            rays = np.vstack([self.known.rays, theta - alpha * reference])
            self.known = replace(self.known, rays=rays)
        return max(alpha, self._comm.bcast(self.known.direct_bound(theta)))
