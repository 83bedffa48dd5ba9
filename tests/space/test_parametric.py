"""Parametric spaces, their online stage, and queries on the coarse grid."""

import numpy as np
import pytest
import ufl
from cases import WORLD, Family, channels, diffusion, family, gathered, mask, square, wells
from dolfinx import fem, la

import dolfinx_gmsfem as gms

pytestmark = pytest.mark.two_ranks
SPOTS = [(0.51, 0.49), (0.55, 0.42), (0.87, 0.83)]


@pytest.fixture(scope="module")
def small():
    pair = family()
    return pair, pair.space([0.1, 10], (4, 4), tol=0.03, online=True)


@pytest.mark.serial
def test_tol_holds_at_unseen_parameters():
    pair = Family(square(mask("channels_100", 1e4)), mask("channels_100_b", 1e4))
    space = pair.space([0.01, 0.1, 1, 10, 100], (10, 10), tol=0.01)
    problem = pair.problem(space)
    assert space.dim <= 2200
    for r in np.geomspace(0.011, 95, 20):
        assert pair.error(problem.solve(r, check=False), r) <= 0.01


@pytest.mark.serial
def test_the_build_tries_parameters_between_far_training_values():
    pair = family(32, 1e6, g=lambda x: np.sin(3 * x[0]) + x[1])
    problem = pair.problem(pair.space([0, 1e4], (4, 4), tol=0.03))
    for r in (0, 1e-7, 1e-5, 1e-3, 0.3, 200):
        assert pair.error(problem.solve(r, check=False), r) <= 0.03
        assert pair.error(problem.solve(r), r) <= problem.report.error <= 0.03


@pytest.mark.serial
def test_several_parameters():
    case = channels(24)
    u, v = ufl.TrialFunction(case.V), case.v
    kappas = [gms.fields.channels((24, 24), 1e3, seed=k) for k in range(3)]
    forms = [
        diffusion(case.V.mesh, k).kappa * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx for k in kappas
    ]
    corners = [(s, t) for s in (-2, 2) for t in (-2, 2)]

    def theta(mu):
        return (1, 10.0 ** mu[0], 10.0 ** mu[1])

    space = gms.parametric_space(forms, theta, corners, (3, 3), bcs=case.bcs, tol=0.05)
    problem, weights = (
        gms.ParametricProblem(space, case.L, bcs=case.bcs),
        fem.Constant(case.V.mesh, np.ones(3)),
    )
    a = sum(
        ufl.Form([t.reconstruct(weights[q] * t.integrand()) for t in f.integrals()])
        for q, f in enumerate(forms)
    )
    for mu in np.random.default_rng(0).uniform(-2, 2, (8, 2)):
        weights.value = theta(mu)
        reference = case.fine(a=a)
        assert case.error(problem.solve(mu, check=False), reference, a) <= 0.05
        assert case.error(problem.solve(mu), reference, a) <= problem.report.error <= 0.05


@pytest.mark.serial
def test_both_ends_of_a_list_need_no_local_solves():
    pair = family(32, 1e6)
    problem = pair.problem(pair.space([0.1, 10], None))
    for r in (0.1, 10):
        assert pair.error(problem.solve(r), r) <= 0.01
        assert problem.report.check == "screen"


def test_a_new_parameter_assembles_and_factorizes_nothing_fine(small, monkeypatch):
    pair = small[0]
    problem = pair.problem(pair.space(gms.Box(0.1, 10), (4, 4), tol=0.03))
    problem.solve(1.0)
    with monkeypatch.context() as patch:
        for name in ("fem.assemble_matrix", "fem.assemble_vector", "fem.petsc.assemble_matrix"):
            patch.delattr("dolfinx." + name)
        patch.delattr("dolfinx_gmsfem.local.pattern.Pattern.factor")
        patch.delattr("dolfinx_gmsfem.local.factor.BandFactor.solve")
        uh = problem.solve(4.2)
    assert problem.report.check == "screen"
    assert pair.error(uh, 4.2) <= 0.03


@pytest.mark.parametrize("r", [0.0, 1e-4, 1e5])
def test_outside_the_range_the_solution_is_corrected(small, r):
    pair, space = small
    problem = pair.problem(space)
    assert pair.error(problem.solve(r), r) <= 0.03
    assert problem.report.check == "estimate"


