"""Estimates, correction, refinement, preconditioning and enrichment."""

from petsc4py import PETSc

import meshes
import numpy as np
import pytest
import ufl
from cases import (
    HEX,
    WORLD,
    channels,
    counted,
    diffusion,
    dirichlet,
    elasticity,
    gathered,
    mask,
    spe10,
    square,
    to_scipy,
    wells,
)
from dolfinx import fem, mesh
from dolfinx.fem import petsc

import dolfinx_gmsfem as gms
from dolfinx_gmsfem.local.pattern import Pattern
from dolfinx_gmsfem.solvers.coarse_solver import CoarseSolver
from dolfinx_gmsfem.space.schwarz import SchwarzOperator
from dolfinx_gmsfem.space.space import offline_of

pytestmark = pytest.mark.two_ranks
serial = pytest.mark.serial
SPOTS = [(0.51, 0.49), (0.13, 0.21), (0.87, 0.83)]


def assert_controlled(case, space, L):
    problem, reference = case.problem(space, L), case.fine(L)
    plain = case.error(problem.solve(check=False), reference)
    assert problem.report.check == "none"
    assert 0.8 <= problem.estimate_error() / plain <= 1.25
    error = case.error(problem.solve(), reference)
    assert error <= space.tol
    assert plain <= space.tol or problem.report.iterations > 0
    assert 0.8 <= problem.estimate_error() / error <= 1.25
    return problem


@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.parametrize(
    ("layer", "tol"),
    [
        pytest.param(layer, tol, marks=[] if (layer, tol) == (36, 0.1) else serial)
        for layer in (1, 36, 85)
        for tol in (0.1, 0.01)
    ],
)
def test_hard_loads_on_spe10(layer, tol, closed):
    case = spe10(layer, closed)
    if not closed:
        case.g.x.array[:] = 0.0
    space = case.space((6, 22) if closed == (tol == 0.1) else None, tol=tol)
    x = ufl.SpatialCoordinate(case.V.mesh)
    load = wells(case, np.array(SPOTS) * (1200, 2200), (2, -1, -1))[0]
    problem = assert_controlled(case, space, load)
    assert problem.report.galerkin_error > tol
    if closed:
        scale = np.abs(gathered(problem.u)).max()
        assert abs(case.integral(problem.u * ufl.dx)) < 1e-10 * scale * 1200 * 2200
    waves = ufl.cos(np.pi * x[0] / 100) * ufl.sin(np.pi * x[1] / 50)
    assert_controlled(case, space, waves * case.v * ufl.dx)
    flux = ufl.conditional(abs(x[0] - 610) < 10, x[1] / 1100 - 1, 0.0)
    assert_controlled(case, space, flux * case.v * ufl.ds)


def test_smooth_loads_need_no_local_factors(monkeypatch):
    case = channels(40, 1e6)
    space, x = case.space((5, 5), tol=0.05), ufl.SpatialCoordinate(case.V.mesh)
    space.lift(case.bcs)
    monkeypatch.delattr(Pattern, "factor")
    for f in (fem.Constant(case.V.mesh, 0.0), 1.0, 1 + x[0]):
        problem = case.problem(space, f * case.v * ufl.dx)
        assert case.error(problem.solve(), case.fine(f * case.v * ufl.dx)) <= 0.05
        assert problem.report.check == "screen"


def test_a_well_needs_solves_on_a_few_patches(monkeypatch):
    case = channels(72, 1e6, g=lambda x: 0 * x[0])
    L, f = wells(case, [(0.3, 0.3)], [1])
    problem = case.problem(case.space((12, 12), tol=0.05), L)
    problem.solve()
    made = counted(monkeypatch, SchwarzOperator, "solve")
    coarse = counted(monkeypatch, CoarseSolver, "solve")
    monkeypatch.delattr(Pattern, "factor")
    for _ in range(2):
        made.clear()
        coarse.clear()
        assert case.error(problem.solve(), case.fine(L)) <= problem.report.error <= 0.05
        assert 4 <= WORLD.allreduce(len(made)) <= 16 and len(coarse) == 1
        f.x.array[:] *= -3


@serial
def test_factors_beyond_the_bound_are_not_kept(monkeypatch):
    case = channels(32)
    monkeypatch.setattr("dolfinx_gmsfem.space.schwarz._ALIVE", set())
    monkeypatch.setattr("dolfinx_gmsfem.space.schwarz.machine_memory", lambda: 4 * 200_000)
    space = case.space((4, 4), tol=0.1)
    problem = case.problem(space)
    problem.refine(1e-8)
    assert case.error(problem.u) <= 1e-8
    assert 50_000 < WORLD.allreduce(offline_of(space).decomposition.schwarz.nbytes) <= 200_000


