"""The PyVista pictures: what their actors hold, and what reaches the pixels."""

import dataclasses

import numpy as np
import pytest
import ufl
from cases import HEX, QUAD, WORLD, channels, diffusion, dirichlet, elasticity, gathered
from dolfinx import fem, mesh
from scipy import spatial

import dolfinx_gmsfem as gms
from dolfinx_gmsfem import plot

pytestmark = pytest.mark.two_ranks
pv = pytest.importorskip("pyvista")
serial = pytest.mark.serial
TWO_LAYERS = gms.Method(oversampling=2)
MIDDLE = (0.5, 0.5)


@pytest.fixture(autouse=True)
def _close_plotters():
    yield
    pv.close_all()


@pytest.fixture(scope="module")
def solved():
    case = channels(24)
    space = case.space((4, 4), tol=0.05, method=TWO_LAYERS)
    problem = case.problem(space)
    problem.solve()
    return case, space, problem


def actor(plotter, panel, name):
    return plotter.renderers[panel].actors[name]


def drawn(plotter, panel, name):
    mapper = actor(plotter, panel, name).mapper
    mapper.Update()
    return mapper.dataset


def box(plotter, panel, name):
    return pytest.approx(drawn(plotter, panel, name).bounds[:4], abs=1e-6)


def table(function):
    """The points and the values of a function, on every rank."""
    V = function.function_space
    points = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]
    points = np.vstack(V.mesh.comm.allgather(points))
    return points, gathered(function).reshape(len(points), -1).squeeze()


def lookup(points, values, where, dim=2):
    return values[spatial.KDTree(points[:, :dim]).query(where[:, :dim])[1]]


def pixel(plotter, image, panel, point):
    renderer = plotter.renderers[panel]
    renderer.SetWorldPoint(*point, 1.0)
    renderer.WorldToDisplay()
    x, y, _ = renderer.GetDisplayPoint()
    return image[len(image) - 1 - int(y), int(x), :3].astype(int)


def test_a_basis_function_lies_over_kappa_within_its_outlines(solved):
    case, space, _ = solved
    plotter = plot.basis_function(space, MIDDLE, 1)
    function, kappa = table(space.basis_function(MIDDLE, 1)), table(case.kappa)
    eigenvalue = space.eigenvalues(MIDDLE)[1]
    assert (plotter is None) == (WORLD.rank > 0)
    if plotter is None:
        return
    shown, ground = drawn(plotter, 1, "values"), drawn(plotter, 0, "kappa")
    assert np.allclose(shown["values"], lookup(*function, shown.points))
    assert np.abs(shown["values"]).max() == pytest.approx(np.abs(function[1]).max())
    assert np.allclose(ground["kappa"], lookup(*kappa, ground.cell_centers().points))
    scale = actor(plotter, 1, "kappa").mapper.lookup_table
    assert scale.log_scale and scale.scalar_range == pytest.approx((1, 1e4))
    for panel in (0, 1):
        assert box(plotter, panel, "omega") == (0.25, 0.75) * 2
        assert box(plotter, panel, "omega+") == (4 / 24, 20 / 24) * 2
    assert drawn(plotter, 1, "omega").length == pytest.approx(0.5 * np.sqrt(2))
    title = actor(plotter, 1, "title").input
    assert float(title.removeprefix("k = 1, λ = ")) == pytest.approx(eigenvalue, rel=0.01)


def test_the_saved_solutions_have_the_colours_of_their_values(solved, shared_path):
    from matplotlib import colormaps, image

    case, space, problem = solved
    path = shared_path / "new" / "solutions.png"
    plotter = plot.solutions(space, problem.u, case.reference, path=path)
    (points, ours), (_, fine), kappa = table(problem.u), table(case.reference), table(case.kappa)
    if plotter is None:
        return
    difference = drawn(plotter, 3, "difference")
    assert np.allclose(difference["difference"], lookup(points, ours - fine, difference.points))
    saved = np.rint(255 * image.imread(path))
    inner = np.flatnonzero(np.abs(points[:, :2] - 0.5).max(axis=1) < 0.49)[::7]
    wanted = 255 * colormaps["viridis"]((fine[inner] - fine.min()) / np.ptp(fine))[:, :3]
    for panel in (1, 2):
        seen = np.array([pixel(plotter, saved, panel, point) for point in points[inner]])
        assert np.median(np.abs(seen - wanted).max(axis=1)) < 5
    greys = np.array([pixel(plotter, saved, 0, point).mean() for point in kappa[0]])
    assert np.array_equal(greys < 128, kappa[1] > 1)


