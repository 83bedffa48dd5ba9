"""Random snapshots, which find the low modes with a few solves for each."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ..arguments import whole_number
from ..selection import Limits, ModeLimit
from .factor import BandFactor
from .harmonic import HarmonicSampler
from .operators import LocalProblem, extension_of
from .snapshots import Snapshots, refuse_if_too_large

# The fewest random snapshots, for each component, in the first round.
_FIRST = 16
# The modes have converged when the spare eigenvalues reach this multiple of the threshold,
_CLEARANCE = 20.0
# or, where eigenvalues grow slowly, when there are this many of them.
_SPARE = 10
# The multiple of B that makes A+ definite in the subspace iteration.
_SHIFT = 1e-4
# The same for the ramp. It is smaller, since those draws favour the lowest modes less.
_OVERLAP_SHIFT = 1e-7
# One step of that iteration does not resolve larger eigenvalues of A+/B in double precision.
_LARGEST_SAMPLED = 2e7


# Gives values on the cut, from the seed, the number of earlier draws and that of new ones.
type Draw = Callable[..., np.ndarray]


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


def _grown(gram: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A symmetric matrix with some more columns."""
    known, result = len(gram), np.empty((len(columns),) * 2)
    result[:known, :known], result[:, known:], result[known:, :known] = (
        gram,
        columns,
        columns[:known].T,
    )
    return (result + result.T) / 2


class _Harmonic(Snapshots):
    """Harmonic functions, whose energy can be read off the cut, and B off a narrow ramp.

    Args:
        earlier: The first of these functions, whose products are not computed again.
    """

    def __init__(self, problem: LocalProblem, new: np.ndarray, earlier: "_Harmonic | None") -> None:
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
            self.grams[name] = _grown(known, self.functions.take(dofs, axis=0).T @ image)

    def _gram(self, name: str) -> np.ndarray:
        return self.grams[name] if name in self.grams else super()._gram(name)


@functools.lru_cache(maxsize=8)
def _noise(size: int, seed: int, first: int, count: int) -> np.ndarray:
    return np.random.default_rng([seed, first]).standard_normal((count, size)).T.copy()


class _Traces:
    """Values on the cut, kept orthonormal as more arrive."""

    def __init__(self, weights: np.ndarray) -> None:
        self._weights = weights[:, None]
        self._basis = np.empty((len(weights), 0))

    def add(self, traces: np.ndarray) -> np.ndarray:
        known = self._basis.shape[1]
        stacked = np.hstack([self._basis, traces * self._weights])
        # Unlike the usual QR, this one works in blocks even on a few columns.
        factors = lapack.dgeqrt(min(32, stacked.shape[1]), stacked)[:2]
        new = lapack.dgemqrt(*factors, np.eye(len(stacked), traces.shape[1], -known, order="F"))[0]
        self._basis = np.hstack([self._basis, new])
        return new / self._weights


