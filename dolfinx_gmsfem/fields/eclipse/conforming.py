"""The corners of active cells to the nodes and cells of a conforming hexahedral mesh."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dolfinx_gmsfem.fields.eclipse.corners import Corners
from dolfinx_gmsfem.fields.shapes import first_cell

# Corners are one if they differ by this share of the cell's thickness, or by the rounding of a
# depth to single precision.
_SHARE, _ROUNDING = 1e-3, 2e-7


class Hexahedra(NamedTuple):
    """Nodes, and eight of them for each active cell, in the order of DOLFINx."""

    nodes: np.ndarray
    cells: np.ndarray
    warnings: list[str]


def join_cells(corners: Corners, active: np.ndarray) -> Hexahedra:
    """Join the active cells that share a face. Refuse faults and collapsed cells."""
    points = np.stack([corners.x[active], corners.y[active], corners.z[active]], axis=-1)
    _handedness(points, active)
    if not corners.block_centred:
        _refuse_faults(corners.z, active)
    cells = _number_nodes(active)
    flat, listed = cells.ravel(), points.reshape(-1, 3)
    # As a mean of differences, a node on which all cells agree keeps its exact place.
    nodes = np.empty((flat.max() + 1, 3))
    nodes[flat] = listed
    shifts = [np.bincount(flat, shift) for shift in (listed - nodes[flat]).T]
    nodes += np.column_stack(shifts) / np.bincount(flat)[:, None]

    warnings = []
    moves = abs(nodes[cells] - points).max(axis=(1, 2, 3))
    stepped = (moves > 1e-6 * np.ptp(points, axis=(1, 2, 3))).any(axis=1)
    if corners.block_centred and stepped.any():
        what = "depths" if moves[:, :2].max() <= 1e-6 * moves.max() else "positions"
        warnings.append(
            f"the block-centred grid steps at {first_cell(_spread(stepped, active))}; the {what} "
            f"of shared corners are averaged, which moves them by up to {moves.max():.3g}"
        )
    if _handedness(nodes[cells], active) < 0:
        cells = cells[..., ::-1]
    return Hexahedra(nodes, cells.reshape(-1, 8), warnings)


def _spread(marks: np.ndarray, active: np.ndarray) -> np.ndarray:
    """Put marks on the active cells into the whole grid."""
    result = np.zeros_like(active)
    result[active] = marks
    return result


def _handedness(points: np.ndarray, active: np.ndarray) -> int:
    """Return the sign that the Jacobian has at all corners, and refuse cells where it has not."""
    along_k, along_j, along_i = (np.diff(points, axis=axis) for axis in (1, 2, 3))
    jacobians = np.empty((8, len(points)))
    for corner, (k, j, i) in enumerate(itertools.product((0, 1), repeat=3)):
        normal = np.cross(along_i[:, k, j, 0], along_j[:, k, 0, i])
        jacobians[corner] = np.einsum("cx,cx->c", normal, along_k[:, 0, j, i])
    sign = -1 if np.sign(jacobians).sum() < 0 else 1
    collapsed = (sign * jacobians).min(axis=0) <= 1e-9 * abs(jacobians).max(axis=0)
    if collapsed.any():
        raise ValueError(
            f"the grid is collapsed or inverted in {first_cell(_spread(collapsed, active))}. It "
            "cannot be a conforming mesh; make these cells inactive with ACTNUM"
        )
    return sign


def _neighbours() -> Iterator[tuple[int, tuple[slice, ...], tuple[slice, ...]]]:
    """Yield each axis, the cells that have a next one along it, and those next ones."""
    for axis in range(3):
        before = (slice(None),) * axis
        yield axis, (*before, slice(-1)), (*before, slice(1, None))


def _refuse_faults(z: np.ndarray, active: np.ndarray) -> None:
    """Refuse active cells that are neighbours but part, and those that touch but are none."""
    thickness = abs(z[:, :, :, 1] - z[:, :, :, 0]).mean(axis=(3, 4))
    tolerance = _SHARE * thickness + _ROUNDING * abs(z[..., 0, 0, 0])
    faulted, count = np.zeros_like(active), 0
    for axis, low, high in _neighbours():
        near, far = z[low].take(1, axis=3 + axis), z[high].take(0, axis=3 + axis)
        allowed = np.minimum(tolerance[low], tolerance[high])
        parted = abs(near - far).max(axis=(3, 4)) > allowed
        faults = parted & active[low] & active[high]
        if axis:
            # Facing an inactive cell, a cell may still touch an active one of another layer.
            k, j, i = np.nonzero(parted & active[low] & ~active[high])
            sides = np.sort(near[k, j, i], axis=1)
            for layer, is_active in zip(np.sort(far, axis=3), active[high], strict=True):
                other = layer[j, i]
                overlap = np.minimum(sides, other)[:, 1] - np.maximum(sides, other)[:, 0]
                faults[k, j, i] |= is_active[j, i] & (overlap.max(axis=1) > tolerance[low][k, j, i])
        faulted[low] |= faults
        count += faults.sum()
    if count:
        faces = "1 face" if count == 1 else f"{count} faces"
        raise ValueError(
            f"the grid has faults, or gaps between layers, on {faces} of {first_cell(faulted)}. "
            "It cannot be a conforming mesh"
        )


def _number_nodes(active: np.ndarray) -> np.ndarray:
    """Give the corners of each active cell a node. Cells that meet only at an edge share none.

    In Eclipse nothing flows through an edge, so a diagonal row of inactive cells must seal.
    """
    size = 8 * int(active.sum())
    corners = np.zeros((*active.shape, 2, 2, 2), np.int64)
    corners[active] = np.arange(size).reshape(-1, 2, 2, 2)
    pairs = []
    for axis, low, high in _neighbours():
        both = active[low] & active[high]
        near, far = corners[low][both].take(1, 1 + axis), corners[high][both].take(0, 1 + axis)
        pairs.append([near.ravel(), far.ravel()])
    rows, columns = np.concatenate(pairs, axis=1)
    graph = sparse.coo_array((np.ones(rows.size, bool), (rows, columns)), shape=(size, size))
    labels = csgraph.connected_components(graph, directed=False)[1]
    return labels.astype(np.int64).reshape(-1, 2, 2, 2)
