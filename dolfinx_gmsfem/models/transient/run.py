"""Time steps within an error budget, in a basis that grows where they would exceed it.

If step n is solved with an error d_n, the energy of the error after any step, in the terms with
derivatives, is at most the sum of the squares of the d_n so far, each in the norm of the step's
matrix K. Random vectors, the probes, measure those norms.
"""

import collections

import numpy as np
from scipy import linalg

from ...space.loop import ProgressBar
from .basis import TransientBasis
from .system import Trajectory

# A run that has to enrich the basis aims at this share of the tolerance, so that schedules like
# it need no more functions. With four wells on SPE10, 0.5 took a sixth more rounds than 1.
_MARGIN = 0.7
# The most steps that are taken before their errors are measured, and the least.
_LONGEST_WINDOW = 512
_SHORTEST_WINDOW = 32
# The most residuals that are corrected as one block, which reads each local factor once.
_BLOCK = 8
# A residual joins the block if its new part has this share of the largest one's norm. With
# four wells on SPE10, 0.01 gave a third more functions than 0.05, in as many rounds.
_LEAST_PIVOT = 0.1
# The share of a state's norm in K that no step can resolve in double precision.
_ROUNDING = 1e-14
# A step has stalled if so many corrections have not halved its error. Below the given share of the
# state's norm the cause is rounding, which grows with the contrast.
_PATIENCE = 6
_LARGEST_ROUNDING = 1e-6
# The most coefficients that are stored for `state`: 128 MB.
MOST_STORED = 2**24


class Run:
    """One schedule, advanced by windows of steps. Methods are collective.

    Args:
        basis: The basis, which the run may enrich and compress.
        start: The owned values of the state before the first step.
        shares: A one and then the rates for each step, of shape (steps, 1 + loads).
        tol: The bound to keep on the root of `spent` over `peak`.

    Attributes:
        done: The number of steps that are accepted.
        spent: The sum of the squared bounds on their errors.
        peak: The largest energy of their states, in the terms with derivatives.
        outputs: Their outputs, as arrays with a row for each step.
        compressed: Whether the basis has been compressed.
    """

    def __init__(
        self, basis: TransientBasis, start: np.ndarray, shares: np.ndarray, tol: float
    ) -> None:
        self._basis = basis
        self.start = start
        self.shares = shares
        self.tol = tol
        self.done = 0
        self.spent = 0.0
        self.peak = 0.0
        self.outputs: list[np.ndarray] = []
        self.compressed = False
        self._charged = 0.0
        self._magnitude = 0.0
        self._resolution = _ROUNDING
        self._window = _LONGEST_WINDOW
        self._last: np.ndarray | None = None
        self._stored: collections.deque[np.ndarray] = collections.deque()
        self._stored_steps = 0
        self._attempts: list[float] = []
        basis.set_start(start)

    @property
    def is_finished(self) -> bool:
        """Whether all steps are accepted."""
        return self.done == len(self.shares)

    @property
    def is_uniform(self) -> bool:
        """Whether the accepted states have no more energy than their rounding would give them."""
        return self.peak <= _ROUNDING**2 * self._magnitude

    def advance(self, grow: bool = True) -> bool:
        """Take a window of steps, and accept as many as the budget allows.

        Args:
            grow: Whether to enrich the basis if steps are rejected.

        Returns:
            Whether all steps of the window were accepted.

        Raises:
            RuntimeError: If corrections do not reduce the error of a step.
        """
        basis = self._basis
        shares = self.shares[self.done : self.done + self._window]
        steps = basis.system.march(shares, self._last)
        samples = basis.system.residual_samples(steps)
        errors = basis.estimator.bound(samples) ** 2
        magnitudes = basis.system.magnitudes(steps)
        if not np.isfinite(errors + magnitudes).all():
            raise RuntimeError("The state is not finite. Scale the rates and the start value down.")
        roundings = np.minimum(errors, self._resolution**2 * magnitudes)
        charged = self._charged + np.cumsum(errors - roundings)
        peaks = np.maximum.accumulate(np.maximum(basis.system.energies(steps), self.peak))
        progress = (self.done + 1 + np.arange(len(shares))) / len(self.shares)
        within = np.flatnonzero(charged <= self.tol**2 * peaks * progress)
        count = basis.comm.bcast(int(within.max(initial=-1)) + 1)
        if count:
            self._charged = charged[count - 1]
            self.peak = peaks[count - 1]
            self.spent += errors[:count].sum()
            self._magnitude += magnitudes[:count].sum()
            self._accept(steps.after[:count])
        # A compression drops the stored states, so it waits until the caller has seen the new ones.
        if grow and count < len(shares) and not (count and basis.is_full):
            if self._has_stalled(errors[count]):
                self._allow_for_rounding(errors[count], magnitudes[count])
            else:
                self._enrich(steps.chosen(np.arange(count, len(shares))), samples[:, count:])
        if self.compressed:
            self._window = min(max(4 * count, _SHORTEST_WINDOW), _LONGEST_WINDOW)
        return count == len(shares)

    def _accept(self, states: np.ndarray) -> None:
        """Take the outputs of some states, given as rows of coefficients, and store those."""
        self._basis.record(states, 1 / self.peak if self.peak else 0.0)
        self.outputs.append(states @ self._basis.system.outputs)
        self.done += len(states)
        self._attempts = []
        self._stored.append(states.copy())
        self._stored_steps += len(states)
        self._last = self._stored[-1][-1]
        while len(self._stored) > 1 and self._stored_steps * states.shape[1] > MOST_STORED:
            self._stored_steps -= len(self._stored.popleft())

    def _has_stalled(self, error: float) -> bool:
        """Note the squared error of the first rejected step, and say if it has stopped falling."""
        self._attempts.append(error)
        earlier = self._attempts[: -_PATIENCE or None]
        stalled = bool(earlier) and min(self._attempts[-_PATIENCE:]) > min(earlier) / 4
        return self._basis.comm.bcast(stalled or (len(self._attempts) > 1 and not self._basis.room))

    def _allow_for_rounding(self, error: float, magnitude: float) -> None:
        """Accept errors like a step's squared one from now on, if rounding can explain it."""
        if self._basis.comm.bcast(not error <= _LARGEST_ROUNDING**2 * magnitude):
            raise RuntimeError(
                f"Time step {self.done} did not reach the tolerance: the two-level solver has "
                "stalled. Build a space with a smaller tol, or lower the contrast."
            )
        self._resolution = max(self._resolution, 2 * np.sqrt(error / magnitude))
        self._attempts = []

    def _enrich(self, steps: Trajectory, samples: np.ndarray) -> None:
        """Improve the basis for the rejected part of a window.

        Args:
            steps: The rejected steps.
            samples: The samples of their residuals, of shape (32, steps).
        """
        basis = self._basis
        is_first_attempt = len(self._attempts) == 1
        if is_first_attempt and basis.is_full:
            if self._last is not None:
                basis.set_start(basis.prolong(self._last))
            self._stored.clear()
            self._stored_steps = 0
            self._last = None
            self.compressed = True
            basis.compress()
            basis.include_start()
            return
        if is_first_attempt and self._last is None:
            dim = basis.system.dim
            basis.include_start()
            if basis.system.dim > dim:
                return
        chosen = [0] if basis.is_full else basis.comm.bcast(_independent_steps(samples))
        basis.enrich(steps.chosen(np.array(chosen)))

    def has_state(self, step: int) -> bool:
        """Whether the state after a step is stored."""
        return self.done - self._stored_steps <= step < self.done

    def state(self, step: int) -> np.ndarray:
        """The owned fine values after a step for which `has_state` holds."""
        index = step - (self.done - self._stored_steps)
        for states in self._stored:
            if index < len(states):
                break
            index -= len(states)
        return self._basis.prolong(states[index])


