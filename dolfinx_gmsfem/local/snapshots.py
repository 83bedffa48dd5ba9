"""The snapshot spaces of a patch, and the eigenproblems in them.

A subdomain with its overlap is omega, and its oversampled patch is omega+. A and S are the
stiffness and the mass on omega, A+ and S+ those on omega+, and B is the energy of a function times
the partition of unity. The eigenproblem "K/M" is K x = lambda M x.
"""

import abc
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..runtime import machine_memory
from ..selection import Limits, ModeLimit
from .operators import LocalProblem
from .pencil import probes, solve_named, solve_pencil

# The weight of the mass in the norm on omega+ against which a snapshot on omega is judged.
_MASS_WEIGHT = 0.03


def refuse_if_too_large(dofs: int, snapshots: int, ranks_on_machine: int = 1) -> None:
    """Raise ValueError if the dense arrays of a patch would not fit in memory.

    Args:
        dofs: The number of dofs of the patch.
        snapshots: The number of its snapshots.
        ranks_on_machine: The ranks that share the machine's memory.
    """
    needed = 8 * (4 * dofs * snapshots + 10 * snapshots**2)
    if needed > 2**28 and needed > (available := machine_memory() / ranks_on_machine):
        raise ValueError(
            f"{snapshots:,} snapshots on a patch of {dofs:,} dofs need about {needed / 2**30:.1f} "
            f"GiB of memory, and a rank has {available / 2**30:.1f} GiB. Use Randomized() "
            "snapshots with a looser tol or fewer modes, more coarse cells, or less oversampling."
        )


class Snapshots:
    """Functions on omega+, with the eigenproblems in their span solved on demand.

    Args:
        problem: The operators of the patch.
        functions: Shape (dofs of omega+, count).
        damped: Whether the method's damping applies to the eigenproblems.
    """

    def __init__(self, problem: LocalProblem, functions: np.ndarray, damped: bool = True) -> None:
        self._damped = damped
        self.problem = problem
        self.functions = functions
        self._solved: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def _gram(self, name: str) -> np.ndarray:
        gram = self.problem.damped_gram if self._damped else self.problem.gram
        return gram(name, self.functions)

    def kernel(self) -> np.ndarray:
        """Return the coordinates of the constants or rigid-body modes in the span, as columns."""
        rigid_modes = self.problem.null_vectors(~self.problem.free)
        if not rigid_modes.size or not self.functions.size:
            return np.empty((self.functions.shape[1], 0))
        rigid_modes = np.linalg.qr(rigid_modes)[0]
        sizes = np.linalg.norm(self.functions, axis=0)
        coordinates = np.linalg.lstsq(self.functions / sizes, rigid_modes)[0] / sizes[:, None]
        _, misses, directions = np.linalg.svd(self.functions @ coordinates - rigid_modes, False)
        return coordinates @ directions[misses < 1e-4].T

    def _solve_on_omega(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the eigenpairs of A/S, without snapshots that nearly vanish on omega."""
        problem = self.problem
        functions = self.functions
        mass = problem.matrix("S+" if "S+" in problem.data.values else "S")
        norm = problem.matrix("A+") + _MASS_WEIGHT * problem.balance * mass
        sizes = np.einsum("ik,ik->k", functions, norm @ functions)
        K = problem.gram("A", functions)
        M = problem.gram("S", functions)
        above, below = (np.sum(np.diagonal(X)[sizes > 0] / sizes[sizes > 0]) for X in (K, M))
        shift = max(above / below if below > 0 else 0.0, 1e-6 * problem.balance)
        return solve_pencil(K, M, shift, probes(problem.size) @ functions, sizes)

    def solve(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the eigenvalues of an eigenproblem, and its eigenvectors in the snapshots."""
        if name == "A/S" and name not in self._solved:
            self._solved[name] = self._solve_on_omega()
        if name not in self._solved:
            self._solved[name] = solve_named(
                name,
                {side: self._gram(side) for side in name.split("/")},
                self.problem.balance,
                self.kernel() if name == "A+/A" else np.empty((0, 0)),
                probes(self.problem.size) @ self.functions,
            )
        return self._solved[name]

    def modes(self, name: str, count: int) -> np.ndarray:
        """Return the first modes of an eigenproblem, as columns on omega+."""
        return self.functions @ self.solve(name)[1][:, :count]


class Sampler(abc.ABC):
    """How one kind of snapshots is made, from the options that the user gave.

    Attributes:
        spans_harmonic: Whether they hold the low modes among all harmonic functions.
        converged: Whether all of them are of use, and not only the modes that are kept.
        compress: If given, they are reduced to this many modes of A+/S.
        matrices: The names of the matrices that they need, beyond A+ and B.
        bounds_error: Whether the eigenvalues of A+/B among them bound the error.
    """

    spans_harmonic = True
    converged = True

    def __init__(self, options: Any) -> None:
        self.options = options
        self.compress = getattr(options, "compress", None)
        self.matrices = set() if self.compress is None else {"S"}
        self.bounds_error = self.spans_harmonic and self.compress is None

    @abc.abstractmethod
    def take(self, problem: LocalProblem, limits: Limits) -> Snapshots:
        """Return enough snapshots of a patch for these limits."""

    @abc.abstractmethod
    def count(self, dofs: int, artificial: int, limit: ModeLimit) -> int:
        """Return how many snapshots a patch is sure to need.

        Args:
            dofs: The number of its dofs.
            artificial: The number of those on its artificial boundary.
            limit: Where the modes of one eigenproblem end.
        """

    def compressed(self, snapshots: Snapshots) -> Snapshots:
        """Return the snapshots, reduced to a few modes if the options say so."""
        if self.compress is None:
            return snapshots
        undamped = Snapshots(snapshots.problem, snapshots.functions, damped=False)
        return Snapshots(snapshots.problem, undamped.modes("A+/S", self.compress))


def pooled(problem: LocalProblem, parts: Sequence[np.ndarray]) -> Snapshots:
    """Return the span of several sets of functions, with dependent ones removed."""
    functions = np.hstack([part[:, part.any(axis=0)] for part in parts])
    if not functions.size:
        return Snapshots(problem, functions)
    basis, sizes, _ = np.linalg.svd(functions / np.linalg.norm(functions, axis=0), False)
    return Snapshots(problem, basis[:, sizes > 1e-9 * sizes[0]] * problem.free[:, None])
