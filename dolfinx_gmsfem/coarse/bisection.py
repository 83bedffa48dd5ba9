"""Compact subdomains of equal size, by recursive bisection of the cells' centres.

Only whole numbers are summed over the ranks, so the subdomains do not depend on them.
"""

from mpi4py import MPI

import numpy as np

from ..fine.nodes import FineNodes
from ..parallel import total

# Centres are whole numbers up to this, across the longest side of the domain.
RESOLUTION = 2**30
_BINS = 1024
# Centres that differ by no more than this differ by rounding, and lie in one layer of cells.
_SAME_LAYER = 4


def cell_centres(fine: FineNodes) -> np.ndarray:
    """Return the centre of each owned cell's bounding box, as integers of shape (gdim, cells).

    Simplices that fill a box have the same centre, and so stay in one subdomain.
    """
    scaled = (fine.geometry - fine.lower) * (RESOLUTION / (fine.upper - fine.lower).max())
    nodes = np.ascontiguousarray(fine.V.mesh.geometry.dofmaps[0][: len(fine.cells)].T, np.intp)
    centres = np.empty((fine.gdim, len(fine.cells)), dtype=np.int32)
    for axis, centre in zip(np.rint(scaled.T / 2).astype(np.int32), centres, strict=True):
        corners = axis.take(nodes)
        np.add(corners.min(axis=0), corners.max(axis=0), out=centre)
    return centres


def counts_by_axis(sides: np.ndarray, count: float) -> np.ndarray:
    """Return the subdomains along each side of a box that make about ``count`` near-cubes."""
    counts = np.ones(len(sides), dtype=np.int64)
    order = np.argsort(sides, kind="stable")
    for k, axis in enumerate(order):
        if sides[axis] > 0:
            longer = np.prod(sides[order[k:]] / sides[axis])
            counts[axis] = max(1, round((count / counts.prod() / longer) ** (1 / (len(sides) - k))))
    return counts


def _bounds(comm: MPI.Intracomm, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the largest value in each row, over all ranks."""
    ends = -centres.min(axis=1, initial=RESOLUTION), centres.max(axis=1, initial=0)
    lower, upper = total(comm, np.array(ends, dtype=np.int64), MPI.MAX)
    return -lower, upper


def _threshold(comm: MPI.Intracomm, values: np.ndarray, ends: tuple, share: float) -> int:
    """Return a number with about a share of the values below it, and some on each side.

    It refines a histogram until one bin holds a single layer of cells. Collective.

    Args:
        comm: The ranks that hold the values.
        values: This rank's integers.
        ends: The least and the largest of them on all ranks.
        share: Between 0 and 1.
    """
    lower, upper = ends
    below = 0
    wanted = None
    while True:
        shift = max(int(upper - lower).bit_length() - _BINS.bit_length() + 1, 0)
        bins = (values - np.int32(lower)) >> shift
        counts = total(comm, np.bincount(bins, minlength=_BINS))
        wanted = share * counts.sum() if wanted is None else wanted
        sums = below + counts.cumsum()
        k = int(np.searchsorted(sums, wanted))
        below = int(sums[k] - counts[k])
        values = values[bins == k]
        (lower,), (upper,) = _bounds(comm, values[None])
        if upper - lower <= _SAME_LAYER:
            nearer_below = wanted - below <= sums[k] - wanted
            return int(lower if upper == ends[1] or (nearer_below and below) else upper + 1)


def bisect(comm: MPI.Intracomm, centres: np.ndarray, count: int) -> np.ndarray:
    """Divide cells into subdomains by recursive bisection. Collective.

    Args:
        comm: The ranks that hold the cells.
        centres: This rank's `cell_centres`.
        count: The number of subdomains. There are fewer if centres coincide.

    Returns:
        A row for each part, before those of its two halves: the axis and the place of the plane
        that halves it, or -1 and 0 for a subdomain.
    """
    lower, upper = _bounds(comm, centres) if count > 1 else (np.zeros(1), np.zeros(1))
    # Rounding must not decide between equal sides.
    sides = np.where(upper - lower > _SAME_LAYER, ((upper - lower) * 1.0).astype(np.float32), 0.0)
    if not sides.any():
        return np.array([[-1, 0]])
    axis = int(np.argmax(sides >= 0.999 * sides.max()))
    slabs = min(max(int(counts_by_axis(sides, count)[axis]), 2), count)
    first = round(count * (slabs // 2) / slabs)
    place = _threshold(comm, centres[axis], (lower[axis], upper[axis]), first / count)
    below = centres[axis] < place
    lower_half = bisect(comm, centres.compress(below, axis=1), first)
    upper_half = bisect(comm, centres.compress(~below, axis=1), count - first)
    return np.vstack([[axis, place], lower_half, upper_half])


def subdomain_of(planes: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Return the subdomain of each of the `cell_centres`, for the planes of `bisect`."""
    labels = np.empty(centres.shape[1], dtype=np.int32)
    count = 0
    waiting = [np.arange(centres.shape[1])]
    for axis, place in planes.tolist():
        cells = waiting.pop()
        if axis < 0:
            labels[cells] = count
            count += 1
        else:
            below = centres[axis].take(cells) < place
            waiting += [cells.compress(~below), cells.compress(below)]
    return labels
