"""The limit on the modes of each patch, from the user's tolerance, count or threshold."""

from ..coarse.layout import Layout
from ..selection import Limits, Selection
from .method import Method, eigenproblems


def patch_limits(
    layout: Layout, method: Method, selection: Selection, parametric: bool
) -> list[Limits]:
    """Return the limits of the eigenproblems on each of this rank's patches. Collective."""
    names = eigenproblems(method)
    if selection.tol is None:
        return [selection.limits(names)] * len(layout.patches)
    return [selection.limits(names, factor) for factor in layout.overlap_factor]
