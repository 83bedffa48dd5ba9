"""Datasets, files for ParaView, charts, and life without the plotting libraries."""

import sys

import numpy as np
import pytest
from cases import WORLD, channels, diffusion, gathered
from dolfinx import fem, has_adios2, mesh
from programs import run

from dolfinx_gmsfem import plot

pytestmark = pytest.mark.two_ranks
pv = pytest.importorskip("pyvista")


@pytest.fixture(scope="module")
def built():
    case = channels(24)
    return case, case.space((4, 4), tol=0.05)


def function(msh, element, values):
    result = fem.Function(fem.functionspace(msh, element))
    result.interpolate(values)
    return result


def mixed_elements(msh, degree=2):
    return {
        "power": function(msh, ("Lagrange", degree), lambda x: x[0] ** degree),
        "place": function(
            msh, ("Lagrange", 1, (msh.geometry.dim,)), lambda x: x[: msh.geometry.dim]
        ),
        "centre": function(msh, ("DG", 0), lambda x: x[0]),
    }


@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_dataset_fills_the_domain_and_keeps_the_values(cell, degree):
    if cell.endswith("hedron"):
        msh = mesh.create_unit_cube(WORLD, 2, 1, 1, mesh.CellType[cell])
    else:
        msh = mesh.create_unit_square(WORLD, 2, 3, mesh.CellType[cell])
    functions = mixed_elements(msh, degree)
    grid, centres = plot.dataset(functions), gathered(functions["centre"])
    assert (grid is None) == (WORLD.rank > 0)
    if grid is None:
        return
    assert grid.n_points == functions["power"].function_space.dofmap.index_map.size_global
    sizes = np.abs(grid.compute_cell_sizes()["Volume" if msh.geometry.dim == 3 else "Area"])
    assert sizes.min() > 1e-4 and sizes.sum() == pytest.approx(1)
    assert np.allclose(grid["power"], grid.points[:, 0] ** degree)
    assert np.allclose(grid["place"], grid.points)
    assert np.allclose(grid["centre"], np.repeat(centres, degree**msh.geometry.dim))
    assert np.abs(grid["centre"] - grid.cell_centers().points[:, 0]).max() < 0.35


def test_a_discontinuous_function_keeps_its_jumps():
    msh = mesh.create_unit_interval(WORLD, 4)
    steps = fem.Function(fem.functionspace(msh, ("DG", 1)), name="steps")
    steps.interpolate(function(msh, ("DG", 0), lambda x: x[0] > 0.5))
    if (grid := plot.dataset(steps)) is not None:
        assert sorted(grid["steps"][np.isclose(grid.points[:, 0], 0.5)]) == pytest.approx([0, 1])


def read_back(path):
    return pv.read(path)[0]


def test_export_writes_functions_of_different_elements(shared_path):
    functions = mixed_elements(mesh.create_unit_square(WORLD, 4, 4))
    plot.export(shared_path / "new" / "all.pvd", functions)
    grid = read_back(shared_path / "new" / "all.pvd")
    assert np.allclose(grid["power"], grid.points[:, 0] ** 2)
    assert np.allclose(grid["place"], grid.points)
    assert np.allclose(grid["centre"], grid.cell_centers().points[:, 0])
    assert functions["power"].name == "f"


@pytest.mark.skipif(not has_adios2, reason="DOLFINx has no ADIOS2")
def test_export_writes_vtx(shared_path):
    functions = mixed_elements(mesh.create_unit_square(WORLD, 4, 4))
    plot.export(shared_path / "all.bp", functions)
    content = b"".join(file.read_bytes() for file in (shared_path / "all.bp").iterdir())
    assert all(name.encode() in content for name in functions)
    centres = functions["centre"].x.array[:4]
    assert centres.tobytes() in content


def test_export_basis_writes_all_functions_of_a_vertex(built, shared_path):
    space = built[1]
    plot.export_basis(shared_path / "basis.pvd", space, (0.5, 0.5))
    grid = read_back(shared_path / "basis.pvd")
    assert grid.get_data_range("kappa") == pytest.approx((1, 1e4))
    for k in range(space.counts[12]):
        values = gathered(space.basis_function(12, k))
        assert grid.get_data_range(f"basis_12_{k}") == pytest.approx((values.min(), values.max()))