@serial
@pytest.mark.parametrize("memory", [0, 2**30])
def test_the_factors_of_the_lift_are_kept_if_there_is_room(monkeypatch, memory):
    monkeypatch.setattr("dolfinx_gmsfem.space.lift.machine_memory", lambda: memory)
    case = channels(32)
    space = case.space(gms.Subdomains(4))
    problem = case.problem(space)
    for waves in (2, 3):
        case.g.interpolate(lambda x, k=waves: np.sin(k * (x[0] + x[1])))
        assert case.error(problem.solve(), case.fine()) <= 0.01
    assert len(offline_of(space).lift._kept) == (4 if memory else 0)


@serial
@pytest.mark.parametrize("contrast", [1.0, 1e6])
def test_no_load_that_misses_tol_is_passed(contrast):
    case = square(mask("channels_100", contrast), g=lambda x: 0 * x[0])
    x, waves, size = (
        ufl.SpatialCoordinate(case.V.mesh),
        *(fem.Constant(case.V.mesh, 0.0) for _ in "ab"),
    )
    L = (1 + size * ufl.sin(waves * x[0]) * ufl.cos(waves * x[1])) * case.v * ufl.dx
    problem, checks = case.problem(case.space((10, 10), tol=0.03), L), set()
    for waves.value, size.value in [(k, s) for k in (3, 12, 40, 100) for s in (0.03, 0.1, 0.3, 3)]:
        assert case.error(problem.solve(), case.fine(L)) <= 0.03
        checks.add(problem.report.check)
    assert checks == {"screen", "estimate"}


def test_the_estimate_by_patch_points_at_the_well():
    case = channels(40, 10.0, g=lambda x: 0 * x[0])
    problem = case.problem(case.space((5, 5)), wells(case, [(0.41, 0.61)], [1])[0])
    problem.solve(check=False)
    parts = problem.estimate_error_by_patch()
    assert np.linalg.norm(parts) == pytest.approx(problem.estimate_error())
    assert problem.space.vertices[parts.argmax()] == pytest.approx((0.4, 0.6))


@pytest.mark.filterwarnings("ignore:Lambda")
@serial
def test_the_estimate_is_not_fooled_by_missing_modes():
    case = channels(40, 1e8)
    problem = case.problem(case.space((4, 4), modes=1))
    error = case.error(problem.solve())
    assert problem.estimate_error() == pytest.approx(error, rel=0.05)


