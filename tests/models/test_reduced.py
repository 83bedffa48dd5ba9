"""Reduced models, against the coarse model that they come from."""

import copy
import multiprocessing
import pickle
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import ufl
from cases import QUAD, WORLD, Blocks, assembled, channels, dirichlet, elasticity, gathered, same
from dolfinx import fem, mesh

import dolfinx_gmsfem as gms

pytestmark = [pytest.mark.two_ranks, pytest.mark.filterwarnings("error::UserWarning")]
N, TOL = 12, 0.02
POINTS = [(0.3, 0.6), (0.35, 0.55), (0.8, 0.2)]


def probes(V):
    """An output for each dof, which together give the whole solution."""
    first, vectors = V.dofmap.index_map.local_range[0] * V.dofmap.bs, []
    template = gms.point_load(V, (0.5, 0.5), np.ones(V.value_shape))
    for dof in range(template.getSize()):
        vectors.append(template.duplicate())
        vectors[-1].array[:] = np.arange(template.getLocalSize()) + first == dof
    return vectors


class Pair:
    """A coarse model, its reduced one, and their distance by DOLFINx's matrices."""

    def __init__(self, case, forms, box, loads=(), L=None, theta=same, coarse=None, fluxes=None):
        self.space = gms.parametric_space(forms, theta, box, coarse, bcs=case.bcs, tol=TOL)
        self.problem = gms.ParametricProblem(self.space, L or case.L, bcs=case.bcs)
        self.model = gms.CoarseModel(self.problem, list(loads), probes(case.V))
        self.reduced, self.box, self.theta = self.model.reduce(box), box, theta
        self.matrices, self.fluxes = list(map(assembled, forms)), fluxes or len(forms)
        self.scalar = not case.V.value_shape

    def distance(self, rates, mu, reduced=None):
        self.model.solve(rates, mu)
        exact, weights = gathered(self.model.prolong()), self.theta(mu)
        gap = (reduced or self.reduced).solve(rates, mu) - exact
        exact -= self.scalar * exact.mean()
        energies = [[x @ (A @ x) for A in self.matrices] for x in (gap, exact)] * np.array(weights)
        return np.sqrt(abs(energies[0].sum()) / energies[1, : self.fluxes].sum())

    def check(self, rates, count=6):
        """The bound holds at corners and inside, for this model and for one of a single point."""
        generator, ends = np.random.default_rng(3), np.array([self.box.lower, self.box.upper])
        poor, sharpest = self.model.reduce([ends.prod(axis=0) ** 0.5]), np.inf
        for k in range(count):
            shares = generator.random(ends.shape[1:]).round(9 * (k % 2))
            mu, query = ends[0] ** shares * ends[1] ** (1 - shares), rates(generator)
            distance, bound = self.distance(query, mu), self.reduced.error_bound(query, mu)
            assert distance <= bound <= 0.5 * TOL
            sharpest = min(sharpest, bound / distance)
            with warnings.catch_warnings(action="ignore"):
                assert self.distance(query, mu, poor) <= poor.error_bound(query, mu)
        assert sharpest < 10
        # Here all of the residual cancels, and only rounding is left.
        mu = ends.prod(axis=0) ** 0.5
        assert self.distance(query, mu, poor) <= poor.error_bound(query, mu) <= 0.1 * TOL


def four_blocks(contrast=1e6, **options):
    return Blocks(gms.fields.channels((N, N), contrast), 2, **options)


def point_loads(case):
    return [gms.point_load(case.V, point) for point in POINTS]


@pytest.fixture(scope="module")
def pair():
    blocks = four_blocks()
    return Pair(blocks.case, blocks.forms, blocks.box, point_loads(blocks.case), coarse=(2, 2))


def test_the_bound_with_wells_and_boundary_values(pair):
    pair.check(lambda generator: generator.normal(size=3) * 1e4)
    # Two wells side by side nearly cancel.
    pair.check(lambda generator: [1e6, -1e6, 0], count=2)
    assert 0 < pair.reduced.dim < 0.7 * pair.model.dim


@pytest.mark.parametrize(("contrast", "offset"), [(1e9, 0.0), (1e4, 1e7)])
@pytest.mark.serial
def test_the_bound_at_high_contrast_and_offsets(contrast, offset):
    blocks = four_blocks(
        contrast, g=lambda x: offset + x[0], where=lambda x: x[0] * (1 - x[0]) == 0
    )
    Pair(blocks.case, blocks.forms, blocks.box, coarse=gms.Subdomains(4)).check(lambda _: ())


