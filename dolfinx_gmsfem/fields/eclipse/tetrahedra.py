"""A conforming mesh of tetrahedra for a corner-point grid with faults and pinch-outs."""

from typing import NamedTuple

import numpy as np

from dolfinx_gmsfem.fields.eclipse.contacts import (
    Contacts,
    Elements,
    Multipliers,
    connected_labels,
    join_across_open_contacts,
)
from dolfinx_gmsfem.fields.eclipse.corners import COINCIDENT, Pillars
from dolfinx_gmsfem.fields.eclipse.prisms import Prisms, split_into_prisms
from dolfinx_gmsfem.fields.eclipse.ranges import expand_ranges
from dolfinx_gmsfem.fields.eclipse.walls import NONE, TRIANGLE_SIDES, Walls, triangulate_walls


class _Triangles(NamedTuple):
    """Triangles on the boundaries of prisms.

    Attributes:
        nodes: The nodes of each triangle, of shape (triangles, 3).
        owners: The prism or the cell on either side, or `NONE`, of shape (triangles, 2).
    """

    nodes: np.ndarray
    owners: np.ndarray


def mesh_tetrahedra(
    pillars: Pillars, index: np.ndarray, z: np.ndarray, multipliers: Multipliers
) -> tuple[Elements, Contacts]:
    """Fill the cells with tetrahedra that share a facet wherever the cells touch.

    Args:
        pillars: The pillars of the grid.
        index: The (k, j, i) of each cell in ascending order, of shape (cells, 3).
        z: The z of each cell's corners, of shape (cells, 2, 2, 2). It is monotone in each column.
        multipliers: The multipliers between the cells. No node is shared across a zero.

    Returns:
        The tetrahedra, and the triangles in which different cells touch.
    """
    elements, between = _fill_prisms(split_into_prisms(pillars, index, z))
    edges = elements.points[between.nodes[:, 1:]] - elements.points[between.nodes[:, :1]]
    areas = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2
    del edges

    # Each cell gets its own copy of its nodes. Open contacts then join the copies again.
    count = len(elements.points)
    keys = elements.cell[:, None] * count + elements.nodes
    copies = np.sort(keys, axis=None)
    copies = copies[np.diff(copies, prepend=NONE) != 0]
    sides = [np.searchsorted(copies, c[:, None] * count + between.nodes) for c in between.owners.T]
    labels, contacts = join_across_open_contacts(
        between.owners, sides, areas, multipliers, len(copies)
    )
    points = np.empty((labels.max() + 1, 3))
    points[labels] = elements.points[copies % count]
    return Elements(points, labels[np.searchsorted(copies, keys)], elements.cell), contacts


def _fill_prisms(prisms: Prisms) -> tuple[Elements, _Triangles]:
    """Return conforming tetrahedra in all prisms, and the triangles between different cells."""
    if not len(prisms.cell):
        raise ValueError("no active cell has a volume")
    walls = triangulate_walls(prisms)
    fractions, crossing_points = _place_crossings(prisms.node_points, walls.crossing_lines)
    points = np.vstack([prisms.node_points, crossing_points])
    caps, cap_centres = _triangulate_caps(prisms, walls, fractions)
    triangles = np.concatenate([walls.triangles, caps.nodes])
    owners = np.concatenate([walls.prisms, caps.owners])

    # A simple prism has no node but its corners, and each of its walls is one polygon.
    steps = prisms.bottom - prisms.top
    wall_counts = steps[:, TRIANGLE_SIDES].any(axis=2).sum(axis=1)
    is_simple = (steps <= 1).all(axis=1) & (walls.polygon_counts == wall_counts)
    crossed = caps.owners[caps.nodes[:, 2] >= len(points)]
    is_simple[crossed[crossed != NONE]] = False
    del walls, caps

    # Any other prism is convex, so each triangle of its boundary is joined to its centre.
    corners = np.hstack([prisms.top[~is_simple], prisms.bottom[~is_simple]])
    centre_nodes = len(points) + len(cap_centres) + np.cumsum(~is_simple) - 1
    points = np.vstack([points, cap_centres, points[corners].mean(axis=1)])
    triangle, side = np.nonzero((owners != NONE) & ~is_simple[owners])
    prism = owners[triangle, side]
    nodes = [np.column_stack([triangles[triangle], centre_nodes[prism]])]
    cells = [prisms.cell[prism]]
    for corner in range(3):
        prism = np.flatnonzero(is_simple & (steps[:, corner] > 0))
        nodes.append(np.hstack([prisms.bottom[prism, : corner + 1], prisms.top[prism, corner:]]))
        cells.append(prisms.cell[prism])
    elements = Elements(points, np.concatenate(nodes), np.concatenate(cells))

    pairs = prisms.cell[owners]
    between = (owners != NONE).all(axis=1) & (pairs[:, 0] != pairs[:, 1])
    return _collapse_meeting_pillars(
        prisms, elements, _Triangles(triangles[between], pairs[between])
    )


