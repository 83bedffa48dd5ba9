"""The lesson demos at a small size, with their default subdomains and with --coarse."""

import functools
import re

import numpy as np
import pytest
from cases import WORLD, data_file
from in_process import run_here
from pictures import coloured
from programs import number, run

from dolfinx_gmsfem import plot

pytestmark = pytest.mark.serial
pytest.importorskip("pyvista")
pytest.importorskip("matplotlib")
# A machine on which VTK finds no display, and EGL no driver.
NO_OPENGL = {
    "DISPLAY": "",
    "__EGL_VENDOR_LIBRARY_FILENAMES": "none.json",
    "VTK_DEFAULT_OPENGL_WINDOW": "vtkEGLRenderWindow",
}
PROBE_WITHOUT_OPENGL = functools.cache(plot._backend._has_opengl.__wrapped__)
on_two_ranks = pytest.mark.ranks(2)


def assert_pictures(folder, count):
    files = list(folder.glob("*.png"))
    assert len(files) == count
    for file in files:
        assert coloured(file).mean() > 0.003, file


@pytest.fixture
def folder(shared_path):
    return shared_path / "out"


@pytest.fixture
def demo(folder):
    def start(name, options, *paths, pictures=0, runner=run_here, **launch):
        words = [f"demos/demo_{name}.py", *paths, *options.split(), "--output", folder]
        text = runner(*words, **launch)
        assert_pictures(folder, pictures)
        return text

    return start


@pytest.fixture
def no_opengl(monkeypatch):
    for name, value in NO_OPENGL.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(plot._backend, "_has_opengl", PROBE_WITHOUT_OPENGL)


def test_channels_and_its_study(demo, tmp_path):
    text = demo("channels", "--cells 48 --study", pictures=3)
    assert 25 < number(text, "Coarse dimension") < number(text, "Fine unknowns") / 3
    assert number(text, ", on") >= 4
    assert 0 < number(text, "Energy error") < 1
    assert number(text, "Estimated error") == pytest.approx(number(text, "Energy error"), rel=0.1)
    assert number(text, "Another load") >= 0 and number(text, "Offline time") > 0
    assert text.splitlines()[-1] == f"Picture: {tmp_path / 'out' / 'channels.png'}"
    assert "Matplotlib" not in text
    rows = re.findall(r"tol = (\S+) +dimension +(\d+) +error (\S+)", text)
    tols, dims, errors = np.array(rows, dtype=float).T
    assert len(rows) == 4 and np.all(errors < tols)
    assert np.all(np.diff(dims) > 0) and np.all(np.diff(errors) < 0)


@on_two_ranks
def test_channels_falls_back_to_matplotlib(demo, no_opengl):
    text = demo("channels", "--cells 16 --coarse 2", pictures=1)
    assert "Matplotlib draws" in text and text.endswith("channels.png\n")
    assert "on 9 patches" in text and 0 < number(text, "Energy error") < 1


def test_basis_functions(demo, tmp_path):
    text = demo("basis_functions", "--cells 16 --coarse 2 --explore", pictures=4)
    assert number(text, "Functions") == number(text, "Eigenvalues below Lambda*") + 1
    assert number(text, "Energy of the first") == pytest.approx(1, abs=1e-4)
    assert number(text, "Coupling") == pytest.approx(0, abs=1e-4)
    assert (tmp_path / "out" / "basis.pvd").exists()


def test_perforated(demo):
    pytest.importorskip("gmsh")
    text = demo("perforated", "--holes 2", pictures=2)
    assert 0 < number(text, "Energy error") < 1
    conductivity = number(text, "Fine conductivity")
    assert number(text, "Multiscale conductivity") == pytest.approx(conductivity, rel=1e-4)
    # Maxwell's (1 - p) / (1 + p), for the least and the greatest share p of holes.
    assert 0.33 < conductivity < 0.82