@serial
def test_the_signs_of_a_basis_function_show_as_red_and_blue(solved):
    plotter = plot.basis_function(solved[1], MIDDLE, 2)
    shown, image = drawn(plotter, 1, "values"), plotter.screenshot()
    for sign in (1, -1):
        red, _, blue = pixel(plotter, image, 1, shown.points[np.argmax(sign * shown["values"])])
        assert sign * (red - blue) > 10


@serial
def test_a_gallery_names_modes_and_source_modes(solved):
    space = solved[1]
    count = space.counts[12]
    plotter = plot.gallery(space, 12)
    titles = [actor(plotter, 1 + k, "title").input for k in range(count)]
    assert titles[0] == "k = 0, λ = 0" and titles[-1] == f"k = {count - 1}, source mode"
    shown = drawn(plot.gallery(space, 12, [3, 1]), 1, "values")
    assert np.allclose(shown["values"], lookup(*table(space.basis_function(12, 3)), shown.points))


def test_the_partition_of_unity_is_the_hat(solved):
    if plotter := plot.partition_of_unity(solved[1], (0.0, 0.75)):
        shown = drawn(plotter, 1, "values")
        hat = np.prod(1 - 4 * np.abs(shown.points[:, :2] - (0.0, 0.75)), axis=1)
        assert np.allclose(shown["values"], hat, atol=1e-6)


@serial
def test_the_coarse_grid_has_all_its_edges(solved):
    lines = drawn(plot.coarse_grid(solved[1]), 0, "coarse")
    assert lines.n_cells == 2 * 4 * 5
    assert np.allclose(lookup(*[solved[1].vertices] * 2, lines.points), lines.points[:, :2])


def test_counts_and_errors_stand_at_their_vertices(solved):
    _, space, problem = solved
    pictures = {
        "counts": (plot.mode_counts(space), space.counts),
        "error": (plot.error_by_patch(problem), problem.estimate_error_by_patch()),
    }
    for name, (plotter, values) in pictures.items() if WORLD.rank == 0 else ():
        shown = drawn(plotter, 1, name)
        at_vertices = lookup(shown.cell_centers().points, shown[name], space.vertices)
        assert np.allclose(at_vertices, values)


@serial
def test_kappa_is_read_off_any_form(solved):
    case = solved[0]
    u, v, msh = ufl.TrialFunction(case.V), case.v, case.V.mesh
    log = fem.Function(case.kappa.function_space)
    log.x.array[:] = np.log(case.kappa.x.array)
    tensor = ufl.exp(log) * ufl.as_matrix([[1, 0.5], [0.5, 5]])
    left = mesh.locate_entities(msh, 2, lambda x: x[0] < 0.51)
    dx = ufl.Measure("dx", subdomain_data=mesh.meshtags(msh, 2, left, 1))
    a = ufl.inner(tensor * ufl.grad(u), ufl.grad(v)) * dx + 9 * u * v * (dx + ufl.ds)
    a += 7 * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx(1)
    space = dataclasses.replace(case, a=a).space((2, 2), tol=0.2)
    for given, extra in ((None, 7), (tensor, 0)):
        shown = drawn(plot.coarse_grid(space, kappa=given), 0, "kappa")
        centres = shown.cell_centers().points
        wanted = 3 * lookup(*table(case.kappa), centres) + extra * (centres[:, 0] < 0.5)
        assert np.allclose(shown["kappa"], wanted)


