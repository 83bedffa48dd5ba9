"""A DOLFINx mesh of halo cells on one rank, from which the submeshes of patches are taken."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import common, cpp, mesh


def _compacted(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct entries of a table, ascending, and the table of their positions."""
    used = np.zeros(table.max() + 1, dtype=bool)
    used[table] = True
    positions = np.cumsum(used, dtype=np.int32) - 1
    return np.flatnonzero(used), positions.take(table)


def parent_mesh(like: mesh.Mesh, nodes: np.ndarray, geometry: dict[str, np.ndarray]) -> mesh.Mesh:
    """Return a mesh on this rank alone, with the given cells in the given order.

    ``create_mesh`` would build the dual graph and reorder the cells, which on tetrahedra takes a
    fifth of the time of all their patches. So the mesh is put together from its parts.

    Args:
        like: A mesh with the cell type and the coordinate element to use.
        nodes: The rows of ``geometry`` for each cell, shape (cells, geometry nodes of a cell).
        geometry: The coordinates ``x`` and the global ``index`` of the halo's geometry nodes. A
            node that several ranks have sent has several rows.
    """
    comm = MPI.COMM_SELF
    _, first_row, merged = np.unique(geometry["index"], return_index=True, return_inverse=True)
    used, dofmap = _compacted(merged.take(nodes))
    corners = cpp.mesh.cell_num_vertices(like.topology.cell_type)
    vertices, cells = _compacted(dofmap[:, :corners])
    topology = cpp.mesh.Topology(
        like.topology.cell_type,
        common.IndexMap(comm, len(vertices)),
        common.IndexMap(comm, len(cells)),
        cpp.graph.AdjacencyList_int32(cells),
        np.arange(len(cells), dtype=np.int64),
    )
    element = like.geometry.cmaps[0]
    coordinates = cpp.mesh.Geometry_float64(
        common.IndexMap(comm, len(used)),
        dofmap,
        cpp.fem.CoordinateElement_float64(like.topology.cell_type, element.degree, element.variant),
        geometry["x"].take(first_row.take(used), axis=0),
        np.arange(len(used), dtype=np.int64),
    )
    domain = ufl.Mesh(like.ufl_domain().ufl_coordinate_element())
    return mesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, coordinates), domain)
