"""Terms on interior facets, against DOLFINx's own assembly and solve."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import HEX, WORLD, assembled, to_scipy
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from form_cases import Fractured, square, tangential
from in_process import run_here
from meshes import shuffled
from programs import number

import dolfinx_gmsfem as gms
from dolfinx_gmsfem.space.space import offline_of


@pytest.fixture(scope="module")
def case():
    return square()


@pytest.fixture(scope="module")
def space(case):
    return case.space((3, 3))


def assert_matrices_are_those_of_dolfinx(case, space, a=None):
    """The global matrix, and each patch's rows off its artificial boundary."""
    decomposition, expected = offline_of(space).decomposition, assembled(a or case.a)
    bound, layout = 1e-13 * abs(expected).max(), decomposition.layout
    assert abs(to_scipy(decomposition.terms.matrices[0]) - expected).max() <= bound
    for index, data in decomposition.assembler.patches(range(len(layout.patches)), {"A+"}):
        dofs = layout.global_dofs[layout.dofs(layout.patches[index].nodes)]
        difference = data.pattern.matrix(data.values["A+"][0]) - expected[dofs][:, dofs]
        assert abs(difference[~data.artificial]).max() <= bound


def test_matrices_have_the_pattern_of_the_cells(case, space):
    assert_matrices_are_those_of_dolfinx(case, space)
    matrix = to_scipy(offline_of(space).decomposition.terms.matrices[0])
    assert matrix.nnz == assembled(case.rock).nnz < assembled(case.a).nnz


def test_a_facet_on_a_cut_is_shared_by_the_two_sides(case, monkeypatch):
    """Without oversampling, each cell lies in four patches, whose cuts follow the fractures."""
    monkeypatch.setattr("dolfinx_gmsfem.fine.facets._FACETS_AT_ONCE", 11)
    decomposition = offline_of(case.space((4, 4), method=gms.Method(oversampling=0))).decomposition
    layout, expected = decomposition.layout, assembled(case.a).toarray()
    summed = np.zeros_like(expected)
    for index, data in decomposition.assembler.patches(range(len(layout.patches)), {"A+"}):
        dofs = layout.global_dofs[layout.patches[index].nodes]
        summed[np.ix_(dofs, dofs)] += data.pattern.matrix(data.values["A+"][0]).toarray()
    assert np.abs(WORLD.allreduce(summed) - 4 * expected).max() <= 1e-13 * expected.max()


def warped_hexahedra():
    case = Fractured(mesh.create_unit_cube(WORLD, 8, 8, 2, HEX))
    x = case.V.mesh.geometry.x
    x += 0.03 * np.sin(7 * x[:, [1, 0, 0]] + 3 * x[:, [2, 2, 1]])
    return case


def vectors_on_shuffled_triangles():
    msh = shuffled(mesh.create_unit_square(MPI.COMM_SELF, 8, 8))
    return Fractured(msh, element=("Lagrange", 3, (2,)), aperture=("Lagrange", 3))


@pytest.mark.parametrize(
    "make",
    [warped_hexahedra, pytest.param(vectors_on_shuffled_triangles, marks=pytest.mark.serial)],
)
def test_other_cells_and_elements(make):
    case = make()
    space = case.space((2, 2, 1)[: case.V.mesh.geometry.dim])
    assert_matrices_are_those_of_dolfinx(case, space)


@pytest.mark.serial
def test_thin_cells_far_from_the_origin():
    case = square()
    x = case.V.mesh.geometry.x
    x[:, :2] = (x[:, :2] * (300, 3)) @ np.array([[0.8, 0.6], [-0.6, 0.8]]) + (456789.1, 6543210.7)
    assert case.error(case.problem(case.space((2, 2))).solve()) <= 0.01


@pytest.mark.serial
@pytest.mark.parametrize("conductivity", [1.0, 1e6, 1e8])
def test_tolerance_for_line_sources_and_for_wells_beside_fractures(conductivity):
    case = square(24, conductivity=conductivity)
    space = case.space((4, 4))
    assert case.error(case.problem(space).solve()) <= 0.01
    wells = gms.point_load(case.V, [(0.5, 0.6), (0.54, 0.29), (0.21, 0.25)], [1, -3, 1])
    bcs = [fem.dirichletbc(0.0, case.bcs[0].dof_indices()[0], case.V)]
    problem, reference = gms.LinearProblem(case.a, wells, space, bcs=bcs), case.solved_for(wells)
    assert case.error(problem.solve(), reference) <= 0.01
    problem.enrich()
    assert case.error(problem.solve(check=False), reference) <= 0.01


