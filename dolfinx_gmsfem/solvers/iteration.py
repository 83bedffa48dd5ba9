"""The two-level iteration: local solves, then a coarse correction, until the error is small.

Probes are random vectors whose products with a residual measure the energy error.
"""

import collections
import functools
from collections.abc import Callable

import numpy as np

from ..parallel import dot, total
from .solver import Solver

MOST_ITERATIONS = 500
# Errors below this share of the solution are rounding.
_NOISE = 1e-15
# With no probes, the error is judged by the updates. An error in a mode that the space lacks was
# seen to be far larger than they show, so they must be this many times smaller than the goal,
_HIDDEN = 1e5
# but need not be smaller than this share of the solution.
_SMALLEST_GOAL = 1e-13
# Restricted additive Schwarz is given up once an update is more than this share of the one before.
_SLOW = 0.6
# How many updates the next one is made orthogonal to.
_MEMORY = 4
# If the error that is left is below this share of the updates, their sum is the error of the start
# to within 8 %.
_SETTLED = 0.4


class Iteration:
    """Improves a solution. Each update is scaled to leave the least error, so none does harm.

    Vectors are arrays of owned entries, and all members are collective.

    Args:
        solver: The operator and its two-level method.
        load: It is balanced, and zero on the Dirichlet dofs.
        start: The first solution, which has the boundary values.
        by_flux: Measure errors against the energy in the terms with derivatives.

    Attributes:
        solution: The present solution.
        energy: Its energy.
        scale: The energy that errors are relative to.
        steps: The number of two-level steps so far.
    """

    def __init__(self, solver: Solver, load: np.ndarray, start: np.ndarray, by_flux: bool) -> None:
        self._solver = solver
        self._operator = solver.operator
        self._comm = solver.comm
        self._load = load
        self._by_flux = by_flux
        self._image = self._operator.apply(start)
        self._directions: collections.deque = collections.deque(maxlen=_MEMORY)
        self._restricted_schwarz = True
        self._update_energies: list[float] = []
        self._gained = 0.0
        self._samples: np.ndarray | None = None
        self.solution = start
        self.steps = 0
        self._measure_energy()

    def _measure_energy(self) -> None:
        self.energy = abs(dot(self._comm, self.solution, self._image))
        self.scale = self.energy
        if self._by_flux:
            self.scale = self._operator.flux_energy(self.solution, self.energy)

    @functools.cached_property
    def residual(self) -> np.ndarray:
        """The residual of the present solution, which is zero on the Dirichlet dofs."""
        return self._operator.unfixed(self._load - self._image)

    def relative(self, energy: float) -> float:
        """The norm of a function with this energy, over that of the present solution."""
        if self.scale > 0:
            return float(np.sqrt(energy / self.scale))
        return np.inf if energy else 0.0

    @property
    def start_error(self) -> float:
        """The relative error of the start, as far as the updates have shown it."""
        return self.relative(self._gained)

    def _probed(self) -> tuple[float, float] | None:
        """The probes' estimate of the relative error, and their bound, if there are probes."""
        estimator = self._solver.estimator
        if estimator is None:
            return None
        if self._samples is None:
            self._samples = estimator.quick_samples(self.residual)
        estimate = self.relative(estimator.estimate(self._samples) ** 2)
        bound = self.relative(estimator.bound(self._samples) ** 2)
        # The exact solution may be smaller than this one by its error.
        return estimate, bound / (1 - bound) if bound < 1 else np.inf

    def _extrapolated_error(self) -> float:
        """The relative size of the updates to come, if they shrink as the last ones did."""
        recent = self._update_energies[-4:]
        if not recent:
            return np.inf
        steps = len(recent) - 1
        rate = min((recent[-1] / max(recent[0], 1e-300)) ** (1 / steps), 0.99) if steps else 0.0
        return self.relative(recent[-1] * max(1.0, rate / (1 - rate)))

    @property
    def error(self) -> float:
        """The present relative error: the probes' bound, or else a guess from the updates."""
        probed = self._probed()
        return self._extrapolated_error() if probed is None else probed[1]

    @property
    def likely_start_error(self) -> float:
        """The `start_error`, with what the probes see of the error that is left."""
        probed = self._probed()
        return float(np.hypot(self.start_error, probed[0] if probed else 0.0))

    def advance(self, local: np.ndarray) -> tuple[float, float]:
        """Complete a function by a coarse correction, and add the best multiple of the sum.

        Returns:
            The energy of the update, and the multiple.
        """
        local = self._operator.null_space.centred(local)
        rest = self._operator.unfixed(self.residual - self._solver.image(local))
        return self._descend(local + self._solver.correction(rest))

    def correct_on_coarse_space(self) -> None:
        """Add the best multiple of a coarse correction, with no local solves."""
        self._descend(self._solver.correction(self.residual))

    def _descend(self, change: np.ndarray) -> tuple[float, float]:
        """Make a function orthogonal to the last updates, and add its best multiple."""
        residual = self.residual
        for direction, image in self._directions:
            change -= dot(self._comm, change, image) * direction
        image = self._operator.apply(change)
        size, work = total(self._comm, [change @ image, change @ residual])
        if not np.isfinite(size):
            raise RuntimeError("The two-level solver broke down: its update is not finite.")
        if size <= 0:
            return 0.0, 1.0
        multiple = work / size
        self.solution = self.solution + multiple * change
        self._image += multiple * image
        self.residual = self._operator.unfixed(residual - multiple * image)
        self._directions.append((change / np.sqrt(size), image / np.sqrt(size)))
        self._gained += multiple * work
        self._samples = None
        self._measure_energy()
        return float(multiple * work), float(multiple)

    def _fall_back(self) -> None:
        """Go on as CG with additive Schwarz, which converges in any space."""
        self._restricted_schwarz = False
        self._update_energies = []
        self._directions = collections.deque(maxlen=1)

    def step(self) -> None:
        """Take one two-level step."""
        solver = self._solver
        local = solver.local if self._restricted_schwarz else solver.factored.schwarz.additive
        update, multiple = self.advance(local(self.residual))
        earlier = self._update_energies
        slow = bool(earlier) and update > _SLOW**2 * earlier[-1]
        earlier.append(update)
        self.steps += 1
        # With the factors of another coefficient, steps are slow and off in length by design.
        failing = (slow or not 0.5 < multiple < 2) and not solver.is_approximate
        if self._restricted_schwarz and failing and not self._is_exact():
            self._fall_back()

    def _is_exact(self) -> bool:
        updates = self._update_energies
        # A large penalty can put nearly all the energy outside the scale that errors are held to.
        size = max(self.scale, _NOISE**2 * self.energy) if self._solver.estimator else self.energy
        return bool(updates) and updates[-1] <= _NOISE**2 * size

    def has_reached(self, error: float) -> bool:
        """Whether the present relative error is surely below this one."""
        if self._solver.estimator is None:
            error = max(error / _HIDDEN, min(error, _SMALLEST_GOAL))
        return self.error <= error

    def has_settled(self) -> bool:
        """Whether the updates so far add up to the error of the start."""
        return self.has_reached(_SETTLED * self.start_error)

    def _may_stop(self, done: Callable[[], bool]) -> bool:
        """Whether to stop after a step. With no probes, CG must confirm what RAS has found."""
        if self._solver.estimator is not None:
            return self._is_exact() or done()
        if not (self._is_exact() or (self._update_energies and done())):
            return False
        if self._restricted_schwarz:
            self._fall_back()
            return False
        return len(self._update_energies) > 1 or self._is_exact()

    def run(self, done: Callable[[], bool], goal: str) -> None:
        """Take two-level steps until a condition holds.

        Args:
            done: The condition.
            goal: What an error message calls it.

        Raises:
            RuntimeError: If that takes too many steps.
        """
        measured = self._solver.estimator is not None
        if measured and done():
            return
        if not total(self._comm, np.count_nonzero(self.residual)):
            self._update_energies.append(0.0)
            return
        while self.steps < MOST_ITERATIONS:
            self.step()
            if self._may_stop(done):
                return
        cause = "" if measured else " The space is stale, or lacks modes for this coefficient."
        raise RuntimeError(
            f"The two-level solver did not reach {goal} in {self.steps} iterations.{cause}"
        )
