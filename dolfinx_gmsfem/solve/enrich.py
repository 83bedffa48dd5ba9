"""Enrichment of a space with local solutions, where the error is largest."""

import dataclasses

import numpy as np
from scipy import linalg

from ..coarse.matrix import HaloMatrix
from ..local.block import Block, orthonormalize
from ..parallel import anywhere, shared_errors, total
from ..runtime import one_blas_thread
from ..space.offline import Offline
from .query import Query
from .smoother import local_factor
from .system import System

# The share of the error's energy that the patches of one round must hold.
_BULK = 0.8


def _extended(block: Block, functions: np.ndarray) -> Block:
    coordinates = linalg.block_diag(block.coordinates, np.eye(functions.shape[1]))
    values = np.hstack([block.values, functions])
    return dataclasses.replace(block, values=values, coordinates=coordinates, small={})


def add_solutions(system: System, load: np.ndarray, marked: np.ndarray) -> Offline | None:
    """Add chi times the solution on omega+ for a load to the marked patches.

    Returns:
        The larger space, or None if it held all those functions already.
    """
    offline = system.offline
    setting, blocks = offline.setting, list(offline.blocks)
    layout, fixed = setting.layout, setting.layout.nodes["fixed"].ravel()
    if not anywhere(layout.comm, marked.any()):
        return None
    loads, parts = layout.window.read(load), HaloMatrix(layout, system.matrix)
    # Blocks are orthonormal in the energy that the space was built with.
    reference = setting.terms.combined(setting.training.reference)
    products = HaloMatrix(layout, reference)
    reference.destroy()
    with shared_errors(layout.comm), one_blas_thread():
        for index in np.flatnonzero(marked):
            patch, block = layout.patches[index], blocks[index]
            dofs, support = layout.dofs(patch.nodes), layout.dofs(patch.shape.support)
            inside = ~np.repeat(patch.shape.cut, layout.block_size) & ~fixed[dofs]
            solution = np.zeros(len(dofs))
            solution[inside] = local_factor(parts, dofs[inside]).solve_kept(loads[dofs[inside]])
            functions = np.column_stack([block.values, (layout.chi(patch) * solution)[support]])
            basis = orthonormalize(functions, products.principal(dofs[support]).dot)[0]
            if basis.shape[1] > block.size:
                blocks[index] = _extended(block, basis[:, block.size :])
    grown = any(new is not old for new, old in zip(blocks, offline.blocks, strict=True))
    return dataclasses.replace(offline, blocks=blocks) if anywhere(layout.comm, grown) else None


def with_load_responses(query: Query, error: float) -> Offline | None:
    """Add the local responses to the load itself, where the screen says that they matter.

    Each depends only on the wells near it, so they serve any rates.
    """
    system, offline = query.system, query.system.offline
    missed = offline.screen.missed(query.load) / offline.setting.training.scale(system.theta)
    count = int(total(system.comm, np.count_nonzero(missed)))
    marked = missed > (0.1 * error) ** 2 * system.energy(query.solution) / max(count, 1)
    return add_solutions(system, query.load, marked)


def with_residual_solutions(query: Query) -> Offline | None:
    """Add local solutions for the residual, on the patches that hold most of the error."""
    system, shares = query.system, query.shares()
    ordered = np.sort(system.basis.by_vertex(shares))[::-1]
    least = ordered[min(int(np.searchsorted(np.cumsum(ordered), _BULK)), len(ordered) - 1)]
    marked = (shares >= (1 - 1e-6) * least) & (shares > 0)
    return add_solutions(system, system.residual(query.load, query.solution), marked)