def test_elasticity(demo):
    text = demo("elasticity", "--cells 24", pictures=2)
    assert 0 < number(text, "Energy error") < 2 and number(text, "Rigid motions") == 3
    deflection = number(text, "Fine deflection")
    assert deflection > 0
    assert number(text, "Multiscale deflection") == pytest.approx(deflection, rel=1e-3)


@on_two_ranks
def test_3d_on_two_ranks(demo, folder):
    text = demo("3d", "--cells 8 --coarse 2", pictures=2)
    assert text.count("Ranks: 2") == 1 and 0 < number(text, "Energy error") < 10
    shares = [int(n) for n in re.search(r"by rank: \[(\d+), (\d+)\]", text).groups()]
    assert min(shares) > 0 and sum(shares) == number(text, "dimension")
    assert (folder / "cube.pvd").exists()


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=on_two_ranks)])
def test_spe10_layer_85(demo, ranks):
    text = demo("spe10", "--layer 85 --coarse 6 22", data_file("spe10_model2_kx.npz"), pictures=1)
    assert "Layer 85 of 85: 1200 x 2200, 60 x 220 cells" in text and "6 x 22" in text
    assert number(text, "Coarse dimension") == pytest.approx(1666, rel=0.01)
    assert number(text, "Energy error") == pytest.approx(0.19, rel=0.05)


def test_spe10_model_1_needs_no_options(demo):
    text = demo("spe10", "", data_file("PERM_SPE10MODEL1.INC"), pictures=1)
    assert "Vertical section: 2500 x 50, 100 x 20 cells" in text and number(text, "Subdomains") > 1
    assert 0 < number(text, "Energy error") < 1


@on_two_ranks
def test_spe10_takes_a_users_file_and_needs_no_opengl(demo, folder, shared_path, no_opengl):
    # In its second layer, flow crosses two halves in series.
    deck = shared_path / "rock.inc"
    if WORLD.rank == 0:
        deck.write_text("PERMX\n800*1 /\nPERMY\n400*1\n" + "10*2 10*6\n" * 20 + "/\n")
    WORLD.barrier()
    text = demo("spe10", "--shape 2 20 20 --keyword PERMY --layer 2 --tol 1e-3", deck, pictures=0)
    assert number(text, "Effective kappa") == pytest.approx(3, rel=1e-4)
    assert text.endswith("spe10.pvd\n") and (folder / "spe10.pvd").exists()


@pytest.mark.parametrize(
    ("content", "options", "message", "ranks"),
    [
        (None, "", "No such file", 1),
        ("1 2\n3 4\n", "--layer 0", "--layer must be from 1 to 1", 2),
        ("1 2\n3 0\n", "", "must be positive", 1),
        ("1 2\n3 4\n", "--tol 2", "tol must be", 1),
        ("1\n2\n3\n", "", "--shape", 1),
    ],
)
def test_spe10_gives_one_line_for_bad_input(demo, tmp_path, content, options, message, ranks):
    if content is not None:
        (tmp_path / "field.txt").write_text(content)
    launch = {"runner": run, "ranks": ranks} if ranks > 1 else {}
    (line,) = demo("spe10", options, tmp_path / "field.txt", fails=True, **launch).splitlines()
    assert line.startswith("error: ") and message in line


@pytest.mark.parametrize(
    ("name", "options", "label", "percent"),
    [
        ("3d", "--cells 12 --tol 0.1", "Energy error", 10),
        ("five_spot", "--cells 36", "Checked", 1),
        ("fractures", "--cells 32", "Energy error", 0.1),
    ],
)
def test_subdomains_keep_the_tolerance(demo, monkeypatch, name, options, label, percent):
    """Other tests run these demos with --coarse, and look at their pictures."""
    spaces = []
    for picture in ("solutions", "gallery", "error_by_patch"):
        monkeypatch.setattr(plot, picture, lambda first, *_, **__: spaces.append(first))
    assert 0 < number(demo(name, options), label) < percent
    assert len(spaces[-1].vertices) > 1 and spaces[-1].coarse_space.ufl_element().degree == 0
