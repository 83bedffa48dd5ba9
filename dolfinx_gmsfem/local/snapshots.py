"""The snapshot spaces of a patch, and the eigenproblems in them."""

import abc
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..runtime import machine_memory
from ..selection import Limits, ModeLimit
from .operators import LocalProblem
from .pencil import probes, solve_named, solve_pencil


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
        rigid_modes = self.problem.null_vectors(~self.problem.free)
        if not rigid_modes.size or not self.functions.size:
            return np.empty((self.functions.shape[1], 0))
        rigid_modes = np.linalg.qr(rigid_modes)[0]
        sizes = np.linalg.norm(self.functions, axis=0)
        coordinates = np.linalg.lstsq(self.functions / sizes, rigid_modes)[0] / sizes[:, None]
        _, misses, directions = np.linalg.svd(self.functions @ coordinates - rigid_modes, False)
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


class Sampler(abc.ABC):
    """How one kind of snapshots is made, from the options that the user gave.

    Attributes:
        spans_harmonic: Whether they hold the low modes among all harmonic functions.
        converged: Whether all of them are of use, and not only the modes that are kept.
        compress: If given, they are cut to this many modes of A+/S.
        matrices: Those that they need, beyond A+ and B.
        bounds_error: Whether the eigenvalues of A+/B among them bound the error.
    """

    spans_harmonic = converged = True

    def __init__(self, options: Any) -> None:
        self.options, self.compress = options, getattr(options, "compress", None)
        self.matrices = set() if self.compress is None else {"S"}
        self.bounds_error = self.spans_harmonic and self.compress is None

    @abc.abstractmethod
    def take(self, problem: LocalProblem, limits: Limits) -> Snapshots:
        """Enough snapshots for these limits."""

    @abc.abstractmethod
    def count(self, dofs: int, artificial: int, limit: ModeLimit) -> int:
        """How many a patch is sure to need, from its number of dofs and of those on its cut."""

    def compressed(self, snapshots: Snapshots) -> Snapshots:
        """The snapshots, cut down if the options say so."""
        if self.compress is None:
            return snapshots
        undamped = Snapshots(snapshots.problem, snapshots.functions, damped=False)
        return Snapshots(snapshots.problem, undamped.modes("A+/S", self.compress))


def pooled(problem: LocalProblem, parts: Sequence[np.ndarray]) -> Snapshots:
    """The span of several sets of functions, with dependent ones removed."""
    functions = np.hstack([part[:, part.any(axis=0)] for part in parts])
    if not functions.size:
        return Snapshots(problem, functions)
    basis, sizes, _ = np.linalg.svd(functions / np.linalg.norm(functions, axis=0), False)
    return Snapshots(problem, basis[:, sizes > 1e-9 * sizes[0]] * problem.free[:, None])
