"""Spaces with no coarse grid."""

from mpi4py import MPI

import meshes
import numpy as np
import pytest
import ufl
from cases import (
    HEX,
    QUAD,
    ROOT,
    WORLD,
    Family,
    assembled,
    channels,
    diffusion,
    dirichlet,
    elasticity,
    gathered,
    square,
    to_scipy,
    wells,
)
from dolfinx import fem, mesh
from dolfinx.fem import petsc

import dolfinx_gmsfem as gms
from dolfinx_gmsfem.selection import local_tolerance
from dolfinx_gmsfem.space.space import offline_of

serial = pytest.mark.serial
FIELD = gms.fields.channels((32, 32), 1e6)
KAPPA = 10.0 ** (np.arange(144).reshape(12, 12) * 7 % 5)


def ends(x):
    return (x[0] < 1e-12) | (x[0] > 1 - 1e-12)


@pytest.fixture(scope="module")
def built():
    case = channels(48, 1e6)
    return case, gms.multiscale_space(case.a, bcs=case.bcs, tol=0.02)


def graded():
    msh = mesh.create_unit_square(WORLD, 40, 40)
    msh.geometry.x[:] = msh.geometry.x**4
    return diffusion(msh, FIELD, where=ends)


def surface():
    points, cells = meshes.arrays_of(mesh.create_unit_square(MPI.COMM_SELF, 30, 30))
    points = np.column_stack([points, np.sin(3 * points[:, 0]) * points[:, 1]])
    return diffusion(meshes.from_arrays(points, cells, "triangle"), 1.0)


def solid(cell, n, degree=1):
    msh = mesh.create_unit_cube(WORLD, n, n, n, cell)
    return diffusion(msh, gms.fields.lognormal((8, 8, 8), 3.0, 0.1), degree, where=ends)


def clamped():
    case = elasticity(mesh.create_unit_square(WORLD, 32, 32, QUAD), FIELD)
    case.bcs.append(dirichlet(case.V, lambda x: 0.1 * x[:2] ** 2, ends)[0])
    return case


ON_RANKS = {
    "unstructured": lambda: diffusion(meshes.perforated(0.03), FIELD, where=ends),
    "two pieces": lambda: diffusion(meshes.without(40, lambda x: abs(x[1] - 0.55) < 0.025), FIELD),
    "degree 3": lambda: diffusion(
        meshes.shuffled(mesh.create_unit_square(MPI.COMM_SELF, 12, 12)), FIELD, 3
    ),
    "one cell": lambda: diffusion(meshes.one_square(), 2.0, 3),
    "elasticity": clamped,
    "hexahedra": lambda: solid(HEX, 12),
}
IN_SERIAL = {
    "graded": graded,
    "slit": lambda: diffusion(meshes.slit(40), FIELD, where=ends),
    "thin": lambda: diffusion(
        mesh.create_rectangle(WORLD, [[0, 0], [1, 1e-3]], [300, 6], QUAD), FIELD
    ),
    "far away": lambda: diffusion(
        mesh.create_rectangle(WORLD, [[5e6] * 2, [5e6 + 90] * 2], [32, 32], QUAD),
        1e-13 * FIELD,
        f=1e-16,
    ),
    "interval": lambda: diffusion(
        mesh.create_unit_interval(WORLD, 200), gms.fields.lognormal((1, 200), 3.0, 0.01)
    ),
    "surface": surface,
    "curved": lambda: diffusion(meshes.perforated(0.05, 2, 2), FIELD, 2, where=ends),
    "tetrahedra": lambda: solid(mesh.CellType.tetrahedron, 6, 2),
    "no free dof": lambda: square(np.ones((1, 3))),
}


@pytest.mark.parametrize("name", [*ON_RANKS, *(pytest.param(x, marks=serial) for x in IN_SERIAL)])
def test_any_mesh_keeps_tol(name):
    case = (ON_RANKS | IN_SERIAL)[name]()
    problem = case.problem(space := gms.multiscale_space(case.a, bcs=case.bcs, tol=0.03))
    assert case.error(problem.solve(check=False)) <= 0.03
    assert case.error(problem.solve()) <= 0.03
    assert problem.refine(1e-7) <= 6
    layout = offline_of(space).layout
    sums = np.zeros(len(layout.global_dofs))
    for patch in layout.patches:
        sums[layout.dofs(patch.nodes)] += layout.chi(patch)
    assert layout.window.add(sums) == pytest.approx(1, abs=1e-13)
    cells = WORLD.allreduce(np.bincount(layout.grid.labels, minlength=len(space.vertices)))
    assert cells.max() <= 1.5 * cells.min()
    assert np.ptp(np.bincount(layout.owners, minlength=WORLD.size)) <= 1


