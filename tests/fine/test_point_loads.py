"""Sources at points, against polynomials that the space holds and DOLFINx's own solve."""

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import HEX, QUAD, WORLD, channels
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from meshes import on_rank_0, one_square, shuffled, without

import dolfinx_gmsfem as gms


def read(load, function):
    return load.dot(function.x.petsc_vec)


def interpolated(V, formula):
    function = fem.Function(V)
    function.interpolate(formula)
    return function


def lattice_and_random(gdim):
    """Vertices, facets and the boundary of a mesh of four cells an axis, and other points."""
    lattice = np.stack(np.meshgrid(*[np.linspace(0, 1, 9)] * gdim), axis=-1).reshape(-1, gdim)
    return np.vstack([lattice, np.random.default_rng(0).random((50, gdim))])


MESHES = {
    "intervals": lambda: mesh.create_unit_interval(WORLD, 4),
    "triangles": lambda: shuffled(mesh.create_unit_square(MPI.COMM_SELF, 4, 4)),
    "no ghosts": lambda: mesh.create_unit_square(WORLD, 4, 4, QUAD, ghost_mode=mesh.GhostMode.none),
    "one cell": one_square,
    "tetrahedra": lambda: shuffled(mesh.create_unit_cube(MPI.COMM_SELF, 4, 4, 4)),
    "hexahedra": lambda: mesh.create_unit_cube(WORLD, 4, 4, 4, HEX),
}


@pytest.mark.parametrize("degree", [pytest.param(1, marks=pytest.mark.serial), 3])
@pytest.mark.parametrize("name", MESHES)
def test_each_point_counts_once(name, degree):
    V = fem.functionspace(MESHES[name](), ("Lagrange", degree))
    points = lattice_and_random(V.mesh.geometry.dim)
    rates = np.random.default_rng(1).uniform(1, 2, len(points))

    def polynomial(x):
        return (1 + np.arange(1, len(x) + 1) @ x) ** degree

    load = gms.point_load(V, points, rates)
    assert load.sum() == pytest.approx(rates.sum(), rel=1e-13)
    expected = rates @ polynomial(points.T)
    assert read(load, interpolated(V, polynomial)) == pytest.approx(expected, rel=1e-13)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("size", "origin"),
    [(1e-9, 0.0), (1e9, 0.0), ((400.0, 300.0, 0.5), (456789.1, 6543210.7, 2500.3))],
)
@pytest.mark.parametrize("name", ["triangles", "no ghosts", "hexahedra"])
def test_units_offsets_and_distorted_cells(name, size, origin):
    msh = MESHES[name]()
    gdim, size, origin = msh.geometry.dim, np.broadcast_to(size, 3), np.broadcast_to(origin, 3)
    size, origin, x = size[:gdim], origin[:gdim], msh.geometry.x[:, : msh.geometry.dim]
    x += 0.08 * np.sin(np.pi * x).prod(axis=1, keepdims=True) * np.cos(9 * x[:, ::-1])
    x[:] = origin + size * x
    V, unit = fem.functionspace(msh, ("Lagrange", 1)), lattice_and_random(gdim)
    f = interpolated(V, lambda x: ((x[:gdim].T - origin) / size).sum(axis=1))
    load = gms.point_load(V, origin + size * unit)
    assert read(load, f) == pytest.approx(unit.sum(), rel=1e-11)
    with pytest.raises(ValueError, match="outside the mesh"):
        gms.point_load(V, origin + size * 1.1)


@pytest.mark.parametrize("gdim", [2, 3])
def test_a_curved_cell_that_bulges_beyond_its_nodes(gdim):
    def bent(X):
        x, y = X.T
        return np.column_stack([x, y + 0.8 * x * (1.5 - x), x * y])[:, :gdim]

    element = basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(gdim,))
    nodes, cells = bent(element.basix_element.points), np.arange(9)[None]
    given = cells[WORLD.rank :], ufl.Mesh(element), nodes[9 * WORLD.rank :]
    msh = mesh.create_mesh(WORLD, *given, on_rank_0())
    V, points = fem.functionspace(msh, ("Lagrange", 2)), bent(lattice_and_random(2))
    assert points[:, 1].max() > nodes[:, 1].max()
    load = gms.point_load(V, points)
    assert read(load, interpolated(V, lambda x: x[1])) == pytest.approx(points[:, 1].sum(), 1e-13)
    with pytest.raises(ValueError, match="outside the mesh"):
        gms.point_load(V, bent(np.array([[0.5, -0.3]])))


