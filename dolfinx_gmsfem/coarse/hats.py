"""The coarse hat functions at the fine nodes."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import geometry
from scipy import sparse

from ..arrays import describe_point, narrowed, offsets
from ..fine.nodes import FineNodes
from ..parallel import shared_errors
from .grid import CoarseGrid, create_linear_mesh, refuse_if_finer

# In units of a coarse cell: a node this near to a coarse facet lies on it, or is still covered.
SNAP = 1e-6
# The points that one search takes, which bounds its memory.
_CHUNK = 100_000


@dataclass
class Hats:
    """The coarse cell of each node, and the values there of the hats of that cell's corners.

    Attributes:
        cells: Shape (nodes,).
        values: Shape (nodes, corners of a coarse cell).
    """

    cells: np.ndarray
    values: np.ndarray

    def matrix(self, grid: CoarseGrid, values: np.ndarray | None = None) -> sparse.csr_array:
        """Return the values, or others of their shape, as a matrix of nodes by vertices."""
        present = self.values != 0
        entries = (self.values if values is None else values)[present]
        columns = grid.cells.astype(np.int32).take(self.cells, axis=0)[present]
        pointers = offsets(np.count_nonzero(present, axis=1))
        return sparse.csr_array(
            (entries, columns, narrowed(pointers)), (len(present), len(grid.points))
        )


def _shape_functions(reference: np.ndarray, corners: int) -> np.ndarray:
    """Return the hats of a reference simplex or box at some points, shape (points, corners)."""
    if corners == reference.shape[1] + 1:
        return np.column_stack([1 - reference.sum(axis=1), reference])
    values = np.ones((len(reference), 1))
    for axis in reference.T:
        values = np.hstack([values * (1 - axis[:, None]), values * axis[:, None]])
    return values


def shape_values(corners: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's hats at one point, and how far outside the cell that point is.

    DOLFINx pulls back one cell a call, so Newton's method runs here on all cells at once.

    Args:
        corners: Shape (cells, corners of a cell, gdim).
        points: Shape (cells, gdim).
    """
    count, gdim = corners.shape[1:]
    points = points - corners[:, 0]
    corners = corners - corners[:, :1]

    def push(reference: np.ndarray) -> np.ndarray:
        return np.einsum("nc,ncd->nd", _shape_functions(reference, count), corners)

    reference = np.full(points.shape, 0.5)
    for _ in range(12):
        image = push(reference)
        # The map is linear in each coordinate, so a difference is its exact derivative.
        jacobian = np.stack([push(reference + step) - image for step in np.eye(gdim)], axis=2)
        jacobian[np.linalg.det(jacobian) == 0] = np.eye(gdim)
        step = np.linalg.solve(jacobian, (points - image)[..., None])[..., 0]
        previous = reference
        reference = np.clip(reference + step, -0.25, 1.25)
        if np.abs(reference - previous).max(initial=0) < 1e-11:
            break
    miss = np.linalg.norm(push(reference) - points, axis=1) / np.abs(corners).max(axis=(1, 2))
    values = _shape_functions(reference, count)
    return values, np.maximum(-values.min(axis=1), 0) + miss


def _search(grid: CoarseGrid, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the coarse cell of each point and its hats there, for a grid that is not a box."""
    lower = grid.points.min(axis=0)
    size = np.ptp(grid.points, axis=0)
    vertices = (grid.points - lower) / size
    msh = create_linear_mesh(MPI.COMM_SELF, vertices, grid.cells, grid.cell_name)
    tree = geometry.bb_tree(msh, msh.topology.dim, padding=10 * SNAP)
    cells = np.zeros(len(points), np.int64)
    values = np.zeros((len(points), grid.cells.shape[1]))
    for start in range(0, len(points), _CHUNK):
        chunk = (points[start : start + _CHUNK] - lower) / size
        hits = geometry.compute_collisions_points(tree, np.pad(chunk, [(0, 0), (0, 3 - len(size))]))
        which = np.repeat(np.arange(len(chunk)), np.diff(hits.offsets))
        tried = msh.topology.original_cell_index[hits.array]
        hats, outside = shape_values(vertices[grid.cells[tried]], chunk[which])
        inside = np.flatnonzero(outside <= 10 * SNAP)
        inside = inside[np.lexsort((tried[inside], outside[inside] > SNAP, which[inside]))]
        found, first = np.unique(which[inside], return_index=True)
        if len(found) < len(chunk):
            lost = start + np.setdiff1d(np.arange(len(chunk)), found)[0]
            raise ValueError(
                f"coarse does not cover the domain: the point {describe_point(points[lost])} lies "
                "outside it. Use a larger coarse mesh, or give cells per axis."
            )
        cells[start + found] = tried[inside[first]]
        values[start + found] = hats[inside[first]]
    return cells, values


def locate(grid: CoarseGrid, points: np.ndarray) -> Hats:
    """Return the hats at points of shape (count, gdim)."""
    if grid.axes is None:
        cells, values = _search(grid, points)
    else:
        axes = np.array(grid.axes)
        scaled = (points - grid.points[0]) / (grid.points[-1] - grid.points[0]) * axes
        index = np.clip(np.floor(scaled + SNAP).astype(np.int64), 0, axes - 1)
        reference = scaled - index
        # Snapping by axis keeps small products of two or three factors.
        reference[reference < SNAP] = 0.0
        reference[reference > 1 - SNAP] = 1.0
        cells = np.ravel_multi_index(tuple(index.T), grid.axes, order="F")
        return Hats(cells, _shape_functions(reference, grid.cells.shape[1]))
    values[values < SNAP] = 0.0
    return Hats(cells, values / values.sum(axis=1, keepdims=True))


def hats_at_nodes(fine: FineNodes, grid: CoarseGrid) -> Hats:
    """Return the hats at the owned and ghost nodes. Collective."""
    with shared_errors(fine.comm):
        hats = locate(grid, fine.points[: fine.index_map.size_local])
    hats = Hats(fine.from_owners(hats.cells), fine.from_owners(hats.values))
    if grid.axes is None:
        refuse_if_finer(fine, np.ptp(grid.points[grid.cells], axis=1)[hats.cells[fine.cells[:, 0]]])
    return hats
