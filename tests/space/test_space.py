"""The space's interface, against explicit SciPy products."""

import gc
import io
import sys

from mpi4py import MPI

import meshes
import numpy as np
import pytest
import ufl
from cases import (
    WORLD,
    assembled,
    channels,
    counted,
    diffusion,
    dirichlet,
    elasticity,
    gathered,
    to_scipy,
)
from dolfinx import fem, mesh
from scipy.sparse import linalg

import dolfinx_gmsfem as gms
from dolfinx_gmsfem.solvers.coarse_solver import CoarseSolver

pytestmark = pytest.mark.two_ranks


@pytest.fixture(scope="module")
def case():
    return channels(32)


@pytest.fixture(scope="module", params=["axes", "mesh"])
def space(case, request):
    coarse = (4, 4) if request.param == "axes" else mesh.create_unit_square(WORLD, 4, 4)
    return case.space(coarse, tol=0.05)


def test_the_solution_is_that_of_scipy_on_the_prolongation(case, space):
    P, A = to_scipy(space.prolongation), assembled(case.a)
    assert P.shape == (33 * 33, space.dim)
    lift, load = (
        gathered(space.lift(case.bcs)),
        np.concatenate(WORLD.allgather(space.restrict(case.L).array)),
    )
    expected = lift + P @ linalg.spsolve((P.T @ A @ P).tocsc(), load - P.T @ (A @ lift))
    assert gathered(case.problem(space).solve(check=False)) == pytest.approx(expected, abs=1e-8)


def sliding_plate():
    """Only one component is fixed, and the coarse triangles are not nested in the fine ones."""
    case = elasticity(meshes.perforated(0.07), gms.fields.channels((16, 16), 1e3))
    case.V.mesh.topology.create_connectivity(1, 2)
    left = mesh.locate_entities_boundary(case.V.mesh, 1, lambda x: x[0] < 1e-9)
    dofs = fem.locate_dofs_topological(case.V.sub(0), 1, left)
    case.bcs = [fem.dirichletbc(0.0, dofs, case.V.sub(0))]
    return case, case.space(mesh.create_unit_square(WORLD, 3, 2), modes=4)


def cube():
    case = diffusion(mesh.create_unit_cube(WORLD, 7, 6, 5, mesh.CellType.hexahedron), 1.0)
    return case, case.space((3, 2, 1), tol=0.2, method=gms.Method(oversampling=1))


def classic():
    """The boundary vertices have no functions."""
    case = channels(16)
    return case, case.space((4, 4), modes=3, method=gms.Method(classic=True))


@pytest.mark.filterwarnings("ignore:Lambda")
@pytest.mark.parametrize("build", [sliding_plate, cube, classic])
def test_prolong_and_restrict_are_products_with_the_prolongation(build):
    case, space = build()
    P, generator = to_scipy(space.prolongation), np.random.default_rng(WORLD.rank)
    c, b = space.prolongation.createVecs()
    c.array[:], b.array[:] = (generator.standard_normal(x.getLocalSize()) for x in (c, b))
    coarse, fine, restricted = (
        np.concatenate(WORLD.allgather(x.array)) for x in (c, b, space.restrict(b))
    )
    assert gathered(space.prolong(c)) == pytest.approx(P @ coarse, abs=1e-11)
    assert restricted == pytest.approx(P.T @ fine, abs=1e-11)
    assert space.restrict(case.L).getSizes() == c.getSizes()


def test_the_lift_is_linear_however_often_its_data_changes(case):
    space = case.space((4, 4), tol=0.1)
    data = [lambda x: x[0] ** 2, lambda x: np.sin(3 * x[1]), lambda x: x[0] ** 2 + np.sin(3 * x[1])]
    lifts = [gathered(space.lift([dirichlet(case.V, data[k])[0]])) for k in (0, 0, 1, 2, 0)]
    assert lifts[0] + lifts[2] == pytest.approx(lifts[3], abs=1e-12)
    assert lifts[0] == pytest.approx(lifts[1], abs=1e-12)
    assert lifts[0] == pytest.approx(lifts[4], abs=1e-12)


def test_any_form_is_projected(case, space):
    u, v, P = ufl.TrialFunction(case.V), case.v, to_scipy(space.prolongation)
    jumps = ufl.inner(ufl.jump(ufl.grad(u)), ufl.jump(ufl.grad(v))) * ufl.dS
    for form in (
        case.a,
        u * v * ufl.dx,
        u.dx(0) * v * ufl.dx,
        u * v * ufl.ds + u * v * ufl.dx,
        jumps,
    ):
        expected = (P.T @ assembled(form) @ P).toarray()
        found = to_scipy(space.project(form)).toarray()
        assert np.abs(found - expected).max() < 1e-11 * np.abs(expected).max()


