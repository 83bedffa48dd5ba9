"""Unusual forms that DOLFINx takes, against its own assembly and solve."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import QUAD, WORLD, Case, assembled, channels, dirichlet, to_scipy
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from fine_solve import DIRECT
from form_cases import Wells, operator, penalized
from meshes import shuffled

import dolfinx_gmsfem as gms
from dolfinx_gmsfem.fine.elements import element_matrices
from dolfinx_gmsfem.space.space import offline_of

pytestmark = pytest.mark.filterwarnings("error")


def assert_assembles_as_dolfinx(a):
    """The global matrix, and the sum of the cell matrices."""
    terms, expected = operator(a), assembled(a)
    assert abs(to_scipy(terms.matrices[0]) - expected).max() <= 1e-13 * abs(expected).max()
    batches = element_matrices(terms.fine, terms.forms, terms.state)
    trace = WORLD.allreduce(sum(np.einsum("qcii->", matrices) for _, matrices in batches))
    assert trace == pytest.approx(expected.trace(), rel=1e-12)


@pytest.mark.parametrize("seed", range(4 if WORLD.size == 1 else 2))
def test_random_wells_at_given_pressures_and_sensors_near_the_boundary(seed):
    case, rng = Wells(seed), np.random.default_rng(seed)
    assert_assembles_as_dolfinx(case.a)
    space = case.space(gms.Subdomains(4))
    problem = case.problem(space)
    assert case.flux_error(problem.solve()) <= 0.01
    case.index.x.array[:] *= 30
    assert case.flux_error(problem.solve()) <= 0.01

    # Sources at vertices of the top, but up to a twelfth of a cell above it.
    along = rng.choice(17, 3, replace=False) / 16
    sources = gms.point_load(case.V, np.column_stack([along, 1 + rng.uniform(0, 0.005, 3)]))
    expected = fem.Function(case.V)
    expected.interpolate(lambda x: np.isclose(x[0][:, None], along).any(1) & np.isclose(x[1], 1))
    assert sources.array == pytest.approx(expected.x.petsc_vec.array, abs=1e-7)


def test_wells_as_a_parameter_saved_on_one_rank(shared_path):
    case, theta = Wells(0), lambda mu: (mu, 1.0)
    if WORLD.rank == 0:
        alone = Wells(0, MPI.COMM_SELF)
        space = gms.parametric_space([alone.wells, alone.rock], theta, [0.1, 10], gms.Subdomains(4))
        space.save(shared_path / "wells.npz")
    WORLD.barrier()
    space = gms.load_space(shared_path / "wells.npz", [case.wells, case.rock], theta=theta)
    assert case.flux_error(gms.ParametricProblem(space, case.L).solve(1.0)) <= 0.01
    case.index.x.array[:] *= 1.01
    with pytest.raises(ValueError, match="different coefficient"):
        gms.load_space(shared_path / "wells.npz", [case.wells, case.rock], theta=theta)


@pytest.mark.serial
def test_a_mass_on_vertices():
    case, method = Wells(1), gms.Method(eigenproblem="A+/S+", oversampling=16)
    parts = offline_of(case.space((1, 1), method=method, modes=2, mass=case.wells)).decomposition
    ((_, data),) = parts.assembler.patches([0], {"S+"})
    assert data.values["S+"].sum() == pytest.approx(assembled(case.wells).sum(), rel=1e-12)


def test_terms_on_all_vertices_and_on_edges():
    msh = shuffled(mesh.create_unit_cube(MPI.COMM_SELF, 3, 3, 3))
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    edges = mesh.locate_entities(msh, 1, lambda x: np.isclose(x[0], 1 / 3))
    dr = ufl.Measure("dr", msh, subdomain_data=mesh.meshtags(msh, 1, np.sort(edges), 1))
    # The gradient differs between the cells around an edge, so DOLFINx's choice of cell counts.
    assert_assembles_as_dolfinx((1 + x[1]) * u * v * ufl.dP + u.dx(2) * v.dx(2) * dr(1))


def test_listed_entities_count_as_often_as_the_ranks_list_them():
    case, rng = channels(8), np.random.default_rng(WORLD.rank)
    u, v, cell_map = ufl.TrialFunction(case.V), case.v, case.V.mesh.topology.index_map(2)
    cells = rng.integers(0, cell_map.size_local + cell_map.num_ghosts, (3, 60), dtype=np.int32)
    cells[:, :3] = cell_map.size_local + cell_map.num_ghosts - 1
    pairs = np.stack([cells, rng.integers(0, 4, cells.shape, dtype=np.int32)], axis=2)

    def with_lists(*lists):
        measures = zip((ufl.dx, ufl.ds, ufl.dP), lists, strict=True)
        return sum((u * v * d(1, subdomain_data=[(1, x.ravel())]) for d, x in measures), case.a)

    case.a, rock = with_lists(cells[0], pairs[1], pairs[2]), case.a
    assert_assembles_as_dolfinx(case.a)
    assert case.error(case.problem(case.space((2, 2))).solve()) <= 0.01
    case.a = rock
    with pytest.raises(ValueError, match="ds in a must list pairs of a cell and its local entity"):
        operator(with_lists(cells[0], pairs[1] + 4 * (WORLD.rank == 0), pairs[2]))
    with pytest.raises(ValueError, match="lists a tag twice"):
        operator(u * v * ufl.dx(1, subdomain_data=[(1, [0]), (1, [1])]))


@pytest.mark.two_ranks
def test_a_load_with_a_function_on_a_submesh():
    case = channels(8)
    msh = case.V.mesh
    facets = np.sort(mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 1)))
    side, to_parent = mesh.create_submesh(msh, 1, facets)[:2]
    flux = fem.Function(fem.functionspace(side, ("Lagrange", 1)))
    L = flux * case.v * ufl.ds(1, domain=msh, subdomain_data=mesh.meshtags(msh, 1, facets, 1))
    case.bcs = [dirichlet(case.V, lambda x: x[0], lambda x: np.isclose(x[0], 0))[0]]
    space, maps = case.space((2, 2)), {"entity_maps": [to_parent]}
    problem = case.problem(space, L, **maps)
    fine = petsc.LinearProblem(
        case.a, L, bcs=case.bcs, petsc_options=DIRECT, petsc_options_prefix="p_", **maps
    )
    for slope in (1.0, -4.0):
        flux.interpolate(lambda x, slope=slope: 1 + slope * x[1])
        assert case.error(problem.solve(), fine.solve()) <= 0.01
    with pytest.raises(ValueError, match=r"another mesh.*entity_maps"):
        case.problem(space, L)


@pytest.mark.serial
def test_a_huge_penalty_is_no_contrast_and_hides_no_change():
    case, rock = penalized()
    problem = case.problem(case.space(gms.Subdomains(4)))
    for _ in range(2):
        fine = petsc.LinearProblem(case.a, case.L, petsc_options=DIRECT, petsc_options_prefix="p_")
        assert case.error(problem.solve(), fine.solve(), rock) <= 0.01
        x = case.kappa.function_space.tabulate_dof_coordinates()
        case.kappa.x.array[(x[:, 1] < 1 / 16) & (x[:, 0] < 0.4)] = 1e3


def with_a_boundary_tensor():
    V = fem.functionspace(mesh.create_unit_square(WORLD, 4, 4, QUAD), ("Lagrange", 1, (2,)))
    u, v, B = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, np.eye(2))
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + ufl.dot(B * u, v) * ufl.ds
    return a, B


@pytest.mark.serial
def test_the_fingerprint_of_an_indefinite_term_in_an_older_file_still_matches():
    a, B = with_a_boundary_tensor()
    saved = np.array([[4.7033065407258, -14.971192351039534, 2.809661143610376]])
    for coupling, same in ((1000.0, True), (1000.1, False)):
        B.value = coupling * (1 - np.eye(2))
        assert operator(a).findings.matches(saved, 25) == same


@pytest.mark.two_ranks
def test_a_penalty_along_an_oblique_direction_is_a_contrast():
    a, B = with_a_boundary_tensor()
    for tensor, harmless in (([1, 0, 0, 0], True), ([2, 1, 1, 2], True), ([9, 12, 12, 16], False)):
        B.value = 1e20 * np.reshape(tensor, (2, 2))
        contrast = operator(a).diagonal(np.ones(1))[1]
        assert contrast < 10 if harmless else contrast > 1e19


@pytest.mark.serial
def test_a_symmetric_term_with_a_zero_diagonal():
    V = fem.functionspace(mesh.create_unit_square(WORLD, 5, 5, QUAD), ("Lagrange", 1, (2,)))
    u, v, E = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 1.0)
    coupling = E * (u[0].dx(0) * v[1].dx(1) + u[1].dx(1) * v[0].dx(0)) * ufl.dx
    unit = operator(coupling)
    assert not unit.diagonals.any() and not unit.findings.semidefinite[0]
    for E.value in (2e11, 3e-15):
        terms = operator(coupling)
        assert terms.sizes == pytest.approx(E.value * unit.sizes, rel=1e-12, abs=0)
        E.value *= 1.001
        assert not terms.findings.matches(operator(coupling).findings.fingerprint, 36)


@pytest.mark.serial
@pytest.mark.parametrize("height", [1e-3, 1e-7, 1e-10])
def test_a_fracture_in_very_flat_cells(height):
    msh = mesh.create_rectangle(WORLD, [[0, 0], [1, height]], (8, 8), QUAD)
    V = fem.functionspace(msh, ("Lagrange", 1))
    facets = mesh.locate_entities(msh, 1, lambda x: np.isclose(x[1] / height, 0.5))
    dS = ufl.dS(1, subdomain_data=mesh.meshtags(msh, 1, np.sort(facets), 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    rock = fem.Constant(msh, np.diag([1 / height, height]))
    fracture = fem.Constant(msh, np.diag([1.0, 0.0]))
    a = ufl.dot(rock * ufl.grad(u), ufl.grad(v)) * ufl.dx
    a += ufl.dot(fracture * ufl.grad(u), ufl.grad(v))("+") * dS
    assert_assembles_as_dolfinx(a)
    fracture.value = np.eye(2)
    with pytest.raises(ValueError, match="reads the normal derivative"):
        operator(a)


def truss(points, bars):
    """Bars of unit stiffness under gravity, held where x is zero."""
    gdim, share = points.shape[1], slice(None if WORLD.rank == 0 else 0)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(gdim,)))
    msh = mesh.create_mesh(WORLD, bars[share], domain, points[share], max_facet_to_cell_links=None)
    V, J = fem.functionspace(msh, ("Lagrange", 1, (gdim,))), ufl.Jacobian(msh)[:, 0]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.dot(J, ufl.grad(u) * J) * ufl.dot(J, ufl.grad(v) * J) / ufl.dot(J, J) ** 2 * ufl.dx
    held = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    return Case(V, a, -v[gdim - 1] * ufl.dx, [fem.dirichletbc(np.zeros(gdim), held, V)])


@pytest.mark.parametrize("jitter", [0.0, pytest.param(0.2, marks=pytest.mark.serial)])
def test_a_truss(jitter):
    index = np.arange(24 * 12).reshape(24, 12)
    ends = (index[:-1], index[1:]), (index[:, :-1], index[:, 1:]), (index[:-1, :-1], index[1:, 1:])
    bars = np.vstack([np.column_stack([a.ravel(), b.ravel()]) for a, b in ends])
    points = np.indices(index.shape).reshape(2, -1).T * 1.0
    points[12:] += jitter * np.random.default_rng(0).uniform(-1, 1, points[12:].shape)
    case = truss(points, bars)
    assert_assembles_as_dolfinx(case.a)
    assert case.error(case.problem(case.space(gms.Subdomains(6))).solve()) <= 0.01