@serial
def test_a_parametric_space_shows_its_reference_coefficient(solved):
    case = solved[0]
    space = gms.parametric_space([case.a] * 2, lambda r: (1, r), [2], (2, 2), bcs=case.bcs, tol=0.2)
    plotter = plot.basis_function(space, MIDDLE, 0)
    assert drawn(plotter, 0, "kappa").get_data_range("kappa") == pytest.approx((3, 3e4))
    assert actor(plotter, 1, "title").input == "k = 0"


@serial
def test_a_slender_cubic_space_is_stretched_and_drawn_at_all_its_nodes():
    case = diffusion(mesh.create_rectangle(WORLD, [[0, 0], [50, 1]], [8, 4]), 2.0, degree=3)
    space = case.space((2, 1), tol=0.2, method=gms.Method(oversampling=1))
    plotter = plot.basis_function(space, (25, 0), 0)
    shown = drawn(plotter, 1, "values")
    assert np.allclose(shown["values"], lookup(*table(space.basis_function(1, 0)), shown.points))
    assert drawn(plotter, 0, "kappa").n_cells == 9 * 64
    assert actor(plotter, 0, "kappa").scale == (1, 10, 1)
    assert actor(plotter, 0, "caption").input == "y stretched by 10"
    assert actor(plotter, 0, "kappa value").input == "κ = 2"


@serial
def test_vectors_are_drawn_by_length_and_arrows():
    case = elasticity(mesh.create_unit_square(WORLD, 12, 12, QUAD), np.ones((12, 12)))
    case.bcs = [dirichlet(case.V, lambda x: 0 * x[:2], lambda x: x[0] < 1e-9)[0]]
    space, w = case.space((4, 4), tol=0.2, method=TWO_LAYERS), fem.Function(case.V)
    w.interpolate(lambda x: np.array([3 + 0 * x[0], 4 + 0 * x[0]]))
    plotter = plot.solutions(space, w)
    assert np.allclose(drawn(plotter, 1, "multiscale")["multiscale"], 5)
    directions = drawn(plotter, 1, "arrows")["GlyphVector"]
    assert np.allclose(directions / np.linalg.norm(directions[0]), (0.6, 0.8, 0))
    shown = drawn(plot.basis_function(space, MIDDLE, 3), 1, "values")
    vectors = lookup(*table(space.basis_function(MIDDLE, 3)), shown.points)
    assert np.allclose(shown["values"], np.linalg.norm(vectors, axis=1))


@serial
def test_a_solid_is_sliced():
    case = diffusion(mesh.create_unit_cube(WORLD, 6, 6, 6, HEX), np.ones((6, 6, 6)))
    space = case.space((2, 2, 2), tol=0.2, method=gms.Method(oversampling=1))
    w = fem.Function(case.V)
    w.interpolate(lambda x: x[0] + 2 * x[1] + 4 * x[2])
    one = drawn(plot.solutions(space, w, slices="y", origin=(0, 1, 0)), 1, "multiscale")
    assert one.area == pytest.approx(1)
    assert np.allclose(one["multiscale"], one.points @ (1, 0, 4) + 2, atol=1e-3)

    plotter = plot.partition_of_unity(space, (0.5, 0.5, 0.5))
    shown, image = drawn(plotter, 1, "values"), plotter.screenshot()
    assert shown.area == pytest.approx(3)
    peaks = shown.points[shown["values"] > 0.999]
    assert len(np.unique(peaks.round(2), axis=0)) == 3
    for peak in peaks:
        red, _, blue = pixel(plotter, image, 1, peak)
        assert red > blue + 40

    explorer = plot.explore(space, (0.5, 0.5, 0.5))
    explorer.show(auto_close=False)
    floor = drawn(explorer.plotter, 0, "kappa").bounds[4]
    click(explorer, (0.9, 0.1, floor))
    assert space.vertices[explorer.vertex].tolist() == [1, 0, 0.5]


def click(explorer, point):
    renderer, window = explorer.plotter.renderers[0], explorer.plotter.iren.interactor
    renderer.SetWorldPoint(*point, 1.0)
    renderer.WorldToDisplay()
    window.SetEventPosition(*map(int, renderer.GetDisplayPoint()[:2]))
    window.RightButtonPressEvent()
    window.RightButtonReleaseEvent()


