"""Which cells of a column are joined, as MINPV and PINCH say, and the gaps between them."""

from typing import NamedTuple

import numpy as np

from dolfinx_gmsfem.fields.eclipse.contacts import Multipliers
from dolfinx_gmsfem.fields.eclipse.reservoir import Reservoir


class Stacks(NamedTuple):
    """The pairs of cells that follow each other down a column, among the cells of the mesh.

    Attributes:
        kji: The (k, j, i) of each cell of the mesh in ascending order, of shape (cells, 3).
        upper: The upper cell of each pair.
        lower: The lower cell of each pair. Layers may be skipped between the two.
    """

    kji: np.ndarray
    upper: np.ndarray
    lower: np.ndarray

    def sum_between(self, values: np.ndarray) -> np.ndarray:
        """Return the sum of an array, indexed [k, j, i], over the cells that each pair skips."""
        sums = np.cumsum(values, axis=0)
        k, j, i = self.kji[self.upper].T
        return sums[self.kji[self.lower, 0] - 1, j, i] - sums[k, j, i]

    def mark(self, pairs: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Return a mask of the grid's shape, with the upper cells of some pairs set."""
        marks = np.zeros(shape, bool)
        marks[tuple(self.kji[self.upper[pairs]].T)] = True
        return marks


def find_stacks(kept: np.ndarray) -> Stacks:
    """Return the vertical pairs among the cells that a mask, indexed [k, j, i], keeps."""
    index = np.argwhere(kept)
    column = index[:, 1] * kept.shape[2] + index[:, 2]
    order = np.argsort(column, kind="stable")
    same = np.diff(column[order]) == 0
    return Stacks(index, order[:-1][same], order[1:][same])


def joined_pairs(
    reservoir: Reservoir,
    stacks: Stacks,
    z: np.ndarray,
    collapsed: np.ndarray,
    below_minpv: np.ndarray,
) -> np.ndarray:
    """Mark the vertical pairs between which fluid flows.

    Cells of consecutive layers are joined, and so are cells with only collapsed active cells
    between them. PINCH also joins across inactive cells that are together no thicker than its
    threshold, not counting, with GAP, those that MINPV removes. It parts cells with more empty
    space between them than its largest gap.

    Args:
        reservoir: The deck.
        stacks: The vertical pairs.
        z: The z of all corners, of shape (nz, ny, nx, 2, 2, 2).
        collapsed: The active cells with no thickness, indexed [k, j, i].
        below_minpv: The cells that MINPV removes, indexed [k, j, i].
    """
    pinch = reservoir.pinch
    if pinch is None:
        return stacks.sum_between(~collapsed) == 0
    faces = z.mean(axis=(4, 5))
    # A block-centred grid need not give the depths of its inactive cells.
    thickness = np.nan_to_num(abs(faces[..., 1] - faces[..., 0]))
    exempt = collapsed | (below_minpv & pinch.gap)
    is_thin = stacks.sum_between(np.where(exempt, 0.0, thickness)) <= pinch.thickness
    bottoms = faces[(*stacks.kji[stacks.upper].T, 1)]
    tops = faces[(*stacks.kji[stacks.lower].T, 0)]
    empty = abs(tops - bottoms) - stacks.sum_between(thickness)
    return is_thin & (empty <= pinch.max_gap + 1e-12 * abs(tops))


def skips_beside_cells(stacks: Stacks, kept: np.ndarray) -> np.ndarray:
    """Mark the vertical pairs that skip a layer in which a cell of the mesh shares a pillar."""
    padded = np.pad(kept, ((0, 0), (1, 1), (1, 1)))
    around = np.lib.stride_tricks.sliding_window_view(padded, (3, 3), axis=(1, 2))
    return stacks.sum_between(around.any(axis=(3, 4))) > 0


def find_multipliers(reservoir: Reservoir, stacks: Stacks, joined: np.ndarray) -> Multipliers:
    """Return the multipliers between the cells of the mesh.

    Args:
        reservoir: The deck.
        stacks: The vertical pairs.
        joined: Marks the pairs between which fluid flows.
    """
    k, j, i = stacks.kji[stacks.upper].T
    lower_k = stacks.kji[stacks.lower, 0]
    factors = joined.astype(float)
    if (values := reservoir.multipliers.get("Z")) is not None:
        least = values[k, j, i]
        if reservoir.pinch is None or reservoir.pinch.all_multz:
            pending = np.flatnonzero(joined & (lower_k > k + 1))
            for skipped in range(1, (lower_k - k)[pending].max(initial=1)):
                pending = pending[k[pending] + skipped < lower_k[pending]]
                between = values[k[pending] + skipped, j[pending], i[pending]]
                least[pending] = np.minimum(least[pending], between)
        factors *= least
    if (values := reservoir.multipliers.get("Z-")) is not None:
        factors *= values[lower_k, j, i]
    below = np.full(len(stacks.kji), -1)
    below[stacks.upper] = stacks.lower
    downwards = np.zeros(len(stacks.kji))
    downwards[stacks.upper] = factors
    return Multipliers(stacks.kji, reservoir.multipliers, below, downwards)


def close_gaps(z: np.ndarray, stacks: Stacks, joined: np.ndarray) -> np.ndarray:
    """Return the corners' z with joined cells meeting midway, and none overlapping or inverted.

    Args:
        z: The z of the corners of the mesh's cells, of shape (cells, 2, 2, 2).
        stacks: The vertical pairs.
        joined: Marks the pairs between which fluid flows.
    """
    downwards = -1.0 if (z[:, 1] - z[:, 0]).sum() < 0 else 1.0
    depth = downwards * z
    upper = stacks.upper[joined]
    lower = stacks.lower[joined]
    middle = (depth[upper, 1] + depth[lower, 0]) / 2
    depth[upper, 1] = middle
    depth[lower, 0] = middle

    k, j, i = stacks.kji.T
    nz, ny, nx = stacks.kji.max(axis=0) + 1
    grid = np.full((nz, 2, ny, nx, 2, 2), -np.inf)
    grid[k, :, j, i] = depth
    surfaces = grid.reshape(2 * nz, -1)
    np.maximum.accumulate(surfaces, axis=0, out=surfaces)
    return downwards * grid[k, :, j, i]
