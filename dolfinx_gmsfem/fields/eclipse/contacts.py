"""The facets in which cells touch, their multipliers, and the nodes that they make cells share.

In a simulator only faces conduct. So two cells share a node only if a chain of open facets around
that node joins them: a diagonal row of inactive cells seals, and so does a multiplier of zero.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

#: The letter by which a deck names the direction of each axis of [k, j, i].
DIRECTIONS = "ZYX"


class Elements(NamedTuple):
    """Hexahedra or tetrahedra, as DOLFINx takes them.

    Attributes:
        points: The position of each node, of shape (nodes, 3).
        nodes: The nodes of each element, of shape (elements, 8) or (elements, 4).
        cell: The cell of the deck that each element lies in.
    """

    points: np.ndarray
    nodes: np.ndarray
    cell: np.ndarray


class Contacts(NamedTuple):
    """The facets in which two cells of the deck touch.

    Attributes:
        cells: The cells on the two sides, of shape (facets, 2). The first has the lower index
            along the facet's axis.
        axis: The axis of [k, j, i] along which each facet is crossed.
        area: The area of each facet.
        multiplier: The factor on the transmissibility of each facet.
        is_stuck: Marks the sealed facets that the mesh cannot open into a crack, because open
            facets around them make both sides share all their nodes.
    """

    cells: np.ndarray
    axis: np.ndarray
    area: np.ndarray
    multiplier: np.ndarray
    is_stuck: np.ndarray


class Multipliers(NamedTuple):
    """The factors on the transmissibilities between cells.

    Attributes:
        kji: The (k, j, i) of each cell, of shape (cells, 3).
        faces: The factor on a face of each cell, indexed [k, j, i], under keys such as ``"X-"``.
        below: The next cell down each cell's column, or -1.
        downwards: The factor between each cell and that one; zero if they are not joined.
    """

    kji: np.ndarray
    faces: dict[str, np.ndarray]
    below: np.ndarray
    downwards: np.ndarray

    def between(self, cells: np.ndarray, axis: np.ndarray) -> np.ndarray:
        """Return the factor for each pair of ``cells``, which ascend along their ``axis``."""
        factors = np.ones(len(cells))
        for lateral in (1, 2):
            chosen = axis == lateral
            for side, suffix in enumerate(("", "-")):
                if (values := self.faces.get(DIRECTIONS[lateral] + suffix)) is not None:
                    factors[chosen] *= values[tuple(self.kji[cells[chosen, side]].T)]
        pending = np.flatnonzero(axis == 0)
        upper = cells[pending, 0]
        factors[pending] = self.downwards[upper]
        # Where the cells in between pinch out, the tightest of their faces counts.
        while (skips := self.below[upper] != cells[pending, 1]).any():
            pending = pending[skips]
            upper = self.below[upper[skips]]
            factors[pending] = np.minimum(factors[pending], self.downwards[upper])
        return factors


def connected_labels(first: np.ndarray, second: np.ndarray, size: int) -> np.ndarray:
    """Return the connected component of each vertex of a graph, numbered in order of appearance.

    Args:
        first: One end of each edge.
        second: The other end of each edge, of the same shape.
        size: The number of vertices.
    """
    edges = (np.ones(first.size, bool), (first.ravel(), second.ravel()))
    graph = sparse.coo_array(edges, shape=(size, size))
    return csgraph.connected_components(graph, directed=False)[1].astype(np.int64)


def join_across_open_contacts(
    cells: np.ndarray,
    sides: Sequence[np.ndarray],
    area: np.ndarray,
    multipliers: Multipliers,
    size: int,
) -> tuple[np.ndarray, Contacts]:
    """Join the cells' own copies of their nodes across all facets that are not sealed.

    Args:
        cells: The cells on the two sides of each facet in any order, of shape (facets, 2).
        sides: For each side, that cell's copies of the facet's nodes, of shape (facets, 3 or 4).
        area: The area of each facet.
        multipliers: The multipliers between the cells.
        size: The number of copies.

    Returns:
        The node of the mesh for each copy, and the facets with their multipliers.
    """
    axis = np.zeros(len(cells), np.int8)
    is_reversed = cells[:, 0] > cells[:, 1]
    for lateral in (1, 2):
        places = multipliers.kji[cells, lateral]
        differs = places[:, 0] != places[:, 1]
        axis[differs] = lateral
        is_reversed[differs] = places[differs, 0] > places[differs, 1]
    cells = np.where(is_reversed[:, None], cells[:, ::-1], cells)
    factors = multipliers.between(cells, axis)
    is_open = factors > 0
    labels = connected_labels(sides[0][is_open], sides[1][is_open], size)
    is_stuck = ~is_open
    is_stuck[~is_open] = (labels[sides[0][~is_open]] == labels[sides[1][~is_open]]).all(axis=1)
    return labels, Contacts(cells, axis, area, factors, is_stuck)
