"""Each kind of problem keeps tol without correction, against DOLFINx's fine solve."""

from mpi4py import MPI

import basix.ufl
import meshes
import numpy as np
import pytest
import ufl
from cases import HEX, QUAD, WORLD, Case, channels, diffusion, dirichlet, elasticity
from dolfinx import fem, mesh

import dolfinx_gmsfem as gms

pytestmark = pytest.mark.two_ranks
FIELD = gms.fields.channels((24, 24), 1e6)
serial = pytest.mark.serial


def assert_keeps(case, coarse, tol=0.03, **options):
    space = case.space(coarse, tol=tol, **options)
    dofs = case.V.dofmap.index_map.size_global * case.V.dofmap.index_map_bs
    assert space.dim < dofs
    assert case.galerkin_error(space) <= tol


@pytest.mark.parametrize(
    "degree", [pytest.param(1, marks=serial), pytest.param(2, marks=serial), 3]
)
@pytest.mark.parametrize("cell", ["triangle", pytest.param("quadrilateral", marks=serial)])
def test_plane_elements(cell, degree):
    msh = mesh.create_unit_square(WORLD, 24, 24, mesh.CellType[cell])
    assert_keeps(diffusion(msh, FIELD, degree), (4, 4), method=gms.Method(oversampling=2))


@pytest.mark.parametrize(
    ("cell", "degree", "n"),
    [
        ("tetrahedron", 1, 10),
        pytest.param("tetrahedron", 2, 6, marks=serial),
        pytest.param("tetrahedron", 3, 4, marks=serial),
        pytest.param("hexahedron", 2, 6, marks=serial),
        pytest.param("hexahedron", 3, 4, marks=serial),
    ],
)
def test_solid_elements(cell, degree, n):
    msh = mesh.create_unit_cube(WORLD, n, n, n, mesh.CellType[cell])
    case = diffusion(msh, gms.fields.lognormal((n, n, n), 3.0, 0.1), degree)
    assert_keeps(case, (2, 2, 2), 0.1, method=gms.Method(oversampling=1))


@serial
@pytest.mark.parametrize("oversampling", [1, 2, gms.CoarseLayers(1)])
def test_overlap_in_3d(oversampling):
    msh = mesh.create_unit_cube(WORLD, 16, 16, 16, HEX)
    case = diffusion(msh, gms.fields.channels((16, 16, 16), 1e4))
    assert_keeps(case, (4, 4, 4), 0.2, method=gms.Method(oversampling=oversampling))


def test_an_interval():
    kappa = gms.fields.lognormal((1, 200), 3.0, 0.01)
    assert_keeps(diffusion(mesh.create_unit_interval(WORLD, 200), kappa), (8,))


@pytest.mark.parametrize(
    ("size", "gdim", "order"),
    [(0.03, 2, 1), (0.05, 2, 2), pytest.param(0.08, 3, 1, marks=serial)],
)
def test_gmsh_meshes_with_holes(size, gdim, order):
    msh = meshes.perforated(size, gdim, order)
    kappa = gms.fields.channels((12,) * gdim, 1e5)
    case = diffusion(msh, kappa, order, where=lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    coarse, layers = ((8, 8), 3) if gdim == 2 else ((3, 3, 3), 1)
    assert_keeps(case, coarse, 0.1, method=gms.Method(oversampling=layers))


def smooth_function(msh, element):
    kappa = fem.Function(fem.functionspace(msh, element))
    kappa.interpolate(lambda x: 2 + 100 * (1 + np.sin(7 * x[0]) * np.cos(5 * x[1])) ** 2)
    return kappa


def rotated_tensor(msh):
    x = ufl.SpatialCoordinate(msh)
    along = ufl.as_vector([ufl.cos(3 * x[1]), ufl.sin(3 * x[1])])
    return gms.fields.on_mesh(msh, FIELD) * (ufl.Identity(2) + 20 * ufl.outer(along, along))


def at_quadrature_points(msh):
    return smooth_function(msh, basix.ufl.quadrature_element("triangle", degree=2))


def edge_element(msh):
    w = fem.Function(fem.functionspace(msh, ("N1curl", 2)))
    w.interpolate(lambda x: 10 * np.array([np.sin(9 * x[1]), x[0] ** 2]))
    return 1 + ufl.dot(w, w)


COEFFICIENTS = {
    "P3": lambda msh: smooth_function(msh, ("Lagrange", 3)),
    "DG1": lambda msh: smooth_function(msh, ("DG", 1)),
    "quadrature": at_quadrature_points,
    "edge element": edge_element,
    "Constant": lambda msh: 3.0,
    "Constant tensor": lambda msh: fem.Constant(msh, np.array([[5.0, 1.0], [1.0, 1.0]])),
    "diagonal tensor": lambda msh: gms.fields.on_mesh(msh, (FIELD, FIELD.T)),
    "rotated tensor": rotated_tensor,
    "expression": lambda msh: ufl.exp(6 * ufl.sin(20 * ufl.SpatialCoordinate(msh)[0])),
}


@serial
@pytest.mark.parametrize("name", COEFFICIENTS)
def test_coefficients(name):
    msh = meshes.shuffled(mesh.create_unit_square(MPI.COMM_SELF, 24, 24))
    assert_keeps(diffusion(msh, COEFFICIENTS[name](msh)), (4, 4))


@pytest.mark.parametrize("ghosts", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
@pytest.mark.parametrize("held", [True, False])
def test_tagged_reaction_and_robin_terms(ghosts, held):
    msh = mesh.create_unit_square(WORLD, 24, 24, ghost_mode=ghosts)
    base = diffusion(msh, FIELD, where=(lambda x: np.isclose(x[1], 0)) if held else None)
    cells = mesh.locate_entities(msh, 2, lambda x: x[0] <= 0.5 + 1e-9)
    facets = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 1))
    dx = ufl.Measure("dx", msh, subdomain_data=mesh.meshtags(msh, 2, cells, 3))
    ds = ufl.Measure("ds", msh, subdomain_data=mesh.meshtags(msh, 1, facets, 7))
    u, v = ufl.TrialFunction(base.V), base.v
    a = base.kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx
    a += 40 * u * v * dx(3) + 5 * u * v * ds(7) + 0.5 * u * v * ds
    assert_keeps(Case(base.V, a, base.L, base.bcs), (4, 4))


