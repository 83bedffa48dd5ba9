"""The options of Method, against dense SciPy and known eigenvalues."""

import itertools
import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import HEX, QUAD, WORLD, assembled, channels, diffusion, gathered, square
from dolfinx import mesh
from scipy import linalg

import dolfinx_gmsfem as gms

pytestmark = [
    pytest.mark.two_ranks,
    pytest.mark.filterwarnings("ignore:Lambda", "ignore:Without compress"),
]
N, CENTRE = 24, (0.5, 0.5)
KAPPA = gms.fields.lognormal((N, N), 1.5, 0.08)


class DensePatch:
    """The patch of the centre of a 4 x 4 coarse grid, from whole-mesh matrices."""

    def __init__(self, layers, damping=1.0, weighted=False):
        case = square(KAPPA, MPI.COMM_SELF)
        x, u, v = ufl.SpatialCoordinate(case.V.mesh), ufl.TrialFunction(case.V), case.v
        distance = ufl.max_value(abs(x[0] - 0.5), abs(x[1] - 0.5))
        inner = ufl.conditional(distance < 0.25, 1.0, 0.0)
        outer = inner + ufl.conditional(distance < 0.25 + layers / N, 1 - inner, 0.0) / damping
        # For bilinear hats, H^2 sum |grad chi|^2 is this, in each coarse cell's own coordinates.
        s, t = (4 * y - sum(ufl.conditional(4 * y > k, 1.0, 0.0) for k in (1, 2, 3)) for y in x)
        weight = 2 * (s**2 + (1 - s) ** 2 + t**2 + (1 - t) ** 2) if weighted else 1.0
        stiffness, mass = ufl.inner(ufl.grad(u), ufl.grad(v)), weight * u * v
        points = case.V.tabulate_dof_coordinates()[:, :2]
        reach = np.abs(points - 0.5).max(axis=1)
        dofs = np.flatnonzero(reach < 0.25 + layers / N + 1e-9)
        self.points, self.artificial = points[dofs], reach[dofs] > 0.25 + layers / N - 1e-9
        self.matrices = {
            name + sign: assembled(region * case.kappa * term * ufl.dx(degree=6)).toarray()[
                np.ix_(dofs, dofs)
            ]
            for name, term in (("A", stiffness), ("S", mass))
            for sign, region in (("", inner), ("+", outer))
        }
        self.chi = np.prod(np.maximum(1 - 4 * np.abs(self.points - 0.5), 0), axis=1)
        self.matrices["B"] = self.matrices["A"] * np.outer(self.chi, self.chi)

    def harmonic(self):
        A, cut = self.matrices["A+"], self.artificial
        functions = np.eye(len(A))[:, cut]
        functions[~cut] = -linalg.solve(A[np.ix_(~cut, ~cut)], A[np.ix_(~cut, cut)])
        return functions

    def spectral(self, count):
        return linalg.eigh(self.matrices["A+"], self.matrices["S+"])[1][:, :count]

    def solve(self, name, functions):
        K, M = (functions.T @ self.matrices[side] @ functions for side in name.split("/"))
        values, vectors = linalg.eigh(M, K + M)
        return np.abs(1 / values[::-1] - 1), functions @ vectors[:, ::-1]

    def share_in(self, space, function):
        """How much of chi times a function lies in the span of the centre's basis functions."""
        count = space.counts[12]
        basis = np.column_stack([gathered(space.basis_function(CENTRE, k)) for k in range(count)])
        V = space.basis_function(CENTRE, 0).function_space
        owned = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, :2]
        points = np.vstack(WORLD.allgather(owned))
        rows = np.linalg.norm(points[:, None] - self.points, axis=2).argmin(axis=0)
        target = self.chi * function
        return np.linalg.norm(linalg.orth(basis[rows]).T @ target) / np.linalg.norm(target)


@pytest.fixture(scope="module")
def case():
    return square(KAPPA)


@pytest.fixture(scope="module")
def dense():
    return DensePatch(2)


def build(case, *args, modes=6, threshold=None, **options):
    method = gms.Method(*args, **{"oversampling": 2, **options})
    rule = {"modes": modes} if threshold is None else {"threshold": threshold}
    return case.space((4, 4), mass=case.mass, method=method, **rule)


@pytest.mark.parametrize("name", ["A+/B", "A/S", "A/S+", "A+/S+", "A+/S", "S/A+", "S+/A"])
@pytest.mark.parametrize("kind", ["harmonic", "spectral"])
@pytest.mark.serial
def test_pencils_match_dense_scipy(case, dense, name, kind):
    functions = dense.harmonic() if kind == "harmonic" else dense.spectral(16)
    functions = dense.solve("A+/S", functions)[1][:, :12]
    snapshots = gms.Harmonic(12) if kind == "harmonic" else gms.Spectral(16, 12)
    space, (values, modes) = build(case, snapshots, name), dense.solve(name, functions)
    assert space.eigenvalues(CENTRE)[:8] == pytest.approx(values[:8], rel=1e-6, abs=1e-9)
    assert dense.share_in(space, modes[:, 5]) == pytest.approx(1, abs=1e-8)
    assert dense.share_in(space, modes[:, 6]) < 0.999


