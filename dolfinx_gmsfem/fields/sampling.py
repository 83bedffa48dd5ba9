"""Sampling of a Cartesian array on the cells of a mesh."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from dolfinx_gmsfem.fields.shapes import as_field


def on_mesh(mesh: Mesh, values: ArrayLike | Sequence[ArrayLike]) -> fem.Function:
    """Stretch an array over a mesh's bounding box, and sample it at the cell midpoints.

    This is collective, and every rank passes the whole array.

    Args:
        mesh: A mesh of any cell type.
        values: An array indexed [z, y, x], or [y, x] on a 2D mesh; index 0 lies at the lowest
            coordinate. Surplus axes of length one are dropped. A tuple or list of one such array
            per dimension, (kx, ky) or (kx, ky, kz), is the diagonal of a tensor.

    Returns:
        A piecewise constant (DG0) function: a scalar, or a tensor of shape (gdim, gdim).

    Raises:
        TypeError: If ``mesh`` is not a mesh, or the values are not real numbers.
        ValueError: If the axes do not fit the mesh, or a value is not finite.

    Example:
        >>> layers = np.array([[1.0], [100.0]])  # The upper half conducts.
        >>> kappa = gms.fields.on_mesh(msh, layers)
        >>> gms.fields.on_mesh(msh, (layers, 0.1 * layers)).ufl_shape
        (2, 2)
    """
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a dolfinx.mesh.Mesh, not {type(mesh).__name__}")
    gdim = mesh.geometry.dim
    failure = None
    try:
        tensor = _diagonal(values, gdim)
        arrays = [_with_axes(as_field(entry), gdim) for entry in tensor or [values]]
    except (TypeError, ValueError) as error:
        failure = error
    # A rank that raised alone would leave the others waiting in the collective calls below.
    for reported in mesh.comm.allgather(failure):
        if reported is not None:
            raise reported

    points = _unit_midpoints(mesh)
    sampled = []
    for array in arrays:
        sizes = np.array(array.shape)
        # The nudge sends a midpoint on a face of the array to one side, whatever the round-off.
        index = np.clip((points[:, ::-1] * sizes + 1e-8).astype(np.intp), 0, sizes - 1)
        sampled.append(array[tuple(index.T)])
    return cell_function(mesh, sampled, "kappa", tensor=bool(tensor))


def cell_function(
    mesh: Mesh, diagonal: list[np.ndarray], name: str, tensor: bool = False
) -> fem.Function:
    """Make a DG0 scalar or diagonal tensor from values on the cells.

    Args:
        mesh: The mesh.
        diagonal: The scalar alone, or the tensor's entry for each axis. Each array has a value for
            every cell of this rank, ghosts included.
        name: The name of the function.
        tensor: Whether to make a tensor of shape (gdim, gdim).
    """
    gdim = mesh.geometry.dim
    space = fem.functionspace(mesh, ("DG", 0, (gdim, gdim)) if tensor else ("DG", 0))
    function = fem.Function(space, name=name)
    entries = function.x.array.reshape(-1, space.dofmap.bs)
    for axis, values in enumerate(diagonal):
        entries[space.dofmap.list.ravel(), axis * (gdim + 1)] = values
    return function


def _diagonal(values: object, gdim: int) -> list[object]:
    """Return the diagonal entries in ``values``, or none if it is one (nested list) array."""
    if not isinstance(values, tuple | list) or not values or np.ndim(values[0]) < gdim:
        return []
    if len(values) != gdim:
        raise ValueError(f"a tensor on a {gdim}D mesh needs {gdim} arrays, not {len(values)}")
    return list(values)


def _with_axes(array: np.ndarray, gdim: int) -> np.ndarray:
    """Drop leading axes of length one until the array has ``gdim`` axes."""
    surplus = array.ndim - gdim
    single = [axis for axis, n in enumerate(array.shape) if n == 1]
    if not 0 <= surplus <= len(single):
        raise ValueError(
            f"a {gdim}D mesh needs an array with {gdim} axes, but the shape is {array.shape}; "
            + ("pick a slice, such as values[0]" if surplus > 0 else "add one with values[None]")
        )
    return array.squeeze(tuple(single[:surplus]))


def _unit_midpoints(mesh: Mesh) -> np.ndarray:
    """Return the midpoints of owned and ghost cells, with the bounding box mapped to [0, 1]."""
    x = mesh.geometry.x[:, : mesh.geometry.dim].astype(np.float64)
    low = x.min(axis=0, initial=np.inf)
    high = x.max(axis=0, initial=-np.inf)
    mesh.comm.Allreduce(MPI.IN_PLACE, low, op=MPI.MIN)
    mesh.comm.Allreduce(MPI.IN_PLACE, high, op=MPI.MAX)
    extent = np.where(high > low, high - low, 1.0)  # A flat surface in 3D has no thickness.
    return (x[mesh.geometry.dofmaps[0]].mean(axis=1) - low) / extent