@pytest.mark.parametrize("gdim", [2, pytest.param(3, marks=serial)])
def test_elasticity_on_rollers(gdim):
    if gdim == 2:
        case = elasticity(mesh.create_unit_square(WORLD, 24, 24), FIELD)
    else:
        msh = mesh.create_unit_cube(WORLD, 8, 8, 8, HEX)
        case = elasticity(msh, gms.fields.channels((8, 8, 8), 1e3))
    msh = case.V.mesh
    for axis, place, value in [*((k, 0, 0.0) for k in range(gdim)), (0, 1, 0.1)]:
        facets = mesh.locate_entities_boundary(
            msh, gdim - 1, lambda x, axis=axis, place=place: np.isclose(x[axis], place)
        )
        dofs = fem.locate_dofs_topological(case.V.sub(axis), gdim - 1, facets)
        case.bcs.append(fem.dirichletbc(value, dofs, case.V.sub(axis)))
    coarse, tol = ((4, 4), 0.03) if gdim == 2 else ((2, 2, 2), 0.2)
    assert_keeps(case, coarse, tol, method=gms.Method(oversampling=6 - 2 * gdim or 1))


@pytest.mark.parametrize(
    "coarse",
    [
        lambda: (3, 7),
        lambda: mesh.create_unit_square(WORLD, 5, 5, QUAD),
        lambda: mesh.create_unit_square(WORLD, 3, 4),
        lambda: mesh.create_rectangle(MPI.COMM_SELF, [[-0.3, -0.1], [1.7, 1.05]], [7, 4]),
    ],
    ids=["axes", "nested", "not nested", "larger, on each rank"],
)
def test_coarse_meshes(coarse):
    assert_keeps(channels(40, 1e6), coarse())


def test_a_condition_on_one_inner_point():
    case = channels(32, where=None, f=1.0)
    dofs = fem.locate_dofs_geometrical(case.V, lambda x: np.hypot(x[0] - 0.5, x[1] - 0.25) < 1e-6)
    case.bcs.append(fem.dirichletbc(2.0, dofs, case.V))
    assert_keeps(case, (4, 4))


@serial
def test_a_known_solution():
    msh = mesh.create_unit_square(WORLD, 24, 24)
    x = ufl.SpatialCoordinate(msh)
    base, exact = diffusion(msh, 1 + x[0], 2), x[0] ** 2 + x[1]
    bc, nodal = dirichlet(base.V, lambda x: x[0] ** 2 + x[1])
    L = -ufl.div((1 + x[0]) * ufl.grad(exact)) * base.v * ufl.dx
    case = Case(base.V, base.a, L, [bc])
    assert case.error(case.problem(case.space((4, 4), tol=1e-3)).solve(), nodal) <= 1e-3