def test_forces():
    V = fem.functionspace(MESHES["triangles"](), ("Lagrange", 2, (2,)))
    f = interpolated(V, lambda x: np.array([x[0] ** 2, 1 + x[1]]))
    points = [(0.5, 0.25, 0), (0.3, 1, 0)]
    assert read(gms.point_load(V, points, [(1, 0), (0, 3)]), f) == pytest.approx(0.25 + 6)
    assert read(gms.point_load(V, points, (0, 1)), f) == pytest.approx(1.25 + 2)
    assert gms.point_load(V, [], (0, 1)).norm() == 0
    with pytest.raises(ValueError, match=r"one force of shape \(2,\)"):
        gms.point_load(V, points)


@pytest.mark.two_ranks
def test_wells_in_a_fine_solve_and_in_a_multiscale_one():
    case, points, rates = channels(16), [(0.5, 0.5), (0.27, 0.81)], [30.0, -20.0]
    a, b = fem.form(case.a), gms.point_load(case.V, points, rates)
    petsc.apply_lifting(b, [a], [case.bcs])
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(b, case.bcs)
    matrix, solver = petsc.assemble_matrix(a, case.bcs), PETSc.KSP().create(WORLD)
    matrix.assemble()
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.getPC().setType("lu")
    solver.getPC().setFactorSolverType("mumps")
    reference = fem.Function(case.V)
    solver.solve(b, reference.x.petsc_vec)
    reference.x.scatter_forward()

    space = case.space((2, 2), tol=1e-3)
    problem = gms.LinearProblem(case.a, gms.point_load(case.V, points, rates), space, bcs=case.bcs)
    assert case.error(problem.solve(), reference) <= 1e-3
    wells = [gms.point_load(case.V, point) for point in points]
    model = gms.CoarseModel(case.problem(space, 0 * case.L), loads=wells, outputs=wells)
    assert model.solve(rates) == pytest.approx([read(w, reference) for w in wells], rel=1e-3)


@pytest.mark.parametrize(
    ("points", "rates", "cause"),
    [
        ([(0.1, 0.1), (0.5, 0.5), (2, 0)], 1, r"\(0.5, 0.5\), number 1 .* outside .* 1 more"),
        ((0.1, 0.1, 0.2), 1, "outside the mesh"),
        (np.zeros((2, 4)), 1, "a row for each point"),
        ((0.1, np.nan), 1, "points holds NaN"),
        ("centre", 1, "points must be real numbers"),
        ((0.1, 0.1), [1, 2], "one for each of the 1 points"),
        ((0.1, 0.1), 1j, "rates must be real numbers"),
    ],
)
def test_bad_points_and_rates(points, rates, cause):
    V = fem.functionspace(without(4, lambda x: np.abs(x - 0.5).max(axis=0) < 0.25), ("Lagrange", 1))
    with pytest.raises((ValueError, TypeError), match=cause):
        gms.point_load(V, points, rates)


def test_bad_spaces_and_points_that_differ_by_rank():
    msh = MESHES["triangles"]()
    with pytest.raises(TypeError, match="FunctionSpace"):
        gms.point_load(msh, (0.5, 0.5))
    with pytest.raises(ValueError, match="discontinuous"):
        gms.point_load(fem.functionspace(msh, ("DG", 1)), (0.5, 0.5))
    if WORLD.size > 1:
        with pytest.raises(ValueError, match="same on every rank"):
            gms.point_load(fem.functionspace(msh, ("Lagrange", 1)), (0.5, WORLD.rank / 10))


def readings(matrix, function):
    """The function at the points of a matrix of point loads, on every rank."""
    values = matrix.createVecRight()
    matrix.multTranspose(function.x.petsc_vec, values)
    return np.concatenate(WORLD.allgather(values.array))


def used_points(msh, points):
    """Where the sources end up: the coordinates are in the space, so they can be read."""
    gdim = msh.geometry.dim
    V = fem.functionspace(msh, ("Lagrange", msh.geometry.cmaps[0].degree, (gdim,)))
    return readings(gms.point_loads(V, points), interpolated(V, lambda x: x[:gdim])).reshape(
        -1, gdim
    )


