"""The walls between pairs of pillars, triangulated once for the prisms on both sides.

The top and the bottom of a prism meet a wall in *layer lines*, each from a node on the wall's
first pillar to one on its second. Lines of one side never cross, and bound *bands*: the side of a
prism, or a void. A band of one side overlaps a band of the other in a convex polygon. At a fault,
that polygon is the contact between two cells.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_gmsfem.fields.eclipse.prisms import Prisms
from dolfinx_gmsfem.fields.eclipse.ranges import expand_ranges

#: The corners at the ends of each side of a triangle.
TRIANGLE_SIDES = np.array([[0, 1], [0, 2], [1, 2]])
#: Stands for a prism or a node where there is none.
NONE = -1


class Walls(NamedTuple):
    """The triangles of all walls. Crossings are numbered as nodes, after those on the pillars.

    Attributes:
        triangles: The nodes of each triangle, of shape (triangles, 3).
        prisms: The prism on either side of each triangle, or `NONE`, of shape (triangles, 2).
        polygon_counts: The number of polygons that make up the walls of each prism.
        crossing_lines: The end nodes of the two layer lines through each crossing, of shape
            (crossings, 2, 2), indexed [crossing, line, pillar].
    """

    triangles: np.ndarray
    prisms: np.ndarray
    polygon_counts: np.ndarray
    crossing_lines: np.ndarray


class _Lines(NamedTuple):
    """The distinct layer lines on one side of all walls, sorted by wall and then downwards.

    Attributes:
        wall: The wall of each line.
        nodes: The nodes at the ends of each line, of shape (lines, 2).
        prism: The prism between each line and the next one, or `NONE`.
    """

    wall: np.ndarray
    nodes: np.ndarray
    prism: np.ndarray


def triangulate_walls(prisms: Prisms) -> Walls:
    """Return the triangles that cover the sides of all prisms, and that both sides agree on."""
    pillars, sides = _find_walls(prisms.triangles)
    front = _layer_lines(prisms, pillars, sides[:, 0])
    back = _layer_lines(prisms, pillars, sides[:, 1])
    node_count = len(prisms.node_pillar)
    front_band, back_band = _overlapping_bands(front, back, node_count)
    owners = np.column_stack([front.prism[front_band], back.prism[back_band]])

    # Two tops or two bottoms cross in a kink of the polygon; a top and a bottom, in a tip.
    crossings, lines = _crossings(front, back, front_band, back_band)
    crossings[crossings != NONE] += node_count
    top = np.maximum(front.nodes[front_band], back.nodes[back_band])
    bottom = np.minimum(front.nodes[front_band + 1], back.nodes[back_band + 1])
    polygon, end = np.nonzero(top > bottom)
    front_is_lower = top[polygon, end] == front.nodes[front_band[polygon], end]
    tips = np.where(front_is_lower, crossings[0, 1, polygon], crossings[1, 0, polygon])
    top[polygon, end] = tips
    bottom[polygon, end] = tips

    triangles, polygon = _triangulate(top, bottom, crossings[0, 0], crossings[1, 1])
    counts = np.bincount(owners[owners != NONE], minlength=len(prisms.cell))
    return Walls(triangles, owners[polygon], counts, lines)


def _find_walls(triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the two pillars of each wall, and its two sides as 3 * triangle + side, or `NONE`."""
    ends = triangles[:, TRIANGLE_SIDES].reshape(-1, 2)
    order = np.lexsort(ends.T[::-1])
    first = np.flatnonzero(np.diff(ends[order], axis=0, prepend=NONE).any(axis=1))
    counts = np.diff(first, append=len(order))
    if counts.max() > 2:
        raise ValueError("COORD puts columns of active cells on top of each other")
    second = np.where(counts == 2, order[first + counts - 1], NONE)
    return ends[order[first]], np.column_stack([order[first], second])


def _layer_lines(prisms: Prisms, pillars: np.ndarray, sides: np.ndarray) -> _Lines:
    """Return the layer lines on one side of each wall, from the pillars' first nodes to their last.

    Args:
        prisms: The prisms of the grid.
        pillars: The pillars of each wall, of shape (walls, 2).
        sides: For each wall, 3 * triangle + side, or `NONE` if it faces no triangle.
    """
    triangle, side = np.divmod(sides, 3)
    first_prism = np.searchsorted(prisms.triangle, triangle)
    counts = np.searchsorted(prisms.triangle, triangle, side="right") - first_prism
    sizes = 2 * counts + 2
    starts = np.cumsum(sizes) - sizes
    nodes = np.empty((sizes.sum(), 2), np.int64)
    nodes[starts] = np.searchsorted(prisms.node_pillar, pillars)
    nodes[starts + sizes - 1] = np.searchsorted(prisms.node_pillar, pillars, side="right") - 1

    wall, layer = expand_ranges(counts)
    prism = first_prism[wall] + layer
    corners = TRIANGLE_SIDES[side[wall]]
    tops = starts[wall] + 2 * layer + 1
    nodes[tops] = prisms.top[prism[:, None], corners]
    nodes[tops + 1] = prisms.bottom[prism[:, None], corners]
    below = np.full(len(nodes), NONE)
    below[tops] = prism

    distinct = np.diff(nodes, axis=0, append=NONE).any(axis=1)
    walls = np.repeat(np.arange(len(sides)), sizes)
    return _Lines(walls[distinct], nodes[distinct], below[distinct])