def finished_run(
    basis: TransientBasis, start: np.ndarray, shares: np.ndarray, tol: float, bar: ProgressBar
) -> Run:
    """Take all steps of a schedule, with the basis as it is if that is enough. Collective.

    Args:
        basis: The basis, which may be enriched and compressed.
        start: The owned values of the state before the first step.
        shares: A one and then the rates for each step, of shape (steps, 1 + loads).
        tol: The tolerance of the `Run`.
        bar: Shows the most steps that have been accepted.
    """
    run = Run(basis, start, shares, tol)
    while not run.is_finished and run.advance(grow=False):
        bar.show(run.done)
    if run.is_finished:
        return run
    furthest = run.done
    run = Run(basis, start, shares, _MARGIN * tol)
    while not (run.is_finished or run.compressed):
        run.advance()
        furthest = max(furthest, run.done)
        bar.show(furthest)
    if run.compressed:
        run.tol = tol
    else:
        # The early steps gain from the functions that later ones have added.
        run = Run(basis, start, shares, tol)
    while not run.is_finished:
        run.advance()
        bar.show(max(furthest, run.done))
    return run


def _independent_steps(samples: np.ndarray) -> list[int]:
    """The first step, and a few later ones whose residuals are large and unlike each other.

    The samples, of shape (32, steps), only choose the steps. The corrections come from the fine
    residuals, so they are not fitted to the probes that judge them.
    """
    first = samples[:, 0] / np.linalg.norm(samples[:, 0])
    rest = samples - np.outer(first, first @ samples)
    triangle, order = linalg.qr(rest, mode="r", pivoting=True, check_finite=False)
    pivots = np.abs(np.diagonal(triangle))[: _BLOCK - 1]
    least = _LEAST_PIVOT * np.linalg.norm(samples, axis=0).max()
    return [0, *order[: np.count_nonzero(pivots > least)].tolist()]
