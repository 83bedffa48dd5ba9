"""A coefficient that changes between solves."""

import numpy as np
import pytest
import ufl
from cases import (
    HEX,
    QUAD,
    WORLD,
    channels,
    counted,
    diffusion,
    dirichlet,
    elasticity,
    gathered,
    wells,
)
from dolfinx import fem, mesh
from draws import draw

import dolfinx_gmsfem as gms
from dolfinx_gmsfem.space import renew
from dolfinx_gmsfem.space.schwarz import SchwarzOperator

TOL = 0.02
COARSE = {"subdomains": gms.Subdomains(36), "hats": (6, 6)}


def centres(kappa):
    return kappa.function_space.tabulate_dof_coordinates().T


def noise(kappa, seed=0):
    """From -1 to 1, and the same on any number of ranks."""
    phases = np.array([127.1, 311.7, 74.7]) @ np.round(centres(kappa), 9) + seed
    return np.sin(437.5 * np.round(np.sin(phases), 9))


def channel(kappa):
    x = centres(kappa)
    return (np.abs(x[0] - 0.08) < 0.05) & (np.abs(x[1] - 0.09) < 0.012)


CHANGES = {
    "scaled": lambda kappa: 1e-9 * kappa.x.array,
    "barely scaled": lambda kappa: 1.000001 * kappa.x.array,
    "noise": lambda kappa: kappa.x.array * (1 + 0.05 * noise(kappa)),
    "a spread of 6": lambda kappa: kappa.x.array * 6 ** (noise(kappa) / 2),
    "a channel": lambda kappa: np.where(channel(kappa), 1e5, kappa.x.array),
    "scaled, with a channel": lambda kappa: 3 * np.where(channel(kappa), 1e5, kappa.x.array),
    "a new field": lambda kappa: 10 ** (3 * noise(kappa)),
}


@pytest.fixture(
    scope="module", params=["subdomains", pytest.param("hats", marks=pytest.mark.two_ranks)]
)
def shared(request):
    case = channels(48, 1e4)
    return case, case.space(COARSE[request.param], tol=TOL), case.kappa.x.array.copy()


@pytest.fixture
def built(shared):
    yield shared[:2]
    shared[0].kappa.x.array[:] = shared[2]


def error(case, problem, L=None):
    return case.error(problem.solve(), case.fine(L))


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_keeps_tol_and_builds_only_what_it_must(built, name, monkeypatch):
    case, space = built
    well = wells(case, [(0.1, 0.12), (0.8, 0.6)], [30, -20])[0]
    problems = {case.L: case.problem(space), well: case.problem(space, well)}
    problems[case.L].solve()
    before = gathered(space.basis_function((0.1, 0.1), 0))
    case.kappa.x.array[:] = CHANGES[name](case.kappa)
    blocks = counted(monkeypatch, renew, "build_block")
    for L, problem in problems.items():
        blocks.clear()
        assert error(case, problem, L) < TOL
        rebuilt = problem.report.rebuilt
        assert rebuilt == WORLD.allreduce(len(blocks))
        assert (problem.space is space) == (rebuilt == 0)
        if "channel" in name:
            assert 1 <= rebuilt <= 9
        else:
            assert rebuilt == len(space.vertices) * (name == "a new field")
        problem.solve()
        assert problem.report.rebuilt == 0
    assert np.array_equal(before, gathered(space.basis_function((0.1, 0.1), 0)))


def test_the_new_space_is_as_good_as_a_new_build(built, shared_path, request):
    case, space = built
    problem = case.problem(space)
    case.kappa.x.array[:] = CHANGES["scaled, with a channel"](case.kappa)
    problem.solve()
    problem.space.save(shared_path / "moved.npz")
    loaded = gms.load_space(shared_path / "moved.npz", case.a, bcs=case.bcs)
    fresh = case.space(COARSE[request.node.callspec.params["shared"]], tol=TOL)
    assert np.array_equal(problem.space.counts, fresh.counts)
    plain = case.problem(fresh).solve(check=False)
    for moved in (problem.space, loaded):
        assert case.error(case.problem(moved).solve(check=False), plain) < 0.05 * TOL


