"""The coarse grid. Every rank holds its vertices and cells."""

import abc
import functools
import itertools
import numbers
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem, mesh
from scipy import sparse

from ..arguments import real_array, whole_number
from ..arrays import incidence
from ..fine.checks import check_cell_type
from ..fine.nodes import FineNodes
from ..parallel import shared_errors, total

_BOXES = {1: "interval", 2: "quadrilateral", 3: "hexahedron"}


def _in_runs(comm: MPI.Intracomm, ranks: int, graph: Any, ghosts: bool) -> Any:
    """Return the rank of each cell, in runs of equal length. It is a DOLFINx graph partitioner.

    ParMETIS fails, on one rank alone, if no two cells share a facet.
    """
    count = graph.num_nodes
    return cpp.graph.AdjacencyList_int32((np.arange(count) * ranks // count).astype(np.int32))


def create_linear_mesh(
    comm: MPI.Intracomm, points: np.ndarray, cells: np.ndarray, cell_name: str | None = None
) -> mesh.Mesh:
    """Return a distributed DOLFINx mesh from arrays that every rank holds. Collective.

    Args:
        comm: The ranks to spread it over.
        points: The vertices, shape (vertices, gdim).
        cells: The vertices of each cell, shape (cells, corners).
        cell_name: By default, the box of that dimension.
    """
    cell_name = cell_name or _BOXES[points.shape[1]]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell_name, 1, shape=(points.shape[1],)))
    if comm.rank > 0:
        points = points[:0]
        cells = cells[:0]
    spread = mesh.create_cell_partitioner(_in_runs, mesh.GhostMode.none, 2)
    return mesh.create_mesh(comm, cells, domain, points, spread if comm.size > 1 else None)


def box_corners(gdim: int) -> np.ndarray:
    """Return the corners of the unit box in DOLFINx's order, shape (2^gdim, gdim)."""
    return np.array(list(itertools.product((0, 1), repeat=gdim)))[:, ::-1]


