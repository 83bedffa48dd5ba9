"""The lesson demos, run as a user would at a small size."""

import re

import numpy as np
import pytest
from cases import data_file
from programs import number, run

pytestmark = pytest.mark.serial
pytest.importorskip("pyvista")
image = pytest.importorskip("matplotlib.image")


@pytest.fixture
def demo(tmp_path):
    def start(name, options, *paths, pictures=0, **launch):
        arguments = [*paths, *options.split(), "--output", tmp_path / "out"]
        text = run(f"demos/demo_{name}.py", *arguments, **launch)
        files = list(tmp_path.glob("out/*.png"))
        assert len(files) == pictures
        for file in files:
            coloured = np.ptp(image.imread(file)[..., :3], axis=2) > 0.2
            assert coloured.mean() > 0.003, file
        return text

    return start


@pytest.fixture
def no_opengl(monkeypatch):
    """A machine on which VTK finds no display, and EGL no driver."""
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.setenv("__EGL_VENDOR_LIBRARY_FILENAMES", "none.json")
    monkeypatch.setenv("VTK_DEFAULT_OPENGL_WINDOW", "vtkEGLRenderWindow")


def test_channels(demo, tmp_path):
    text = demo("channels", "--cells 32 --coarse 4", pictures=1)
    assert 25 < number(text, "Coarse dimension") < number(text, "Fine unknowns") / 3
    assert 0 < number(text, "Energy error") < 1
    assert number(text, "Another load") < number(text, "Offline time")
    assert text.splitlines()[-1] == f"Picture: {tmp_path / 'out' / 'channels.png'}"
    assert "Matplotlib" not in text


def test_channels_falls_back_to_matplotlib(demo, no_opengl):
    text = demo("channels", "--cells 16 --coarse 2", pictures=1, ranks=2)
    assert "Matplotlib draws" in text and text.endswith("channels.png\n")


def test_first_solve(demo):
    text = demo("first_solve", "--cells 24 --coarse 3", pictures=3)
    assert number(text, "Estimated error") == pytest.approx(number(text, "Energy error"), rel=0.1)
    rows = re.findall(r"tol = (\S+) +dimension +(\d+) +error (\S+)", text)
    tols, dims, errors = np.array(rows, dtype=float).T
    assert len(rows) == 4 and np.all(errors < tols)
    assert np.all(np.diff(dims) > 0) and np.all(np.diff(errors) < 0)


def test_basis_functions(demo, tmp_path):
    text = demo("basis_functions", "--cells 24 --coarse 4 --explore", pictures=4)
    assert number(text, "Functions") == number(text, "Eigenvalues below Lambda*") + 1
    assert number(text, "Energy of the first") == pytest.approx(1, abs=1e-4)
    assert number(text, "Coupling") == pytest.approx(0, abs=1e-4)
    assert (tmp_path / "out" / "basis.pvd").exists()


def test_perforated(demo):
    pytest.importorskip("gmsh")
    text = demo("perforated", "--holes 3 --coarse 3", pictures=2)
    assert 0 < number(text, "Energy error") < 1
    conductivity = number(text, "Fine conductivity")
    assert number(text, "Multiscale conductivity") == pytest.approx(conductivity, rel=1e-4)
    # Maxwell's (1 - p) / (1 + p), for the least and the greatest share p of holes.
    assert 0.33 < conductivity < 0.82


def test_elasticity(demo):
    text = demo("elasticity", "--cells 16 --coarse 2", pictures=2)
    assert 0 < number(text, "Energy error") < 2 and number(text, "Rigid motions") == 3
    deflection = number(text, "Fine deflection")
    assert deflection > 0
    assert number(text, "Multiscale deflection") == pytest.approx(deflection, rel=1e-3)


def test_3d_on_two_ranks(demo, tmp_path):
    text = demo("3d", "--cells 8 --coarse 2", pictures=2, ranks=2)
    assert text.count("Ranks: 2") == 1 and 0 < number(text, "Energy error") < 10
    shares = [int(n) for n in re.search(r"by rank: \[(\d+), (\d+)\]", text).groups()]
    assert min(shares) > 0 and sum(shares) == number(text, "dimension")
    assert (tmp_path / "out" / "cube.pvd").exists()


@pytest.mark.parametrize("ranks", [1, 2])
def test_spe10_layer_85(demo, ranks):
    text = demo("spe10", "--layer 85", data_file("spe10_model2_kx.npz"), pictures=1, ranks=ranks)
    assert "Layer 85 of 85: 1200 x 2200, 60 x 220 cells" in text and "6 x 22" in text
    assert number(text, "Coarse dimension") == pytest.approx(1666, rel=0.01)
    assert number(text, "Energy error") == pytest.approx(0.19, rel=0.05)


def test_spe10_model_1_needs_no_options(demo):
    text = demo("spe10", "", data_file("PERM_SPE10MODEL1.INC"), pictures=1)
    assert "Vertical section: 2500 x 50, 100 x 20 cells" in text
    assert 0 < number(text, "Energy error") < 1


def test_spe10_takes_a_users_file_and_needs_no_opengl(demo, tmp_path, no_opengl):
    # In its second layer, flow crosses two halves in series.
    deck = tmp_path / "rock.inc"
    deck.write_text("PERMX\n800*1 /\nPERMY\n400*1\n" + "10*2 10*6\n" * 20 + "/\n")
    text = demo("spe10", "--shape 2 20 20 --keyword PERMY --layer 2 --tol 0.001", deck)
    assert number(text, "Effective kappa") == pytest.approx(3, rel=1e-4)
    assert text.endswith("spe10.pvd\n") and (tmp_path / "out" / "spe10.pvd").exists()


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
    (line,) = demo("spe10", options, tmp_path / "field.txt", fails=True, ranks=ranks).splitlines()
    assert line.startswith("error: ") and message in line
