"""From snapshots to the block of a vertex: mode selection, source modes, orthonormalization."""

from collections.abc import Sequence

import numpy as np

from ..selection import DEFAULT_EIGENPROBLEM, Limits
from .assembly import PatchData
from .block import CONSTANT, Block, orthonormalize
from .method import Method, sampler
from .operators import LocalProblem
from .snapshots import Snapshots
from .sources import source_degrees
from .spectral import lowest_modes


def carries_modes(data: PatchData, method: Method) -> bool:
    """Whether a vertex gets modes. In the classic treatment, a Dirichlet vertex does not."""
    fixed = data.fixed[data.support]
    return not (fixed.any() if method.classic else fixed.all())


def bare_block(problem: LocalProblem, limits: Limits, small: Sequence[str] = ()) -> Block:
    """The block of a vertex without modes: chi alone, in each component that is not fixed."""
    data, bs = problem.data, problem.data.block_size
    free = ~data.fixed[data.support].reshape(-1, bs).any(axis=0)
    constants = np.tile(np.eye(bs)[:, free], (len(data.points), 1))
    return finish(problem, constants, [np.empty(0)] * len(limits), [0] * len(limits), small)


def select_modes(
    snapshots: Snapshots, limits: Limits
) -> tuple[np.ndarray, list[np.ndarray], list[int]]:
    """The kept modes of all eigenproblems, their eigenvalues, and how many each gave."""
    spectra = [snapshots.solve(name)[0] for name in limits]
    kept = [limit.count(values) for limit, values in zip(limits.values(), spectra, strict=True)]
    # Of a mode with no weight against its energy on omega+, only rounding is left on omega.
    vectors = [
        snapshots.solve(name)[1][:, :count] * (np.isfinite(values[:count]) | (name[:2] != "A+"))
        for name, values, count in zip(limits, spectra, kept, strict=True)
    ]
    return snapshots.functions @ np.hstack(vectors), spectra, kept


def find_modes(
    problem: LocalProblem, method: Method, limits: Limits
) -> tuple[np.ndarray, list[np.ndarray], list[int]]:
    """The `select_modes` of a method's snapshots."""
    kind = sampler(method)
    return select_modes(kind.compressed(kind.take(problem, limits)), limits)


def load_degrees(data: PatchData, limits: Limits) -> np.ndarray:
    """The loads that get source modes. Hats vary a constant between vertices; subdomains cannot."""
    limit = limits.get(DEFAULT_EIGENPROBLEM)
    if data.reach is None or limit is None or limit.modes is not None:
        return CONSTANT
    if limit.load_tol is None:
        return source_degrees(data.reach, limit.threshold**-0.5, data.block_size)
    return source_degrees(data.reach, limit.load_tol, data.block_size, for_smooth_loads=True)


def load_functions(problem: LocalProblem, method: Method, degrees: np.ndarray) -> np.ndarray:
    """Return the source modes and the method's Dirichlet modes, as columns on the patch's dofs.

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


def source_functions(
    problem: LocalProblem, method: Method, degrees: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The functions that represent the load, and the size of the source modes at each dof."""
    functions, response = np.empty((problem.size, 0)), np.empty(0)
    if not method.classic:
        functions, dofs = problem.source_modes(degrees), np.arange(problem.size)
        response = np.abs(functions[dofs, dofs % problem.data.block_size])
    if method.dirichlet_modes:
        bubbles = lowest_modes(problem, problem.inside, method.dirichlet_modes)
        functions = np.hstack([functions, bubbles])
    return functions, response


def finish(
    problem: LocalProblem,
    functions: np.ndarray,
    eigenvalues: list[np.ndarray],
    kept: list[int],
    small: Sequence[str] = (),
) -> Block:
    """Make a block of functions on omega+, with the local matrices named in ``small``."""
    data = problem.data
    if small:
        basis, coordinates = orthonormalize(functions, problem.matrix("B").dot)
        values = basis.take(data.support, axis=0) * data.chi[data.support, None]
    else:
        values = functions.take(data.support, axis=0)
        values *= data.chi[data.support, None]
        inside = data.pattern.principal(problem.values("A+"), data.support)
        values, coordinates = orthonormalize(values, inside.dot)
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
    """The block of a vertex, for a form without parameters."""
    problem = LocalProblem(data, np.ones(1))
    if not carries_modes(data, method):
        return bare_block(problem, limits)
    modes, eigenvalues, kept = find_modes(problem, method, limits)
    degrees = load_degrees(data, limits)
    sources = load_functions(problem, method, degrees)
    block = finish(problem, np.hstack([modes, sources]), eigenvalues, kept)
    block.degrees = degrees
    return block
