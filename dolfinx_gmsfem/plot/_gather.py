"""The fine mesh and its functions, gathered on rank 0."""

from collections.abc import Sequence
from typing import Any

from mpi4py.util import pkl5

import numpy as np
from dolfinx import fem

from ..parallel import shared_errors
from ._backend import load
from ._cells import in_3d, linear_grid, on_parts
from ._functions import Functions, in_common_element, is_cellwise


def gather_grid(V: fem.FunctionSpace, functions: Sequence[fem.Function]) -> Any:
    """Return on rank 0 a PyVista grid on the nodes of ``V``, and None elsewhere. Collective.

    Args:
        V: A Lagrange space.
        functions: Functions in its element or in DG0. They become arrays under their names.
    """
    msh = V.mesh
    index_map = V.dofmap.index_map
    with shared_errors(msh.comm):
        if msh.comm.rank == 0:
            load("pyvista")
    owned = msh.topology.index_map(msh.topology.dim).size_local
    points = V.tabulate_dof_coordinates()
    cells = V.dofmap.list[:owned]
    arrays = [points[: index_map.size_local], index_map.local_to_global(cells.ravel())]
    for function in functions:
        dofmap = function.function_space.dofmap
        rows = function.x.array.reshape(-1, dofmap.bs)
        if is_cellwise(function):
            arrays.append(rows[dofmap.list[:owned].ravel()])
        else:
            values = np.zeros((len(points), dofmap.bs))
            values[V.dofmap.list] = rows[dofmap.list]
            arrays.append(values[: index_map.size_local])
    parts = pkl5.Intracomm(msh.comm).gather(arrays)
    with shared_errors(msh.comm):
        if parts is None:
            return None
        points, nodes, *columns = map(np.concatenate, zip(*parts, strict=True))
        degree = V.ufl_element().embedded_superdegree
        grid = linear_grid(
            points, nodes.reshape(-1, cells.shape[1]), msh.topology.cell_name(), degree
        )
        for function, values in zip(functions, columns, strict=True):
            if is_cellwise(function):
                grid.cell_data[function.name] = as_vtk(on_parts(grid, values))
            else:
                grid.point_data[function.name] = as_vtk(values)
        return grid


def as_vtk(rows: np.ndarray) -> np.ndarray:
    """Return rows of components as VTK wants them: scalars flat, and plane vectors in 3D."""
    if rows.shape[1] == 1:
        return rows[:, 0]
    return in_3d(rows) if rows.shape[1] == 2 else rows


def dataset(functions: Functions) -> Any:
    """Gather functions on one mesh into a PyVista grid, for pictures of your own. Collective.

    Cells of a higher degree are split into linear ones between their nodes.

    Args:
        functions: A Function, a list of them with distinct names, or a dict from names to them.

    Returns:
        On rank 0, a ``pyvista.UnstructuredGrid`` with DG0 functions as cell data and the others as
        point data. None elsewhere.

    Raises:
        TypeError, ValueError: For a bad argument, such as functions on different meshes.

    Example:
        >>> grid = gms.plot.dataset({"kappa": kappa})
        >>> grid.n_points, list(grid.cell_data)
        (289, ['kappa'])
    """
    return gather_grid(*in_common_element(functions))