def press(explorer, key):
    explorer.plotter.iren.interactor.SetKeySym(key)
    explorer.plotter.iren.interactor.KeyPressEvent()


def test_the_explorer_follows_clicks_and_keys_on_rank_0_alone(solved):
    space = solved[1]
    functions = {vertex: table(space.basis_function(vertex, 1)) for vertex in (6, 18)}
    explorer = plot.explore(space)
    assert (explorer is None) == (WORLD.rank > 0)
    if explorer is None:
        return
    assert (explorer.vertex, explorer.k) == (space.counts.argmax(), 0)
    explorer.show(auto_close=False)
    for vertex, function in functions.items():
        click(explorer, (*space.vertices[vertex] + 0.05, 0))
        before = explorer.plotter.screenshot()
        press(explorer, "Right")
        assert (explorer.vertex, explorer.k) == (vertex, 1)
        shown = drawn(explorer.plotter, 1, "values")
        assert np.allclose(shown["values"], lookup(*function, shown.points))
        assert np.abs(explorer.plotter.screenshot().astype(int) - before).max() > 100
    click(explorer, (-0.03, 0.5, 0))
    press(explorer, "Left")
    press(explorer, "Left")
    assert (explorer.vertex, explorer.k) == (18, space.counts[18] - 1)
    press(explorer, "Next")
    assert (explorer.vertex, explorer.k) == (19, 0)
    press(explorer, "Prior")
    with pytest.raises(ValueError, match="k must be below"):
        explorer.select(0, 99)
    assert (explorer.vertex, explorer.k) == (18, 0)
    assert box(explorer.plotter, 0, "omega") == (0.5, 1.0) * 2


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda c, s: plot.coarse_grid(c.V), TypeError, "space must be"),
        (lambda c, s: plot.basis_function(s, 99, 0), ValueError, "vertex must be"),
        (lambda c, s: plot.basis_function(s, 12, 99), ValueError, "k must be below"),
        (lambda c, s: plot.gallery(s, 12, 0.5), TypeError, "modes must be"),
        (lambda c, s: plot.gallery(s, 12, []), ValueError, "at least one"),
        (lambda c, s: plot.coarse_grid(s, kappa=np.ones((4, 4))), TypeError, "on_mesh"),
        (lambda c, s: plot.coarse_grid(s, kappa=c.kappa - 2), ValueError, "not negative"),
        (lambda c, s: plot.coarse_grid(s, kappa=ufl.grad(c.g)), ValueError, "square tensor"),
        (lambda c, s: plot.coarse_grid(s, kappa=channels(8).kappa), ValueError, "fine mesh"),
        (lambda c, s: plot.coarse_grid(s, slices="xx"), ValueError, "slices must"),
        (lambda c, s: plot.coarse_grid(s, origin=(2, 0)), ValueError, "outside"),
        (lambda c, s: plot.coarse_grid(s, path="grid.txt"), ValueError, "path must end"),
        (lambda c, s: plot.coarse_grid(s, path=f"{__file__}/a.png"), OSError, "test_pictures"),
        (lambda c, s: plot.solutions(s, c.kappa), ValueError, "uh must be in"),
        (lambda c, s: plot.solutions(s, c.g, 1.0), TypeError, "reference must be"),
        (lambda c, s: plot.error_by_patch(s), TypeError, "problem must be"),
        (lambda c, s: plot.error_by_patch(c.problem(s)), RuntimeError, "Call solve first"),
    ],
)
def test_bad_arguments_raise_on_every_rank(solved, call, error, message):
    with pytest.raises(error, match=message):
        call(*solved[:2])


def test_saving_without_opengl_raises_on_every_rank(solved, shared_path, monkeypatch):
    monkeypatch.setattr(plot._backend, "_has_opengl", lambda: False)
    assert not plot.can_render()
    with pytest.raises(RuntimeError, match="libegl1"):
        plot.coarse_grid(solved[1], path=shared_path / "grid.png")
