"""Sources at points, such as wells."""

import hashlib
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la

from ..arguments import real_array
from ..arrays import unroll
from ..parallel import anywhere, lasting, shared_errors, total
from .checks import check_element
from .locate import locate

# A shape function's value below this is rounding error, and is not stored.
_ZERO = 4 * np.finfo(float).eps


def _numbers(name: str, values: Any) -> np.ndarray:
    """An argument as an array of finite floats."""
    array = real_array(values, TypeError(f"{name} must be real numbers in an array."))
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinite values.")
    return array


def _checked_points(points: Any, gdim: int) -> np.ndarray:
    """The argument ``points`` as an array of shape (points, gdim) or (points, 3)."""
    given = _numbers("points", points)
    rows = np.empty((0, gdim)) if given.shape == (0,) else np.atleast_2d(given)
    if rows.ndim != 2 or rows.shape[1] not in (gdim, 3):
        raise ValueError(
            f"points must be one point with {gdim} coordinates, or a row for each point, "
            f"not of shape {given.shape}."
        )
    return rows


def _checked_rates(rates: Any, count: int, V: fem.FunctionSpace) -> np.ndarray:
    """The argument ``rates`` for ``count`` points, as an array of shape (count, components)."""
    given = _numbers("rates", rates)
    bs = V.dofmap.index_map_bs
    shape = tuple(V.value_shape) if np.prod(V.value_shape) == bs else (bs,)
    if given.shape not in (shape, (count, *shape)):
        one = f"one force of shape {shape}" if shape else "one number"
        raise ValueError(
            f"rates must be {one}, or one for each of the {count} points, "
            f"not of shape {given.shape}."
        )
    return np.broadcast_to(given.reshape(-1, bs), (count, bs))


def _check_space(V: Any) -> None:
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"V must be a dolfinx.fem.FunctionSpace, not {type(V).__name__}.")
    check_element(V, "The point load")


def _check_same_on_all_ranks(comm: MPI.Intracomm, name: str, values: np.ndarray) -> None:
    # Adding zero turns -0.0 into 0.0.
    digest = hashlib.sha1((values + 0.0).tobytes()).digest()
    if anywhere(comm, digest != comm.bcast(digest)):
        raise ValueError(f"{name} must be the same on every rank. Broadcast them first.")


def _shape_values(
    V: fem.FunctionSpace, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """This rank's share of the values of the shape functions at points. Collective.

    Returns:
        Three arrays with an entry for each nonzero value: the local node, which may be a ghost,
        the number of the point, and the value. Entries with the same node and point add up.
    """
    found = locate(V.mesh, points)
    # The cells that meet at a point share it equally.
    holders = total(V.mesh.comm, np.bincount(found.points, minlength=len(points)))
    shapes = np.empty((0, V.dofmap.list.shape[1]))
    if len(found.cells):
        shapes = V.element.basix_element.tabulate(0, found.places)[0, :, :, 0]
    pairs, local_nodes = np.nonzero(np.abs(shapes) > _ZERO)
    numbers = found.points[pairs]
    nodes = V.dofmap.list[found.cells[pairs], local_nodes]
    return nodes, numbers, shapes[pairs, local_nodes] / holders[numbers]


def point_load(V: fem.FunctionSpace, points: Any, rates: Any = 1.0) -> PETSc.Vec:
    """The load of sources at points: L(v) is the sum of ``rates[k] * v(points[k])``. Collective.

    The vector serves as ``L``, and in ``loads`` and ``outputs``. As an output, a point of unit
    rate reads the solution there. A point just outside the mesh, by at most a tenth of the nearest
    cell's diameter, is moved to the nearest point of the mesh.

    Args:
        V: A continuous Lagrange space.
        points: One point, or a row for each, the same on all ranks. A point in the plane may have
            a third coordinate of zero.
        rates: One rate for all points, or one for each. In a vector space, a rate is a force,
            with an entry for each component.

    Returns:
        A ghosted vector, as DOLFINx makes them. The owned entries are complete and the ghost
        entries zero, so adding those to their owners after ``apply_lifting`` counts nothing twice.

    Raises:
        TypeError, ValueError: On every rank, for a point outside the mesh or another bad argument.

    Example:
        >>> wells = gms.point_load(V, [(0.3, 0.3), (0.9, 0.9)], rates=[2.0, -0.5])
        >>> round(wells.sum(), 12)
        1.5
        >>> space = gms.multiscale_space(a, bcs=bcs)
        >>> uh = gms.LinearProblem(a, wells, space, bcs=bcs).solve()
    """
    _check_space(V)
    comm = V.mesh.comm
    with shared_errors(comm):
        points = _checked_points(points, V.mesh.geometry.dim)
        rates = _checked_rates(rates, len(points), V)
    _check_same_on_all_ranks(comm, "points and rates", np.hstack([points, rates]))
    nodes, numbers, values = _shape_values(V, points)
    index_map = V.dofmap.index_map
    block_size = V.dofmap.index_map_bs
    sums = la.vector(index_map, block_size)
    np.add.at(sums.array.reshape(-1, block_size), nodes, values[:, None] * rates[numbers])
    sums.scatter_reverse(la.InsertMode.add)
    ghosts = index_map.ghosts.astype(PETSc.IntType)
    owned_size = index_map.size_local * block_size
    vector = PETSc.Vec().createGhost(ghosts, (owned_size, None), block_size, lasting(comm))
    with vector.localForm() as local:
        local.set(0.0)
    vector.array[:] = sums.array[:owned_size]
    return vector


def point_loads(V: fem.FunctionSpace, points: Any) -> PETSc.Mat:
    """A sparse matrix with the load of a unit source at a point in each column. Collective.

    In ``loads`` and ``outputs`` the matrix stands for its columns. Its transpose reads a function
    at the points. All points are located at once, by the rules of `point_load`.

    Args:
        V: A continuous Lagrange space.
        points: One point, or a row for each, the same on all ranks.

    Returns:
        An assembled AIJ matrix, whose rows are distributed as the dofs of ``V``. It has a column
        for each point, and in a vector space one for each of the point's components in turn.

    Raises:
        TypeError, ValueError: On every rank, for a point outside the mesh or another bad argument.

    Example:
        >>> wells = gms.point_loads(V, [(0.3, 0.3), (0.9, 0.9), (0.5, 0.1)])
        >>> wells.getSize()[1]
        3
    """
    _check_space(V)
    comm = V.mesh.comm
    with shared_errors(comm):
        points = _checked_points(points, V.mesh.geometry.dim)
    _check_same_on_all_ranks(comm, "points", points)
    nodes, numbers, values = _shape_values(V, points)
    index_map = V.dofmap.index_map
    block_size = V.dofmap.index_map_bs
    rows = unroll(index_map.local_to_global(nodes), block_size)
    columns = unroll(numbers, block_size)
    matrix = PETSc.Mat().create(lasting(comm))
    matrix.setSizes(((index_map.size_local * block_size, None), (None, len(points) * block_size)))
    matrix.setType(PETSc.Mat.Type.AIJ)
    matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
    matrix.setValuesCOO(values.repeat(block_size))
    return matrix
