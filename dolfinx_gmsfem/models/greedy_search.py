"""The greedy search for the parameters whose solutions a reduced model needs."""

import itertools
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from .global_basis import GlobalBasis
from .small_system import SmallSystem

# All rates are served, unless their solutions cancel to less than the root of this.
_CANCELLED = 1e-4
# Fresh samples may exceed the goal by this factor, and so many are tried for each that is taken.
_LENIENCY, _TRIED = 1.5, 12
_MOST_FUNCTIONS = 600


def _worst_shares(
    system: SmallSystem, theta: np.ndarray, goal: float
) -> tuple[np.ndarray, np.ndarray]:
    """Rows of shares of the loads, by falling residual over size, and that ratio for each."""
    count, response = system.loads.shape[1], system.respond(theta)
    errors = response.residuals @ response.residuals.T
    # No more functions can take a bound below its slack.
    energies = response.energies + np.diag((response.slack / goal) ** 2)
    sizes = np.abs(energies.diagonal()) + 1e-6 * errors.diagonal()
    scales = np.divide(1, np.sqrt(sizes), out=np.zeros(count), where=sizes > 0)
    square = scales * scales[:, None]
    values, vectors = np.linalg.eigh(energies * square)
    basis = vectors / np.sqrt(np.abs(values) + _CANCELLED)
    values, vectors = np.linalg.eigh(basis.T @ (errors * square) @ basis)
    return np.sqrt(np.abs(values[::-1])), (basis @ vectors).T[::-1] * scales


def _serve(
    comm: MPI.Intracomm, basis: GlobalBasis, thetas: np.ndarray, ratios: np.ndarray, goal: float
) -> bool:
    """Add solutions until the ratios are below a goal, and say whether that worked.

    A ratio seldom grows with the basis, so only the largest ones are computed again.
    """
    while (system := basis.system()).dim < _MOST_FUNCTIONS:
        batch = 1 + system.dim // 16
        fresh: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        order = np.argsort(-ratios, kind="stable")
        for k in order[ratios[order] > goal].tolist():
            worst = sorted((j for j in fresh if ratios[j] > goal), key=lambda j: -ratios[j])[:batch]
            if len(worst) == batch and (
                ratios[worst[-1]] >= ratios[k] or len(fresh) > _TRIED * batch
            ):
                break
            fresh[k] = _worst_shares(system, thetas[k], goal)
            ratios[k] = fresh[k][0][0]
        worst = sorted(fresh, key=lambda j: -ratios[j])[:batch]
        least = max([goal, *0.2 * ratios[worst]])
        wanted = [(thetas[k], fresh[k][1][fresh[k][0] > least]) for k in worst if ratios[k] > least]
        if not (wanted := comm.bcast(wanted)):
            return True
        if not basis.add(wanted):
            break
    return False


def search(
    comm: MPI.Intracomm, basis: GlobalBasis, draw: Callable[[int], np.ndarray], goal: float
) -> tuple[SmallSystem, float]:
    """Grow a basis until samples that it has not seen nearly meet a goal. Collective.

    Args:
        draw: Gives rows of weights, from a seed.

    Returns:
        The arrays, which are the same on all ranks, and the largest bound on the last samples.
    """
    growing = True
    for seed in itertools.count():
        thetas, system = draw(seed), basis.system()
        ratios = comm.bcast(
            np.array([_worst_shares(system, theta, goal)[0][0] for theta in thetas])
        )
        if not growing or (seed and ratios.max() <= _LENIENCY * goal):
            break
        growing = _serve(comm, basis, thetas, ratios, goal)
    system = comm.bcast(basis.system(final=True))
    response = system.respond(thetas[ratios.argmax()])
    largest = system.bounds(response, np.eye(system.loads.shape[1])).max()
    return system, comm.bcast(float(max(largest, ratios.max())))