@pytest.mark.parametrize("name", ["scaled", "noise"])
@pytest.mark.serial
def test_an_unchecked_solve_is_the_galerkin_one_in_the_old_space(built, name):
    case, space = built
    problem = case.problem(space)
    case.kappa.x.array[:] = CHANGES[name](case.kappa)
    with pytest.warns(UserWarning, match="stale"):
        plain = case.problem(space).solve(check=False)
    work = space.restrict(case.L - ufl.action(case.a, plain)).norm()
    assert work < 1e-8 * space.restrict(case.L - ufl.action(case.a, space.lift(case.bcs))).norm()
    problem.solve()
    galerkin = space.prolong(problem.coarse_solution)
    galerkin.x.array[:] += space.lift(case.bcs).x.array
    assert case.error(galerkin, plain) < 1e-6
    with pytest.warns(UserWarning, match="stale"):
        assert case.error(problem.solve(check=False), plain) < 1e-6


@pytest.mark.parametrize("name", ["scaled", "noise", "a channel"])
def test_estimates_refine_and_enrich_follow_a_change(built, name):
    case, space = built
    well = wells(case, [(0.3, 0.45)], [30])[0]
    problem = case.problem(space, well)
    case.kappa.x.array[:] = CHANGES[name](case.kappa)
    fine = case.fine(well)
    assert case.error(problem.solve(), fine) == pytest.approx(problem.estimate_error(), rel=0.2)
    for refined in (problem, case.problem(space, well)):
        assert refined.refine(1e-7) <= 8
        assert case.error(refined.u, fine) < 1e-7
    larger = problem.enrich()
    assert case.error(case.problem(larger, well).solve(check=False), fine) < TOL


def test_no_patch_is_factorized_but_by_its_build(built, monkeypatch):
    case, space = built
    problem = case.problem(space)
    problem.refine(1e-6)
    made = counted(monkeypatch, SchwarzOperator, "_factor")
    for name in ("scaled", "noise", "scaled, with a channel"):
        values, case.kappa.x.array[:] = case.kappa.x.array.copy(), CHANGES[name](case.kappa)
        problem.solve()
        problem.refine(1e-6)
        assert not made
        assert case.error(problem.u, case.fine()) < 1e-6
        case.kappa.x.array[:] = values


@pytest.mark.serial
def test_small_changes_are_measured_from_the_build_and_not_from_the_last_solve(built):
    case, space = built
    problem, rebuilt = case.problem(space), []
    for _ in range(8):
        case.kappa.x.array[:] *= 2.0 ** (noise(case.kappa) > 0.3)
        assert error(case, problem) < TOL
        rebuilt.append(problem.report.rebuilt)
    assert rebuilt[0] == 0 and 1 <= np.count_nonzero(rebuilt) <= 3


@pytest.mark.serial
def test_many_solves_for_one_coefficient_get_modes_of_their_own(built):
    case, space = built
    problem, rebuilt = case.problem(space), []
    case.kappa.x.array[:] = CHANGES["a spread of 6"](case.kappa)
    for case.f.value in np.arange(40.0)[::-1]:
        problem.solve()
        rebuilt.append(problem.report.rebuilt)
    case.f.value = 1.0
    assert rebuilt[0] == 0 and sum(rebuilt) == len(space.vertices)
    assert error(case, problem) < TOL and problem.report.check == "screen"


def test_a_bad_change_is_refused_and_the_problem_lives_on(built):
    case, space = built
    problem, values = case.problem(space), case.kappa.x.array.copy()
    for bad, cause in ((-1.0, "not positive"), (0.0, "zero"), (np.nan, "NaN")):
        case.kappa.x.array[:] = np.where(channel(case.kappa), bad, values)
        with pytest.raises(ValueError, match=f"{cause}.* in the cell at"):
            problem.solve()
    case.kappa.x.array[:] = np.where(channel(case.kappa), 1e5, values)
    assert error(case, problem) < TOL


@pytest.mark.parametrize("name", ["scaled", "a spread of 6", "a channel"])
@pytest.mark.serial
def test_a_model_of_a_problem_that_has_followed_a_change(built, name):
    case, space = built
    problem, well = case.problem(space), wells(case, [(0.3, 0.45)], [1])[0]
    case.kappa.x.array[:] = CHANGES[name](case.kappa)
    problem.solve()
    model, fine = gms.CoarseModel(problem, [well], [well]), case.fine(case.L + 9 * well)
    pressure = case.integral(ufl.action(well, fine))
    assert model.reduce().solve([9.0]) == pytest.approx([pressure], rel=TOL)
    assert model.solve([9.0]) == pytest.approx([pressure], rel=TOL)
    assert case.error(model.prolong(), fine) < TOL


