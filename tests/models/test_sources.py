"""A CoarseModel with many sources, against direct solves on DOLFINx's matrices."""

import tracemalloc

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from cases import WORLD, assembled, channels, counted, dirichlet, family, gathered, square, to_scipy
from cases import wells as wells_of
from dolfinx import fem
from surveys import KINDS, Survey, solved, values_of

import dolfinx_gmsfem as gms
from dolfinx_gmsfem.solvers.solver import Solver
from dolfinx_gmsfem.space.basis import Basis

serial = pytest.mark.serial


def sides(x):
    return np.abs(x[0] - 0.5) > 0.499


class Wells:
    """Random wells in a channelled medium that is held at zero on two sides."""

    def __init__(self, cells, count, subdomains):
        self.case = channels(cells, 1e4, f=0.0, g=lambda x: 0 * x[0], where=sides)
        self.space = self.case.space(gms.Subdomains(subdomains))
        self.problem = self.case.problem(self.space)
        self.points = np.random.default_rng(0).uniform(0.02, 0.98, (count, 2))
        self.matrix = gms.point_loads(self.case.V, self.points)

    def exact(self, loads, outputs=None):
        """The response of each load at each output, with a row for each load."""
        columns, V = to_scipy(loads).toarray(), self.case.V
        boundary = values_of(self.case.bcs, V)[:, None] + 0 * columns
        return solved(assembled(self.case.a), columns, boundary, V).T @ to_scipy(outputs or loads)


@pytest.fixture(scope="module")
def wells():
    return Wells(36, 30, 12)


def worst_entry(found, exact):
    counted = exact > 0.01 * np.minimum.outer(exact.diagonal(), exact.diagonal())
    return np.abs(found[counted] / exact[counted] - 1).max()


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(seed, marks=[serial] * (kind in ("Robin", "elastic", "cube")), id=kind)
        for seed, kind in enumerate(KINDS)
    ],
)
def test_random_surveys(seed):
    survey = Survey(seed, cells=(16, 25), sources=6)
    model = survey.model()
    for mu in survey.parameters()[:2]:
        solutions, readings = survey.errors(model, mu)
        assert solutions <= 1 and readings <= 1, survey.label


def test_distant_wells_are_right_after_one_projection(wells, monkeypatch):
    wells.problem.solve()
    projections = counted(monkeypatch, Basis, "project")
    model = gms.CoarseModel(wells.problem, wells.matrix, wells.matrix)
    responses, exact = model.solve(np.eye(30)), wells.exact(wells.matrix)
    assert len(projections) == 1
    assert worst_entry(responses, exact) < 1e-3
    plain = gms.CoarseModel(wells.problem, wells.matrix, wells.matrix, check=False)
    assert plain.dim == wells.space.dim < model.dim < wells.space.dim + 4 * 30
    assert worst_entry(plain.solve(np.eye(30)), exact) > 0.1

    # A list of vectors, matrices and forms takes the same way.
    vectors = [gms.point_load(wells.case.V, point) for point in wells.points[:20]]
    mixed = [*vectors, gms.point_loads(wells.case.V, wells.points[20:])]
    listed = gms.CoarseModel(wells.problem, mixed, [*mixed, wells.case.v * ufl.dx])
    readings = listed.solve(np.eye(30))
    assert len(projections) == 2
    assert readings[:, :30] == pytest.approx(responses, abs=1e-9 * exact.max())
    assert readings[7, 30] == pytest.approx(wells.case.integral(listed.prolong(7) * ufl.dx))


@pytest.mark.parametrize("count", [20, pytest.param(400, marks=pytest.mark.two_ranks)])
def test_receivers_that_are_no_sources(wells, count):
    """A few get their own responses. For many, the two sources are solved for more tightly."""
    V = wells.case.V
    sources = gms.point_loads(V, [(0.3, 0.4), (0.8, 0.7)])
    receivers = gms.point_loads(V, np.random.default_rng(1).uniform(0.05, 0.95, (count, 2)))
    model = gms.CoarseModel(wells.problem, sources, receivers)
    scales = np.outer(wells.exact(sources).diagonal(), wells.exact(receivers).diagonal()) ** 0.5
    gaps = np.abs(model.solve(np.eye(2)) - wells.exact(sources, receivers))
    assert np.all(gaps <= 0.01**2 * scales)
    assert model.dim < wells.space.dim + 100