def test_the_constant_is_taken_out_of_both_sides(case, dense):
    functions = dense.solve("A+/S", dense.harmonic())[1][:, 1:12]
    space = build(case, gms.Harmonic(12), "A+/A")
    expected = [0.0, *dense.solve("A+/A", functions)[0]]
    assert space.eigenvalues(CENTRE) == pytest.approx(expected, rel=1e-7)
    assert dense.share_in(space, 1.0) == pytest.approx(1, abs=1e-10)


def test_random_snapshots_find_the_eigenvalues_of_all(case, dense):
    expected = dense.solve("A+/B", dense.harmonic())[0]
    found = build(case, threshold=400).eigenvalues(CENTRE)
    count = np.count_nonzero(expected < 400)
    assert len(found) < np.count_nonzero(dense.artificial)
    assert found[:count] == pytest.approx(expected[:count], rel=0.01, abs=1e-9)


@pytest.mark.parametrize(
    ("options", "patch"),
    [
        ({"damping": 1e4}, {"layers": 2, "damping": 1e4}),
        ({"weight": "gradient"}, {"layers": 2, "weighted": True}),
        ({"oversampling": 0}, {"layers": 0}),
    ],
)
@pytest.mark.serial
def test_variants_match_dense_scipy(case, options, patch):
    dense = DensePatch(**patch)
    expected = dense.solve("A+/S+", DensePatch(patch["layers"]).harmonic())[0][:6]
    found = build(case, gms.Harmonic(), "A+/S+", **options).eigenvalues(CENTRE)[:6]
    assert found == pytest.approx(expected, rel=1e-6, abs=1e-8)


def test_a_coarse_layer_is_as_many_fine_ones(case):
    by_fine, by_coarse = (
        case.space((6, 6), modes=4, method=gms.Method(gms.Harmonic(), oversampling=layers))
        for layers in (4, gms.CoarseLayers(1))
    )
    for vertex in (0, 10, 24):
        expected = by_fine.eigenvalues(vertex)[:6]
        assert by_coarse.eigenvalues(vertex)[:6] == pytest.approx(expected, rel=1e-7, abs=1e-10)


@pytest.mark.parametrize("gdim", [2, 3])
def test_spectral_snapshots_miss_no_repeated_eigenvalue(gdim):
    n = 24 if gdim == 2 else 6
    msh = (
        mesh.create_unit_square(WORLD, n, n, QUAD)
        if gdim == 2
        else mesh.create_unit_cube(WORLD, n, n, n, HEX)
    )
    case = diffusion(msh, 1.0, where=None)
    method = gms.Method(gms.Spectral(20), "A+/S+")
    space = case.space((1,) * gdim, modes=20, mass=case.mass, method=method)
    cosines = np.cos(np.pi * np.arange(n + 1) / n)
    line = 6 * n**2 * (1 - cosines) / (2 + cosines)
    exact = sorted(map(sum, itertools.product(line, repeat=gdim)))[:20]
    assert space.eigenvalues(0) == pytest.approx(exact, rel=1e-8, abs=1e-8)


@pytest.mark.parametrize("other", ["A+/S+", "S/A+"])
def test_a_union_holds_the_modes_of_each_problem_once(case, dense, other):
    names, functions = ("A/S", other), dense.solve("A+/S", dense.harmonic())[1][:, :14]
    solved = [dense.solve(name, functions) for name in names]
    thresholds = [
        np.sqrt(values[k] * values[k - 1]) for (values, _), k in zip(solved, (4, 3), strict=True)
    ]
    space = build(case, gms.Harmonic(14), names, threshold=thresholds)
    # The constant is the first mode of both A/S and A+/S+. One source mode comes on top.
    assert space.counts[12] == (7 if other == "A+/S+" else 8)
    for name, (values, modes) in zip(names, solved, strict=True):
        assert space.eigenvalues(CENTRE, name)[:5] == pytest.approx(values[:5], rel=1e-6, abs=1e-9)
        assert dense.share_in(space, modes[:, 2]) == pytest.approx(1, abs=1e-8)


def test_dirichlet_modes_represent_the_source(dense):
    case = square(KAPPA, f=50.0)
    inside = np.ix_(~dense.artificial, ~dense.artificial)
    bubble = np.zeros(len(dense.artificial))
    bubble[~dense.artificial] = linalg.eigh(
        dense.matrices["A+"][inside], dense.matrices["S+"][inside]
    )[1][:, 2]
    plain, added = (
        build(case, gms.Harmonic(), "A+/S", classic=True, dirichlet_modes=k) for k in (0, 3)
    )
    assert added.dim == plain.dim + 3 * 9
    assert dense.share_in(added, bubble) == pytest.approx(1, abs=1e-8)
    assert case.galerkin_error(added) < case.galerkin_error(plain)


