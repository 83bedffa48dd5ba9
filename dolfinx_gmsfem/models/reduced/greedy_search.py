"""The greedy search for the parameters and loads whose solutions a reduced model needs."""

import itertools
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from .global_basis import GlobalBasis
from .small_system import SmallSystem

# All rates are served, unless their solutions cancel to less than the root of this.
_CANCELLED = 1e-4
# Fresh samples may exceed the goal by this factor.
_LENIENCY = 1.5
# For each sample that is added to the basis, at most so many bounds are computed again.
_TRIED_PER_SAMPLE = 12
# A step adds one sample, and one more for each so many functions in the basis.
_FUNCTIONS_PER_SAMPLE = 16
# A step adds the solutions whose bound is at least this share of the largest.
_SHARE_OF_LARGEST = 0.2
# A query costs the cube of the dimension, so a larger basis has no advantage over the coarse one.
_MOST_FUNCTIONS = 600


def _worst_shares(
    system: SmallSystem, theta: np.ndarray, goal: float
) -> tuple[np.ndarray, np.ndarray]:
    """The mixtures of the loads that have the largest relative bounds, from a small eigenproblem.

    Args:
        system: The reduced system.
        theta: The weights.
        goal: The relative error that the search aims at.

    Returns:
        The bounds in descending order, and a row of shares of the loads for each.
    """
    response = system.respond(theta)
    errors = response.residuals @ response.residuals.T
    # No more functions can take a bound below its slack.
    energies = response.energies + np.diag((response.slack / goal) ** 2)
    sizes = np.abs(energies.diagonal()) + 1e-6 * errors.diagonal()
    scales = np.divide(1, np.sqrt(sizes), out=np.zeros(len(sizes)), where=sizes > 0)
    scaling = scales * scales[:, None]
    values, vectors = np.linalg.eigh(energies * scaling)
    whitening = vectors / np.sqrt(np.abs(values) + _CANCELLED)
    values, vectors = np.linalg.eigh(whitening.T @ (errors * scaling) @ whitening)
    return np.sqrt(np.abs(values[::-1])), (whitening @ vectors).T[::-1] * scales


def _next_solutions(
    system: SmallSystem, thetas: np.ndarray, bounds: np.ndarray, goal: float
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The weights, each with rows of shares of the loads, whose solutions the basis lacks most.

    Args:
        system: The reduced system.
        thetas: The samples, as rows of weights.
        bounds: The last known bound of each sample. A bound seldom grows with the basis, so only
            the largest ones are computed again, and are overwritten.
        goal: No solution with a smaller bound is needed.
    """
    batch = 1 + system.dim // _FUNCTIONS_PER_SAMPLE
    fresh: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def worst_rows() -> list[int]:
        return sorted((k for k in fresh if bounds[k] > goal), key=lambda k: -bounds[k])[:batch]

    order = np.argsort(-bounds, kind="stable")
    for row in order[bounds[order] > goal].tolist():
        worst = worst_rows()
        tried_enough = len(fresh) > _TRIED_PER_SAMPLE * batch
        if len(worst) == batch and (bounds[worst[-1]] >= bounds[row] or tried_enough):
            break
        fresh[row] = _worst_shares(system, thetas[row], goal)
        bounds[row] = fresh[row][0][0]
    worst = worst_rows()
    least = max([goal, *_SHARE_OF_LARGEST * bounds[worst]])
    return [(thetas[k], fresh[k][1][fresh[k][0] > least]) for k in worst if bounds[k] > least]


def search(
    comm: MPI.Intracomm, basis: GlobalBasis, draw: Callable[[int], np.ndarray], goal: float
) -> tuple[SmallSystem, float]:
    """Grow a basis until samples that it has not seen nearly meet a goal. Collective.

    Args:
        comm: The ranks of the basis.
        basis: The basis, which is extended in place.
        draw: Gives rows of weights, from a seed.
        goal: The relative error bound to reach, for any rates.

    Returns:
        The arrays, which are the same on all ranks, and the largest bound on the last samples.
    """
    growing = True
    for seed in itertools.count():
        thetas = draw(seed)
        system = basis.system()
        bounds = np.array([_worst_shares(system, theta, goal)[0][0] for theta in thetas])
        bounds = comm.bcast(bounds)
        if not growing or (seed and bounds.max() <= _LENIENCY * goal):
            break
        while growing and (wanted := comm.bcast(_next_solutions(system, thetas, bounds, goal))):
            growing = basis.add(wanted)
            system = basis.system()
            growing = growing and system.dim < _MOST_FUNCTIONS
    system = comm.bcast(basis.system(final=True))
    response = system.respond(thetas[bounds.argmax()])
    largest = system.bounds(response, np.eye(system.loads.shape[1])).max()
    return system, comm.bcast(float(max(largest, bounds.max())))