def test_a_file_from_one_rank_serves_all(case, space, shared_path):
    path, expected = shared_path / "space.npz", None
    if WORLD.rank == 0:
        alone = square(comm=MPI.COMM_SELF).space((3, 3))
        alone.save(path)
        expected = alone.eigenvalues((0.66, 0.33))[1:4]
    assert space.eigenvalues((0.66, 0.33))[1:4] == pytest.approx(WORLD.bcast(expected), rel=1e-6)
    loaded = gms.load_space(path, case.a, bcs=case.bcs)
    assert case.error(case.problem(loaded).solve()) <= 0.01
    with pytest.raises(ValueError, match="different coefficient"):
        gms.load_space(path, case.rock, bcs=case.bcs)


@pytest.mark.serial
@pytest.mark.parametrize("name", ["k", "kappa"])
def test_a_small_change_beside_a_strong_fracture_is_noticed(name):
    case = square(conductivity=1e9)
    problem, function = case.problem(case.space((2, 2), modes=6)), getattr(case, name)
    centres = function.function_space.tabulate_dof_coordinates()[:, :2]
    function.x.array[np.abs(centres - (0.52, 0.6)).max(axis=1) < 0.03] *= 1.001
    with pytest.warns(UserWarning, match="stale"):
        problem.solve(check=False)


@pytest.mark.two_ranks
@pytest.mark.filterwarnings("error")
def test_a_term_of_fractures_alone_as_a_parameter(shared_path):
    case = square(conductivity=1.0)
    forms, theta = [case.network, case.rock], lambda c: (c, 1.0)
    gms.parametric_space(forms, theta, [10, 1e5], (2, 2), bcs=case.bcs).save(shared_path / "p.npz")
    space = gms.load_space(shared_path / "p.npz", forms, bcs=case.bcs, theta=theta)
    problem = gms.ParametricProblem(space, case.L, bcs=case.bcs)
    for conductivity in (0.0, 300.0):
        case.conductivity.value = 1.0
        uh = problem.solve(conductivity)
        case.conductivity.value = conductivity
        assert case.error(uh, case.fine()) <= 0.01
    with pytest.raises(ValueError, match=r"mu = -1 is not positive.* on the interior facet"):
        problem.solve(-1)


@pytest.mark.serial
def test_a_mass_on_all_interior_facets(case):
    storage = case.conductivity * ufl.avg(case.u) * ufl.avg(case.v) * ufl.dS
    options = {"modes": 4, "mass": case.mass + storage}
    method = gms.Method(eigenproblem="A+/S+", oversampling=16)
    decomposition = offline_of(case.space((1, 1), method=method, **options)).decomposition
    ((_, data),) = decomposition.assembler.patches([0], {"S+"})
    assert data.values["S+"].sum() == pytest.approx(case.integral(case.kappa * ufl.dx) + 30e4)
    # For the four hats of the unit square, the squares of the gradients add up to 2 to 4.
    method = gms.Method(eigenproblem="A+/S+", oversampling=16, weight="gradient")
    decomposition = offline_of(case.space((1, 1), method=method, **options)).decomposition
    ((_, weighted),) = decomposition.assembler.patches([0], {"S+"})
    assert weighted.values["S+"].sum() == pytest.approx(8 / 3 * data.values["S+"].sum(), rel=0.05)


@pytest.mark.serial
def test_the_preconditioner_with_the_wider_matrix_of_dolfinx(case, space):
    options = {"ksp_type": "cg", "ksp_rtol": 1e-9}
    fine = petsc.LinearProblem(
        case.a, case.L, bcs=case.bcs, petsc_options=options, petsc_options_prefix="fractures_"
    )
    gms.set_preconditioner(fine.solver, space)
    assert case.error(fine.solve()) <= 1e-6
    assert fine.solver.getIterationNumber() <= 20