@pytest.mark.parametrize("held", [True, False])
@pytest.mark.serial
def test_a_time_step_at_293_kelvin_is_measured_against_the_fluxes(held):
    blocks = four_blocks(1e4, f=293e2, g=lambda x: 293 + x[0], **({} if held else {"where": None}))
    case, box = blocks.case, gms.Box([0.1, 0.1, 0.1, 0.1, 99], [10, 10, 10, 10, 101])
    mass = ufl.TrialFunction(case.V) * case.v * ufl.dx
    pair = Pair(case, [*blocks.forms, mass], box, point_loads(case), fluxes=4)
    pair.check(lambda generator: generator.normal(size=3), count=4)


@pytest.mark.serial
def test_the_bound_allows_for_the_digits_that_a_large_level_takes():
    blocks = four_blocks(f=1e7, where=None)
    case, box = blocks.case, gms.Box([0.1, 0.1, 0.1, 0.1, 1], [10, 10, 10, 10, 1])
    mass = ufl.TrialFunction(case.V) * case.v * ufl.dx
    pair = Pair(case, [*blocks.forms, mass], box, point_loads(case), fluxes=4)
    for mu in ([10, 10, 0.1, 10, 1], [10, 0.1, 0.1, 10, 1], [0.4, 0.7, 4, 0.6, 1]):
        mu, rates = np.array(mu), [0.5, -1.0, 0.3]
        single = pair.model.reduce([mu])
        assert pair.distance(rates, mu, single) <= single.error_bound(rates, mu) < TOL


@pytest.mark.serial
def test_a_coarse_basis_that_has_lost_rank():
    blocks = four_blocks()
    pair = Pair(blocks.case, blocks.forms, blocks.box, point_loads(blocks.case), coarse=(6, 6))
    assert pair.model.dim > (N - 1) ** 2
    pair.check(lambda generator: generator.normal(size=3), count=4)


def test_a_closed_domain():
    blocks = four_blocks(where=None, f=0.0)
    pair = Pair(blocks.case, blocks.forms, blocks.box, point_loads(blocks.case), coarse=(3, 3))
    pair.check(lambda generator: [1, *-generator.dirichlet([1, 1])], count=4)
    assert not pair.reduced.solve([0, 0, 0], np.ones(4)).any()
    assert pair.reduced.error_bound([0, 0, 0], np.ones(4)) < 0.1 * TOL
    with pytest.raises(ValueError, match="does not balance"):
        pair.reduced.solve([[1, -1, 0], [1, 0, 0]], np.ones(4))


@pytest.mark.serial
def test_elasticity_with_a_number_as_parameter():
    msh = mesh.create_unit_square(WORLD, 8, 8, QUAD)
    case = elasticity(msh, gms.fields.channels((8, 8), 1e4))
    case.bcs = [dirichlet(case.V, lambda x: 1e-3 * x[1::-1], lambda x: x[0] == 0)[0]]
    other = ufl.replace(case.a, {case.kappa: gms.fields.on_mesh(msh, gms.fields.lognormal((8, 8)))})
    pair = Pair(case, [case.a, other], gms.Box(1e-2, 1e4), theta=lambda r: (1, r), coarse=(2, 2))
    pair.check(lambda _: ())
    listed = pair.model.reduce([1e-2, 1e4])
    for r in (0.07, 3.0, 900.0):
        assert pair.distance((), r, listed) <= listed.error_bound(mu=r) <= 0.5 * TOL
    assert copy.deepcopy(listed).dim == listed.dim
    with pytest.raises(TypeError, match=r"lambda.*def at the top level"):
        pickle.dumps(listed)


@pytest.mark.serial
def test_dirichlet_conditions_as_loads():
    blocks = four_blocks(1e4)
    case = blocks.case
    inlet = dirichlet(case.V, lambda x: 100 + np.sin(5 * x[1]), lambda x: x[0] == 0)[0]
    pair = Pair(case, blocks.forms, blocks.box, [point_loads(case)[0], inlet], coarse=(2, 2))
    pair.check(lambda generator: generator.normal(size=2), count=4)