def _first_round(name: str, rule: ModeLimit, components: int) -> int:
    """How many random snapshots to start with. A second round costs as much as 20 more."""
    if rule.modes is not None:
        return rule.modes + max(_SPARE, rule.modes // 2)
    # The eigenvalues of A+/B have no units, and grow about exponentially.
    expected = 10 + 2 * math.log(rule.threshold) if name == "A+/B" else 0
    # BLAS kernels take four columns at a time.
    return 4 * round(max(_FIRST, expected) * components / 4)


def _first_round_on_subdomain(problem: LocalProblem, threshold: float) -> int:
    """The same for a subdomain, from its shape alone, so that the ranks cannot change it.

    A wave along the cut decays by exp(-k depth) on its way to the ramp. The modes are about those
    waves for which the square of that exceeds 1 / threshold. In 3D flat cells make that too many.
    """
    waves, components = math.log(max(threshold, 1.0)) / problem.data.depth, problem.data.block_size
    share = waves / 8 if problem.data.points.shape[1] < 3 else waves**2 / 200 * components**0.65
    return 4 * round((1.5 * share * len(problem.artificial) + 6 * components) / 4)


def _shortfall(values: np.ndarray, size: int, rule: ModeLimit, on_subdomains: bool) -> int:
    """About how many more random snapshots one eigenproblem needs."""
    kept = rule.count(values)
    spare, plenty = size - kept, max(_SPARE, kept // 2)
    if rule.modes is not None or spare >= plenty:
        return 0
    # The last eigenvalue is far from converged, so the one before it is judged.
    if spare >= 3 and values[: size - 1][-1] >= _CLEARANCE * rule.threshold:
        return 0
    if spare < 2:
        return max(6, size // 2)
    # Each new snapshot lowers the eigenvalues, so that a subdomain keeps more and lacks more.
    lacking = 2 * (plenty - spare) + size // 25 if on_subdomains else plenty - spare
    return max(4, min(lacking, size // 4))


def _by_iteration(problem: LocalProblem) -> Draw:
    """Draws values on the cut by a step of subspace iteration."""
    shift = _SHIFT / np.abs(problem.data.chi).max() ** 2
    definite = problem.values("A+") + shift * problem.values("B")
    neumann = problem.pattern.factor(definite, problem.free, prefer_band=True)

    def draw(*key: int) -> np.ndarray:
        noise = _noise(problem.size, *key)
        # Noise of equal energy in all directions needs no extension, and half a solve makes it.
        if isinstance(neumann, BandFactor):
            start = neumann.whiten(noise)
        else:
            start = problem.extend(noise[problem.artificial])
        # The load need not be condensed: the values on the cut fix the solution's harmonic part.
        return neumann.solve(problem.matrix("B") @ start)[problem.artificial]

    return draw


def _from_the_overlap(problem: LocalProblem) -> Draw:
    """Draws them as responses to noise on the ramp, which is all that B sees. It saves a step."""
    dofs, matrix = problem.overlap
    sizes, data, diagonal = abs(matrix).sum(axis=1), problem.data, problem.diagonal("A+")
    held = (
        data.connected_parts[0] == 1
        and data.fixed.any()
        and not problem.null_vectors(data.fixed).size
    )
    if held and diagonal.max() < 10 / _OVERLAP_SHIFT * diagonal.min():
        # Dirichlet dofs make the shift needless, so the factor of the lift serves.
        neumann = extension_of(data, problem.theta).factor
    else:
        definite = problem.values("A+").copy()
        definite[problem.pattern.diagonal[dofs]] += _OVERLAP_SHIFT * sizes
        neumann = problem.pattern.factor(definite, problem.free)

    def draw(*key: int) -> np.ndarray:
        return neumann.solve_between(
            dofs, np.sqrt(sizes)[:, None] * _noise(len(dofs), *key), problem.artificial
        )

    return draw


def _sample(problem: LocalProblem, seed: int, limits: Limits) -> Snapshots | None:
    """Random snapshots, unless all harmonic functions are the better choice."""
    artificial, wanted = problem.artificial, limits.items()
    if any(
        rule.modes is None and rule.threshold > (_LARGEST_SAMPLED if name == "A+/B" else 1e300)
        for name, rule in wanted
    ):
        return None
    on_subdomains = problem.data.reach is not None and list(limits) == ["A+/B"]
    count = max(_first_round(name, rule, problem.data.block_size) for name, rule in wanted)
    if on_subdomains and limits["A+/B"].modes is None:
        count = _first_round_on_subdomain(problem, limits["A+/B"].threshold)
    if 2 * count > len(artificial):
        return None
    draw = (_from_the_overlap if on_subdomains else _by_iteration)(problem)
    traces = _Traces(np.sqrt(problem.diagonal("A+")[artificial]))
    snapshots, size = None, 0
    while 2 * (size + count) <= len(artificial):
        refuse_if_too_large(problem.size, size + count)
        new = problem.extend(traces.add(draw(seed, size, count)))
        snapshots, size = _Harmonic(problem, new, snapshots), size + count
        count = max(
            _shortfall(snapshots.solve(x)[0], size, rule, on_subdomains) for x, rule in wanted
        )
        if not count:
            return snapshots
    return None


class RandomSampler(HarmonicSampler):
    converged = False

    def count(self, dofs: int, artificial: int, limit: ModeLimit) -> int:
        return min(artificial, limit.modes or artificial * (limit.threshold > _LARGEST_SAMPLED))

    def take(self, problem: LocalProblem, limits: Limits) -> Snapshots:
        return _sample(problem, self.options.seed, limits) or super().take(problem, limits)
