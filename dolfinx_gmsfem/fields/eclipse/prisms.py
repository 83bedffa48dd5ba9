"""The cells of a corner-point grid as stacks of triangular prisms, with nodes on the pillars.

A prism's top and bottom are planar in the coordinates (I, J, depth), where pillars are vertical.
So each prism is convex there, however the real pillars lean.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_gmsfem.fields.eclipse.contacts import connected_labels
from dolfinx_gmsfem.fields.eclipse.corners import COINCIDENT, Pillars, depth_tolerance
from dolfinx_gmsfem.fields.eclipse.ranges import expand_ranges

# The three ways to split a column into triangles, padded with empty ones. Its corners are
# numbered 2 * (side in j) + (side in i), and 4 is its centre.
_SPLITS = np.array(
    [
        [[0, 1, 3], [0, 3, 2], [0, 0, 0], [0, 0, 0]],
        [[0, 1, 2], [1, 3, 2], [0, 0, 0], [0, 0, 0]],
        [[0, 1, 4], [1, 3, 4], [3, 2, 4], [2, 0, 4]],
    ]
)
_DIAGONAL = 0
_OTHER_DIAGONAL = 1
_ABOUT_THE_CENTRE = 2
_SIDES = np.array([[0, 1], [1, 3], [3, 2], [2, 0]])

# A diagonal may change a twisted cell's volume by this share at most. A split about the centre
# keeps it, for twice the tetrahedra. At this value, a seventh of Reek's columns are split so.
_VOLUME_ERROR = 0.05
# A split is avoided if its smallest triangle has less than this share of the column's area.
_SMALLEST_TRIANGLE = 0.1


class Prisms(NamedTuple):
    """The prisms that have a volume, sorted by their triangle of pillars and then downwards.

    Attributes:
        triangles: The pillars of each triangle in ascending order, of shape (triangles, 3).
        triangle: The triangle of each prism.
        cell: The cell that each prism is a part of.
        top: The nodes of each prism's top on those pillars, of shape (prisms, 3).
        bottom: The nodes of each prism's bottom, of the same shape.
        node_pillar: The pillar of each node. Nodes are sorted by pillar and then downwards, so
            comparing the numbers of two nodes on a pillar compares their depths exactly.
        node_points: The position of each node, of shape (nodes, 3).
    """

    triangles: np.ndarray
    triangle: np.ndarray
    cell: np.ndarray
    top: np.ndarray
    bottom: np.ndarray
    node_pillar: np.ndarray
    node_points: np.ndarray


def split_into_prisms(pillars: Pillars, index: np.ndarray, z: np.ndarray) -> Prisms:
    """Split each cell into two or four prisms, alike throughout a column.

    Args:
        pillars: The pillars of the grid.
        index: The (k, j, i) of each cell in ascending order, of shape (cells, 3).
        z: The z of each cell's corners, of shape (cells, 2, 2, 2). It is monotone in each column.

    Returns:
        The prisms and their nodes.
    """
    z = z.reshape(-1, 2, 4)
    first_pillars, column = np.unique(pillars.of_cells(index)[:, 0, 0], return_inverse=True)
    column_pillars = first_pillars[:, None] + np.array([0, 1, pillars.row, pillars.row + 1])
    middle = np.bincount(column, z.mean(axis=(1, 2))) / np.bincount(column)
    split = _choose_splits(pillars.points(column_pillars, middle[:, None]), column, z)

    centres = len(pillars.offset) + np.arange(len(column_pillars))
    merged = _merge_coincident(pillars, column_pillars, column, z)
    column_pillars = np.column_stack([merged, centres])

    is_used = np.ones((len(z), 2, 5), bool)
    has_centre = split[column] == _ABOUT_THE_CENTRE
    is_used[~has_centre, :, 4] = False
    nodes = np.zeros(is_used.shape, np.int64)
    nodes[is_used], node_pillar, node_z = _merge_depths(column_pillars[column], z, is_used)
    # Centres are numbered last. Each lies amid the corners of its face, on the bilinear surface.
    node_points = np.empty((len(node_z), 3))
    count = np.searchsorted(node_pillar, len(pillars.offset))
    node_points[:count] = pillars.points(node_pillar[:count], node_z[:count])
    node_points[nodes[has_centre, :, 4]] = node_points[nodes[has_centre, :, :4]].mean(axis=2)
    node_points[:, 2] = node_z

    triangle_column, corners, triangles = _triangles(column_pillars, split)
    sizes = np.bincount(column)
    triangle, layer = expand_ranges(sizes[triangle_column])
    first_of_column = np.cumsum(sizes) - sizes
    cell = np.argsort(column, kind="stable")[first_of_column[triangle_column[triangle]] + layer]
    top = nodes[cell[:, None], 0, corners[triangle]]
    bottom = nodes[cell[:, None], 1, corners[triangle]]
    solid = (top != bottom).any(axis=1)
    return Prisms(
        triangles=triangles,
        triangle=triangle[solid],
        cell=cell[solid],
        top=top[solid],
        bottom=bottom[solid],
        node_pillar=node_pillar,
        node_points=node_points,
    )


def _choose_splits(outlines: np.ndarray, column: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return the row of `_SPLITS` for each column.

    Args:
        outlines: The corners of a horizontal section of each column, of shape (columns, 4, 3).
        column: The column of each cell.
        z: The z of each cell's corners, of shape (cells, 2, 4).
    """
    points = np.concatenate([outlines, outlines.mean(axis=1, keepdims=True)], axis=1)
    first = points[:, _SPLITS[..., 1]] - points[:, _SPLITS[..., 0]]
    second = points[:, _SPLITS[..., 2]] - points[:, _SPLITS[..., 0]]
    areas = np.cross(first, second)[..., 2]
    total = areas.sum(axis=2, keepdims=True)
    shares = np.divide(areas, total, out=np.zeros_like(areas), where=total != 0)
    usual = shares[:, _DIAGONAL, :2].min(axis=1)
    other = shares[:, _OTHER_DIAGONAL, :2].min(axis=1)
    # A concave column must be split through its reflex corner.
    split = np.where((usual < _SMALLEST_TRIANGLE) & (other > usual), _OTHER_DIAGONAL, _DIAGONAL)

    # The volume of a cell with bilinear faces is the mean of the volumes by the two diagonals.
    heights = abs(z[:, 1] - z[:, 0])
    volumes = [
        (heights[:, _SPLITS[way, :2]].mean(axis=2) * shares[column, way, :2]).sum(axis=1)
        for way in (_DIAGONAL, _OTHER_DIAGONAL)
    ]
    is_twisted = abs(volumes[0] - volumes[1]) > _VOLUME_ERROR * (volumes[0] + volumes[1])
    has_room = shares[:, _ABOUT_THE_CENTRE].min(axis=1) > _SMALLEST_TRIANGLE / 2
    split[(np.bincount(column, is_twisted) > 0) & has_room] = _ABOUT_THE_CENTRE
    return split