def signed_family(kind):
    """A case, the terms, the box, and how many of the terms have derivatives."""
    case = channels(N, 1e4, where=lambda x: x[0] == 0)
    u, v = ufl.TrialFunction(case.V), case.v
    rock = gms.fields.channels((N, N), 1e4)
    y, x = np.indices((N, N))

    def scalar(values):
        return ufl.replace(case.a, {case.kappa: gms.fields.on_mesh(case.V.mesh, values)})

    cross = case.kappa * (u.dx(0) * v.dx(1) + u.dx(1) * v.dx(0)) * ufl.dx
    blocks = [scalar(rock * (x // 6 + 2 * (y // 6) == k)) for k in range(4)]
    terms, lower, upper = {
        "a field from zero": ([scalar(rock.T)], 0, [1]),
        "a reaction from zero": ([u * v * ufl.dx], 0, [1e3]),
        "a tensor": ([cross, scalar(rock * np.sin(x))], [-0.6, -0.39], [0.6, 0.39]),
        "blocks": (blocks, -0.999, [0.999] * 4),
    }[kind]
    return case, [case.a, *terms], gms.Box(lower, upper), 1 if "reaction" in kind else None


def after_one(mu):
    return (1, *mu)


@pytest.mark.parametrize(
    "kind",
    [
        "a tensor",
        pytest.param("a field from zero", marks=pytest.mark.serial),
        pytest.param("a reaction from zero", marks=pytest.mark.serial),
        pytest.param("blocks", marks=pytest.mark.serial),
    ],
)
def test_weights_that_vanish_or_change_sign(kind):
    case, forms, box, fluxes = signed_family(kind)
    pair = Pair(case, forms, box, point_loads(case)[:1], None, after_one, (2, 2), fluxes)
    generator = np.random.default_rng(5)
    listed = pair.model.reduce([box.lower, box.upper])
    poor = pair.model.reduce([(box.lower + box.upper) / 2])
    for k in range(8):
        shares = generator.random(len(box.lower)) ** (1, 6, 6, np.inf)[k % 4]
        shares = np.where(generator.random(len(shares)) < 0.3, 1 - shares, shares)
        mu, rates = box.lower + shares * (box.upper - box.lower), generator.normal(size=1)
        assert pair.distance(rates, mu) <= pair.reduced.error_bound(rates, mu) <= 0.5 * TOL
        with warnings.catch_warnings(action="ignore"):
            assert pair.distance(rates, mu, poor) <= poor.error_bound(rates, mu)
        mu = box.lower + shares[0] * (box.upper - box.lower)
        assert pair.distance(rates, mu, listed) <= listed.error_bound(rates, mu) <= 0.5 * TOL


@pytest.mark.serial
def test_solutions_without_fluxes_need_no_warning():
    blocks = four_blocks(f=0.0, g=lambda x: 1e7 + 0 * x[0])
    well = point_loads(blocks.case)[:1]
    model = gms.CoarseModel(blocks.problem(blocks.space((2, 2))), well, well)
    assert model.reduce(blocks.box).solve([0], [0.1, 10, 1, 1]) == pytest.approx([1e7], rel=1e-14)
    # Here the mass weight moves a uniform temperature from 293 to a half of that.
    case = channels(N, 1e6, f=293.0, where=None)
    forms, box = [case.a, ufl.TrialFunction(case.V) * case.v * ufl.dx], gms.Box([0.1, 1], [10, 2])
    problem = gms.ParametricProblem(gms.parametric_space(forms, same, box, (2, 2)), case.L)
    reduced = gms.CoarseModel(problem, outputs=point_loads(case)).reduce(box)
    assert reduced.solve(mu=[3, 2]) == pytest.approx([146.5] * 3, rel=1e-6)


def test_rows_of_rates(pair):
    reduced, mu, rates = pair.reduced, [0.2, 9, 1, 3], np.random.default_rng(0).normal(size=(7, 3))
    singles = [reduced.solve(row, mu) for row in rates]
    assert reduced.solve(rates, mu) == pytest.approx(np.array(singles), rel=1e-8, abs=1e-10)
    bounds = [reduced.error_bound(row, mu) for row in rates]
    assert reduced.error_bound(rates, mu) == pytest.approx(bounds, rel=1e-4)
    assert reduced.solve(rates[:0], mu).shape == (0, (N + 1) ** 2)
    assert reduced.error_bound(rates[:1], mu).shape == (1,)


def test_outside_the_range(pair):
    narrow, rates = pair.model.reduce(gms.Box(0.95, np.full(4, 1.05))), [1.0, 0, 0]
    assert narrow.dim < pair.reduced.dim
    with pytest.warns(UserWarning, match="bound of a query exceeds tol = 0.02"):
        distance = pair.distance(rates, [0.1, 10, 10, 0.1], narrow)
    assert distance <= narrow.error_bound(rates, [0.1, 10, 10, 0.1]) > TOL
    assert pair.distance(rates, [1.06, 1, 1, 1], narrow) <= TOL
    with pytest.warns(UserWarning, match="bound of a query"):
        narrow.solve([rates], [0, 1, 1, 1e-3])
    mu = [1e3, 1, 1, 0.1]
    with pytest.warns(UserWarning, match=r"mu = .* outside the training range"):
        far = pair.model.reduce([mu])
    with pytest.warns(UserWarning, match="outside the training range of the space"):
        far.solve(rates, mu)


def test_a_model_without_parameters():
    case = channels(N)
    wells = point_loads(case)
    model = gms.CoarseModel(case.problem(case.space((2, 2), modes=8)), wells, wells)
    reduced = pickle.loads(pickle.dumps(model.reduce()))
    assert reduced.solve([3, 1, -2]) == pytest.approx(model.solve([3, 1, -2]), rel=1e-8)
    assert reduced.error_bound([3, 1, -2]) < 1e-6
    assert repr(reduced) == "ReducedModel of dimension 3 (loads: 3, outputs: 3), tol = 0.01"
    with pytest.raises(ValueError, match=r"no parameters. Call reduce\(\)"):
        model.reduce(gms.Box(0, 1))
    with pytest.raises(ValueError, match="no parameters"):
        reduced.solve([3, 1, -2], 1.0)
    alone = gms.CoarseModel(case.problem(case.space((2, 2))), outputs=wells)
    assert alone.reduce().solve() == pytest.approx(alone.solve(), rel=1e-8)


def test_terms_without_a_bound_are_refused_by_name(pair):
    case = channels(N)
    wave = fem.Function(case.kappa.function_space)
    wave.interpolate(lambda x: np.sin(9 * x[0]))
    forms = [case.a, ufl.replace(case.a, {case.kappa: wave})]
    space = gms.parametric_space(forms, lambda r: (1, r), [0.1, 0.5], (2, 2), bcs=case.bcs)
    with pytest.raises(ValueError, match=r"no error bound.* indefinite on some cell at mu = 1.5"):
        gms.CoarseModel(gms.ParametricProblem(space, case.L, bcs=case.bcs)).reduce([0.2, 1.5])
    for parameters, error, text in (
        (gms.Box([1, 1, 0, 1], 2), ValueError, r"forms\[2\] has the weight 0 at mu"),
        ([(1, -1, 1, 1)], ValueError, r"forms\[1\] has the weight -1"),
        ([(1, 1, 1, 0)], ValueError, r"without forms\[3\] is zero in the cell"),
        ([], ValueError, "at least one"),
        (None, ValueError, "parameters is needed"),
        (2.0, TypeError, "parameters must be a Box or a list"),
        *[([np.full(4, 1 + WORLD.rank)], ValueError, "every rank")] * (WORLD.size > 1),
    ):
        with pytest.raises(error, match=text), warnings.catch_warnings(action="ignore"):
            pair.model.reduce(parameters)
    for rates, mu, text in (
        ([0, 0, 0], (1, 1, -1, 1), r"forms\[2\] has the weight -1"),
        ([0, 0, 0], (1, 1, np.nan, 1), "finite"),
        ([0, 0, 0], (0, 0, 0, 0), "singular"),
        ([0, 0, 0], None, "mu is needed"),
        ([0, 0], np.ones(4), "shape"),
    ):
        with pytest.raises(ValueError, match=text):
            pair.reduced.solve(rates, mu)


def test_all_ranks_and_threads_get_the_same(pair):
    mus = list(10 ** np.random.default_rng(0).uniform(-1, 1, (200, 4)))
    expected = [pair.reduced.solve([1, 2, 3], mu) for mu in mus]
    assert np.array_equal(WORLD.bcast(expected), expected)
    if WORLD.rank == 0:
        with ThreadPoolExecutor(4) as pool:
            assert np.array_equal(
                list(pool.map(pair.reduced.solve, [[1, 2, 3]] * 200, mus)), expected
            )


@pytest.mark.serial
def test_a_process_pool(pair):
    mus = [np.full(4, 0.5), [0.1, 10, 3, 1]]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = list(pool.map(pair.reduced.solve, [[1, 2, 3]] * 2, mus))
    assert np.allclose(found, [pair.reduced.solve([1, 2, 3], mu) for mu in mus], rtol=1e-10)


def test_what_cannot_be_pickled_says_what_to_do(pair):
    for thing, text in (
        (pair.space, r"MultiscaleSpace cannot be pickled.*space\.save.*load_space"),
        (pair.problem, r"ParametricProblem cannot be pickled.*CoarseModel\.reduce"),
        (pair.model, "CoarseModel cannot be pickled.*reduce"),
    ):
        with pytest.raises(TypeError, match=text):
            pickle.dumps(thing)
        assert repr(copy.copy(thing)) == repr(thing)
        assert "terms: 4" in repr(thing)
