"""Compact pieces of equal size, by recursive bisection of the cells' centres.

Only whole numbers are summed over the ranks, so the pieces do not depend on them.
"""

from mpi4py import MPI

import numpy as np

from ..fine.nodes import FineNodes
from ..parallel import total

# Centres are whole numbers up to this, across the longest side of the domain.
RESOLUTION = 2**30
_BINS = 1024


def cell_centres(fine: FineNodes) -> np.ndarray:
    """The centre of each owned cell's box, by axis. Simplices that fill a box so stay together."""
    scaled = (fine.geometry - fine.lower) * (RESOLUTION / (fine.upper - fine.lower).max())
    nodes = np.ascontiguousarray(fine.V.mesh.geometry.dofmaps[0][: len(fine.cells)].T, np.intp)
    centres = np.empty((fine.gdim, len(fine.cells)), dtype=np.int32)
    for axis, centre in zip(np.rint(scaled.T / 2).astype(np.int32), centres, strict=True):
        corners = axis.take(nodes)
        np.add(corners.min(axis=0), corners.max(axis=0), out=centre)
    return centres


def counts_by_axis(sides: np.ndarray, count: float) -> np.ndarray:
    """How many pieces along each side of a box make about so many, near to cubes."""
    counts, order = np.ones(len(sides), dtype=np.int64), np.argsort(sides, kind="stable")
    for k, axis in enumerate(order):
        if sides[axis] > 0:
            longer = np.prod(sides[order[k:]] / sides[axis])
            counts[axis] = max(1, round((count / counts.prod() / longer) ** (1 / (len(sides) - k))))
    return counts


def _bounds(comm: MPI.Intracomm, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ends = -centres.min(axis=1, initial=RESOLUTION), centres.max(axis=1, initial=0)
    lower, upper = total(comm, np.array(ends, dtype=np.int64), MPI.MAX)
    return -lower, upper


def _threshold(comm: MPI.Intracomm, values: np.ndarray, ends: tuple, share: float) -> int:
    """A number with about this share of the values below it, and some on each side."""
    (lower, upper), below, wanted = ends, 0, None
    while True:
        shift = max(int(upper - lower).bit_length() - _BINS.bit_length() + 1, 0)
        bins = (values - np.int32(lower)) >> shift
        counts = total(comm, np.bincount(bins, minlength=_BINS))
        wanted = share * counts.sum() if wanted is None else wanted
        sums = below + counts.cumsum()
        k = int(np.searchsorted(sums, wanted))
        below, values = int(sums[k] - counts[k]), values[bins == k]
        (lower,), (upper,) = _bounds(comm, values[None])
        # Values that differ by rounding are one layer of cells.
        if upper - lower <= 4:
            nearer_below = wanted - below <= sums[k] - wanted
            return int(lower if upper == ends[1] or (nearer_below and below) else upper + 1)


def bisect(comm: MPI.Intracomm, centres: np.ndarray, count: int) -> np.ndarray:
    """The planes that make this many pieces, or fewer if centres coincide. Collective.

    Returns:
        A row for each part, before those of its two halves: the axis and the place of the plane
        that halves it, or -1 and 0 for a piece.
    """
    lower, upper = _bounds(comm, centres) if count > 1 else (np.zeros(1), np.zeros(1))
    # Rounding must not decide between equal sides.
    sides = np.where(upper - lower > 4, ((upper - lower) * 1.0).astype(np.float32), 0.0)
    if not sides.any():
        return np.array([[-1, 0]])
    axis = int(np.argmax(sides >= 0.999 * sides.max()))
    slabs = min(max(int(counts_by_axis(sides, count)[axis]), 2), count)
    first = round(count * (slabs // 2) / slabs)
    place = _threshold(comm, centres[axis], (lower[axis], upper[axis]), first / count)
    below = centres[axis] < place
    halves = (centres.compress(below, axis=1), first), (centres.compress(~below, 1), count - first)
    return np.vstack([[axis, place], *(bisect(comm, *half) for half in halves)])


def subdomain_of(planes: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The piece of each centre."""
    labels, count = np.empty(centres.shape[1], dtype=np.int32), 0
    waiting = [np.arange(centres.shape[1])]
    for axis, place in planes.tolist():
        cells = waiting.pop()
        if axis < 0:
            labels[cells], count = count, count + 1
        else:
            below = centres[axis].take(cells) < place
            waiting += [cells.compress(~below), cells.compress(below)]
    return labels
