"""Bounding boxes of the owned cells, and the search for the boxes near given points.

DOLFINx's tree pads all boxes alike. On a graded or layered mesh, a padding that suits the largest
curved cell would pair each point with thousands of small ones.
"""

from collections.abc import Iterator

import basix
import numpy as np
import scipy
from dolfinx import mesh

# The tree is searched for this many points at a time, which bounds the memory of a search.
_POINTS_IN_A_BATCH = 2048


def _bulges(msh: mesh.Mesh, cell_nodes: np.ndarray) -> np.ndarray:
    """Bound on the offset of each curved cell from the straight one, of shape (cells, 3).

    The offset is a polynomial, so it is at most the Lebesgue constant times its largest value at
    a node.
    """
    element = msh.ufl_domain().ufl_coordinate_element().basix_element
    linear = basix.create_element(basix.ElementFamily.P, element.cell_type, 1)
    samples = basix.create_lattice(
        element.cell_type, 6 * element.degree, basix.LatticeType.equispaced, True
    )
    # The factor allows for a maximum that lies between the samples.
    lebesgue = 1.2 * np.abs(element.tabulate(0, samples)[0, :, :, 0]).sum(axis=1).max()
    corners = msh.geometry.x[cell_nodes[:, : linear.dim]]
    largest = np.zeros((len(cell_nodes), 3))
    for nodes, weights in zip(
        cell_nodes.T, linear.tabulate(0, element.points)[0, :, :, 0], strict=True
    ):
        np.maximum(largest, np.abs(msh.geometry.x[nodes] - weights @ corners), out=largest)
    return lebesgue * largest


def _gaps(lower: np.ndarray, upper: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The distance from each point to its box, which is zero inside."""
    return np.linalg.norm(np.maximum(np.maximum(lower - points, points - upper), 0.0), axis=1)


class CellBoxes:
    """An axis-aligned box around each owned cell, curved cells included.

    Attributes:
        lower: The lowest corner of each box, of shape (cells, 3).
        upper: The highest corner of each box, of shape (cells, 3).
    """

    def __init__(self, msh: mesh.Mesh) -> None:
        owned = msh.topology.index_map(msh.topology.dim).size_local
        cell_nodes = msh.geometry.dofmaps[0][:owned]
        self.lower = np.full((owned, 3), np.inf)
        self.upper = np.full((owned, 3), -np.inf)
        for vertices in cell_nodes.T[: msh.ufl_cell().num_vertices]:
            corner = msh.geometry.x.take(vertices, axis=0)
            np.minimum(self.lower, corner, out=self.lower)
            np.maximum(self.upper, corner, out=self.upper)
        if msh.geometry.cmaps[0].degree > 1:
            bulges = _bulges(msh, cell_nodes)
            self.lower -= bulges
            self.upper += bulges

    def _tree(self, cells: np.ndarray) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
        """A binary tree of boxes, in which box i has the children 2i and 2i + 1.

        Returns:
            The cells in the order of the leaves, and the lower and upper corners of the boxes of
            each level, from the root down.
        """
        centres = self.lower[cells] + self.upper[cells]
        extent = (self.upper[cells] - self.lower[cells]).mean(axis=0)
        centres /= np.where(extent > 0, extent, 1.0)
        # The order of a k-d tree's leaves keeps neighbours together.
        cells = cells[scipy.spatial.cKDTree(centres, leafsize=4, balanced_tree=False).indices]
        levels = [(self.lower[cells], self.upper[cells])]
        while len(levels[0][0]) > 1:
            lower, upper = levels[0]
            left = np.arange(0, len(lower), 2)
            right = np.minimum(left + 1, len(lower) - 1)
            parents = np.minimum(lower[left], lower[right]), np.maximum(upper[left], upper[right])
            levels.insert(0, parents)
        return cells, levels

    def near(
        self, points: np.ndarray, radius: float
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The owned cells that may be nearest to each point, among those within a radius.

        Args:
            points: Coordinates, of shape (points, 3).
            radius: Boxes further than this from a point are left out.

        Yields:
            Batches of pairs, as three arrays: the number of the point, the cell, and the distance
            from the point to the cell's box. All pairs of a point are in one batch.
        """
        # For a few wells, a tree of all cells would take longer than the rest of the search.
        reached = self.lower <= points.max(axis=0, initial=-np.inf) + radius
        reached &= self.upper >= points.min(axis=0, initial=np.inf) - radius
        if not len(points) or not len(cells := np.flatnonzero(reached.all(axis=1))):
            return
        cells, levels = self._tree(cells)
        radii = np.full(len(points), radius)
        for start in range(0, len(points), _POINTS_IN_A_BATCH):
            which = np.arange(start, min(start + _POINTS_IN_A_BATCH, len(points)))
            boxes: np.ndarray = np.zeros_like(which)
            for all_lower, all_upper in levels:
                children = (2 * boxes[:, None] + [0, 1]).ravel()
                exists = children < len(all_lower)
                which = which.repeat(2)[exists]
                boxes = children[exists]
                lower = all_lower[boxes]
                upper = all_upper[boxes]
                x = points[which]
                # A box holds a cell, so the nearest cell is no further than its far corner.
                far_corners = np.linalg.norm(np.maximum(x - lower, upper - x), axis=1)
                np.minimum.at(radii, which, far_corners)
                gaps = _gaps(lower, upper, x)
                close = gaps <= radii[which]
                which = which[close]
                boxes = boxes[close]
            if len(which):
                yield which, cells[boxes], gaps[close]
