"""The weights of the terms that a space is built for, and a measure of how far apart they are."""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .cell_modes import CellModes, energies_of

# How many parameters are drawn from a `Box`.
SAMPLES = 256
# How many of them stand for the whole box, where each one costs a set of snapshots.
_SPANNING_SAMPLES = 9
# Weights whose `positions` are nearer than this need the same functions.
_NEAR = 0.25
# A narrow range is resolved further: to this share of its radius.
_NEAR_SHARE = 0.1
# The most times that the segment between two listed weights is halved.
_MOST_BISECTIONS = 8
# The patience of `visit` grows once a ratio of weights spans about four decades. The rate and the
# power are empirical.
_PATIENCE_PER_DECADE = 0.24
_PATIENCE_POWER = 1.5
# A weight of zero is treated as one that gives its term this share of the form's diagonal.
_NEGLIGIBLE_SHARE = 0.01

# Adds to a space what some weights need, and returns whether they needed anything.
type Enrich = Callable[[np.ndarray], bool]
# Gives, for some weights, the largest ratio of each term's diagonal to that of their form.
type LargestShares = Callable[[np.ndarray], np.ndarray]


@dataclass
class Training:
    """The weights of the Q terms that a space is built for.

    Attributes:
        thetas: A row of Q weights for each training value.
        reference: The weights for the partition of unity, and for extending Dirichlet values.
        sizes: A typical diagonal entry of each term.
        positive: Whether all terms are semi-definite and no weight is negative.
        box: The lower and the upper bound of the parameters, if the rows are samples of a `Box`.
        cell_modes: If the range is not positive, the functions that show how the form changes.
    """

    thetas: np.ndarray
    reference: np.ndarray
    sizes: np.ndarray
    positive: bool
    box: np.ndarray | None = None
    cell_modes: CellModes | None = None

    def restricted(
        self, present: np.ndarray, points: np.ndarray, diagonals: np.ndarray
    ) -> "Training":
        """The range as one patch sees it, with the same rows but only its own terms.

        Args:
            present: Marks the terms that are not zero on the patch.
            points: The nodes of the patch, of shape (nodes, dimensions).
            diagonals: The diagonal of each term's matrix on the patch, of shape (terms, dofs).
        """
        modes = self.cell_modes
        if modes is not None:
            nodal = diagonals[present] / (self.thetas.mean(axis=0) @ diagonals + 1e-300)
            modes = modes.on_patch(present, points, nodal.T[nodal.any(axis=0)])
        return replace(
            self,
            thetas=self.thetas[:, present],
            reference=self.reference[present],
            sizes=self.sizes[present],
            cell_modes=modes,
        )

    def distinct(self) -> "Training":
        """The range without the rows whose forms are multiples of an earlier row's."""
        first = np.unique(self.positions(self.thetas).round(9), axis=0, return_index=True)[1]
        return replace(self, thetas=self.thetas[np.sort(first)])

    @functools.cached_property
    def _quotients(self) -> np.ndarray:
        """A row of quotients for each coordinate: cell modes, or else the terms themselves."""
        if self.cell_modes is None:
            return np.eye(len(self.sizes))
        return self.cell_modes.representatives(self.thetas)

    @functools.cached_property
    def _floors(self) -> np.ndarray:
        """For each coordinate, the small energy that stands for zero in a logarithm."""
        energies = energies_of(self._quotients, self.thetas)
        least = np.where(energies > 0, energies, np.inf).min(axis=0)
        return np.minimum(1e-6 * energies.max(axis=0), 0.1 * least) + 1e-300

    def _log_energies(self, thetas: np.ndarray) -> np.ndarray:
        """The logarithm of each coordinate's energy, for rows of weights."""
        energies = energies_of(self._quotients, thetas)
        return np.log(np.where(energies > 0, energies, self._floors))

    def positions(self, thetas: np.ndarray) -> np.ndarray:
        """Coordinates of rows of weights, in which equal steps change the form about equally.

        They are the logarithms of the weights, or of the cell modes' energies if signs change, less
        their mean. So a multiple of a form has the position of that form.
        """
        logs = self._log_energies(thetas)
        return logs - logs.mean(axis=1, keepdims=True)

    def decades(self) -> float:
        """The most decades that the ratio of two weights, or of two cell modes' energies, spans."""
        points = self.positions(self.thetas)
        return float(np.ptp(points[:, :, None] - points[:, None], axis=0).max() / np.log(10))

    def neighbours(self) -> list[tuple[int, int]]:
        """The pairs of rows with no other row between them: the Gabriel graph of the positions."""
        points = self.positions(self.thetas)
        squares = ((points[:, None] - points) ** 2).sum(axis=2)
        first = np.flatnonzero(~np.tril(squares < 1e-20, -1).any(axis=1)).tolist()
        return [
            (i, j)
            for i, j in itertools.combinations(first, 2)
            if np.all(squares[i] + squares[j] >= (1 - 1e-9) * squares[i, j])
        ]

    def mix(self, thetas: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Weights between some rows of weights, at about the weighted mean of their positions."""
        if self.positive:
            return np.exp(shares @ np.log(thetas)) if np.all(thetas > 0) else shares @ thetas
        mixed = thetas[0]
        for theta, fraction in zip(thetas[1:], (shares / shares.cumsum())[1:], strict=True):
            # The cell modes' energies change by factors from 1 to exp(distance), after scaling.
            changes = np.diff(self._log_energies(np.array([mixed, theta])), axis=0)
            distance = max(float(np.ptp(changes)), 1e-6)
            onward = np.expm1(fraction * distance) * np.exp(-changes.min())
            back = np.expm1(distance) - np.expm1(fraction * distance)
            mixed = (back * mixed + onward * theta) / (back + onward)
        return mixed

    def far_apart(self) -> Iterator[int]:
        """The indices of rows, each the farthest from the reference and from the earlier ones."""
        points = self.positions(np.vstack([self.thetas, self.reference]))
        near = min(_NEAR, _NEAR_SHARE * np.linalg.norm(points - points[-1], axis=1).max())
        row = len(self.thetas)
        distances = np.full(len(points), np.inf)
        for count in itertools.count(1):
            distances = np.minimum(distances, np.linalg.norm(points - points[row], axis=1).round(9))
            open_rows = np.flatnonzero(distances > near)
            if not open_rows.size:
                return
            # With many terms only corners are ever farthest, so some rows are taken as they come.
            row = int(distances.argmax() if count % 4 or len(self.sizes) < 3 else open_rows[0])
            yield row

    def spanning(self, patch: "Training | None" = None) -> np.ndarray:
        """The listed weights, or a few rows that span a box as its `restricted` range sees it."""
        if self.box is None:
            return self.thetas
        rows = list(itertools.islice((patch or self).far_apart(), _SPANNING_SAMPLES - 1))
        return np.vstack([self.reference, self.thetas[rows]])

    def visit(self, enrich: Enrich, largest: LargestShares, patience: int) -> None:
        """Show weights other than the reference to ``enrich``, until they need nothing.

        Args:
            enrich: Adds what some weights need, and returns whether they needed anything.
            largest: Gives each term's largest diagonal entry, over that of some weights' form.
            patience: So many samples of a box must pass in a row, and more if a ratio spans over
                four decades.
        """
        if self.box is not None:
            self._visit_samples(enrich, patience)
            return
        points = self.positions(np.vstack([self.reference, self.thetas]))
        distances = np.linalg.norm(points[1:] - points[0], axis=1).round(9)
        for index in np.argsort(distances, kind="stable"):
            if distances[index] > 0:
                enrich(self.thetas[index])
        thetas = np.array([self._without_zeros(theta, largest) for theta in self.thetas])
        for pair in self.neighbours():
            self._bisect(enrich, thetas[list(pair)], 0)
        self._visit_mixtures(enrich, thetas)

    def _visit_samples(self, enrich: Enrich, patience: int) -> None:
        """Visit the samples of a box, far ones first, until enough in a row need nothing."""
        needed = patience * max(1.0, _PATIENCE_PER_DECADE * self.decades()) ** _PATIENCE_POWER
        # Early samples can pass by luck, before each weight has been both large and small.
        fewest = min(2 * len(self.sizes), len(self.sizes) + 4)
        passed = 0
        for tried, row in enumerate(self.far_apart()):
            if tried >= fewest and passed >= needed:
                return
            passed = 0 if enrich(self.thetas[row]) else passed + 1

    def _without_zeros(self, theta: np.ndarray, largest: LargestShares) -> np.ndarray:
        """Weights with each zero raised to where it hardly matters, so means can be geometric."""
        if not self.positive or np.all(theta > 0):
            return theta
        shares = largest(theta)
        return np.where(theta > 0, theta, _NEGLIGIBLE_SHARE / np.where(shares > 0, shares, 1.0))

    def _bisect(self, enrich: Enrich, ends: np.ndarray, depth: int) -> None:
        """Visit the middle of two rows, and go on if it needed anything or they span a decade."""
        middle = self.mix(ends, np.full(2, 0.5))
        logs = np.log(ends) if self.positive else self._log_energies(ends)
        wide = np.ptp(logs[0] - logs[1]) > 1.01 * np.log(10)
        if (enrich(middle) or wide) and depth < _MOST_BISECTIONS:
            self._bisect(enrich, np.array([ends[0], middle]), depth + 1)
            self._bisect(enrich, np.array([middle, ends[1]]), depth + 1)

    def _visit_mixtures(self, enrich: Enrich, thetas: np.ndarray) -> None:
        """With several parameters, visit random mixtures of rows until many in a row pass."""
        points = self.positions(self.thetas)
        dimension = np.linalg.matrix_rank(points - points[0], tol=1e-9)
        dimension = min(dimension, len(self.sizes) - 1)
        generator = np.random.default_rng(0)
        passed = 0
        for trial in range(100 * dimension if dimension > 1 else 0):
            corners = thetas[generator.choice(len(thetas), dimension + 1, replace=False)]
            shares = generator.dirichlet(np.ones(dimension + 1))
            theta = self.mix(corners, shares) if trial % 3 else shares @ corners
            passed = 0 if enrich(theta) else passed + 1
            if passed >= 3 * dimension:
                return