def _place_crossings(points: np.ndarray, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the fraction of the way along the wall at which lines cross, and that position.

    Args:
        points: The positions of the nodes on the pillars.
        lines: The end nodes of the two lines through each crossing, of shape (crossings, 2, 2).
    """
    ends = points[lines]
    throws = ends[:, 0, :, 2] - ends[:, 1, :, 2]
    fractions = throws[:, 0] / (throws[:, 0] - throws[:, 1])
    # Between skew pillars the two lines miss each other a little. The node goes midway.
    middle = ends.mean(axis=1)
    return fractions, middle[:, 0] + fractions[:, None] * (middle[:, 1] - middle[:, 0])


def _triangulate_caps(
    prisms: Prisms, walls: Walls, fractions: np.ndarray
) -> tuple[_Triangles, np.ndarray]:
    """Triangulate the tops and bottoms of the prisms, once where two prisms share one.

    A cap with crossings on its sides becomes a fan about a new node, which each triangle lists
    last. The new nodes are numbered after the crossings.

    Args:
        prisms: The prisms of the grid.
        walls: Their walls.
        fractions: The fraction of the way along its wall at which each crossing lies.

    Returns:
        The triangles with the prisms above and below them, and the positions of the new nodes.
    """
    prism = np.arange(len(prisms.cell))
    touches_next = np.append((prisms.bottom[:-1] == prisms.top[1:]).all(axis=1), False)
    above = np.where(np.roll(touches_next, 1), prism - 1, NONE)
    bare = prism[~touches_next]
    caps = np.concatenate([prisms.top, prisms.bottom[bare]])
    owners = np.column_stack([np.append(above, bare), np.append(prism, np.full_like(bare, NONE))])

    count = len(prisms.node_points)
    line_keys = (walls.crossing_lines @ [count, 1]).ravel()
    order = np.lexsort((np.repeat(fractions, 2), line_keys))
    sides = caps[:, TRIANGLE_SIDES]
    side_keys = sides @ [count, 1]
    first = np.searchsorted(line_keys[order], side_keys)
    counts = np.searchsorted(line_keys[order], side_keys, side="right") - first
    crossed = counts.any(axis=1)

    counts = counts[crossed].ravel()
    ends = sides[crossed].reshape(-1, 2)
    side, segment = expand_ranges(counts + 1)
    place = first[crossed].ravel()[side] + segment
    crossing_nodes = np.append(count + order // 2, NONE)
    starts = np.where(segment == 0, ends[side, 0], crossing_nodes[place - 1])
    stops = np.where(segment == counts[side], ends[side, 1], crossing_nodes[place])
    fans = np.column_stack([starts, stops, count + len(fractions) + side // 3])
    triangles = _Triangles(
        np.concatenate([caps[~crossed], fans]),
        np.concatenate([owners[~crossed], owners[crossed][side // 3]]),
    )
    return triangles, prisms.node_points[caps[crossed]].mean(axis=1)


def _collapse_meeting_pillars(
    prisms: Prisms, elements: Elements, between: _Triangles
) -> tuple[Elements, _Triangles]:
    """Merge the nodes at which two pillars meet, and drop the simplices that then repeat a node.

    Args:
        prisms: The prisms of the grid.
        elements: Their tetrahedra.
        between: The triangles between different cells.

    Returns:
        What remains of ``elements`` and ``between``.
    """
    found = []
    for cap in (prisms.top, prisms.bottom):
        corners = elements.points[cap]
        lengths = np.column_stack(
            [abs(corners[:, a] - corners[:, b]).max(axis=1) for a, b in TRIANGLE_SIDES]
        )
        prism, side = np.nonzero(lengths <= COINCIDENT * lengths.max(axis=1, keepdims=True))
        found.append(cap[prism[:, None], TRIANGLE_SIDES[side]])
    pairs = np.concatenate(found)
    if not len(pairs):
        return elements, between
    labels = connected_labels(pairs[:, 0], pairs[:, 1], len(elements.points))
    points = np.empty((labels.max() + 1, 3))
    points[labels] = elements.points
    nodes = labels[elements.nodes]
    solid = np.diff(np.sort(nodes, axis=1), axis=1).all(axis=1)
    triangles = labels[between.nodes]
    proper = np.diff(np.sort(triangles, axis=1), axis=1).all(axis=1)
    return (
        Elements(points, nodes[solid], elements.cell[solid]),
        _Triangles(triangles[proper], between.owners[proper]),
    )
