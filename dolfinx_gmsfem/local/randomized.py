"""Random snapshots, which find the low modes with a few solves for each.

The modes are those of the eigenproblem A+/B: a function's energy on the oversampled patch, over the
energy of its product with the partition of unity.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ..arguments import whole_number
from ..selection import DEFAULT_EIGENPROBLEM, Limits, ModeLimit
from .factor import BandFactor
from .harmonic import HarmonicSampler
from .operators import LocalProblem, extension_of
from .snapshot_counts import first_round, first_round_on_subdomain, next_round
from .snapshots import Snapshots, refuse_if_too_large

# The multiple of B that makes A+ definite in the subspace iteration.
_SHIFT = 1e-4
# The shift for loads on the overlap. It is smaller, since they favour the lowest modes less.
_OVERLAP_SHIFT = 1e-7
# One step of subspace iteration does not resolve larger eigenvalues of A+/B in double precision.
_LARGEST_SAMPLED = 2e7

# Gives columns of values on the artificial boundary, from the seed, the number of columns drawn
# before and the number of new ones.
type Draw = Callable[[int, int, int], np.ndarray]


@dataclass(frozen=True)
class Randomized:
    """Random harmonic snapshots, sharpened by one step of subspace iteration.

    Args:
        seed: Seeds a private generator. The same seed gives the same space.

    Raises:
        TypeError, ValueError: If ``seed`` is not a whole number of at least 0.

    Example:
        >>> method = gms.Method(snapshots=gms.Randomized(seed=7))
        >>> space = gms.multiscale_space(a, gms.Subdomains(4), bcs=bcs, method=method)
    """

    seed: int = 0

    def __post_init__(self) -> None:
        whole_number("seed", self.seed, 0)


def _bordered(gram: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return a symmetric n x n matrix extended by k columns, given with shape (n + k, k)."""
    known = len(gram)
    result = np.empty((len(columns),) * 2)
    result[:known, :known] = gram
    result[:, known:] = columns
    result[known:, :known] = columns[:known].T
    return (result + result.T) / 2


class _HarmonicSnapshots(Snapshots):
    """Harmonic snapshots, whose Gram matrices need only a few of their rows.

    The energy is read off the artificial boundary and, on a subdomain, B off the overlap.

    Args:
        problem: The operators of the patch.
        new: The latest snapshots, shape (dofs of the patch, count).
        earlier: The snapshots before them, whose products are not computed again.
    """

    def __init__(
        self, problem: LocalProblem, new: np.ndarray, earlier: "_HarmonicSnapshots | None"
    ) -> None:
        super().__init__(problem, np.hstack([earlier.functions, new]) if earlier else new)
        self.grams: dict[str, np.ndarray] = {}
        images = {}
        if problem.data.damping == 1:
            images["A+"] = problem.artificial, problem.artificial_rows @ new
        if problem.data.reach is not None:
            dofs, matrix = problem.overlap
            images["B"] = dofs, matrix @ new.take(dofs, axis=0)
        for name, (dofs, image) in images.items():
            known = earlier.grams[name] if earlier else np.empty((0, 0))
            self.grams[name] = _bordered(known, self.functions.take(dofs, axis=0).T @ image)

    def _gram(self, name: str) -> np.ndarray:
        return self.grams[name] if name in self.grams else super()._gram(name)


@functools.lru_cache(maxsize=8)
def _noise(size: int, seed: int, first: int, count: int) -> np.ndarray:
    """Return standard normal values of shape (size, count), which congruent patches share."""
    return np.random.default_rng([seed, first]).standard_normal((count, size)).T.copy()


class _Traces:
    """Values on the artificial boundary, kept orthonormal in a weighted norm as more arrive."""

    def __init__(self, weights: np.ndarray) -> None:
        # A dof with no stiffness, as in a truss, takes any weight.
        self._weights = np.where(weights > 0, weights, weights.max())[:, None]
        self._basis = np.empty((len(weights), 0))

    def add(self, traces: np.ndarray) -> np.ndarray:
        """Return new columns, made orthonormal to each other and to all earlier ones."""
        known = self._basis.shape[1]
        stacked = np.hstack([self._basis, traces * self._weights])
        # Unlike the usual QR, this one works in blocks even on a few columns.
        reflectors = lapack.dgeqrt(min(32, stacked.shape[1]), stacked)[:2]
        selector = np.eye(len(stacked), traces.shape[1], -known, order="F")
        new = lapack.dgemqrt(*reflectors, selector)[0]
        self._basis = np.hstack([self._basis, new])
        return new / self._weights


