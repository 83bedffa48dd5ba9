"""A nested dissection ordering of a patch's dofs, by planes along the axes."""

import numpy as np

# A part of this many dofs or fewer is eliminated as one dense block. Smaller blocks store fewer
# zeros, and cost more calls in each solve. Tuned on patches of tetrahedra.
_LARGEST_LEAF = 64
_FEWEST_LEAF_NODES = 32
# Above this many nodes, a part tries all axes for the smallest separator, and not just its longest.
_LARGEST_UNTRIED = 500

# The sides of a split. An edge joins the lower side to the separator if its two add up to 3.
_LOWER = 0
_UPPER = 1
_SEPARATOR = 3


class _Dissector:
    """Splits parts of a graph recursively, and collects the supernodes in postorder.

    Args:
        points: The position of each node, shape (nodes, gdim).
        largest_leaf: The size of a part that is not split.
    """

    def __init__(self, points: np.ndarray, largest_leaf: int) -> None:
        self._largest_leaf = largest_leaf
        self._axes = np.ascontiguousarray(points.T)
        self._side = np.empty(len(points), dtype=np.int8)
        self._marked = np.zeros(len(points), dtype=bool)
        self.supernodes: list[np.ndarray] = []

    def _split(self, nodes: np.ndarray, edges: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the side of each node, for a separator beside the median of a coordinate.

        Args:
            nodes: A part of the graph.
            edges: The edges within it, shape (2, count).
            x: The coordinate of each of its nodes, which must not all be equal.
        """
        median = np.partition(x, len(x) // 2)[len(x) // 2]
        self._side[nodes] = x > median if median < x.max() else x >= median
        first, second = self._side.take(edges)
        crossing = np.flatnonzero(first != second)
        self._side[edges[first.take(crossing), crossing]] = _SEPARATOR
        # A node of the separator with no neighbour on the lower side can join the upper one. With
        # elements of higher degree, that leaves a surface in place of a layer of cells.
        first, second = self._side.take(edges)
        needed = edges.take(np.flatnonzero(first + second == _SEPARATOR), axis=1)
        self._marked[needed] = True
        sides = self._side.take(nodes)
        sides[(sides == _SEPARATOR) & ~self._marked.take(nodes)] = _UPPER
        self._marked[needed] = False
        return sides

    def dissect(self, nodes: np.ndarray, edges: np.ndarray) -> None:
        """Add the supernodes of a part of the graph, with its edges of shape (2, count)."""
        if len(nodes) > self._largest_leaf:
            coordinates = self._axes.take(nodes, axis=1)
            extents = np.ptp(coordinates, axis=1)
            axes = np.flatnonzero(extents) if len(nodes) > _LARGEST_UNTRIED else [extents.argmax()]
            tried = [self._split(nodes, edges, coordinates[axis]) for axis in axes if extents[axis]]
            tried = [sides for sides in tried if np.any(sides != _UPPER)]
            if tried:
                sides = min(tried, key=lambda sides: np.count_nonzero(sides == _SEPARATOR))
                self._side[nodes] = sides
                first, second = self._side.take(edges)
                for side in (_LOWER, _UPPER):
                    within = (first == side) & (second == side)
                    self.dissect(nodes[sides == side], edges.compress(within, axis=1))
                nodes = nodes[sides == _SEPARATOR]
        if len(nodes):
            self.supernodes.append(nodes)


def nested_dissection(edges: np.ndarray, points: np.ndarray, components: int) -> np.ndarray:
    """Return the supernode of each dof. Eliminating them in ascending order gives little fill.

    Args:
        edges: The pairs of nodes that are coupled, each once, shape (2, count).
        points: The position of each node, shape (nodes, gdim).
        components: The number of dofs at each node.
    """
    dissector = _Dissector(points, max(_LARGEST_LEAF // components, _FEWEST_LEAF_NODES))
    dissector.dissect(np.arange(len(points)), edges.astype(np.intp))
    labels = np.empty(len(points), dtype=np.int32)
    for label, nodes in enumerate(dissector.supernodes):
        labels[nodes] = label
    return labels.repeat(components)
