"""The measured error: its random vectors, its spread, and what it guards against."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import WORLD, assembled, channels, counted, dirichlet, elasticity, square, wells
from dolfinx import fem, mesh
from estimates import FAMILIES, outcomes

import dolfinx_gmsfem as gms
from dolfinx_gmsfem.local.training import Training
from dolfinx_gmsfem.solvers import probe_store
from dolfinx_gmsfem.space.energy_noise import EnergyNoise
from dolfinx_gmsfem.space.space import offline_of

serial = pytest.mark.serial
FIELD = gms.fields.channels((48, 48), 1e4, seed=2)


def left(x):
    return x[0] < 1e-9


def zero(x):
    return 0 * x[0]


@pytest.mark.parametrize(
    "seed", [pytest.param(k, marks=[serial] * (k > len(FAMILIES))) for k in range(1, 22)]
)
def test_the_reported_error_is_on_the_safe_side_and_sharp(seed):
    for outcome in outcomes(seed):
        assert not outcome.faults, outcome


@serial
def test_the_random_vectors_sample_the_energy_of_any_function():
    """Even of one that is huge, but nearly constant, on the stiff cells."""
    case = elasticity(mesh.create_unit_square(WORLD, 12, 12), 1e8 ** (FIELD[:12, :12] > 1))
    terms = offline_of(case.space((1, 1), modes=6)).decomposition.terms
    noise, matrix = (
        EnergyNoise.of_operator(terms, np.ones(1)).vectors(),
        assembled(case.a).toarray(),
    )
    energies, functions = np.linalg.eigh(matrix)
    ratios = np.mean((functions.T @ noise)[3:] ** 2, axis=1) / energies[3:]
    # Each is chi-squared with 32 degrees of freedom, over 32.
    assert ratios.mean() == pytest.approx(1, abs=0.05)
    assert ratios.std() == pytest.approx(0.25, abs=0.04)


def test_the_estimate_does_not_depend_on_the_ranks():
    errors = []
    for comm in (WORLD, MPI.COMM_SELF):
        case = channels(24, comm=comm)
        problem = case.problem(case.space(gms.Subdomains(4), tol=0.05))
        problem.solve()
        errors.append(problem.report.error)
    assert errors[0] == pytest.approx(errors[1], rel=1e-3)


@serial
@pytest.mark.parametrize("unit", [1e-60, 1e-15, 1e60])
def test_the_estimate_does_not_depend_on_the_units(unit):
    errors = []
    for scale in (1.0, unit):
        case = square(scale * FIELD[:24, :24], f=scale)
        problem = case.problem(case.space(gms.Subdomains(4), tol=0.05))
        assert case.error(problem.solve()) <= problem.report.error
        errors.append(problem.report.error)
    assert errors[0] == pytest.approx(errors[1], rel=1e-3)


def tight_layer(case, u):
    rock = np.ones((48, 48))
    rock[:, 20:23] = 1e-4
    uncertain = np.where(rock < 1, rock, 0) * (np.arange(48) // 5 % 2)[:, None]
    flux = ufl.inner(ufl.grad(u), ufl.grad(case.v))
    return [gms.fields.on_mesh(case.V.mesh, k) * flux * ufl.dx for k in (rock, uncertain)]


def off_diagonal(case, u):
    return [case.a, case.kappa * (u.dx(0) * case.v.dx(1) + u.dx(1) * case.v.dx(0)) * ufl.dx]


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("terms", "training", "mu"),
    [
        (tight_layer, gms.Box(-0.9, 0.9), -0.9),
        pytest.param(off_diagonal, gms.Box(-0.9, 0.9), 0.9, marks=serial),
        pytest.param(off_diagonal, [-0.9, 0.9], 0.9, marks=serial),
    ],
)
def test_the_measurement_alone_keeps_tol_if_the_training_is_spoiled(
    terms, training, mu, monkeypatch
):
    monkeypatch.setattr(Training, "visit", lambda *args: None)
    case = square(FIELD, g=zero, where=left)
    forms = terms(case, ufl.TrialFunction(case.V))
    a = forms[0] + fem.Constant(case.V.mesh, mu) * forms[1]
    space = gms.parametric_space(forms, lambda m: (1, m), training, bcs=case.bcs)
    problem, reference = gms.ParametricProblem(space, case.L, bcs=case.bcs), case.fine(a=a)
    assert case.error(problem.solve(mu, check=False), reference, a) > 0.02
    assert case.error(problem.solve(mu), reference, a) <= problem.report.error <= 0.01


@pytest.mark.two_ranks
def test_a_step_that_does_not_contract_is_detected():
    """The moved mesh rules out building patches again, so the space lacks the new channels."""
    case = square(np.ones((32, 32)), g=zero, where=left)
    problem = case.problem(case.space(gms.Subdomains(16), tol=0.1))
    case.V.mesh.geometry.x[:] *= 1.01
    assert case.error(problem.solve(), case.fine()) <= problem.report.error <= 0.1
    field = gms.fields.channels((32, 32), 1e8)
    case.kappa.x.array[:] = gms.fields.on_mesh(case.V.mesh, field).x.array
    with pytest.warns(UserWarning, match="cannot be measured.*does not contract"):
        assert case.error(problem.solve(), case.fine()) <= 0.1


@serial
def test_a_weight_of_zero_has_no_bound_and_gets_probes_of_its_own():
    """With no Robin term the constant is free, so the reference form bounds nothing."""
    case = square(FIELD[:24, :24], where=None)
    forms = [case.a, ufl.TrialFunction(case.V) * case.v * ufl.ds]
    L = wells(case, [(0.2, 0.2), (0.8, 0.7)], [1, -1])[0]
    problem = gms.ParametricProblem(gms.parametric_space(forms, lambda m: (1, m), [1, 10]), L)
    error = case.error(problem.solve(0.0), case.fine(L))
    assert error <= problem.report.error <= min(0.01, 4 * error)


@serial
def test_the_probes_are_made_once_and_only_for_a_checked_solve(monkeypatch):
    made, case = counted(monkeypatch, probe_store, "create_probes"), channels(24, g=zero)
    space = case.space(gms.Subdomains(4))
    case.problem(space).solve(check=False)
    assert not made
    problem = case.problem(space, wells(case, [(0.3, 0.4)], [1])[0])
    problem.solve()
    case.problem(problem.enrich()).solve()
    case.kappa.x.array[:] *= 3
    problem.solve()
    assert len(made) == 1


@serial
def test_digits_that_an_offset_uses_up_show_in_the_report():
    case = channels(24, 1e8, g=zero, where=left)
    reference, case.f.value = case.reference, 1e-6
    case.bcs = [dirichlet(case.V, lambda x: 1e7 + zero(x), left)[0]]
    problem = case.problem(case.space(None))
    uh = problem.solve()
    uh.x.array[:] = 1e6 * (uh.x.array - 1e7)
    assert 0.01 < case.error(uh, reference) <= problem.report.error


@serial
@pytest.mark.parametrize("penalty", [1e20, 1e30])
def test_a_huge_penalty_hides_no_error(penalty):
    held = square(FIELD[:24, :24], g=lambda x: x[0])
    robin = fem.Constant(held.V.mesh, penalty) * ufl.TrialFunction(held.V) * held.v * ufl.ds
    well = wells(held, [(0.3, 0.4)], [100])[0]
    a, L = held.a + robin, well + ufl.action(robin, held.g)
    problem = gms.LinearProblem(a, L, gms.multiscale_space(a))
    assert held.error(problem.solve(), held.fine(well)) <= 0.01