def test_a_loaded_space_follows_a_change(built, shared_path):
    case, space = built
    space.save(shared_path / "space.npz")
    problem = case.problem(gms.load_space(shared_path / "space.npz", case.a, bcs=case.bcs))
    for name, most in (("a channel", 9), ("noise", 0)):
        case.kappa.x.array[:] = CHANGES[name](case.kappa)
        assert error(case, problem) < TOL
        assert bool(most) <= problem.report.rebuilt <= most


@pytest.mark.serial
@pytest.mark.parametrize("seed", range(6))
def test_random_changes_of_random_problems(seed):
    drawn = draw(seed, subdomains=seed % 2)
    assert drawn.error_after_changes(seed)[0] <= 1, drawn.label


def test_a_tensor_that_turns_is_a_change_though_its_trace_stays():
    msh = mesh.create_unit_square(WORLD, 36, 36, QUAD)
    kappa = fem.Function(fem.functionspace(msh, ("DG", 0, (2, 2))))
    tensors, x = kappa.x.array.reshape(-1, 2, 2), centres(kappa)
    tensors[:] = np.diag([1e3, 1.0])
    case = diffusion(msh, kappa, f=100.0)
    problem = case.problem(case.space(gms.Subdomains(36), tol=TOL))
    tensors[(x[0] < 0.12) & (x[1] < 0.12)] = np.diag([1.0, 1e3])
    assert error(case, problem) < TOL
    assert 1 <= problem.report.rebuilt <= 4
    tensors[:] *= [[1.3, 1.0], [1.0, 0.8]]
    assert error(case, problem) < TOL
    assert problem.report.rebuilt == 0


@pytest.mark.two_ranks
@pytest.mark.parametrize("dimension", [2, 3])
def test_elasticity_follows_new_inclusions(dimension):
    n, create = (32, mesh.create_unit_square) if dimension == 2 else (8, mesh.create_unit_cube)
    msh = create(WORLD, *(n,) * dimension, QUAD if dimension == 2 else HEX)
    case = elasticity(msh, np.ones((n,) * dimension))
    case.bcs = [dirichlet(case.V, lambda x: 0 * x[:dimension], lambda x: x[0] < 1e-9)[0]]
    problem = case.problem(case.space(gms.Subdomains(16 if dimension == 2 else 8), tol=0.05))
    case.kappa.x.array[np.all(centres(case.kappa)[:dimension] > 0.87, axis=0)] = 1e5
    assert error(case, problem) < 0.05
    assert 1 <= problem.report.rebuilt <= 4
    case.kappa.x.array[:] *= 2 ** noise(case.kappa)
    assert error(case, problem) < 0.05


@pytest.mark.serial
def test_a_heat_loop_with_a_changing_step_and_conductivity_keeps_its_fluxes():
    case = channels(32, 1e3, g=lambda x: 293 + x[0])
    old, dt = fem.Function(case.V), fem.Constant(case.V.mesh, 1e-3)
    conduction, old.x.array[:] = case.a, 293.0
    case.a = ufl.TrialFunction(case.V) * case.v * ufl.dx + dt * conduction
    case.L = old * case.v * ufl.dx
    problem = case.problem(case.space(gms.Subdomains(9), tol=TOL))
    for step in range(8):
        dt.value *= 1.7
        case.kappa.x.array[:] *= 1 + 0.1 * noise(case.kappa, step)
        assert case.error(problem.solve(), case.fine(), conduction) < TOL
        old.x.array[:] = problem.u.x.array


@pytest.mark.serial
def test_a_picard_loop_whose_form_holds_the_solution_reaches_the_fine_one():
    case = channels(32, 1e3)
    uh, u = fem.Function(case.V), ufl.TrialFunction(case.V)
    case.a = case.kappa * (1 + 4 * uh**2) * ufl.inner(ufl.grad(u), ufl.grad(case.v)) * ufl.dx
    problem = case.problem(case.space(gms.Subdomains(9), tol=TOL), u=uh)
    for _ in range(6):
        fine = case.fine()
        assert case.error(problem.solve(), fine) < TOL
    assert case.error(uh, case.fine()) < 0.2 * TOL


def test_a_closed_domain_follows_a_change():
    case = channels(32, 1e4, where=None)
    case.L = wells(case, [(0.1, 0.1), (0.9, 0.8)], [1, -1])[0]
    problem = case.problem(case.space(gms.Subdomains(16), tol=TOL))
    for name in ("scaled", "a spread of 6", "a new field"):
        case.kappa.x.array[:] = CHANGES[name](case.kappa)
        assert error(case, problem) < TOL
