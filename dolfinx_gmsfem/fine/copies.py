"""Copies of cells, and of the functions on them, on a mesh that lives on one rank."""

from collections.abc import Iterable, Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import common, cpp, fem, mesh

from ..arrays import compacted, unroll


def serial_mesh(like: mesh.Mesh, nodes: np.ndarray, points: np.ndarray) -> mesh.Mesh:
    """A mesh on this rank alone. Its ``original_cell_index`` says which given cell each one is.

    Args:
        like: A mesh with the coordinate element to use.
        nodes: Any integer names of each cell's geometry nodes, of shape (cells, nodes).
        points: Their coordinates, of shape (cells, nodes, gdim).
    """
    _, first, cells = np.unique(nodes.ravel(), return_index=True, return_inverse=True)
    domain = ufl.Mesh(like.ufl_domain().ufl_coordinate_element())
    x = points.reshape(-1, points.shape[-1])[first]
    cells = cells.reshape(nodes.shape).astype(np.int64)
    # In a truss or a network of fractures, any number of cells can meet at a facet.
    return mesh.create_mesh(MPI.COMM_SELF, cells, domain, x, max_facet_to_cell_links=None)


def ordered_mesh(like: mesh.Mesh, nodes: np.ndarray, x: np.ndarray) -> mesh.Mesh:
    """A mesh on this rank alone, with the given cells in the given order.

    ``create_mesh`` would build the dual graph and reorder the cells, in a time that grows as the
    square of the number of connected components. So the mesh is put together from its parts.

    Args:
        like: A mesh with the cell type and the coordinate element to use.
        nodes: The rows of ``x`` for each cell, as int32, of shape (cells, nodes of a cell).
        x: The coordinates of the geometry nodes, of shape (nodes, gdim).
    """
    comm = MPI.COMM_SELF
    cell_type = like.topology.cell_type
    vertices, cells = compacted(nodes[:, : cpp.mesh.cell_num_vertices(cell_type)])
    topology = cpp.mesh.Topology(
        cell_type,
        common.IndexMap(comm, len(vertices)),
        common.IndexMap(comm, len(cells)),
        cpp.graph.AdjacencyList_int32(cells),
        np.arange(len(cells), dtype=np.int64),
    )
    element = like.geometry.cmaps[0]
    geometry = cpp.mesh.Geometry_float64(
        common.IndexMap(comm, len(x)),
        nodes,
        cpp.fem.CoordinateElement_float64(cell_type, element.degree, element.variant),
        x,
        np.arange(len(x), dtype=np.int64),
    )
    domain = ufl.Mesh(like.ufl_domain().ufl_coordinate_element())
    return mesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry), domain)


def cell_dofs(V: fem.FunctionSpace, cells: np.ndarray | slice) -> np.ndarray:
    """The positions of each cell's values in a function's array, of shape (cells, dofs)."""
    return unroll(V.dofmap.list[cells], V.dofmap.bs)


def prepare_orientation(msh: mesh.Mesh, functions: Sequence[fem.Function]) -> None:
    """Compute what `orient` needs for some functions. Collective."""
    if any(f.function_space.element.needs_dof_transformations for f in functions):
        msh.topology.create_entity_permutations()


def orient(
    V: fem.FunctionSpace, values: np.ndarray, cells: np.ndarray | slice, to_reference: bool
) -> None:
    """Transform dof values between a mesh's orientation of edges and faces and the reference.

    Args:
        V: The space of the values. `prepare_orientation` must have been called on its mesh.
        values: Of shape (cells, dofs). They are changed in place.
        cells: The cells that the rows belong to.
        to_reference: Transform to the reference orientation, and not from it.
    """
    if V.element.needs_dof_transformations and len(values):
        permutations = np.ascontiguousarray(V.mesh.topology.get_cell_permutation_info()[cells])
        apply = V.element.Tt_apply if to_reference else V.element.Tt_inv_apply
        apply(values.reshape(-1), permutations, V.dofmap.bs)


def cell_values(function: fem.Function, cells: np.ndarray | slice) -> np.ndarray:
    """A function's dof values in the reference orientation, of shape (cells, dofs)."""
    values = function.x.array[cell_dofs(function.function_space, cells)]
    orient(function.function_space, values, cells, to_reference=True)
    return values


def live_arrays(
    msh: mesh.Mesh, functions: Iterable[fem.Function], constants: Iterable[fem.Constant]
) -> list[np.ndarray]:
    """The arrays that assembly reads, to tell when copies of them are out of date.

    Args:
        msh: The mesh, whose coordinates come first.
        functions: The coefficients of the forms.
        constants: The constants of the forms.
    """
    return [
        msh.geometry.x,
        *(function.x.array for function in functions),
        *(np.asarray(constant.value) for constant in constants),
    ]