def _by_iteration(problem: LocalProblem) -> Draw:
    """Return a `Draw` that takes one step of subspace iteration for A+/B from noise."""
    shift = _SHIFT / np.abs(problem.data.chi).max() ** 2
    definite = problem.values("A+") + shift * problem.values("B")
    neumann = problem.pattern.factor(definite, problem.free, prefer_band=True)

    def draw(seed: int, first: int, count: int) -> np.ndarray:
        noise = _noise(problem.size, seed, first, count)
        # Noise of equal energy in all directions needs no extension, and half a solve makes it.
        if isinstance(neumann, BandFactor):
            start = neumann.whiten(noise)
        else:
            start = problem.extend(noise[problem.artificial])
        # The load need not be condensed: the solution's traces fix its harmonic part.
        return neumann.solve(problem.matrix("B") @ start)[problem.artificial]

    return draw


def _from_the_overlap(problem: LocalProblem) -> Draw:
    """Return a `Draw` of the Neumann responses to noise on the overlap of a subdomain.

    B sees nothing but the overlap, so this saves half a step of subspace iteration.
    """
    data = problem.data
    dofs, matrix = problem.overlap
    row_sums = abs(matrix).sum(axis=1)
    diagonal = problem.diagonal("A+")
    is_definite = (
        data.pattern.connected_parts[0] == 1
        and data.fixed.any()
        and not problem.null_vectors(data.fixed).size
    )
    if is_definite and diagonal.max() < 10 / _OVERLAP_SHIFT * diagonal.min():
        # Dirichlet dofs make the shift needless, so the factor of the lift serves.
        neumann = extension_of(data, problem.theta).factor
    else:
        definite = problem.values("A+").copy()
        definite[problem.pattern.diagonal[dofs]] += _OVERLAP_SHIFT * row_sums
        neumann = problem.pattern.factor(definite, problem.free)

    def draw(seed: int, first: int, count: int) -> np.ndarray:
        loads = np.sqrt(row_sums)[:, None] * _noise(len(dofs), seed, first, count)
        return neumann.solve_between(dofs, loads, problem.artificial)

    return draw


def _sample(problem: LocalProblem, seed: int, limits: Limits) -> Snapshots | None:
    """Return random snapshots, or None if all harmonic functions are the better choice.

    Args:
        problem: The operators of the patch.
        seed: The seed of the noise.
        limits: The modes that the snapshots must resolve.
    """
    for name, limit in limits.items():
        resolved = _LARGEST_SAMPLED if name == DEFAULT_EIGENPROBLEM else 1e300
        if limit.modes is None and limit.threshold > resolved:
            return None
    artificial = problem.artificial
    on_subdomain = problem.data.reach is not None and list(limits) == [DEFAULT_EIGENPROBLEM]
    if on_subdomain and limits[DEFAULT_EIGENPROBLEM].modes is None:
        count = first_round_on_subdomain(problem, limits[DEFAULT_EIGENPROBLEM])
    else:
        count = max(first_round(name, x, problem.data.block_size) for name, x in limits.items())
    if 2 * count > len(artificial):
        return None
    draw = (_from_the_overlap if on_subdomain else _by_iteration)(problem)
    traces = _Traces(np.sqrt(problem.diagonal("A+")[artificial]))
    snapshots = None
    size = 0
    while 2 * (size + count) <= len(artificial):
        refuse_if_too_large(problem.size, size + count)
        new = problem.extend(traces.add(draw(seed, size, count)))
        snapshots = _HarmonicSnapshots(problem, new, snapshots)
        size += count
        count = max(
            next_round(snapshots.solve(name)[0], size, limit, on_subdomain)
            for name, limit in limits.items()
        )
        if not count:
            return snapshots
    return None


class RandomSampler(HarmonicSampler):
    """Makes the snapshots of `Randomized`."""

    converged = False

    def count(self, dofs: int, artificial: int, limit: ModeLimit) -> int:
        return min(artificial, limit.modes or artificial * (limit.threshold > _LARGEST_SAMPLED))

    def take(self, problem: LocalProblem, limits: Limits) -> Snapshots:
        return _sample(problem, self.options.seed, limits) or super().take(problem, limits)