def _overlapping_bands(
    front: _Lines, back: _Lines, node_count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of bands that overlap in an area, each band by its top line.

    Two bands overlap if each one's bottom lies below the other's top on some pillar. Pairs of
    voids are left out.

    Args:
        front: The lines on one side of the walls.
        back: The lines on the other side.
        node_count: The number of nodes on the pillars.
    """
    bands = np.flatnonzero(np.diff(front.wall) == 0)
    starts = []
    stops = []
    for end in (0, 1):
        front_keys = front.wall * node_count + front.nodes[:, end]
        back_keys = back.wall * node_count + back.nodes[:, end]
        starts.append(np.searchsorted(back_keys, front_keys[bands], side="right") - 1)
        stops.append(np.searchsorted(back_keys, front_keys[bands + 1]))
    start = np.minimum(*starts)
    pair, offset = expand_ranges(np.maximum(*stops) - start)
    front_band = bands[pair]
    back_band = start[pair] + offset
    solid = (front.prism[front_band] != NONE) | (back.prism[back_band] != NONE)
    return front_band[solid], back_band[solid]


def _crossings(
    front: _Lines, back: _Lines, front_band: np.ndarray, back_band: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Number the points between the pillars where the lines around the polygons cross.

    Args:
        front: The lines on one side of the walls.
        back: The lines on the other side.
        front_band: The top line of each polygon's band in ``front``.
        back_band: The top line of each polygon's band in ``back``.

    Returns:
        The crossing or `NONE`, indexed [front's top or bottom, back's top or bottom, polygon];
        and the end nodes of the lines through each crossing, of shape (crossings, 2, 2).
    """
    keys = np.full((2, 2, len(front_band)), NONE)
    for front_side, back_side in np.ndindex(2, 2):
        front_line = front_band + front_side
        back_line = back_band + back_side
        throws = front.nodes[front_line] - back.nodes[back_line]
        cross = throws[:, 0] * throws[:, 1] < 0
        keys[front_side, back_side, cross] = front_line[cross] * len(back.wall) + back_line[cross]
    found = keys != NONE
    distinct, keys[found] = np.unique(keys[found], return_inverse=True)
    front_line, back_line = np.divmod(distinct, len(back.wall))
    return keys, np.stack([front.nodes[front_line], back.nodes[back_line]], axis=1)


def _triangulate(
    top: np.ndarray, bottom: np.ndarray, top_kink: np.ndarray, bottom_kink: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Triangulate convex polygons: as a fan from a kink, or else as a strip between their ends.

    Each end of a polygon is a run of consecutive nodes on a pillar, or a single tip. A strip steps
    down both ends at the same pace, the first end first. That gives a quadrilateral the diagonal
    which the three tetrahedra of a prism have.

    Args:
        top: The uppermost node at each end, of shape (polygons, 2).
        bottom: The lowest node at each end, of the same shape.
        top_kink: The crossing in each polygon's upper boundary, or `NONE`.
        bottom_kink: The crossing in each polygon's lower boundary, or `NONE`.

    Returns:
        The nodes of the triangles, of shape (triangles, 3), and the polygon of each.
    """
    steps = bottom - top
    apex = np.where(top_kink != NONE, top_kink, bottom_kink)
    triangles = []
    polygons = []
    for end in (0, 1):
        polygon, step = expand_ranges(steps[:, end])
        own = steps[polygon, end]
        pace = ((2 * step + 1) * steps[polygon, 1 - end] + own - 1 + end) // (2 * own)
        third = np.where(apex[polygon] != NONE, apex[polygon], top[polygon, 1 - end] + pace)
        upper = top[polygon, end] + step
        triangles.append(np.column_stack([upper, upper + 1, third]))
        polygons.append(polygon)

    # A fan also covers the boundary that lies opposite its apex.
    has_top = top_kink != NONE
    has_bottom = bottom_kink != NONE
    for chosen, first, second in (
        (has_top & ~has_bottom, bottom[:, 0], bottom[:, 1]),
        (has_bottom & ~has_top, top[:, 0], top[:, 1]),
        (has_top & has_bottom, bottom[:, 0], bottom_kink),
        (has_top & has_bottom, bottom[:, 1], bottom_kink),
    ):
        triangles.append(np.column_stack([first[chosen], second[chosen], apex[chosen]]))
        polygons.append(np.flatnonzero(chosen))
    return np.concatenate(triangles), np.concatenate(polygons)
