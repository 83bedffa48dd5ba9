"""The snapshot spaces of a patch, and the eigenproblems in them."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from ..method import Harmonic, Spectral, compression, eigenproblems
from ..runtime import machine_memory
from ..selection import Cut
from .factor import BandFactor
from .pencil import probes, solve_named, solve_pencil
from .problem import LocalProblem
from .spectral import lowest_modes

# The fewest random snapshots, for each component, in the first round.
_FIRST = 16
# The modes have converged when the spare eigenvalues reach this multiple of the threshold,
_CLEARANCE = 20.0
# or, where eigenvalues grow slowly, when there are this many of them.
_SPARE = 10
# The multiple of B that makes A+ definite in the subspace iteration.
_SHIFT = 1e-4
# One step of that iteration does not resolve larger eigenvalues of A+/B in double precision.
LARGEST_SAMPLED = 2e7


def refuse_if_too_large(dofs: int, snapshots: int, ranks_on_machine: int = 1) -> None:
    """Refuse dense local arrays that would not fit in memory."""
    needed = 8 * (4 * dofs * snapshots + 10 * snapshots**2)
    if needed > 2**28 and needed > (available := machine_memory() / ranks_on_machine):
        raise ValueError(
            f"{snapshots:,} snapshots on a patch of {dofs:,} dofs need about {needed / 2**30:.1f} "
            f"GiB of memory, and a rank has {available / 2**30:.1f} GiB. Use Randomized() "
            "snapshots with a looser tol or fewer modes, more coarse cells, or less oversampling."
        )


class Snapshots:
    """Functions on omega+, with the eigenproblems in their span solved on demand."""

    def __init__(self, problem: LocalProblem, functions: np.ndarray, damped: bool = True) -> None:
        self._damped = damped
        self.problem, self.functions = problem, functions
        self._solved: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def _gram(self, name: str) -> np.ndarray:
        gram = self.problem.damped_gram if self._damped else self.problem.gram
        return gram(name, self.functions)

    def kernel(self) -> np.ndarray:
        """The coordinates of the constants or rigid motions that lie in the span."""
        motions = self.problem.null_motions(~self.problem.free)
        if not motions.size or not self.functions.size:
            return np.empty((self.functions.shape[1], 0))
        motions = np.linalg.qr(motions)[0]
        sizes = np.linalg.norm(self.functions, axis=0)
        coordinates = np.linalg.lstsq(self.functions / sizes, motions)[0] / sizes[:, None]
        _, misses, directions = np.linalg.svd(self.functions @ coordinates - motions, False)
        return coordinates @ directions[misses < 1e-4].T

    def _solve_on_omega(self) -> tuple[np.ndarray, np.ndarray]:
        """A/S. What is left of a snapshot on omega counts against its size on omega+."""
        problem, functions = self.problem, self.functions
        mass = problem.matrix("S+" if "S+" in problem.data.values else "S")
        norm = problem.matrix("A+") + 0.03 * problem.balance * mass
        sizes = np.einsum("ik,ik->k", functions, norm @ functions)
        K, M = problem.gram("A", functions), problem.gram("S", functions)
        above, below = (np.sum(np.diagonal(X)[sizes > 0] / sizes[sizes > 0]) for X in (K, M))
        shift = max(above / below if below > 0 else 0.0, 1e-6 * problem.balance)
        return solve_pencil(K, M, shift, probes(problem.size) @ functions, sizes)

    def solve(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues of an eigenproblem, and its eigenvectors in these coordinates."""
        if name == "A/S" and name not in self._solved:
            self._solved[name] = self._solve_on_omega()
        if name not in self._solved:
            problem, functions = self.problem, self.functions
            self._solved[name] = solve_named(
                name,
                {side: self._gram(side) for side in name.split("/")},
                problem.balance,
                self.kernel() if name == "A+/A" else np.empty((0, 0)),
                probes(problem.size) @ functions,
            )
        return self._solved[name]

    def modes(self, name: str, count: int) -> np.ndarray:
        """The first modes of an eigenproblem, as functions."""
        return self.functions @ self.solve(name)[1][:, :count]


class _Harmonic(Snapshots):
    """Harmonic functions, whose energy can be read off the cut."""

    def _gram(self, name: str) -> np.ndarray:
        if name != "A+" or self.problem.method.damping != 1:
            return super()._gram(name)
        product = self.functions[self.problem.cut].T @ (self.problem.cut_rows @ self.functions)
        return (product + product.T) / 2


@functools.lru_cache(maxsize=8)
def _noise(seed: int, size: int, first: int, count: int) -> np.ndarray:
    return np.random.default_rng([seed, first]).standard_normal((count, size)).T.copy()


