"""The block of a patch from the snapshots of all training values, as in Efendiev et al. 2013b."""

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
    """The modes of the averaged coefficient, in the span of all training values' snapshots.

    Args:
        data: The patch, with the matrices of each term.
        training: The range. Its reference weights give the averaged coefficient.
        method: The kind of snapshots, and the eigenproblems.
        limits: How many modes of each eigenproblem to keep.
        small: The local matrices to store in the block's basis, for an online stage.
    """
    average = LocalProblem(data, training.reference)
    if not carries_modes(data, method):
        return bare_block(average, limits, small)
    kind = sampler(method)
    diagonals = data.values["A+"][:, data.pattern.diagonal]
    parts = []
    for theta in training.spanning(training.restricted(data.present, data.points, diagonals)):
        snapshots = kind.take(LocalProblem(data, theta), limits)
        # Spare random snapshots are not converged, and would fill the pool with noise.
        parts.append(snapshots.functions if kind.converged else select_modes(snapshots, limits)[0])
    modes, eigenvalues, kept = select_modes(kind.compressed(pooled(average, parts)), limits)
    sources = source_functions(average, method, load_degrees(data, limits))
    return finish(average, np.hstack([modes, sources]), eigenvalues, kept, small)