def test_new_boundary_values_and_wells():
    pair = family()
    space = pair.space([0.01, 100], (4, 4), tol=0.03)
    problem = pair.problem(space)
    # The space holds the lifts of a multiple of the first values plus a constant.
    pair.case.g.interpolate(lambda x: 7 - 3 * x[0])
    assert pair.error(problem.solve(50, check=False), 50) <= 0.03
    pair.case.g.interpolate(lambda x: np.sin(9 * x[1]))
    assert pair.error(problem.solve(50), 50) <= problem.report.error <= 0.03
    assert problem.report.check == "estimate"
    L = wells(pair.case, SPOTS, (500, -100, 80))[0]
    assert pair.error(pair.problem(space, L).solve(0.5), 0.5, L) <= 0.03


def test_a_parameter_that_makes_the_form_indefinite_is_refused(small):
    pair, space = small
    problem = pair.problem(space)
    with pytest.raises(ValueError, match=r"mu = -0.5 is not positive.* in the cell at"):
        problem.solve(-0.5, check=False)
    with pytest.raises(ValueError, match="finite"):
        problem.solve(np.nan)
    with pytest.raises(ValueError, match="mu = -1 is not positive"):
        pair.space([1, -1], (4, 4))
    assert pair.error(problem.solve(-1e-5), -1e-5) <= 0.03
    if WORLD.size > 1:
        with pytest.raises(ValueError, match="same on every rank"):
            problem.solve(1.0 + WORLD.rank)


@pytest.mark.serial
def test_terms_that_change_sign():
    case = channels(24, 100.0)
    x, u, v = ufl.SpatialCoordinate(case.V.mesh), ufl.TrialFunction(case.V), case.v
    forms = [case.a, case.kappa * ufl.sin(9 * x[0]) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx]
    space = gms.parametric_space(forms, Family.theta, [-0.9, 0.9], (3, 3), bcs=case.bcs, tol=0.03)
    problem, a = gms.ParametricProblem(space, case.L, bcs=case.bcs), forms[0] + -0.5 * forms[1]
    assert case.error(problem.solve(-0.5, check=False), case.fine(a=a), a) <= 0.03
    with pytest.raises(ValueError, match="not positive"):
        problem.solve(1.5)


@pytest.mark.filterwarnings("ignore:Lambda")
def test_the_online_stage_of_the_default_method(small):
    pair, space = small
    errors = []
    for modes in (4, 8, 100):
        problem = pair.problem(space, online=gms.Online(modes=modes))
        errors.append(pair.error(problem.solve(2.0, check=False), 2.0))
        assert problem.dim == np.minimum(space.counts, modes).sum()
        assert pair.error(problem.solve(0.5), 0.5) <= 0.03
    assert errors[0] > errors[1] > errors[2]
    whole = pair.problem(space).solve(2.0, check=False)
    assert errors[2] == pytest.approx(pair.error(whole, 2.0), rel=1e-5)
    with pytest.raises(ValueError, match="mass="):
        pair.problem(space, online=gms.Online(modes=3, eigenproblem="A/S"))


@pytest.mark.filterwarnings("ignore:Lambda")
@pytest.mark.parametrize("name", ["A/S", "A+/A", "A/S+", ("A/S", "A+/S+")])
@pytest.mark.serial
def test_the_online_space_of_one_training_value_is_the_plain_space(name):
    """Pooling one value twice must change nothing, and the reduction must see the parameter."""
    case = square(gms.fields.lognormal((24, 24), 1.5, 0.1))
    pair = Family(case, gms.fields.lognormal((24, 24), 1.5, 0.1, seed=1))
    options = {"oversampling": 2, "classic": True, "eigenproblem": name}
    method = gms.Method(gms.Spectral(12, 10), pooled=True, **options)
    space = pair.space([3.0, 3.0], (4, 4), modes=10, mass=pair.masses, method=method)
    problem, pair.r.value = pair.problem(space, online=gms.Online(modes=4)), 3.0
    mass = pair.masses[0] + pair.r * pair.masses[1]
    plain = gms.multiscale_space(pair.a, (4, 4), bcs=case.bcs, modes=4, mass=mass, method=method)
    expected = gms.LinearProblem(pair.a, case.L, plain, bcs=case.bcs).solve()
    assert case.error(problem.solve(3.0), expected) < 1e-6
    assert (problem.dim, problem.lambda_star) == pytest.approx((plain.dim, plain.lambda_star))
    problem.solve(0.1)
    assert problem.lambda_star != pytest.approx(plain.lambda_star)