def test_slots_of_the_coarse_space_are_the_basis_functions(space):
    W, point = space.coarse_space, (0.25, 0.5)
    assert W.ufl_element().degree == 1
    assert W.value_shape == (space.counts.max(),)
    here = np.linalg.norm(W.tabulate_dof_coordinates()[:, :2] - point, axis=1) < 1e-9
    for k in (0, 2):
        c = fem.Function(W)
        c.x.array.reshape(len(here), -1)[here, k] = 1.0
        function = space.basis_function(point, k)
        assert space.prolong(c).x.array == pytest.approx(function.x.array, abs=1e-14)
        x = function.function_space.tabulate_dof_coordinates()[:, :2]
        assert not function.x.array[np.abs(x - point).max(axis=1) >= 0.25].any()
        assert gathered(function).any()


def test_the_coarse_solution_prolongs_to_the_fine_one(case, space):
    problem = case.problem(space)
    uh = problem.solve(check=False)
    rebuilt = space.prolong(problem.coarse_solution).x.array + space.lift(case.bcs).x.array
    assert rebuilt == pytest.approx(uh.x.array, abs=1e-10)
    assert np.count_nonzero(gathered(problem.coarse_solution)) == space.dim


def test_eigenvalues_and_lambda_star(space):
    spectra = [space.eigenvalues(vertex) for vertex in range(len(space.vertices))]
    assert all(np.all(np.diff(values) >= 0) for values in spectra)
    left_out = [values[count - 1] for values, count in zip(spectra, space.counts, strict=True)]
    assert space.lambda_star == min(left_out) >= 400
    assert np.array_equal(space.eigenvalues(space.vertices[7]), spectra[7])
    assert f"dimension {space.dim}" in str(space)
    assert f"{space.lambda_star:.4g}" in str(space)


def test_a_second_solve_sees_new_data_and_keeps_the_factor(monkeypatch):
    case = channels(32)
    u = fem.Function(case.V)
    problem = case.problem(case.space((4, 4)), u=u)
    factorized = counted(monkeypatch, CoarseSolver, "factorize")
    assert problem.solve() is u is problem.u
    case.f.value = -30.0
    case.g.interpolate(lambda x: np.sin(4 * x[1]) + x[0] ** 2)
    assert case.error(problem.solve(check=False)) <= 0.01
    assert len(factorized) == 1


def test_relative_errors(case):
    uh, reference = fem.Function(case.V), fem.Function(case.V)
    reference.interpolate(lambda x: x[0])
    uh.interpolate(lambda x: x[0] + 0.5 * x[1])
    laplace = ufl.inner(ufl.grad(ufl.TrialFunction(case.V)), ufl.grad(case.v)) * ufl.dx
    assert gms.relative_errors(uh, reference, laplace) == pytest.approx((0.5, 0.5))
    weight = ufl.SpatialCoordinate(case.V.mesh)[0]
    weighted = gms.relative_errors(uh, reference, laplace, weight).l2
    assert weighted == pytest.approx(0.5 * np.sqrt(2 / 3))


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "lu"},
        {"pc_type": "jacobi"},
        {"ksp_type": "cg", "pc_type": "bjacobi", "ksp_rtol": 1e-13},
    ],
)
def test_the_coarse_solver_can_be_replaced(options):
    case = channels(32, 100.0)
    space = case.space((4, 4), tol=0.05)
    direct, other = case.problem(space), case.problem(space, petsc_options=options)
    assert case.error(other.solve(), direct.solve()) < 1e-8
    assert other._solver.coarse._solver.getPC().getType() == options["pc_type"]


def test_a_failing_coarse_solver_raises(case, space):
    options = {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2}
    with pytest.raises(RuntimeError, match="did not converge: DIVERGED_"):
        case.problem(space, petsc_options=options).solve()
    with pytest.raises(ValueError, match="iterative ksp_type"):
        case.problem(space, petsc_options={"ksp_type": "preonly", "pc_type": "jacobi"}).solve()


def test_a_loose_coarse_solver_still_keeps_tol(case, space):
    problem = case.problem(space, petsc_options={"pc_type": "jacobi", "ksp_rtol": 1e-4})
    assert case.error(problem.solve()) <= problem.report.error <= 0.05


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progress", "shown"),
    [
        (Terminal, None, True),
        (Terminal, False, False),
        (io.StringIO, None, False),
        (io.StringIO, True, True),
    ],
)
def test_progress(case, monkeypatch, stream, progress, shown):
    monkeypatch.setattr("dolfinx_gmsfem.space.loop._QUIET_SECONDS", 0.0)
    monkeypatch.setattr(sys, "stderr", stream())
    case.space((2, 2), tol=0.2, progress=progress)
    text = sys.stderr.getvalue()
    assert "9/9" in text if shown and WORLD.rank == 0 else text == ""


@pytest.mark.serial
def test_many_patches_without_the_garbage_collector(own_patches):
    # On a shuffled mesh, each patch needs a submesh of its own.
    msh = meshes.shuffled(mesh.create_unit_square(MPI.COMM_SELF, 64, 64))
    case = diffusion(msh, gms.fields.channels((64, 64)))
    gc.disable()
    try:
        space = case.space((32, 32), tol=0.2, method=gms.Method(oversampling=1))
    finally:
        gc.enable()
    assert case.galerkin_error(space) <= 0.2