def _merge_coincident(
    pillars: Pillars, column_pillars: np.ndarray, column: np.ndarray, z: np.ndarray
) -> np.ndarray:
    """Return ``column_pillars`` with one number for neighbouring pillars that are the same line.

    Args:
        pillars: The pillars of the grid.
        column_pillars: The pillars of each column, of shape (columns, 4).
        column: The column of each cell.
        z: The z of each cell's corners, of shape (cells, 2, 4).
    """
    ends = np.tile([np.inf, -np.inf], (len(column_pillars), 1))
    np.minimum.at(ends[:, 0], column, z.min(axis=(1, 2)))
    np.maximum.at(ends[:, 1], column, z.max(axis=(1, 2)))
    sides = column_pillars[:, _SIDES]
    points = pillars.points(sides[..., None], ends[:, None, None])
    lengths = abs(points[:, :, 0] - points[:, :, 1]).max(axis=(2, 3))
    same = sides[lengths <= COINCIDENT * lengths.max(axis=1, keepdims=True)]
    labels = connected_labels(same[:, 0], same[:, 1], len(pillars.offset))
    representatives = np.unique(labels, return_index=True)[1]
    return representatives[labels[column_pillars]]


def _merge_depths(
    cell_pillars: np.ndarray, z: np.ndarray, is_used: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Merge the corners on each pillar into nodes, by depth and not by layer.

    Args:
        cell_pillars: The pillars at each cell's corners and centre, of shape (cells, 5).
        z: The z of each cell's corners, of shape (cells, 2, 4).
        is_used: Which corners and centres need a node, of shape (cells, 2, 5).

    Returns:
        The node of each point that needs one, the pillar of each node, and its z.
    """
    downwards = np.sign((z[:, 1] - z[:, 0]).sum())
    thickness = abs(z[:, 1] - z[:, 0]).mean(axis=1)
    tolerance = depth_tolerance(np.minimum(thickness, np.median(thickness)), z[:, 0, 0])
    depth = downwards * np.concatenate([z, z.mean(axis=2, keepdims=True)], axis=2)[is_used]
    pillar = np.broadcast_to(cell_pillars[:, None], is_used.shape)[is_used]
    tolerance = np.broadcast_to(tolerance[:, None, None], is_used.shape)[is_used]

    order = np.lexsort((depth, pillar))
    depth = depth[order]
    pillar = pillar[order]
    starts_pillar = np.diff(pillar, prepend=-1) != 0
    steps = np.diff(depth, prepend=depth[0])
    distinct = np.flatnonzero(starts_pillar | (steps > 0))
    # The thinnest cell at a depth sets its tolerance, so that thin layers are not merged away.
    tolerance = np.minimum.reduceat(tolerance[order], distinct)
    starts_node = starts_pillar.copy()
    starts_node[distinct[1:]] |= steps[distinct[1:]] > np.minimum(tolerance[1:], tolerance[:-1])

    nodes = np.empty(len(order), np.int64)
    nodes[order] = np.cumsum(starts_node) - 1
    first = np.flatnonzero(starts_node)
    last = np.append(first[1:], len(order)) - 1
    return nodes, pillar[first], downwards * (depth[first] + depth[last]) / 2


def _triangles(
    column_pillars: np.ndarray, split: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the column, the corners and the pillars of each triangle with three distinct pillars.

    Corners and pillars have shape (triangles, 3), and are in ascending order of the pillars.
    """
    corners = _SPLITS[split].reshape(-1, 3)
    column = np.repeat(np.arange(len(split)), _SPLITS.shape[1])
    triangles = column_pillars[column[:, None], corners]
    corners = np.take_along_axis(corners, triangles.argsort(axis=1), axis=1)
    triangles.sort(axis=1)
    proper = (np.diff(triangles, axis=1) > 0).all(axis=1)
    return column[proper], corners[proper], triangles[proper]
