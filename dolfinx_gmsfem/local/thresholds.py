"""The limit on the modes of each patch, from the user's tolerance, count or threshold."""

from dataclasses import replace

from ..coarse.layout import Layout
from ..selection import (
    DEFAULT_EIGENPROBLEM,
    LOOSEST_TOL,
    Limits,
    ModeLimit,
    Selection,
    local_tolerance,
)
from .method import Method, eigenproblems
from .randomized import Randomized


def serves_smooth_loads(method: Method) -> bool:
    """Return whether a method is the default one, but for its seed and its oversampling."""
    default = Method(snapshots=method.snapshots)
    return (
        isinstance(method.snapshots, Randomized) and replace(method, oversampling=None) == default
    )


def patch_limits(
    layout: Layout, method: Method, selection: Selection, parametric: bool
) -> list[Limits]:
    """Return the limits of the eigenproblems on each of this rank's patches. Collective.

    The default method on subdomains keeps the modes that smooth loads need for ``tol``, and leaves
    other loads to local solves. All other spaces keep the modes that the worst load needs.

    Args:
        layout: The patches.
        method: The variant of the method.
        selection: The user's tolerance, count or threshold.
        parametric: Whether the space serves a range of parameters.
    """
    names = eigenproblems(method)
    if selection.tol is None:
        return [selection.limits(names)] * len(layout.patches)
    if parametric or not layout.on_subdomains or not serves_smooth_loads(method):
        return [selection.limits(names, factor) for factor in layout.overlap_factor]
    threshold = local_tolerance(selection.tol, layout.block_size) ** -2
    load_tol = min(selection.tol, LOOSEST_TOL)
    return [
        {DEFAULT_EIGENPROBLEM: ModeLimit(threshold=factor * threshold, load_tol=load_tol)}
        for factor in layout.overlap_excess
    ]