@pytest.mark.parametrize("overlap", [1, 2, 3, 6])
def test_chi_falls_linearly_over_the_overlap(overlap):
    case = diffusion(mesh.create_rectangle(WORLD, [[0, 0], [40, 4]], [40, 4], QUAD), 1.0)
    space = case.space(gms.Subdomains(2, overlap), tol=0.1)
    assert space.vertices == pytest.approx(np.array([[10, 2], [30, 2]]))
    layout = offline_of(space).layout
    for patch in layout.patches:
        x = layout.nodes["points"][patch.nodes, 0] - 20 - overlap % 2 / 2
        expected = np.clip(0.5 + (2 * patch.vertex - 1) * x / overlap, 0, 1)
        assert layout.chi(patch) == pytest.approx(expected)


@serial
def test_subdomains_are_compact_in_space_and_follow_the_element():
    msh = mesh.create_box(WORLD, [[0, 0, 0], [240, 240, 24]], [12, 24, 12], HEX)
    space = diffusion(msh, 1.0).space(gms.Subdomains(9), modes=3)
    assert np.unique(space.vertices.round(), axis=0).tolist() == [
        [x, y, 12] for x in (40, 120, 200) for y in (40, 120, 200)
    ]


@pytest.mark.parametrize("ghosts", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
def test_the_space_does_not_depend_on_the_ranks_or_the_numbering(ghosts):
    results = []
    for msh in (
        mesh.create_unit_square(WORLD, 30, 30, ghost_mode=ghosts),
        meshes.shuffled(mesh.create_unit_square(MPI.COMM_SELF, 30, 30), comm=MPI.COMM_SELF),
    ):
        case = diffusion(msh, gms.fields.channels((30, 30), 1e4))
        space = case.space(gms.Subdomains(7, 3 + (ghosts == mesh.GhostMode.none)), tol=0.1)
        results.append([*space.vertices.ravel(), *space.counts, case.galerkin_error(space)])
    assert results[0] == pytest.approx(results[1], rel=1e-5)


@serial
@pytest.mark.parametrize("tol", [0.1, 0.01])
def test_the_galerkin_solution_keeps_tol_for_smooth_loads(tol):
    case = channels(64, 1e6, g=lambda x: 0 * x[0])
    space, x = case.space(None, tol=tol), ufl.SpatialCoordinate(case.V.mesh)
    waves = fem.Constant(case.V.mesh, np.zeros(3))
    L = ufl.cos(waves[0] * x[0] + waves[2]) * ufl.cos(waves[1] * x[1]) * case.v * ufl.dx
    problem = case.problem(space, L)
    for waves.value in ((0, 0, 0), (1, 0, 0.5), (3, 3, 1.5), (6, 2, 0)):
        assert case.error(problem.solve(check=False), reference := case.fine(L)) <= tol
        assert case.error(problem.solve(), reference) <= tol
        assert problem.report.check == "screen" or waves.value[0] > 1


@serial
@pytest.mark.parametrize("name", ["curved", "tetrahedra", "slit"])
@pytest.mark.filterwarnings("ignore:Lambda")
def test_a_parent_mesh_of_halo_cells_gives_the_same_matrices(name, monkeypatch):
    case = IN_SERIAL[name]()
    assembler = offline_of(case.space(gms.Subdomains(2), modes=1)).decomposition.assembler
    values = []
    for share in (0.0, 2.0):
        monkeypatch.setattr("dolfinx_gmsfem.local.assembly._SMALL_SHARE", share)
        values += [data.values["A+"] for _, data in assembler.patches([1], {"A+"})]
    assert np.abs(values[1] - values[0]).max() <= 1e-13 * np.abs(values[0]).max()


@serial
@pytest.mark.parametrize("tol", [0.2, 0.01])
def test_a_two_level_step_contracts_the_worst_error(tol):
    case = channels(32, 1e6)
    space = case.space(None, tol=tol)
    schwarz = offline_of(space).decomposition.schwarz
    free = ~offline_of(space).layout.fixed
    A, P = assembled(case.a).toarray(), to_scipy(space.prolongation).toarray()
    left = (np.eye(len(A)) - schwarz.weighted(A * free[:, None]))[:, free]
    left -= P @ np.linalg.solve(P.T @ A @ P, P.T @ A @ left)
    root = np.linalg.cholesky(A[np.ix_(free, free)]).T
    assert (
        0.2 * local_tolerance(tol)
        < np.linalg.norm(root @ left[free] @ np.linalg.inv(root), 2)
        <= 0.2
    )


def test_the_prolongation_and_the_coarse_space(built):
    case, space = built
    P, A = to_scipy(space.prolongation), assembled(case.a)
    expected = (P.T @ A @ P).toarray()
    assert to_scipy(space.project(case.a)).toarray() == pytest.approx(expected, abs=1e-9)
    W, problem = space.coarse_space, case.problem(space)
    uh = problem.solve(check=False)
    rebuilt = space.prolong(problem.coarse_solution).x.array + space.lift(case.bcs).x.array
    assert rebuilt == pytest.approx(uh.x.array, abs=1e-10)
    assert W.dofmap.index_map.size_global == len(space.vertices) > 4
    c, point = fem.Function(W), space.vertices[3]
    here = np.linalg.norm(W.tabulate_dof_coordinates()[:, :2] - point, axis=1) < 1e-9
    c.x.array.reshape(len(here), W.dofmap.bs)[here, 2] = 1.0
    assert gathered(space.prolong(c)) == pytest.approx(gathered(space.basis_function(point, 2)))
    assert space.eigenvalues((0, 0)).tolist() == space.eigenvalues(0).tolist()


@pytest.mark.filterwarnings("ignore:Lambda")
def test_all_that_takes_a_space(built):
    case, space = built
    L = wells(case, [(0.3, 0.6)], [300])[0]
    problem, reference = case.problem(space, L), case.fine(L)
    assert case.error(problem.solve(), reference) <= 0.02 < problem.report.galerkin_error
    assert case.error(case.problem(problem.enrich(), L).solve(check=False), reference) <= 0.02
    model = gms.CoarseModel(case.problem(space, 0 * L), [L])
    model.solve([1.0])
    assert case.error(model.prolong(), reference) <= 0.02
    smaller = space.truncate(threshold=30)
    assert smaller.dim < space.dim
    assert case.galerkin_error(space) < case.galerkin_error(smaller) < 30**-0.5
    options = {"petsc_options": {"ksp_type": "preonly"}, "petsc_options_prefix": "pieces_"}
    fine = petsc.LinearProblem(case.a, L, bcs=case.bcs, **options)
    gms.set_preconditioner(fine.solver, space)
    assert case.error(fine.solve(), reference) <= 1e-7
    assert fine.solver.getIterationNumber() <= 5


@pytest.mark.two_ranks
def test_parameters():
    pair = Family(channels(32, 1e4), gms.fields.channels((32, 32), 1e4, seed=1))
    space = gms.parametric_space(pair.forms, pair.theta, [0.01, 100], bcs=pair.case.bcs, tol=0.05)
    for r in (0.02, 0.7, 30):
        assert pair.error(pair.problem(space).solve(r, check=False), r) <= 0.05


@serial
@pytest.mark.parametrize(
    "options",
    [
        {"classic": True},
        {"oversampling": gms.CoarseLayers(1)},
        {"partition_of_unity": "multiscale"},
        {"weight": "gradient"},
    ],
)
def test_options_that_need_a_coarse_mesh_say_so(built, options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}.*needs a coarse mesh"):
        built[0].space(None, method=gms.Method(**options))


@serial
def test_bad_subdomains():
    for options in ({"count": 0}, {"overlap": 1.5}):
        with pytest.raises((TypeError, ValueError), match=next(iter(options))):
            gms.Subdomains(**options)


@pytest.mark.parametrize("count", [1, 1000])
def test_one_subdomain_and_more_subdomains_than_cells(count):
    case = square(KAPPA[:6, :6])
    space = case.space(gms.Subdomains(count, 1), tol=0.1)
    assert len(space.vertices) <= min(count, 36)
    assert case.error(case.problem(space).solve()) <= 0.1


def test_a_file_loads_on_other_ranks(shared_path):
    case, alone, path = square(KAPPA), square(KAPPA, MPI.COMM_SELF), shared_path / "space.npz"
    space = case.space(gms.Subdomains(4, 3), tol=0.1)
    space.save(path)
    loaded = gms.load_space(path, alone.a, bcs=alone.bcs)
    assert (str(loaded), loaded.method) == (str(space), space.method)
    assert np.array_equal(loaded.vertices, space.vertices)
    energies = [x.energy(x.problem(s).solve()) for x, s in ((case, space), (alone, loaded))]
    assert energies[0] == pytest.approx(energies[1], rel=1e-9)


def test_version_2_files_open():
    case = square(KAPPA)
    space = gms.load_space(ROOT / "tests/saved/subdomains_v2.npz", case.a, bcs=case.bcs)
    assert (space.tol, len(space.vertices)) == (0.1, 4)
    assert case.galerkin_error(space) <= 0.1
    pair, path = Family(case, KAPPA.T), ROOT / "tests/saved/parametric_v2.npz"
    space = gms.load_space(path, pair.forms, bcs=case.bcs, theta=pair.theta)
    for online in (None, gms.Online()):
        assert pair.error(pair.problem(space, online=online).solve(0.7, check=False), 0.7) <= 0.2


@serial
@pytest.mark.parametrize("gdim", [2, 3])
def test_pictures_show_the_subdomains(built, gdim, tmp_path):
    space = built[1] if gdim == 2 else solid(HEX, 12).space(None, tol=0.2)
    plotter = gms.plot.mode_counts(space, path=tmp_path / "counts.png")
    gms.plot.basis_function(space, space.vertices[1], 1, path=tmp_path / "mode.png")
    assert min(path.stat().st_size for path in tmp_path.glob("*.png")) > 5000
    plotter.close()


def test_one_step_serves_a_load_that_the_modes_miss_wholly():
    case = channels(48, 1e6, g=lambda x: 0 * x[0])
    case.L = gms.fields.on_mesh(case.V.mesh, np.random.default_rng(0).normal(size=(48, 48)))
    case.L = case.L * case.v.dx(0) * ufl.dx
    problem = case.problem(case.space(None, tol=0.1))
    assert case.error(problem.solve()) <= 0.1
    assert problem.report.galerkin_error > 0.85 and problem.report.iterations == 1
