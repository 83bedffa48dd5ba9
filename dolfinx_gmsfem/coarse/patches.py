"""The regions omega and omega+ of each vertex, grown in a rank's halo.

Omega is a subdomain with its overlap, and omega+ is its oversampled patch. A rank's halo is the
part of the fine mesh that its patches cover. Chi is a patch's function in the partition of unity.
"""

import hashlib
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..arrays import distinct, incidence, ranges
from .halo import Halo


@dataclass(eq=False)
class Shape:
    """What congruent patches share. Nodes are numbered for a narrow band.

    Attributes:
        cells: The nodes of each cell of omega+.
        inner: Marks the cells of omega.
        support: The nodes at which the partition of unity function is not zero, ascending.
        artificial: Marks the nodes that also belong to a cell outside omega+.
        order: Takes nodes from the order of the halo to this one.
        region: A hash that is equal for shapes that differ in their support alone.
    """

    cells: np.ndarray
    inner: np.ndarray
    support: np.ndarray
    artificial: np.ndarray
    order: np.ndarray
    region: bytes


@dataclass(eq=False)
class Patch:
    """The halo cells and nodes of one vertex's omega+, in the order of its shape.

    Attributes:
        vertex: The coarse vertex or the subdomain.
        shape: The connectivity, which congruent patches share.
        cells: The halo cells of omega+, with those of omega first.
        nodes: The halo nodes of omega+.
        chi: The partition of unity function, by node of the support. It may have one column only.
    """

    vertex: int
    shape: Shape
    cells: np.ndarray
    nodes: np.ndarray
    chi: np.ndarray

    @property
    def support(self) -> np.ndarray:
        """The halo nodes at which the partition of unity function is not zero."""
        return self.nodes.take(self.shape.support)


def _narrow_order(cells: np.ndarray, points: np.ndarray, banded: bool) -> np.ndarray:
    """Return an order of the nodes that gives a narrow band.

    It is the best of reverse Cuthill-McKee and a sort along each axis, which wins on boxes.

    Args:
        cells: The nodes of each cell, shape (cells, nodes of a cell).
        points: The positions of the nodes, shape (nodes, gdim).
        banded: Whether the matrices may be factorized as bands. If not, any sort will do.
    """
    sides = np.maximum(np.ptp(points, axis=0), 1e-300)
    levels = np.rint((points - points.min(axis=0)) / sides * 2**14)
    if not banded:
        return np.argsort(levels[:, sides.astype(np.float32).argmax()], kind="stable")
    table = incidence(cells, len(points))
    graph = sparse.csr_array(table.T @ table)
    graph.sort_indices()
    orders = [np.argsort(axis, kind="stable") for axis in levels.T]
    orders.append(csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
    corners = np.ascontiguousarray(cells.T)
    return min(orders, key=lambda order: np.ptp(np.argsort(order).take(corners), axis=0).max())


class PatchGrower:
    """Finds patches at a cost that does not depend on the size of the halo.

    Args:
        halo: The cells and nodes that the patches lie in.
        most_banded_nodes: Patches with more nodes go to a sparse factorization, which orders them
            itself.
    """

    def __init__(self, halo: Halo, most_banded_nodes: float) -> None:
        self.halo = halo
        self._most_banded_nodes = most_banded_nodes
        count = len(halo.node_data["index"])
        self._around = sparse.csr_array(incidence(halo.cells, count).T)
        self._valence = np.diff(self._around.indptr)
        self._cell_stamp = np.full(len(halo.cells), -1, dtype=np.int32)
        self._node_stamp = np.full(count, -1, dtype=np.int32)
        self._position = np.empty(count, dtype=np.int32)
        self._shapes: dict[bytes, Shape] = {}
        self._orders: dict[bytes, np.ndarray] = {}

    def _add_layer(self, nodes: np.ndarray, stamp: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells around some nodes, and their nodes, as far as they lack the stamp."""
        self._node_stamp[nodes] = stamp
        entries = ranges(self._around.indptr.take(nodes), self._valence.take(nodes))
        cells = self._around.indices.take(entries)
        cells = distinct(cells[self._cell_stamp.take(cells) != stamp])
        self._cell_stamp[cells] = stamp
        reached = self.halo.cells.take(cells, axis=0)
        return cells, distinct(reached[self._node_stamp.take(reached) != stamp])

    def _shape(
        self, cells: np.ndarray, nodes: np.ndarray, inner: int, support: np.ndarray
    ) -> Shape:
        """Return the shape of a patch, which is a known one if that is congruent.

        Args:
            cells: The halo cells of omega+, with those of omega first.
            nodes: The halo nodes of omega+, ascending.
            inner: The number of cells in omega.
            support: The halo nodes at which chi is not zero.
        """
        node_data = self.halo.node_data
        self._position[nodes] = np.arange(len(nodes), dtype=np.int32)
        table = self._position.take(self.halo.cells.take(cells, axis=0))
        support = self._position.take(support)
        artificial = np.bincount(table.ravel()) < node_data["valence"].take(nodes)
        region = hashlib.sha1(table.tobytes() + artificial.tobytes() + b"%d" % inner).digest()
        key = hashlib.sha1(region + support.tobytes()).digest()
        if key not in self._shapes:
            if region not in self._orders:
                banded = len(nodes) <= self._most_banded_nodes
                self._orders[region] = _narrow_order(table, node_data["points"][nodes], banded)
            order = self._orders[region]
            renumbered = np.argsort(order).astype(np.int32)
            self._shapes[key] = Shape(
                cells=renumbered.take(table),
                inner=np.arange(len(cells)) < inner,
                support=np.sort(renumbered[support]),
                artificial=artificial[order],
                order=order,
                region=region,
            )
        return self._shapes[key]

    def grow(
        self, vertex: int, support: np.ndarray, chi: np.ndarray, seeds: np.ndarray, layers: int
    ) -> tuple[Patch, np.ndarray]:
        """Return a patch, and the nodes of its omega outside the support.

        Args:
            vertex: The coarse vertex or the subdomain.
            support: The halo nodes at which chi is not zero. The cells around them are omega.
            chi: Its values there, shape (len(support), 1 or components).
            seeds: Further halo nodes, whose cells omega+ holds.
            layers: The layers of cells that omega+ holds beyond those.
        """
        inner, interface = self._add_layer(support, vertex)
        cell_parts = [inner]
        node_parts = [support, interface]
        front = interface
        if len(seeds):
            cells, front = self._add_layer(seeds, vertex)
            cell_parts.append(cells)
            node_parts += [seeds, front]
        for _ in range(layers):
            if not len(front):
                break
            cells, front = self._add_layer(front, vertex)
            cell_parts.append(cells)
            node_parts.append(front)
        cells = np.concatenate(cell_parts)
        nodes = distinct(np.concatenate(node_parts))
        shape = self._shape(cells, nodes, len(inner), support)
        nodes = nodes.take(shape.order).astype(np.int32)
        self._position[support] = np.arange(len(support), dtype=np.int32)
        chi = chi.take(self._position.take(nodes.take(shape.support)), axis=0)
        return Patch(vertex, shape, cells.astype(np.int32), nodes, chi), interface