def mapped(flat, degree, formula):
    """The image of a serial mesh under a map, with cells of some degree, on all ranks."""
    G = fem.functionspace(flat, ("Lagrange", degree))
    nodes = formula(G.tabulate_dof_coordinates()[:, : flat.geometry.dim])
    element = basix.ufl.element("Lagrange", flat.basix_cell(), degree, shape=nodes.shape[1:])
    share = slice(None if WORLD.rank == 0 else 0)
    cells = G.dofmap.list.astype(np.int64)
    return mesh.create_mesh(WORLD, cells[share], ufl.Mesh(element), nodes[share])


def on_ring(radius, turn):
    return np.column_stack([radius * np.cos(np.pi / 2 * turn), radius * np.sin(np.pi / 2 * turn)])


@pytest.mark.parametrize("name", ["one cell", "tetrahedra"])
def test_a_matrix_has_a_sparse_column_for_each_point_and_component(name):
    msh = MESHES[name]()
    V = fem.functionspace(msh, ("Lagrange", 2, (2,)))
    points = lattice_and_random(msh.geometry.dim)
    matrix = gms.point_loads(V, points)
    f = interpolated(V, lambda x: np.array([x[0] * x[1], 1 + x[1] ** 2]))
    expected = np.column_stack([points[:, 0] * points[:, 1], 1 + points[:, 1] ** 2])
    assert readings(matrix, f) == pytest.approx(expected.ravel(), abs=1e-13)
    assert matrix.getInfo()["nz_used"] <= expected.size * V.dofmap.list.shape[1]
    assert gms.point_loads(V, []).getSize() == (matrix.getSize()[0], 0)


@pytest.mark.parametrize("name", MESHES)
def test_random_points_near_the_boundary_move_to_the_nearest_point(name):
    msh = MESHES[name]()
    gdim, rng = msh.geometry.dim, np.random.default_rng(2)
    x = msh.geometry.x[:, :gdim]
    x += 0.3 * x * (1 - x) * np.cos(5 * x[:, ::-1])
    turn = np.linalg.qr(rng.normal(size=(gdim, gdim)))[0]
    x[:] = x @ turn
    points = np.clip(rng.uniform(-0.5, 1.5, (300, gdim)), 0, 1)
    points += rng.uniform(-0.012, 0.012, points.shape)
    assert used_points(msh, points @ turn) == pytest.approx(np.clip(points, 0, 1) @ turn, abs=1e-7)
    with pytest.raises(ValueError, match=r"distance from the mesh is 0\.25,"):
        used_points(msh, np.array([[1.25, 0.4, 0.7]])[:, :gdim] @ turn)


def test_single_precision_and_a_true_circle():
    box = mesh.create_rectangle(WORLD, [[0, 0], [0.3, 0.3]], (8, 8))
    assert used_points(box, np.float32([[0.3, 0.1]])) == pytest.approx(np.array([[0.3, 0.1]]))
    flat = mesh.create_unit_square(MPI.COMM_SELF, 2, 6)
    ring = mapped(flat, 1, lambda X: on_ring(1 + X[:, 0] / 2, X[:, 1]))
    turns = (np.arange(6) + 0.5) / 6
    chords = on_ring(1.5 * np.cos(np.pi / 24), turns)
    assert used_points(ring, on_ring(1.5, turns)) == pytest.approx(chords)


@pytest.mark.parametrize("cell", [mesh.CellType.triangle, QUAD])
@pytest.mark.parametrize(("thickness", "cells"), [(0.004, 6), (0.05, 2)])
def test_points_inside_thin_curved_cells_stay_where_they_are(cell, thickness, cells):
    flat = mesh.create_unit_square(MPI.COMM_SELF, 2, cells, cell)
    ring = mapped(flat, 2, lambda X: on_ring(1 + thickness * X[:, 0], X[:, 1]))
    s, t = np.random.default_rng(0).uniform(0.1, 0.9, (2, 300))
    points = on_ring(1 + thickness * s, t)
    assert used_points(ring, points) == pytest.approx(points, abs=1e-12)


def test_the_allowed_distance_follows_the_nearest_cell():
    graded = mapped(mesh.create_unit_square(MPI.COMM_SELF, 8, 8, QUAD), 1, lambda X: X**4)
    assert used_points(graded, [(0.8, -0.03)]) == pytest.approx(np.array([[0.8, 0.0]]))
    with pytest.raises(ValueError, match=r"distance from the mesh is 0\.03,"):
        used_points(graded, [(0.01, -0.03)])
