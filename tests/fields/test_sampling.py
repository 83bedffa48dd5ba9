"""Sampling arrays on meshes, in serial and under MPI."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.mesh import CellType
from meshes import on_rank_0

from dolfinx_gmsfem import fields

COMM = MPI.COMM_WORLD


def numbered(*shape):
    """An array whose entry [k, j, i] is 100 k + 10 j + i."""
    return np.tensordot([100, 10, 1][-len(shape) :], np.indices(shape), axes=1)


def expected_numbers(function, low, widths):
    """What `numbered` holds at the function's dofs, ghosts included."""
    gdim = len(widths)
    x = function.function_space.tabulate_dof_coordinates()[:, :gdim]
    return np.floor((x - low) / widths) @ [1, 10, 100][:gdim]


def rectangle(cell=CellType.triangle):
    return dmesh.create_rectangle(COMM, [[-1, 2], [7, 5]], (8, 6), cell)


@pytest.mark.parametrize("cell", [CellType.triangle, CellType.quadrilateral])
@pytest.mark.parametrize("shape", [(3, 4), (1, 3, 4), (3, 1, 4), (3, 4, 1)])
def test_scalar_in_2d(cell, shape):
    kappa = fields.on_mesh(rectangle(cell), numbered(3, 4).reshape(shape))
    assert kappa.ufl_shape == ()
    np.testing.assert_array_equal(kappa.x.array, expected_numbers(kappa, [-1, 2], [2, 1]))


@pytest.mark.parametrize("cell", [CellType.tetrahedron, CellType.hexahedron, CellType.prism])
def test_tensor_in_3d(cell):
    mesh = dmesh.create_box(COMM, [[0, 0, 0], [4, 6, 1]], (4, 3, 4), cell)
    k = numbered(2, 3, 4)
    kappa = fields.on_mesh(mesh, (k, 2 * k, 3 * k))
    expected = expected_numbers(kappa, 0, [1, 2, 0.5])[:, None, None] * np.diag([1, 2, 3])
    np.testing.assert_array_equal(kappa.x.array.reshape(-1, 3, 3), expected)


def test_tensor_entries_may_differ_in_resolution():
    kappa = fields.on_mesh(rectangle(), [np.array([[1, 3]]), np.array([[7]])])
    integrals = [fem.assemble_scalar(fem.form(kappa[i, i] * ufl.dx)) for i in range(2)]
    np.testing.assert_allclose(COMM.allreduce(np.array(integrals)), [2 * 24, 7 * 24])


def test_nested_list_is_one_array():
    kappa = fields.on_mesh(rectangle(), numbered(2, 2).tolist())
    np.testing.assert_array_equal(kappa.x.array, expected_numbers(kappa, [-1, 2], [4, 1.5]))


def test_midpoints_on_faces_take_the_upper_cell():
    mesh = dmesh.create_interval(COMM, 30, [0.1, 0.8])
    kappa = fields.on_mesh(mesh, np.arange(60))
    assert np.all(kappa.x.array % 2 == 1)


def test_ranks_without_cells():
    cells = np.array([[0, 1, 2]] if COMM.rank == 0 else [], dtype=np.int64).reshape(-1, 3)
    x = np.array([[0, 0], [1, 0], [0, 1]] if COMM.rank == 0 else [], dtype=float).reshape(-1, 2)
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    kappa = fields.on_mesh(dmesh.create_mesh(COMM, cells, element, x, on_rank_0()), numbered(4, 7))
    assert np.concatenate(COMM.allgather(kappa.x.array)).tolist() == [12]


@pytest.mark.parametrize(
    ("values", "error", "message"),
    [
        (np.ones((2, 3, 4)), ValueError, "pick a slice"),
        (np.ones(4), ValueError, "2 axes"),
        (np.ones((0, 4)), ValueError, "with cells"),
        ([np.ones((2, 2))] * 3, ValueError, "needs 2 arrays, not 3"),
        (np.ma.masked_equal(np.eye(2), 0), ValueError, "masked"),
        (np.ones((2, 2), dtype=complex), TypeError, "real numbers"),
        ("perm.dat", TypeError, "real numbers"),
    ],
)
def test_bad_values(values, error, message):
    with pytest.raises(error, match=message):
        fields.on_mesh(rectangle(), values)


def test_swapped_arguments():
    with pytest.raises(TypeError, match="mesh must be"):
        fields.on_mesh(np.ones((2, 2)), rectangle())


def test_an_error_on_one_rank_is_raised_on_all():
    values = np.ones((2, 2))
    if COMM.rank == COMM.size - 1:
        values[1, 0] = np.nan
    with pytest.raises(ValueError, match=r"\[1, 0\] is nan"):
        fields.on_mesh(rectangle(), values)
