"""The regions omega and omega+ of each vertex, grown in a rank's halo."""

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
        support: The nodes at which the vertex's hat is not zero, ascending.
        cut: Marks the nodes that also belong to a cell outside omega+.
        order: Takes nodes from the order of the halo to this one.
        region: The same for shapes that differ in their support alone.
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
        chi: The partition of unity function, by node of the support. It may have one column only.
    """

    vertex: int
    shape: Shape
    cells: np.ndarray
    nodes: np.ndarray
    chi: np.ndarray

    @property
    def support(self) -> np.ndarray:
        """The halo nodes at which the vertex's hat is not zero."""
        return self.nodes.take(self.shape.support)


def _narrow_order(cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The best of reverse Cuthill-McKee and a sweep along each axis, which wins on boxes."""
    table = incidence(cells, len(points))
    graph = sparse.csr_array(table.T @ table)
    graph.sort_indices()
    levels = np.rint((points - points.min(0)) / np.maximum(np.ptp(points, axis=0), 1e-300) * 2**14)
    orders = [np.argsort(axis, kind="stable") for axis in levels.T]
    orders.append(csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
    return min(orders, key=lambda order: np.ptp(np.argsort(order)[cells], axis=1).max())


class PatchGrower:
    """Finds patches at a cost that does not depend on the size of the halo."""

    def __init__(self, halo: Halo) -> None:
        self.halo = halo
        count = len(halo.node_data["index"])
        self._around = sparse.csr_array(incidence(halo.cells, count).T)
        self._valence = np.diff(self._around.indptr)
        self._cell_stamp = np.full(len(halo.cells), -1, dtype=np.int32)
        self._node_stamp = np.full(count, -1, dtype=np.int32)
        self._position = np.empty(count, dtype=np.int32)
        self._shapes: dict[bytes, Shape] = {}
        self._orders: dict[bytes, np.ndarray] = {}

    def _add_layer(self, nodes: np.ndarray, stamp: int) -> tuple[np.ndarray, np.ndarray]:
        """The new cells around some nodes, and the new nodes of those cells."""
        self._node_stamp[nodes] = stamp
        starts, counts = self._around.indptr.take(nodes), self._valence.take(nodes)
        cells = self._around.indices.take(ranges(starts, counts))
        cells = distinct(cells[self._cell_stamp.take(cells) != stamp])
        self._cell_stamp[cells] = stamp
        reached = self.halo.cells.take(cells, axis=0)
        return cells, distinct(reached[self._node_stamp.take(reached) != stamp])

    def grow(
        self, vertex: int, support: np.ndarray, chi: np.ndarray, seeds: np.ndarray, layers: int
    ) -> tuple[Patch, np.ndarray]:
        """A patch, and the nodes of its omega outside the support.

        Omega+ holds the cells around ``support`` and ``seeds``, and then ``layers`` more.
        """
        inner, interface = self._add_layer(support, vertex)
        cell_parts, node_parts, front = [inner], [support, interface], interface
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
        cells, nodes = np.concatenate(cell_parts), distinct(np.concatenate(node_parts))
        self._position[nodes] = np.arange(len(nodes), dtype=np.int32)
        table = self._position.take(self.halo.cells.take(cells, axis=0))
        artificial = np.bincount(table.ravel()) < self.halo.node_data["valence"].take(nodes)
        hat = self._position.take(support)
        region = hashlib.sha1(table.tobytes() + artificial.tobytes() + b"%d" % len(inner)).digest()
        key = hashlib.sha1(region + hat.tobytes()).digest()
        if key not in self._shapes:
            if region not in self._orders:
                self._orders[region] = _narrow_order(table, self.halo.node_data["points"][nodes])
            order = self._orders[region]
            rank = np.argsort(order).astype(np.int32)
            is_inner = np.arange(len(cells)) < len(inner)
            hat = np.sort(rank[hat])
            self._shapes[key] = Shape(rank[table], is_inner, hat, artificial[order], order, region)
        shape = self._shapes[key]
        nodes = nodes.take(shape.order).astype(np.int32)
        self._position[support] = np.arange(len(support), dtype=np.int32)
        chi = chi.take(self._position.take(nodes.take(shape.support)), axis=0)
        return Patch(vertex, shape, cells.astype(np.int32), nodes, chi), interface