@pytest.mark.two_ranks
def test_a_query_in_which_the_loads_cancel(wells):
    """The space serves each load, but not their small and rough difference."""
    case = wells.case
    noise = gms.fields.on_mesh(case.V.mesh, np.random.default_rng(2).normal(size=(36, 36)))
    ones = gms.fields.on_mesh(case.V.mesh, np.ones((36, 36)))
    nearly = gms.fields.on_mesh(case.V.mesh, np.ones((36, 36)))
    nearly.x.array[:] += 1e-5 * noise.x.array
    model = gms.CoarseModel(wells.problem, [f * case.v * ufl.dx for f in (ones, nearly, ones)])
    dim = model.dim
    model.solve([[1.0, 0.0, -1.0], [0.3, 0.0, -0.1 - 0.2], [1.0, 1.0, 0.0], [1.0, 1.0, 1.0]])
    assert model.dim == dim
    model.solve([-1e5, 1e5, 0.0])
    assert model.dim > dim
    assert case.error(model.prolong(), case.fine(noise * case.v * ufl.dx)) <= 0.01


def test_boundary_values_as_inputs(wells):
    case, V = wells.case, wells.case.V
    left, on_left = dirichlet(V, lambda x: 1 + 0 * x[0], lambda x: x[0] < 1e-9)
    right = dirichlet(V, lambda x: 1 + 0 * x[0], lambda x: x[0] > 1 - 1e-9)[0]
    own = square(np.ones((2, 2)))  # On another mesh.
    with pytest.raises(ValueError, match=r"loads\[1\] is a condition on another function space"):
        gms.CoarseModel(wells.problem, [left, own.bcs[0]])
    bc = dirichlet(V, lambda x: x[1] ** 2, sides)[0]
    problem = gms.LinearProblem(case.a, case.L, wells.space, bcs=[bc])
    model = gms.CoarseModel(problem, [left, right], wells.matrix)
    units = np.nan_to_num([values_of([condition], V) for condition in (left, right)])
    on_left.x.array[:] = 55.0
    A = assembled(case.a)
    for rates in ([0.0, 0.0], [2.0, -1.0], [1e7 + 1, 1e7]):
        level = min(rates)
        boundary = (values_of([bc], V) + np.subtract(rates, level) @ units)[:, None]
        exact = solved(A, np.zeros(boundary.shape), boundary, V)[:, 0]
        readings = exact @ to_scipy(wells.matrix)
        assert model.solve(rates) - level == pytest.approx(readings, abs=2e-3)
        gap = gathered(model.prolong()) - level - exact
        assert gap @ A @ gap <= 0.01**2 * (exact @ A @ exact)
        assert model.reduce().solve(rates) - level == pytest.approx(readings, abs=2e-3)


@serial
def test_a_changed_coefficient_is_followed(wells):
    values = wells.case.kappa.x.array
    before, exact = values.copy(), wells.exact(wells.matrix)
    old = gms.CoarseModel(wells.problem, wells.matrix, wells.matrix)
    try:
        x = wells.case.kappa.function_space.tabulate_dof_coordinates()
        values[np.abs(x[:, 0] + x[:, 1] - 0.7) < 0.03] = 1e6
        new = gms.CoarseModel(wells.problem, wells.matrix, wells.matrix)
        assert worst_entry(new.solve(np.eye(30)), wells.exact(wells.matrix)) < 0.01
        assert worst_entry(old.solve(np.eye(30)), exact) < 0.01
    finally:
        values[:] = before