@pytest.mark.serial
def test_pooling_serves_the_ends_of_the_range_better_than_the_average():
    pair, method = family(24, 100.0), gms.Method(gms.Spectral(8), "A/S", 1, pooled=True)
    pooled, single = (
        pair.space(training, (3, 3), threshold=np.inf, mass=pair.masses, method=method)
        for training in ([0.01, 10], [5.005])
    )
    assert single.dim < pooled.dim < 2 * single.dim
    errors = [pair.error(pair.problem(s).solve(0.01), 0.01) for s in (pooled, single)]
    assert errors[0] < 0.5 * errors[1]


@pytest.mark.parametrize("closed", [False, True])
def test_a_block_of_queries_on_the_coarse_grid(closed, monkeypatch):
    case = channels(32, **({"where": None, "f": 0.0} if closed else {}))
    loads = [wells(case, [spot], [1])[0] for spot in SPOTS]
    problem = case.problem(case.space((4, 4), tol=0.02))
    model = gms.CoarseModel(problem, loads, [*loads[:2], case.v.dx(0) * ufl.dx])
    rates = np.array([[2, -1, -1], [0, 5, -5], [-3, 1, 2], [1, -1, 0], [0.5, 0, -0.5]])
    with monkeypatch.context() as patch:
        patch.delattr("dolfinx_gmsfem.space.basis.Basis.prolong")
        patch.delattr("dolfinx_gmsfem.space.basis.Basis.restrict")
        patch.delattr("dolfinx_gmsfem.fine.affine_operator.multiply")
        single, pair = model.solve(rates[1]), model.solve(rates[:2])
        empty = model.solve(rates[:0])
        outputs = model.solve(rates)
    assert empty.shape == (0, 3)
    assert outputs.shape == (5, 3)
    assert single == pytest.approx(outputs[1], rel=1e-7)
    assert pair == pytest.approx(outputs[:2], rel=1e-7)
    for query in (0, 3):
        uh = model.prolong(query)
        L = case.L + sum(
            float(rate) * load for rate, load in zip(rates[query], loads, strict=True) if rate
        )
        assert case.error(uh, case.fine(L)) <= 0.02
        assert outputs[query, 0] == pytest.approx(case.integral(ufl.action(loads[0], uh)), rel=1e-7)
        assert outputs[query, 2] == pytest.approx(case.integral(uh.dx(0) * ufl.dx), rel=1e-7)
    with pytest.raises(ValueError, match="does not balance" if closed else "shape"):
        model.solve([1, 0, 0] if closed else [1, 0])


def test_parameters_on_the_coarse_grid(small):
    pair, space = small
    well = wells(pair.case, SPOTS[:1], [1])[0]
    model = gms.CoarseModel(pair.problem(space), [well], [well])
    for r in (0.2, 7.0):
        (pressure,), L = model.solve([40.0], r), pair.case.L + 40 * well
        assert pair.error(model.prolong(), r, L) <= 0.03
        assert pressure == pytest.approx(
            pair.case.integral(ufl.action(well, pair.fine(r, L))), rel=0.01
        )
    with pytest.warns(UserWarning, match="outside the training range"):
        model.solve([1.0], 500.0)


def test_loads_as_vectors_and_empty_forms():
    case = channels(24)
    space, vector = case.space((3, 3)), fem.Function(case.V)
    vector.x.array[:] = fem.assemble_vector(fem.form(case.L)).array
    vector.x.scatter_reverse(la.InsertMode.add)
    problem = gms.LinearProblem(case.a, vector.x.petsc_vec, space, bcs=case.bcs)
    assert gathered(problem.solve()) == pytest.approx(gathered(case.problem(space).solve()))
    vector.x.array[:] = 0.0
    for nothing in (0 * case.v * ufl.dx(case.V.mesh), ufl.ZeroBaseForm((case.v,))):
        expected = gms.LinearProblem(case.a, nothing, space, bcs=case.bcs).solve()
        assert gathered(problem.solve()) == pytest.approx(gathered(expected))