@pytest.mark.parametrize("contrast", [1.0, 1e4, 1e8])
@pytest.mark.parametrize("gdim", [2, pytest.param(3, marks=serial)])
def test_refine(gdim, contrast):
    if gdim == 2:
        case, coarse = channels(48, contrast), (6, 6)
    else:
        msh = mesh.create_unit_cube(WORLD, 12, 12, 12, HEX)
        case, coarse = diffusion(msh, gms.fields.channels((12, 12, 12), contrast)), (3, 3, 3)
    problem = case.problem(case.space(coarse, tol=0.1, method=gms.Method(oversampling=8 // gdim)))
    problem.solve()
    assert 0 < problem.refine(1e-8) <= 8
    # The fine solve itself loses the digits of the contrast.
    assert case.error(problem.u) <= max(1e-8, 1e-13 * contrast)


@pytest.mark.parametrize("closed", [False, True])
def test_the_preconditioner_in_a_dolfinx_problem(closed):
    case = channels(40, 1e6, **({"where": None} if closed else {}))
    space, L = case.space((5, 5), tol=0.1), wells(case, SPOTS, (2, -1, -1))[0]
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    fine = petsc.LinearProblem(
        case.a, L, bcs=case.bcs, petsc_options=options, petsc_options_prefix="p_"
    )
    gms.set_preconditioner(fine.solver, space)
    for _ in range(2):
        assert case.error(fine.solve(), case.fine(L)) < 1e-6
        assert fine.solver.getConvergedReason() > 0
        assert fine.solver.getIterationNumber() <= 8
        case.kappa.x.array[:] *= 100.0

    x, y, image = (fine.A.createVecRight() for _ in range(3))
    x.array[:], y.array[:] = np.random.default_rng(WORLD.rank).random((2, x.getLocalSize()))
    products = []
    for first, second in ((x, y), (y, x)):
        fine.solver.getPC().apply(first, image)
        products.append(second.dot(image))
    assert products[0] == pytest.approx(products[1], rel=1e-7)


def test_the_preconditioner_before_the_matrix():
    case = channels(24)
    ksp = PETSc.KSP().create(WORLD)
    gms.set_preconditioner(ksp, case.space((3, 3), tol=0.1))
    matrix = petsc.assemble_matrix(fem.form(case.a), bcs=case.bcs)
    matrix.assemble()
    ksp.setOperators(matrix)
    ksp.setTolerances(rtol=1e-11)
    exact, load, found = (matrix.createVecRight() for _ in range(3))
    exact.array[:] = np.random.default_rng(0).random(exact.getLocalSize())
    matrix.mult(exact, load)
    ksp.solve(load, found)
    assert found.array == pytest.approx(exact.array, abs=1e-7)


@pytest.mark.parametrize("closed", [False, True])
def test_enrichment_serves_other_rates(closed):
    case = channels(48, 1e6, **({"where": None} if closed else {"g": lambda x: 0 * x[0]}))
    space, (L, f) = case.space((8, 8), tol=0.02), wells(case, SPOTS, (2, -1, -1))
    problem = case.problem(space, L)
    larger = problem.enrich()
    assert space.dim < larger.dim <= space.dim + 30
    assert problem.enrich() is larger
    assert np.linalg.matrix_rank(to_scipy(larger.prolongation).toarray()) == larger.dim
    for rates in ((2, -1, -1), (-1, 5, -4), (0, 1, -1)):
        f.x.array[:] = wells(case, SPOTS, rates)[1].x.array
        assert case.error(problem.solve(), case.fine(L)) <= 0.02
        assert problem.report.iterations == 0


@serial
def test_enrichment_from_the_residual_converges_and_stops():
    case = channels(32, 100.0)
    problem = case.problem(case.space((4, 4), modes=4))
    space = problem.enrich(1e-6)
    assert case.galerkin_error(space) <= 1e-6
    last = problem.enrich(1e-16)
    assert problem.enrich(1e-16) is last
    assert case.galerkin_error(last) <= 1e-9


def test_an_unbalanced_load_is_refused():
    case = channels(24, where=None)
    with pytest.raises(ValueError, match=r"does not balance.*\(f - mean\)"):
        case.problem(case.space((3, 3)), wells(case, SPOTS, (2, -1, -0.99))[0]).solve(check=False)


def test_each_closed_piece_must_balance():
    msh = meshes.without(24, lambda x: abs(x[0] - 0.6) < 0.05)
    case = diffusion(msh, gms.fields.channels((24, 24)), where=lambda x: np.isclose(x[0], 0))
    space = case.space((4, 4))
    with pytest.raises(ValueError, match="does not balance"):
        case.problem(space).solve()
    L = wells(case, [(0.2, 0.2), (0.81, 0.11), (0.91, 0.88)], (3, 1, -1))[0]
    regular = case.a + 1e-7 * ufl.TrialFunction(case.V) * case.v * ufl.dx
    assert case.error(case.problem(space, L).solve(), case.fine(L, regular)) <= 0.01


def test_a_free_elastic_body():
    case = elasticity(mesh.create_unit_square(WORLD, 24, 24), gms.fields.channels((24, 24), 1e3))
    space, msh = case.space((4, 4), tol=0.02), case.V.mesh
    n, x = ufl.FacetNormal(msh), ufl.SpatialCoordinate(msh)
    pull = n[0] * case.v[0] * ufl.ds
    uh = case.problem(space, pull).solve()
    regular = case.a + 1e-6 * ufl.inner(ufl.TrialFunction(case.V), case.v) * ufl.dx
    assert case.error(uh, case.fine(pull, regular)) <= 0.02
    # The mean rotation is removed by nodal quadrature, so it is of the order of h^2.
    for motion, bound in ((uh[0], 1e-12), (uh[1], 1e-12), (x[0] * uh[1] - x[1] * uh[0], 24**-2)):
        assert abs(case.integral(motion * ufl.dx)) < bound * np.abs(gathered(uh)).max()
    with pytest.raises(ValueError, match="Forces and moments"):
        case.problem(space, n[0] * case.v[1] * ufl.ds).solve()


def test_an_unreachable_tolerance_raises(monkeypatch):
    monkeypatch.setattr("dolfinx_gmsfem.solvers.iteration.MOST_ITERATIONS", 1)
    case = channels(24)
    problem = case.problem(case.space((3, 3), tol=1e-3), wells(case, SPOTS, (50, -1, -1))[0])
    case.V.mesh.geometry.x[:] **= 3
    with pytest.raises(RuntimeError, match="did not reach tol"):
        problem.solve()


def test_estimates_and_refinement_follow_changes():
    case = channels(24)
    problem = case.problem(case.space((3, 3)))
    for changed in (problem.u.x.array, case.g.x.array, case.kappa.x.array, case.f.value):
        problem.refine(1e-7)
        assert case.error(problem.u, case.fine()) <= 1e-7
        changed *= 2
        with pytest.raises(RuntimeError, match="changed since"):
            problem.estimate_error()
    problem.refine(1e-7)
    assert case.error(problem.u, case.fine()) <= 1e-7


@serial
def test_a_swirling_load_on_a_nearly_incompressible_solid():
    case = elasticity(mesh.create_unit_square(WORLD, 16, 16), np.ones((1, 1)), 2)
    case.a += 1e5 * ufl.div(ufl.TrialFunction(case.V)) * ufl.div(case.v) * ufl.dx
    case.bcs.append(dirichlet(case.V, lambda x: 0 * x[:2])[0])
    x = ufl.SpatialCoordinate(case.V.mesh)
    case.L = ufl.sin(25 * x[1]) * case.v[0] * ufl.dx
    problem = case.problem(case.space((4, 4), tol=0.02, method=gms.Method(oversampling=1)))
    assert case.error(problem.solve()) <= 0.02
