"""The cells and nodes that a rank's patches reach, and how they get there."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ..arrays import compacted, incidence, offsets, pairs, row_of
from ..fine.forms import CellData, take_rows
from ..fine.nodes import FineNodes
from ..parallel import anywhere, exchange


@dataclass
class Halo:
    """The part of the fine mesh that a rank's patches reach, sorted by position.

    Attributes:
        cells: The halo nodes of each cell.
        rows: The row of each cell in ``cell_data``, which is too large to sort.
        cell_data: What assembly reads, by cell.
        node_data: Arrays with a row for each node; ``index`` is the global node index.
        geometry: The global ``index`` and the coordinates ``x`` of each geometry node.
    """

    cells: np.ndarray
    rows: np.ndarray
    cell_data: CellData
    node_data: dict[str, Any]
    geometry: dict[str, np.ndarray]


class Sharing:
    """Merges the marks of each node's copies on all ranks. All methods are collective.

    Marks are boolean matrices with a row for each owned and ghost node.

    Attributes:
        ghosts: For each rank, the ghost nodes here that it owns.
        originals: For each rank, the owned nodes here that are its ghosts.
    """

    def __init__(self, fine: FineNodes) -> None:
        self.comm = fine.comm
        index_map = fine.index_map
        by_owner = [np.flatnonzero(index_map.owners == r) for r in range(self.comm.size)]
        self.ghosts = [index_map.size_local + chosen for chosen in by_owner]
        asked = exchange(self.comm, [index_map.ghosts[chosen] for chosen in by_owner])
        self.originals = [indices - index_map.local_range[0] for indices in asked]

    def __call__(self, marks: sparse.csr_array) -> sparse.csr_array:
        """Return the union of the marks of each node's copies."""
        if self.comm.size == 1:
            return marks
        for sources, targets in ((self.ghosts, self.originals), (self.originals, self.ghosts)):
            got = exchange(self.comm, [marks[rows].nonzero() for rows in sources])
            rows = np.concatenate([nodes[i] for nodes, (i, _) in zip(targets, got, strict=True)])
            marks = marks + pairs(rows, np.concatenate([j for _, j in got]), marks.shape)
        return marks

    def spread(
        self, front: sparse.csr_array, around: sparse.csr_array, cells: sparse.csr_array
    ) -> sparse.csr_array:
        """Return the marks of some nodes, passed on to all nodes of the cells around them.

        Args:
            front: The marks to pass on.
            around: The incidence of nodes and owned cells, shape (nodes, cells).
            cells: Its transpose.
        """
        # In this order, the products cost as much as the front, and not the mesh.
        return self(sparse.csr_array(((front.T.tocsr() @ around) @ cells).T))


def cell_destinations(
    fine: FineNodes, chi: sparse.csr_array, ranks: sparse.csr_array, layers: int
) -> sparse.csr_array:
    """Return which owned cells each rank's patches need, as marks of shape (ranks, cells).

    Args:
        fine: The nodes of the fine space.
        chi: The partition of unity, shape (nodes, vertices).
        ranks: Marks the ranks that need each vertex's support, shape (vertices, ranks).
        layers: The layers of cells around the supports that they need too.
    """
    if fine.comm.size == 1:
        return sparse.csr_array(np.ones((1, len(fine.cells)), dtype=bool))
    share = Sharing(fine)
    cells = incidence(fine.cells, fine.count)
    around = sparse.csr_array(cells.T)
    marks = sparse.csr_array((np.ones(chi.nnz, bool), chi.indices, chi.indptr), chi.shape) @ ranks
    front = marks
    for _ in range(layers):
        front = share.spread(front, around, cells) > marks
        marks = marks + front
        if not anywhere(fine.comm, front.nnz):
            break
    return sparse.csr_array((cells @ marks).T)