def test_a_side_that_the_user_has_not_chosen_is_refused(case):
    one_sided = case.k("+") * case.along
    with pytest.raises(ValueError, match=r"which side is '\+' on the interior facet.*avg\(k\)"):
        gms.multiscale_space(case.rock + one_sided * case.dS(1), (2, 2))
    kind, topology = fem.IntegralType.interior_facet, case.V.mesh.topology
    sides = fem.compute_integration_domains(kind, topology, case.tags.find(1)).reshape(-1, 2, 2)
    sides[::2] = sides[::2, ::-1]
    a = case.rock + one_sided * ufl.dS(1, subdomain_data=[(1, sides.ravel())])
    assert_matrices_are_those_of_dolfinx(case, gms.multiscale_space(a, (2, 2)), a)


@pytest.mark.serial
@pytest.mark.parametrize("side", [ufl.jump, lambda g: g("+")], ids=["jump", "whole"])
def test_normal_derivatives_are_refused_beside_a_strong_fracture(side):
    case = square(4, conductivity=1e9)
    term = ufl.inner(side(ufl.grad(case.u)), side(ufl.grad(case.v))) * case.dS(1)
    with pytest.raises(ValueError, match=r"couples the two sides.*jump of the gradient"):
        gms.multiscale_space(case.a + term, (2, 2))


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("k", np.nan, r"NaN.* on the interior facet at \(0.5, 0.625\)"),
        ("k", -9.0, r"not positive.* on the interior facet at \(0.5, 0.625\)"),
        ("kappa", -1.0, r"not positive.* in the cell at \(0.625, 0.625\)"),
        ("kappa", 0.0, r"zero in the cell at \(0.625, 0.625\)"),
    ],
)
def test_bad_coefficients_are_named_with_their_place(name, value, cause):
    case = square(4, conductivity=1e12)
    function = getattr(case, name)
    centres = function.function_space.tabulate_dof_coordinates()[:, :2]
    function.x.array[np.abs(centres - 0.625).max(axis=1) < 0.01] = value
    with pytest.raises(ValueError, match=cause):
        case.space((2, 2))


@pytest.mark.serial
def test_convection_and_bad_tags_are_refused(case):
    drift = tangential(case.u)[1] * ufl.avg(case.v) * case.dS(1)
    with pytest.raises(ValueError, match="not symmetric on the interior facet"):
        gms.multiscale_space(case.rock + drift, (2, 2))
    with pytest.raises(ValueError, match=r"dS\(1\) without subdomain_data"):
        gms.multiscale_space(case.rock + case.along * ufl.dS(1), (2, 2))
    with pytest.raises(ValueError, match="a cell and its local facet"):
        gms.multiscale_space(case.rock + case.along * ufl.dS(1, subdomain_data=[(1, [3])]), (2, 2))


@pytest.mark.skipif(WORLD.size == 1, reason="one rank needs no ghost cells")
def test_a_mesh_without_ghost_cells_is_refused_on_all_ranks():
    case = square(ghost_mode=mesh.GhostMode.none)
    with pytest.raises(ValueError, match=r"a has a dS term .*GhostMode.shared_facet"):
        gms.multiscale_space(case.rock + case.along * ufl.dS, (2, 2))
    space = gms.multiscale_space(case.rock, (2, 2))
    with pytest.raises(ValueError, match=r"L has a dS term .*GhostMode.shared_facet"):
        gms.LinearProblem(case.rock, ufl.avg(case.v) * ufl.dS, space)


@pytest.mark.two_ranks
def test_pictures_show_the_fractures(space):
    pytest.importorskip("pyvista")
    whole, close = gms.plot.coarse_grid(space), gms.plot.basis_function(space, (1.0, 1.0), 0)
    if WORLD.rank == 0:
        lines = whole.renderer.actors["fractures"].mapper.dataset
        assert lines.compute_cell_sizes()["Length"].sum() == pytest.approx(1 + 0.75)
        lines = close.renderers[1].actors["fractures"].mapper.dataset
        assert lines.points[:, 0] == pytest.approx(0.5)


@pytest.mark.serial
def test_the_demo_has_the_pressures_of_the_benchmark(tmp_path):
    text = run_here("demos/demo_fractures.py", "--cells", 32, "--coarse", 5, "--output", tmp_path)
    for solution in ("Fine", "Multiscale"):
        assert number(text, f"{solution} greatest pressure") == pytest.approx(1.5673, abs=1e-4)
        assert number(text, f"{solution} mean pressure") == pytest.approx(1.1992, abs=1e-4)
    assert number(text, "Energy error") <= 0.1
    assert (tmp_path / "fractures.png").stat().st_size > 5000