class _Traces:
    """Values on the cut, kept orthonormal as more arrive."""

    def __init__(self, weights: np.ndarray) -> None:
        self._weights = weights[:, None]
        self._basis = np.empty((len(weights), 0))

    def add(self, traces: np.ndarray) -> np.ndarray:
        known = self._basis.shape[1]
        stacked = np.hstack([self._basis, traces * self._weights])
        self._basis = linalg.qr(stacked, mode="economic", check_finite=False)[0]
        return self._basis[:, known:] / self._weights


def _all_harmonic(problem: LocalProblem) -> Snapshots:
    refuse_if_too_large(problem.size, len(problem.cut))
    return Snapshots(problem, problem.extend(np.eye(len(problem.cut))))


def _first_round(name: str, rule: Cut, components: int) -> int:
    """How many random snapshots to start with. A second round costs as much as 20 more."""
    if rule.modes is not None:
        return rule.modes + max(_SPARE, rule.modes // 2)
    # The eigenvalues of A+/B have no units, and grow about exponentially.
    expected = 10 + 2 * math.log(rule.threshold) if name == "A+/B" else 0
    # BLAS kernels take four columns at a time.
    return 4 * round(max(_FIRST, expected) * components / 4)


def _shortfall(values: np.ndarray, size: int, rule: Cut) -> int:
    """About how many more random snapshots one eigenproblem needs."""
    kept = rule.count(values)
    spare, plenty = size - kept, max(_SPARE, kept // 2)
    if rule.modes is not None or spare >= plenty:
        return 0
    # The last eigenvalue is far from converged, so the one before it is judged.
    if spare >= 3 and values[: size - 1][-1] >= _CLEARANCE * rule.threshold:
        return 0
    return max(6, size // 2) if spare < 2 else max(4, min(plenty - spare, size // 4))


def _randomized(problem: LocalProblem, seed: int, cuts: Sequence[Cut]) -> Snapshots:
    names, cut = eigenproblems(problem.method), problem.cut
    wanted = list(zip(names, cuts, strict=True))
    if any(
        rule.modes is None and rule.threshold > (LARGEST_SAMPLED if name == "A+/B" else 1e300)
        for name, rule in wanted
    ):
        return _all_harmonic(problem)
    count = max(_first_round(name, rule, problem.data.block_size) for name, rule in wanted)
    if 2 * count > len(cut):
        return _all_harmonic(problem)
    shift = _SHIFT / np.abs(problem.data.chi).max() ** 2
    definite = problem.values("A+") + shift * problem.values("B")
    neumann = problem.pattern.factor(definite, problem.free)
    traces = _Traces(np.sqrt(problem.diagonal("A+")[cut]))
    functions = np.empty((problem.size, 0))
    while 2 * (functions.shape[1] + count) <= len(cut):
        refuse_if_too_large(problem.size, functions.shape[1] + count)
        noise = _noise(seed, problem.size, functions.shape[1], count)
        # Noise of equal energy in all directions needs no extension, and half a solve makes it.
        if isinstance(neumann, BandFactor):
            start = neumann.whiten(noise)
        else:
            start = problem.extend(noise[cut])
        # The load need not be condensed: the values on the cut fix the solution's harmonic part.
        solved = neumann.solve(problem.matrix("B") @ start)
        functions = np.hstack([functions, problem.extend(traces.add(solved[cut]))])
        snapshots, size = _Harmonic(problem, functions), functions.shape[1]
        count = max(_shortfall(snapshots.solve(name)[0], size, rule) for name, rule in wanted)
        if not count:
            return snapshots
    return _all_harmonic(problem)


def take_snapshots(problem: LocalProblem, cuts: Sequence[Cut]) -> Snapshots:
    """The snapshots that the method asks for, enough for these cuts of its eigenproblems."""
    kind = problem.method.snapshots
    if isinstance(kind, Spectral):
        return Snapshots(problem, lowest_modes(problem, problem.free, kind.count))
    if isinstance(kind, Harmonic):
        return _all_harmonic(problem)
    return _randomized(problem, kind.seed, cuts)


def compressed(snapshots: Snapshots) -> Snapshots:
    """The snapshots, cut to the first modes of A+/S if the method says so."""
    count = compression(snapshots.problem.method)
    if count is None:
        return snapshots
    undamped = Snapshots(snapshots.problem, snapshots.functions, damped=False)
    return Snapshots(snapshots.problem, undamped.modes("A+/S", count))


def pooled(problem: LocalProblem, parts: Sequence[np.ndarray]) -> Snapshots:
    """The span of several sets of functions, with dependent ones removed."""
    functions = np.hstack(parts)
    if not functions.size:
        return Snapshots(problem, functions)
    basis, sizes, _ = np.linalg.svd(functions / np.linalg.norm(functions, axis=0), False)
    return Snapshots(problem, basis[:, sizes > 1e-9 * sizes[0]] * problem.free[:, None])