class Vertices(abc.ABC):
    """What the patches are named by: the vertices of a coarse grid, or subdomains.

    Attributes:
        points: Their positions on every rank, shape (vertices, gdim).
        lower, upper: The corners of the box that they serve.
    """

    points: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @abc.abstractmethod
    def function_space(self, width: int) -> tuple[fem.FunctionSpace, np.ndarray]:
        """Return a space with ``width`` dofs a vertex, and each cell's vertices. Collective."""

    @abc.abstractmethod
    def saved(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return the header entries and the arrays from which a file restores the vertices."""

    def vertex(self, vertex: Any) -> int:
        """Return the index of a vertex that is given as an index, or as a point near it."""
        count, gdim = self.points.shape
        if isinstance(vertex, numbers.Integral):
            if whole_number("vertex", vertex, 0) >= count:
                raise ValueError(f"vertex must be an index below {count}, not {vertex}.")
            return int(vertex)
        wanted = f"vertex must be an index, or a point with {gdim} coordinates, not {vertex!r}."
        point = real_array(vertex, TypeError(wanted))
        if point.shape not in ((gdim,), (3,)) or not np.isfinite(point).all():
            raise ValueError(wanted)
        margin = 0.01 * (self.upper - self.lower)
        if np.any(point[:gdim] < self.lower - margin) or np.any(point[:gdim] > self.upper + margin):
            raise ValueError(f"vertex {vertex!r} lies outside the coarse grid and the domain.")
        return int(np.argmin(np.linalg.norm(self.points - point[:gdim], axis=1)))


@dataclass
class CoarseGrid(Vertices):
    """Vertices and cells in an order that does not depend on the number of ranks.

    Attributes:
        points: The vertices, shape (vertices, gdim).
        cells: The vertices of each cell, shape (cells, corners).
        cell_name: DOLFINx's name of the cell type.
        axes: Cells per axis, if the grid is a box.
        mesh: The same grid as a distributed DOLFINx mesh.
        input_indices: The input index, in that mesh, of each vertex.
    """

    points: np.ndarray
    cells: np.ndarray
    cell_name: str
    axes: tuple[int, ...] | None
    mesh: mesh.Mesh
    input_indices: np.ndarray

    def __post_init__(self) -> None:
        self.lower = self.points.min(axis=0)
        self.upper = self.points.max(axis=0)

    @classmethod
    def from_arrays(
        cls,
        comm: MPI.Intracomm,
        points: np.ndarray,
        cells: np.ndarray,
        cell_name: str,
        axes: tuple[int, ...] | None = None,
    ) -> "CoarseGrid":
        """Return the grid of arrays that every rank holds, with a new DOLFINx mesh. Collective.

        Args:
            comm: The ranks to spread that mesh over.
            points: The vertices, shape (vertices, gdim).
            cells: The vertices of each cell, shape (cells, corners).
            cell_name: DOLFINx's name of the cell type.
            axes: Cells per axis, if the grid is a box.
        """
        msh = create_linear_mesh(comm, points, cells, cell_name)
        return cls(points, cells, cell_name, axes, msh, np.arange(len(points)))

    @functools.cached_property
    def adjacency(self) -> sparse.csr_array:
        """Marks the pairs of vertices that share a cell."""
        corners = incidence(self.cells, len(self.points))
        return sparse.csr_array(corners.T @ corners)

    def function_space(self, width: int) -> tuple[fem.FunctionSpace, np.ndarray]:
        """Return P1 on the grid, and the vertices of each cell that this rank holds of it."""
        W = fem.functionspace(self.mesh, ("Lagrange", 1, (width,)))
        geometry = self.mesh.geometry
        nodes = geometry.dofmaps[0][:, : self.cells.shape[1]]
        return W, np.searchsorted(self.input_indices, geometry.input_global_indices[nodes])

    def saved(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return the header entries and the arrays from which a file restores the grid."""
        header = {"coarse_cell": self.cell_name, "coarse_axes": self.axes}
        return header, {"coarse_points": self.points, "coarse_cells": self.cells}


def refuse_if_finer(fine: FineNodes, widths: np.ndarray) -> None:
    """Refuse coarse cells narrower than most fine cells. Grading may make some fine cells wide."""
    corners = fine.V.mesh.geometry.x[fine.V.mesh.geometry.dofmaps[0][: len(fine.cells)].T]
    extents = np.ptp(corners, axis=0)[:, : fine.gdim]
    wider = total(fine.comm, (extents > 1.001 * widths).sum(axis=0))
    if wider.max() > fine.comm.allreduce(len(extents)) / 2:
        raise ValueError(
            f"coarse is finer than the fine mesh along {'xyz'[wider.argmax()]}. "
            "Use fewer coarse cells, each several fine cells wide."
        )


def _overlay(fine: FineNodes, counts: Any) -> CoarseGrid:
    """Return a grid of boxes over the mesh's bounding box, with these cells per axis."""
    with shared_errors(fine.comm):
        if not isinstance(counts, list | tuple | np.ndarray):
            raise TypeError(
                "coarse must be None, Subdomains(), a DOLFINx mesh, or cells per axis such as "
                f"{(10,) * fine.gdim}, not {counts!r}."
            )
        if len(counts) != fine.gdim:
            raise ValueError(f"coarse must give cells for {fine.gdim} axes, not {len(counts)}.")
        axes = tuple(whole_number("Each entry of coarse", count, 1) for count in counts)
        if np.any(fine.upper <= fine.lower):
            raise ValueError("coarse cannot be laid over a mesh that is flat along an axis.")
    refuse_if_finer(fine, (fine.upper - fine.lower) / axes)
    shape = [count + 1 for count in axes]
    lines = map(np.linspace, fine.lower, fine.upper, shape)
    points = np.column_stack([x.ravel("F") for x in np.meshgrid(*lines, indexing="ij")])
    index = np.arange(len(points)).reshape(shape, order="F")
    corners = [
        index[tuple(slice(s, s + n) for s, n in zip(shift, axes, strict=True))].ravel("F")
        for shift in box_corners(fine.gdim)
    ]
    return CoarseGrid.from_arrays(
        fine.comm, points, np.column_stack(corners), _BOXES[fine.gdim], axes
    )


def _gathered(fine: FineNodes, msh: mesh.Mesh) -> CoarseGrid:
    """Return the grid of a user's coarse mesh, with all its cells on every rank."""
    topology = msh.topology
    geometry = msh.geometry
    shared = MPI.Comm.Compare(msh.comm, fine.comm) in (MPI.IDENT, MPI.CONGRUENT)
    with shared_errors(fine.comm):
        if not shared and msh.comm.size > 1:
            raise ValueError("coarse must be on the fine mesh's communicator, or on COMM_SELF.")
        if (topology.dim, geometry.dim) != (fine.gdim, fine.gdim):
            raise ValueError(f"coarse must be a mesh of dimension {fine.gdim}, as the fine one.")
        if geometry.x.dtype != np.float64:
            raise TypeError("coarse has single-precision coordinates. Use a float64 mesh.")
        check_cell_type("coarse", topology.cell_name())
    owned = topology.index_map(topology.dim).size_local
    nodes = geometry.dofmaps[0][:owned, : msh.ufl_cell().num_vertices]
    parts = msh.comm.allgather((geometry.input_global_indices[nodes], geometry.x[nodes]))
    names, x = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    indices, first, cells = np.unique(names.ravel(), return_index=True, return_inverse=True)
    points = x.reshape(-1, 3)[first, : fine.gdim]
    cells = cells.reshape(names.shape)
    cells = cells[np.lexsort(np.sort(cells, axis=1).T)]
    if shared:
        return CoarseGrid(points, cells, topology.cell_name(), None, msh, indices)
    points, cells = fine.comm.bcast((points, cells))
    return CoarseGrid.from_arrays(fine.comm, points, cells, topology.cell_name())


def create_grid(fine: FineNodes, coarse: Any) -> CoarseGrid:
    """Return the grid that the argument ``coarse`` stands for. Collective."""
    return _gathered(fine, coarse) if isinstance(coarse, mesh.Mesh) else _overlay(fine, coarse)
