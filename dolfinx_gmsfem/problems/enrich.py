"""Enrichment of a space with local solutions, where the error is largest.

Chi is a patch's function in the partition of unity. A query is a load and boundary values, with
their solution.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy import linalg

from ..coarse.halo_matrix import HaloMatrix
from ..local.block import Block, orthonormalize
from ..parallel import anywhere
from ..solvers.operator import Operator
from ..solvers.probes import SAFETY_FACTOR
from ..solvers.solver import Solver
from ..space.offline import Offline
from .query import Query
from .sources import concentrated_part

# The share of the error's energy that the patches of one round must hold (Dörfler marking).
_BULK = 0.8
_MOST_ROUNDS = 30
# A round that leaves more than this share of the error is followed by one on all patches.
_LEAST_GAIN = 0.7
# Below this relative error, local solutions are rounding.
_SMALLEST_ERROR = 1e-11


def _extended(block: Block, functions: np.ndarray) -> Block:
    """A block with further columns, which are orthonormal to its own."""
    coordinates = linalg.block_diag(block.coordinates, np.eye(functions.shape[1]))
    values = np.hstack([block.values, functions])
    return dataclasses.replace(block, values=values, coordinates=coordinates, small={})


def _with_solutions(solver: Solver, load: np.ndarray, marked: np.ndarray) -> Offline | None:
    """Add chi times the solution on its patch to the basis functions of some patches.

    Args:
        solver: The operator on the space.
        load: The owned entries of the load that is solved for.
        marked: Marks patches of this rank.

    Returns:
        The larger space, or None if it held all those functions already.
    """
    offline = solver.offline
    schwarz = solver.operator.schwarz
    blocks = list(offline.blocks)
    layout = solver.layout
    if not anywhere(solver.comm, marked.any()):
        return None
    # Blocks are orthonormal in the energy that the space was built with.
    products = HaloMatrix(layout, Operator.as_built(offline.decomposition).matrix)

    def add(index: int, _: np.ndarray, solution: np.ndarray) -> None:
        dofs, chi = schwarz.region(index)
        block = blocks[index]
        support = layout.dofs(layout.patches[index].support)
        function = np.append(chi * solution, 0.0)[products.positions(support, dofs)]
        functions = np.column_stack([block.values, function])
        basis = orthonormalize(functions, products.principal(support).dot)[0]
        if basis.shape[1] > block.size:
            blocks[index] = _extended(block, basis[:, block.size :])

    schwarz.each(load, marked, add)
    grown = any(new is not old for new, old in zip(blocks, offline.blocks, strict=True))
    return dataclasses.replace(offline, blocks=blocks) if anywhere(solver.comm, grown) else None


def _with_load_responses(query: Query) -> Offline | None:
    """Add the local responses to the wells of a load, if it has any.

    Each depends only on the wells near it, so they serve any rates.
    """
    wells = concentrated_part(query)
    if wells is None:
        return None
    return _with_solutions(query.solver, wells, np.ones(len(query.solver.layout.patches), bool))


def _with_residual_solutions(query: Query, everywhere: bool) -> Offline | None:
    """Add local solutions for the residual: on the patches with most of the error, or on all."""
    shares = query.shares()
    ordered = np.sort(query.solver.basis.by_vertex(shares))[::-1]
    least = ordered[min(int(np.searchsorted(np.cumsum(ordered), _BULK)), len(ordered) - 1)]
    marked = shares > (0.0 if everywhere else (1 - 1e-6) * least)
    return _with_solutions(query.solver, query.iteration().residual, marked)


def enriched(solver: Solver, ask: Callable[[Solver], Query], error: float) -> Solver:
    """Enrich a space until the Galerkin solution of a query is good enough. Collective.

    Args:
        solver: The operator on the space to start from.
        ask: Makes the query for a solver.
        error: The relative energy error to reach.

    Returns:
        A solver on the larger space, or the given one if its space was enough.
    """
    previous = np.inf
    for attempt in range(_MOST_ROUNDS):
        query = ask(solver)
        iteration = query.iteration()
        estimate = iteration.error / SAFETY_FACTOR if solver.estimator else query.estimate()
        if estimate <= max(error, _SMALLEST_ERROR, query.rounding(iteration.energy)):
            return solver
        grown = None if attempt else _with_load_responses(query)
        # A fracture across a patch's interface ties its function to those of its neighbours.
        if grown is None and estimate < _LEAST_GAIN * previous:
            grown = _with_residual_solutions(query, False)
            previous = estimate
        if grown is None:
            grown = _with_residual_solutions(query, True)
            previous = np.inf
        if grown is None:
            break
        solver = solver.on(grown)
    raise RuntimeError(f"Enrichment stalled at an error of {estimate:.2g}, above {error:.2g}.")
