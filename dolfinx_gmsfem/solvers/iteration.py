"""The two-level iteration: local solves, then a coarse correction, measured by their energy."""

import collections
import functools
from collections.abc import Callable, Sequence

import numpy as np

from ..parallel import dot, total
from .solver import Solver

MOST_ITERATIONS = 500
# Errors below this share of the solution are rounding.
_NOISE = 1e-15
# An error in a mode that the space lacks can be this much larger than the updates show.
_HIDDEN = 1e5
# The weighted sweep is given up once an update is more than this share of the one before.
_SLOW = 0.6
# How many updates the next one is made orthogonal to.
_MEMORY = 4


class Iteration:
    """Improves a solution. Each update is scaled to leave the least error, so none does harm.

    Args:
        load: Balanced, and zero on the Dirichlet dofs.
        start: It has the boundary values.
        by_flux: Measure errors against the energy in the terms with derivatives.

    Attributes:
        energy: That of the present solution.
        steps: The number of sweeps over all patches.
    """

    def __init__(self, solver: Solver, load: np.ndarray, start: np.ndarray, by_flux: bool) -> None:
        self._solver, self._operator, self._comm = solver, solver.operator, solver.comm
        self._load, self.solution, self._by_flux = load, start, by_flux
        self._image = self._operator.apply(start)
        self._directions: collections.deque = collections.deque(maxlen=_MEMORY)
        self._bound, self._weighted = solver.contraction, True
        self._updates: list[float] = []
        self._gained, self.steps = 0.0, 0
        self._measure()

    def _measure(self) -> None:
        self.energy = self.scale = abs(dot(self._comm, self.solution, self._image))
        if self._by_flux:
            self.scale = self._operator.flux_energy(self.solution, self.energy)

    @functools.cached_property
    def residual(self) -> np.ndarray:
        """That of the present solution, on the dofs that are not fixed."""
        return self._operator.unfixed(self._load - self._image)

    def relative(self, energy: float) -> float:
        """The size of something with this energy, against the present solution."""
        if self.scale > 0:
            return float(np.sqrt(energy / self.scale))
        return np.inf if energy else 0.0

    @property
    def start_error(self) -> float:
        """The error of the start, as far as it has been seen. The updates' energies add."""
        return self.relative(self._gained)

    @property
    def error(self) -> float:
        """The present error: a bound if the space gives one, and otherwise an estimate."""
        recent = self._updates[-4:]
        if not recent:
            return np.inf
        steps = len(recent) - 1
        seen = min((recent[-1] / max(recent[0], 1e-300)) ** (1 / steps), 0.99) if steps else 0.0
        if self._bound is None:
            return self.relative(recent[-1] * max(1.0, seen / (1 - seen)))
        rate = max(seen, self._bound**2)
        return self.relative(recent[-1] * rate / (1 - rate))

    def advance(self, local: np.ndarray) -> tuple[float, float]:
        """Complete a function by a coarse correction, and add the best multiple of that.

        Returns:
            The energy of the update, and the multiple.
        """
        local, solver = self._operator.null_space.centred(local), self._solver
        rest = self._operator.unfixed(self.residual - solver.image(local))
        return self._descend(local + solver.correction(rest))

    def _descend(self, change: np.ndarray) -> tuple[float, float]:
        operator, residual = self._operator, self.residual
        for direction, image in self._directions:
            change -= dot(self._comm, change, image) * direction
        image = operator.apply(change)
        size, work = total(self._comm, [change @ image, change @ residual])
        if not np.isfinite(size):
            raise RuntimeError("The two-level solver broke down: its update is not finite.")
        if size <= 0:
            return 0.0, 1.0
        multiple = work / size
        self.solution = self.solution + multiple * change
        self._image += multiple * image
        self.residual = operator.unfixed(residual - multiple * image)
        self._directions.append((change / np.sqrt(size), image / np.sqrt(size)))
        self._gained += multiple * work
        self._measure()
        return float(multiple * work), float(multiple)

    def recall(self, earlier: Sequence[np.ndarray]) -> None:
        """Add what some earlier solutions, zero on the Dirichlet dofs, tell of this one."""
        # Differences keep the digits that a small time step has in them.
        columns = [earlier[-1], *np.diff(earlier, axis=0)]
        images = np.array([self._operator.apply(column) for column in columns])
        gram = total(self._comm, images @ np.transpose(columns))
        works = total(self._comm, images @ self.solution + np.array(columns) @ self.residual)
        scales = 1 / np.sqrt(np.maximum(np.diagonal(gram), 1e-300))
        shares = np.linalg.lstsq(gram * scales * scales[:, None], works * scales, rcond=1e-8)[0]
        self.advance(shares * scales @ columns)

    def combine(self, functions: Sequence[np.ndarray]) -> None:
        """Add the best combination of a few functions that are zero on the Dirichlet dofs."""
        for function in functions:
            self._descend(self._operator.null_space.centred(function.copy()))

    def _fall_back(self) -> None:
        """Go on as CG with the additive sweep, from which no error hides for long."""
        self._bound, self._weighted, self._updates = None, False, []
        self._directions = collections.deque(maxlen=1)

    def _step(self) -> None:
        solver = self._solver
        schwarz = solver.local if self._weighted else solver.factored.schwarz.additive
        update, multiple = self.advance(schwarz(self.residual))
        slow = bool(self._updates) and update > _SLOW**2 * self._updates[-1]
        self._updates.append(update)
        self.steps += 1
        # With the factors of another coefficient, the bound allows for both.
        odd = (slow or not 0.5 < multiple < 2) and not solver.is_approximate
        if self._weighted and odd and not self._is_exact():
            self._fall_back()

    def _is_exact(self) -> bool:
        return bool(self._updates) and self._updates[-1] <= _NOISE**2 * self.energy

    def has_reached(self, error: float) -> bool:
        """Whether the present error is below this one, with the margin that the space calls for."""
        if self._bound is None:
            error = max(error / _HIDDEN, min(error, 1e-13))
        return self.error <= error

    def has_settled(self) -> bool:
        """Whether the updates so far add up to the error of the start."""
        return self.has_reached(0.4 * self.start_error)

    def run(self, done: Callable[[], bool], goal: str) -> None:
        """Sweep over all patches until ``done`` says so.

        Raises:
            RuntimeError: If that takes too long.
        """
        if not total(self._comm, np.count_nonzero(self.residual)):
            self._updates.append(0.0)
            return
        while self.steps < MOST_ITERATIONS:
            self._step()
            finished = self._is_exact() or (bool(self._updates) and done())
            if finished and self._bound is None and self._weighted:
                self._fall_back()
            elif finished and (self._weighted or len(self._updates) > 1 or self._is_exact()):
                return
        cause = "" if self._bound else " The space is stale, or lacks modes for this coefficient."
        raise RuntimeError(
            f"The two-level solver did not reach {goal} in {self.steps} iterations.{cause}"
        )