@serial
def test_a_wide_range_keeps_tol_and_reuses_its_probes(monkeypatch):
    pair = family(20, 1e2, f=0.0, g=lambda x: 0 * x[0], where=sides)
    space = pair.space(gms.Box(1e-4, 1e4), gms.Subdomains(4))
    well = wells_of(pair.case, [(0.3, 0.6)], [1])[0]
    model = gms.CoarseModel(pair.problem(space), [well])
    new_probes = counted(monkeypatch, Solver, "own_estimator")
    for r in np.geomspace(1e-4, 1e4, 9):
        model.solve([1.0], r)
        assert pair.error(model.prolong(), r, well) <= 0.01
        made = len(new_probes)
        model.solve([1.0], r * (1.1 if r < 1 else 0.9))
        assert len(new_probes) == made


@serial
def test_a_method_without_probes_is_measured_by_iteration():
    case = channels(24, 1e4, f=0.0, g=lambda x: 0 * x[0], where=sides)
    space = case.space((3, 3), tol=0.02, method=gms.Method(oversampling=0, classic=True))
    well = gms.point_load(case.V, (0.4, 0.55))
    model = gms.CoarseModel(case.problem(space), [well])
    model.solve([1.0])
    exact = case.problem(space, well)
    exact.refine(1e-8)
    assert case.error(model.prolong(), exact.u) <= 0.02


@serial
def test_memory_does_not_grow_as_dofs_times_sources(own_patches):
    many = Wells(128, 1100, 40)
    few = gms.point_loads(many.case.V, many.points[:3])
    many.problem.solve()
    tracemalloc.start()
    try:
        model = gms.CoarseModel(many.problem, many.matrix, few)
        readings = model.solve(np.eye(3, 1100))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.5 * 8 * 129**2 * 1100
    assert readings == pytest.approx(many.exact(few), rel=0.01)


def test_bad_loads_and_outputs(wells):
    V = wells.case.V
    top = dirichlet(V, lambda x: x[0], lambda x: x[1] > 1 - 1e-9)[0]
    infinite = dirichlet(V, lambda x: np.full(x.shape[1], np.inf), sides)[0]
    nowhere = fem.dirichletbc(0.0, np.empty(0, dtype=np.int32), V)
    spoiled = wells.matrix.copy()
    spoiled.scale(np.inf)
    unassembled = PETSc.Mat().createAIJ(wells.matrix.getSizes(), comm=WORLD)
    for loads, outputs, error, text in (
        ([top], [], ValueError, r"loads\[0\] is a DirichletBC on dofs that the space leaves free"),
        ([wells.matrix, infinite], [], ValueError, r"loads\[1\] holds NaN or infinite"),
        ([nowhere], [], ValueError, "on no dofs"),
        ([], wells.case.bcs, TypeError, r"outputs\[0\] is a DirichletBC"),
        (wells.case.bcs[0], [], TypeError, "Put it in a list"),
        (wells.matrix.transpose(PETSc.Mat()), [], ValueError, r"loads is a matrix of shape \(30, "),
        ([], [spoiled], ValueError, r"Column \d+ of outputs\[0\] is NaN or infinite at"),
        ([unassembled], [], ValueError, "not assembled"),
        (wells.points, [], TypeError, "point_loads, not ndarray"),
    ):
        with pytest.raises(error, match=text):
            gms.CoarseModel(wells.problem, loads, outputs)


def test_dense_empty_and_repeated_columns(wells):
    V = wells.case.V
    points = [(0.3, 0.4), (0.3, 0.4), (0.0, 0.5)]
    matrix, nothing = gms.point_loads(V, points), gms.point_loads(V, [])
    model = gms.CoarseModel(wells.problem, [matrix.convert("dense", PETSc.Mat()), nothing], matrix)
    assert model.solve(np.eye(3)) == pytest.approx(wells.exact(matrix), rel=1e-4, abs=1e-14)
    assert gms.CoarseModel(wells.problem, nothing, nothing).solve().shape == (0,)
