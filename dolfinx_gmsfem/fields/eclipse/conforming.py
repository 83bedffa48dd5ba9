"""A mesh of one hexahedron for each cell, for a grid with no faults and no collapsed cells."""

import itertools
from collections.abc import Iterator

import numpy as np

from dolfinx_gmsfem.fields.eclipse.contacts import (
    Contacts,
    Elements,
    Multipliers,
    connected_labels,
    join_across_open_contacts,
)
from dolfinx_gmsfem.fields.eclipse.corners import depth_tolerance, face_areas

# A corner is collapsed if its Jacobian is below this share of the cell's largest.
_COLLAPSED = 1e-9


def handedness(points: np.ndarray) -> int:
    """Return the sign that the Jacobian has at all corners of all cells, or 0 if there is none.

    Args:
        points: The corners of the cells, of shape (cells, 2, 2, 2, 3).
    """
    along_k, along_j, along_i = (np.diff(points, axis=axis) for axis in (1, 2, 3))
    jacobians = np.empty((8, len(points)))
    for corner, (k, j, i) in enumerate(itertools.product((0, 1), repeat=3)):
        normal = np.cross(along_i[:, k, j, 0], along_j[:, k, 0, i])
        jacobians[corner] = np.einsum("cx,cx->c", normal, along_k[:, 0, j, i])
    sign = -1 if np.sign(jacobians).sum() < 0 else 1
    collapsed = (sign * jacobians).min(axis=0) <= _COLLAPSED * abs(jacobians).max(axis=0)
    return 0 if collapsed.any() else sign


def has_faults(z: np.ndarray, active: np.ndarray) -> bool:
    """Tell whether active neighbours part, or active cells touch that are not neighbours.

    Args:
        z: The z of all corners, of shape (nz, ny, nx, 2, 2, 2).
        active: The active cells, of shape (nz, ny, nx).
    """
    thickness = abs(z[:, :, :, 1] - z[:, :, :, 0]).mean(axis=(3, 4))
    tolerance = depth_tolerance(thickness, z[..., 0, 0, 0])
    for axis, low, high in _neighbours():
        near = z[low].take(1, axis=3 + axis)
        far = z[high].take(0, axis=3 + axis)
        parted = abs(near - far).max(axis=(3, 4)) > np.minimum(tolerance[low], tolerance[high])
        if (parted & active[low] & active[high]).any():
            return True
        if axis == 0:
            continue
        # Facing an inactive cell, a cell may still touch an active one of another layer.
        k, j, i = np.nonzero(active[low] & ~active[high])
        sides = np.sort(near[k, j, i], axis=1)
        allowed = tolerance[low][k, j, i, None]
        for layer, is_active in zip(np.sort(far, axis=3), active[high], strict=True):
            other = layer[j, i]
            reaches_down = (sides[:, 1] - other[:, 0] > allowed).any(axis=1)
            reaches_up = (other[:, 1] - sides[:, 0] > allowed).any(axis=1)
            if (is_active[j, i] & reaches_down & reaches_up).any():
                return True
    return False


def average_corners(points: np.ndarray, active: np.ndarray) -> np.ndarray:
    """Return the corners, moved to their mean wherever active neighbours share them.

    Args:
        points: The corners of the active cells, of shape (cells, 2, 2, 2, 3).
        active: The active cells, of shape (nz, ny, nx).
    """
    cells, axis = _neighbouring_cells(active, (0, 1, 2))
    labels = connected_labels(*_facing_corners(cells, axis), 8 * len(points))
    return _mean_points(points, labels)[labels].reshape(points.shape)


def mesh_hexahedra(
    points: np.ndarray, active: np.ndarray, multipliers: Multipliers
) -> tuple[Elements, Contacts]:
    """Join the cells across their open faces.

    Args:
        points: The corners of the active cells, of shape (cells, 2, 2, 2, 3).
        active: The active cells, of shape (nz, ny, nx).
        multipliers: The multipliers between the cells. No node is shared across a zero.

    Returns:
        A right-handed hexahedron for each cell, and the faces between them.
    """
    cells, axis = _neighbouring_cells(active, (1, 2))
    upper = np.flatnonzero(multipliers.below >= 0)
    cells = np.concatenate([cells, np.column_stack([upper, multipliers.below[upper]])])
    axis = np.append(axis, np.zeros_like(upper))
    areas = face_areas(points)[cells[:, 0], axis, 1]
    labels, contacts = join_across_open_contacts(
        cells, _facing_corners(cells, axis), areas, multipliers, 8 * len(points)
    )
    nodes = labels.reshape(-1, 2, 2, 2)
    if handedness(points[:1]) < 0:
        nodes = nodes[..., ::-1]
    elements = Elements(_mean_points(points, labels), nodes.reshape(-1, 8), np.arange(len(points)))
    return elements, contacts


def _neighbours() -> Iterator[tuple[int, tuple[slice, ...], tuple[slice, ...]]]:
    """Yield each axis, the slice of the cells that have a next one along it, and that of those."""
    for axis in range(3):
        before = (slice(None),) * axis
        yield axis, (*before, slice(-1)), (*before, slice(1, None))


def _neighbouring_cells(active: np.ndarray, axes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the active neighbours along some axes, of shape (pairs, 2), and each pair's axis."""
    numbers = np.cumsum(active).reshape(active.shape) - 1
    pairs = []
    for axis, low, high in _neighbours():
        both = active[low] & active[high] & (axis in axes)
        pairs.append(np.column_stack([numbers[low][both], numbers[high][both]]))
    return np.concatenate(pairs), np.repeat(np.arange(3), [len(part) for part in pairs])


def _facing_corners(cells: np.ndarray, axis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners that face each other in pairs of cells, numbered 8 * cell + corner."""
    corners = np.arange(8).reshape(2, 2, 2)
    faces = np.array([np.moveaxis(corners, normal, 0).reshape(2, 4) for normal in range(3)])
    return 8 * cells[:, :1] + faces[axis, 1], 8 * cells[:, 1:] + faces[axis, 0]


def _mean_points(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return the mean position of the corners with each label, of shape (labels, 3)."""
    listed = points.reshape(-1, 3)
    # As a mean of differences, a node on which all cells agree keeps its exact place.
    means = np.empty((labels.max() + 1, 3))
    means[labels] = listed
    shifts = [np.bincount(labels, shift) for shift in (listed - means[labels]).T]
    return means + np.column_stack(shifts) / np.bincount(labels)[:, None]