def test_the_multiscale_partition_is_harmonic_and_sums_to_one():
    case = square(KAPPA, where=None)
    space = build(
        case, gms.Harmonic(), "A/S", modes=1, classic=True, partition_of_unity="multiscale"
    )
    functions = np.array([gathered(space.basis_function(vertex, 0)) for vertex in range(25)])
    functions /= functions.max(axis=1, keepdims=True)
    assert functions.sum(axis=0) == pytest.approx(1, abs=1e-7)
    owned = case.V.tabulate_dof_coordinates()[: case.V.dofmap.index_map.size_local, :2]
    off_skeleton = np.all(np.rint(np.vstack(WORLD.allgather(owned)) * N) % 6 > 0, axis=1)
    assert np.abs(assembled(case.a) @ functions.T)[off_skeleton].max() < 1e-7
    with pytest.raises(ValueError, match="nested"):
        case.space((5, 5), method=gms.Method(partition_of_unity="multiscale"))


OPTIONS = [
    {"snapshots": gms.Harmonic(), "eigenproblem": "A/S", "partition_of_unity": "multiscale"},
    {"snapshots": gms.Harmonic(12), "eigenproblem": "A+/A", "damping": 1e4},
    {"snapshots": gms.Spectral(14, 12), "eigenproblem": "A/S+", "weight": "gradient"},
    {"snapshots": gms.Randomized(), "eigenproblem": ("A+/S", "A+/S+"), "dirichlet_modes": 1},
]


@pytest.mark.parametrize("classic", [False, True])
@pytest.mark.parametrize("gdim", [2, pytest.param(3, marks=pytest.mark.serial)])
@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: str(options["eigenproblem"]))
def test_errors_fall_as_nested_spaces_grow(case, options, gdim, classic):
    if gdim == 3:
        msh = mesh.create_unit_cube(WORLD, 8, 8, 8, HEX)
        case = diffusion(msh, gms.fields.lognormal((8, 8, 8), 1.0, 0.2))
    method = gms.Method(oversampling=1, classic=classic, **options)
    coarse = (4, 4) if gdim == 2 else (2, 2, 2)
    largest = case.space(coarse, modes=12, mass=case.mass, method=method)
    errors = [case.galerkin_error(largest.truncate(modes=count)) for count in (1, 4, 12)]
    assert errors[0] > errors[1] > errors[2]
    # The classic treatment has no modes in the outer ring of coarse cells, and no source modes.
    assert classic or errors[2] < 0.1


def test_cutting_down_equals_rebuilding_and_ends_in_the_snapshot_space(case):
    method = gms.Method(gms.Harmonic(), oversampling=1)
    whole = case.space((3, 3), threshold=np.inf, method=method)
    assert whole.lambda_star == np.inf
    # With a constant load, harmonic functions and source modes hold the fine solution.
    assert case.galerkin_error(whole) < 1e-6
    for rule in ({"modes": 5}, {"threshold": 50.0}):
        cut, built = whole.truncate(**rule), case.space((3, 3), method=method, **rule)
        assert (cut.dim, cut.lambda_star) == (built.dim, built.lambda_star)
        assert case.error(case.problem(cut).solve(), case.problem(built).solve()) < 1e-8
    with pytest.raises(ValueError, match="does not hold"):
        cut.truncate(modes=30)


@pytest.mark.parametrize(
    ("name", "reason"), [("A/S+", "vanish on omega"), ("A+/A", "boundary layers")]
)
def test_two_eigenproblems_warn_without_compress(case, name, reason):
    with pytest.warns(UserWarning, match=reason):
        build(case, gms.Harmonic(), name)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Without compress")
        build(case, gms.Harmonic(8), name)


def test_too_few_modes_warn():
    case = channels(40, 1e8)
    with pytest.warns(UserWarning, match="needed modes were left out"):
        space = case.space((4, 4), modes=1)
    problem = case.problem(space)
    with pytest.warns(UserWarning, match="needed modes were left out"):
        error = case.error(problem.solve())
    assert error > 0.3
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        case.problem(case.space((4, 4), modes=12)).solve()


@pytest.mark.parametrize(
    "options",
    [{"classic": True}, {"partition_of_unity": "multiscale"}, {"snapshots": gms.Spectral(5)}],
)
def test_any_method_keeps_tol_by_correction(options):
    case = channels(32, 1e6)
    problem = case.problem(
        case.space((4, 4), tol=0.02, mass=case.mass, method=gms.Method(**options))
    )
    assert case.error(problem.solve()) <= 0.02
    assert problem.report.check == "estimate"