def _by_position(fine: FineNodes, points: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Return an order of nodes that is the same on all ranks, and alike on congruent patches.

    Args:
        fine: Gives the bounding box of the domain.
        points: The positions of the nodes, shape (nodes, gdim).
        keys: Numbers that order the nodes at one position.
    """
    scaled = (points - fine.lower) / np.maximum(fine.upper - fine.lower, 1e-300)
    place = np.zeros(len(points), dtype=np.int64)
    for axis in scaled.T[::-1]:
        place = (place << 21) + np.rint(axis * 2.0**20).astype(np.int64)
    order = np.argsort(place)
    return np.lexsort((keys, place)) if np.any(np.diff(place[order]) == 0) else order


def _reached(table: np.ndarray, data: dict[str, Any]) -> tuple[np.ndarray, dict[str, Any]]:
    """Return a table of nodes renumbered without gaps, and the data of the nodes that it names."""
    rows, renumbered = compacted(table)
    if len(rows) == len(data["index"]):
        return table, dict(data)
    return renumbered, {key: take_rows(values, rows) for key, values in data.items()}


def _parcel(cells: np.ndarray, cell_data: CellData, node_data: dict, geometry: dict) -> tuple:
    """Return the three sets of data, reduced to what some cells need.

    Args:
        cells: Distinct owned cells.
        cell_data: Arrays by cell, with the tables "nodes" and "geometry".
        node_data: Arrays by node.
        geometry: Arrays by geometry node.
    """
    everything = len(cells) == len(cell_data["nodes"])
    chosen = {key: x if everything else take_rows(x, cells) for key, x in cell_data.items()}
    chosen["nodes"], node_data = _reached(chosen["nodes"], node_data)
    chosen["geometry"], geometry = _reached(chosen["geometry"], geometry)
    return chosen, node_data, geometry


def _stacked(arrays: list) -> Any:
    return sparse.vstack(arrays, "csr") if sparse.issparse(arrays[0]) else np.concatenate(arrays)


def _joined(parts: Sequence[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Return the concatenation of each array. The parts are emptied, to save memory."""
    if len(parts) == 1:
        return parts[0]
    return {key: _stacked([part.pop(key) for part in parts]) for key in list(parts[0])}


def halo_rows(comm: MPI.Intracomm, destinations: sparse.csr_array, data: CellData) -> CellData:
    """Return more data of the owned cells in the rows of a `Halo`'s cell data. Collective.

    Args:
        comm: The ranks.
        destinations: The `cell_destinations` that made the halo.
        data: Arrays with a row for each owned cell.
    """
    if comm.size == 1:
        return dict(data)
    cells = (row_of(destinations, rank) for rank in range(comm.size))
    parcels = [{key: take_rows(x, rows) for key, x in data.items()} for rows in cells]
    return _joined(exchange(comm, parcels))


def gather_halo(
    fine: FineNodes,
    destinations: sparse.csr_array,
    cell_data: CellData,
    node_data: dict[str, Any],
) -> Halo:
    """Send each rank its cells and their nodes, and return this rank's halo. Collective.

    Args:
        fine: The nodes of the fine space.
        destinations: The `cell_destinations`.
        cell_data: Arrays with a row for each owned cell.
        node_data: Arrays with a row for each owned and ghost node.
    """
    index = fine.index_map.local_to_global(np.arange(fine.count, dtype=np.int32))
    names = fine.V.mesh.geometry.index_map().local_to_global(
        np.arange(len(fine.geometry), dtype=np.int32)
    )
    node_data = {**node_data, "index": index, "points": fine.points, "keys": fine.keys}
    cell_data = {**cell_data, "nodes": fine.cells}
    geometry = {"index": names, "x": fine.geometry}
    parcels = [
        _parcel(row_of(destinations, rank), cell_data, node_data, geometry)
        for rank in range(fine.comm.size)
    ]
    cell_parts, node_parts, geometry_parts = zip(*exchange(fine.comm, parcels), strict=True)
    del parcels
    # Each rank's tables count from the start of its own part.
    for name, targets in (("nodes", node_parts), ("geometry", geometry_parts)):
        starts = offsets(np.array([len(part["index"]) for part in targets])).tolist()
        for part, start in zip(cell_parts[1:], starts[1:], strict=False):
            part[name] = part[name] + start
    cell_data = _joined(cell_parts)
    node_data = _joined(node_parts)
    geometry = _joined(geometry_parts)
    # Merge the nodes that several ranks have sent, and sort nodes and cells by position.
    _, first, copies = np.unique(node_data["index"], return_index=True, return_inverse=True)
    order = _by_position(fine, *(node_data[key].take(first, axis=0) for key in ("points", "keys")))
    renumber = np.empty(len(order), dtype=np.int32)
    renumber[order] = np.arange(len(order))
    cells = renumber[copies].take(cell_data.pop("nodes"))
    corners = np.ascontiguousarray(cells.T)
    cell_order = np.lexsort((corners.sum(axis=0), corners.min(axis=0)))
    chosen = first[order]
    # One array at a time, so that no second copy of all is held.
    for key, values in node_data.items():
        node_data[key] = take_rows(values, chosen)
    cells = cells.take(cell_order, axis=0)
    return Halo(cells, cell_order.astype(np.int32), cell_data, node_data, geometry)
