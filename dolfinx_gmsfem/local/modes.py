"""From snapshots to the block of a vertex: mode selection, source modes, orthonormalization.

Omega+ is the oversampled patch of a subdomain. Chi is a patch's function in the partition of unity.
A block holds the basis functions of one patch.
"""

from collections.abc import Sequence

import numpy as np

from ..selection import DEFAULT_EIGENPROBLEM, Limits
from .assembly import PatchData
from .block import Block, orthonormalize
from .method import Method, sampler
from .operators import LocalProblem
from .snapshots import Snapshots
from .sources import CONSTANT, source_degrees
from .spectral import lowest_modes

# The kept modes of all eigenproblems as columns on omega+, the computed eigenvalues of each
# eigenproblem, and how many modes each gave.
type Modes = tuple[np.ndarray, list[np.ndarray], list[int]]


def carries_modes(data: PatchData, method: Method) -> bool:
    """Return whether a vertex gets modes. In the classic treatment, a Dirichlet vertex does not."""
    fixed = data.fixed[data.support]
    return not (fixed.any() if method.classic else fixed.all())


def bare_block(problem: LocalProblem, limits: Limits, small: Sequence[str] = ()) -> Block:
    """Return the block of a vertex without modes: chi alone, in each component that is free.

    Args:
        problem: The operators of the patch.
        limits: The eigenproblems, each of which gets an empty spectrum.
        small: The local matrices to keep for an online reduction.
    """
    data = problem.data
    free = ~data.fixed[data.support].reshape(-1, data.block_size).any(axis=0)
    constants = np.tile(np.eye(data.block_size)[:, free], (len(data.points), 1))
    return finish(problem, constants, [np.empty(0)] * len(limits), [0] * len(limits), small)


def select_modes(snapshots: Snapshots, limits: Limits) -> Modes:
    """Return the `Modes` that some limits keep in the span of the snapshots."""
    spectra = [snapshots.solve(name)[0] for name in limits]
    kept = [limit.count(values) for limit, values in zip(limits.values(), spectra, strict=True)]
    # Of a mode with no weight against its energy on omega+, only rounding is left on omega.
    vectors = [
        snapshots.solve(name)[1][:, :count] * (np.isfinite(values[:count]) | (name[:2] != "A+"))
        for name, values, count in zip(limits, spectra, kept, strict=True)
    ]
    return snapshots.functions @ np.hstack(vectors), spectra, kept


def find_modes(problem: LocalProblem, method: Method, limits: Limits) -> Modes:
    """Return the `Modes` of a patch.

    Args:
        problem: The operators of the patch.
        method: The variant of the method, which chooses the snapshots.
        limits: Where the modes of each eigenproblem end.
    """
    kind = sampler(method)
    return select_modes(kind.compressed(kind.take(problem, limits)), limits)


def load_degrees(data: PatchData, limits: Limits) -> np.ndarray:
    """Return the degrees by axis of the polynomial loads that get source modes, as rows.

    Hat functions vary a constant load between vertices, which subdomains cannot.
    """
    limit = limits.get(DEFAULT_EIGENPROBLEM)
    if data.reach is None or limit is None or limit.modes is not None:
        return CONSTANT
    if limit.load_tol is None:
        return source_degrees(data.reach, limit.threshold**-0.5, data.block_size)
    return source_degrees(data.reach, limit.load_tol, data.block_size, for_smooth_loads=True)


def source_functions(problem: LocalProblem, method: Method, degrees: np.ndarray) -> np.ndarray:
    """Return the source modes and the method's Dirichlet modes, as columns on omega+.

    Args:
        problem: The operators of the patch.
        method: The variant of the method.
        degrees: The polynomial loads that get source modes, from `load_degrees`.
    """
    functions = np.empty((problem.size, 0)) if method.classic else problem.source_modes(degrees)
    if method.dirichlet_modes:
        bubbles = lowest_modes(problem, problem.inside, method.dirichlet_modes)
        functions = np.hstack([functions, bubbles])
    return functions


def finish(
    problem: LocalProblem,
    functions: np.ndarray,
    eigenvalues: list[np.ndarray],
    kept: list[int],
    small: Sequence[str] = (),
) -> Block:
    """Return the block of chi times some functions, orthonormal in energy.

    Args:
        problem: The operators of the patch.
        functions: The modes and then all other functions, shape (dofs of omega+, count).
        eigenvalues: The computed eigenvalues of each eigenproblem.
        kept: How many of the functions are modes of each eigenproblem.
        small: The local matrices to keep in the new basis, for an online reduction.
    """
    data = problem.data
    if small:
        basis, coordinates = orthonormalize(functions, problem.matrix("B").dot)
        values = basis.take(data.support, axis=0) * data.chi[data.support, None]
    else:
        values = functions.take(data.support, axis=0)
        values *= data.chi[data.support, None]
        stiffness = data.pattern.principal(problem.values("A+"), data.support)
        values, coordinates = orthonormalize(values, stiffness.dot)
    values[data.fixed[data.support]] = 0.0
    block = Block(values, coordinates, eigenvalues, kept, problem.balance)
    if small:
        terms = [LocalProblem(data, unit) for unit in np.eye(len(problem.theta))]
        block.small = {
            name: np.array([term.damped_gram(name, basis) for term in terms]) for name in small
        }
        block.small["kernel"] = Snapshots(problem, basis).kernel()
    return block


def build_block(data: PatchData, method: Method, limits: Limits) -> Block:
    """Return the block of a vertex, for a form without parameters.

    Args:
        data: The patch.
        method: The variant of the method.
        limits: Where the modes of each eigenproblem end.
    """
    problem = LocalProblem(data, np.ones(1))
    if not carries_modes(data, method):
        return bare_block(problem, limits)
    modes, eigenvalues, kept = find_modes(problem, method, limits)
    sources = source_functions(problem, method, load_degrees(data, limits))
    return finish(problem, np.hstack([modes, sources]), eigenvalues, kept)