def test_eigenvalue_decay_fills_the_marks_of_kept_modes(built, shared_path):
    space = built[1]
    values, kept = space.eigenvalues(12), space.counts[12] - 1
    ax = plot.eigenvalue_decay(space, (0.5, 0.5), path=shared_path / "decay.svg")
    default = plot.eigenvalue_decay(space)
    assert (ax is None) == (WORLD.rank > 0)
    if ax is None:
        return
    curve, filled, zeros, level = ax.lines
    assert np.allclose(curve.get_ydata(), 1 / values[curve.get_xdata()])
    assert [*zeros.get_xdata(), *filled.get_xdata()] == list(range(kept))
    assert zeros.get_xdata().tolist() == [0] and len(curve.get_xdata()) > kept
    assert level.get_ydata()[0] == 1 / space.lambda_star and ax.get_yscale() == "log"
    assert f"vertex 12: {kept} kept" in (shared_path / "decay.svg").read_text()
    assert f"{space.counts.max() - 1} kept" in default.get_legend_handles_labels()[1][-2]


def test_convergence_draws_in_given_axes():
    from matplotlib.figure import Figure

    ax = Figure().subplots()
    result = plot.convergence({"A": ([10, 20, 30], [0.1, 0.01, 0]), "B": ([5], [0.5])}, ax=ax)
    assert result is (None if WORLD.rank else ax)
    if result is not None:
        assert [line.get_xydata().tolist() for line in ax.lines] == [
            [[10, 0.1], [20, 0.01]],
            [[5, 0.5]],
        ]
        assert ax.get_legend_handles_labels()[1] == ["A", "B"] and ax.get_yscale() == "log"


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda c, s: plot.dataset([]), ValueError, "at least one"),
        (lambda c, s: plot.dataset(c.a), TypeError, "functions must be"),
        (lambda c, s: plot.dataset([c.g, c.g]), ValueError, "repeated names"),
        (lambda c, s: plot.dataset([c.g, channels(8).kappa]), ValueError, "share a mesh"),
        (lambda c, s: plot.export("u.xdmf", c.g), ValueError, "path must end in one of .pvd"),
        (lambda c, s: plot.export(c.g, c.g), TypeError, "path must be"),
        (lambda c, s: plot.eigenvalue_decay(s, eigenproblem="A/S"), ValueError, "eigenproblem"),
        (lambda c, s: plot.eigenvalue_decay(s, ax=1), TypeError, "ax must be"),
        (lambda c, s: plot.convergence([1, 2]), TypeError, "curves must be"),
        (lambda c, s: plot.convergence({"A": ([1, 2], [1])}), ValueError, "equally long"),
        (lambda c, s: plot.convergence({"A": ([1], [-1])}), ValueError, "negative"),
    ],
)
def test_bad_data_raises_on_every_rank(built, call, error, message):
    with pytest.raises(error, match=message):
        call(*built)


@pytest.mark.serial
def test_pictures_of_an_interval_are_refused():
    space = diffusion(mesh.create_unit_interval(WORLD, 16), 1.0).space((2,))
    with pytest.raises(ValueError, match="plane or solid"):
        plot.coarse_grid(space)


def test_missing_libraries_are_named_on_every_rank(built, shared_path, monkeypatch):
    case, space = built
    with monkeypatch.context() as patch:
        for name in ("pyvista", "matplotlib.pyplot"):
            patch.setitem(sys.modules, name, None)
        for call in (plot.coarse_grid, plot.eigenvalue_decay, lambda _: plot.dataset(case.g)):
            with pytest.raises(ImportError, match="pip install pyvista matplotlib"):
                call(space)
        assert not plot.can_render()
        plot.export(shared_path / "g.pvd", {"g": case.g})
    assert read_back(shared_path / "g.pvd").get_data_range("g") == pytest.approx((0, 1))


@pytest.mark.serial
def test_importing_plot_loads_no_plotting_library(tmp_path):
    (tmp_path / "imports.py").write_text(
        "import sys\nfrom dolfinx_gmsfem import plot\n"
        "print([name for name in ('pyvista', 'vtkmodules', 'matplotlib') if name in sys.modules])"
    )
    assert run(tmp_path / "imports.py").strip() == "[]"
