"""The block of a vertex from the snapshots of all training values, as in the paper."""

from collections.abc import Sequence

import numpy as np

from ..selection import Limits
from .assembly import PatchData
from .block import Block
from .method import Method, sampler
from .modes import bare_block, carries_modes, finish, load_degrees, select_modes, source_functions
from .operators import LocalProblem
from .snapshots import pooled
from .training import Training


def pooled_block(
    data: PatchData, training: Training, method: Method, limits: Limits, small: Sequence[str]
) -> Block:
    """The paper's offline space: pooled snapshots, reduced with the averaged coefficient."""
    average = LocalProblem(data, training.reference)
    if not carries_modes(data, method):
        return bare_block(average, limits, small)
    kind, parts = sampler(method), []
    diagonals = data.values["A+"][:, data.pattern.diagonal]
    for theta in training.spanning(training.restricted(data.present, data.points, diagonals)):
        snapshots = kind.take(LocalProblem(data, theta), limits)
        # Spare random snapshots are not converged, and would fill the pool with noise.
        parts.append(snapshots.functions if kind.converged else select_modes(snapshots, limits)[0])
    modes, eigenvalues, kept = select_modes(kind.compressed(pooled(average, parts)), limits)
    sources, response = source_functions(average, method, degrees := load_degrees(data, limits))
    block = finish(average, np.hstack([modes, sources]), eigenvalues, kept, small)
    block.response, block.degrees = response * training.scale(training.reference), degrees
    return block
