"""The parts of the site's build whose faults would give no warning there."""

import importlib
import shutil

import pytest
from cases import ROOT

pytestmark = pytest.mark.serial


@pytest.fixture
def site_module(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "docs/site")
    return importlib.import_module


@pytest.mark.parametrize(
    ("name", "ending"),
    [
        ("dolfinx.fem.function.Function", "/dolfinx.fem.html#dolfinx.fem.Function"),
        ("petsc.LinearProblem", "/dolfinx.fem.petsc.html#dolfinx.fem.petsc.LinearProblem"),
        ("np.ndarray", "/generated/numpy.ndarray.html"),
        ("Mat", "/reference/petsc4py.PETSc.Mat.html"),
    ],
)
def test_a_name_leads_into_its_manual(site_module, name, ending):
    pytest.importorskip("sphinx")
    assert site_module("links").address(name).endswith(ending)


@pytest.mark.parametrize("name", ["fem.Missing", "np.inf", "np.float64", "mesh.comm", "tol"])
def test_a_name_without_a_page_gets_no_link(site_module, name):
    pytest.importorskip("sphinx")
    assert site_module("links").address(name) is None


def test_a_run_is_kept_only_while_its_code_is_the_same(site_module, tmp_path, monkeypatch):
    runs = site_module("demo_runs")
    monkeypatch.setattr(runs, "ROOT", tmp_path)
    for folder in ("demos", "dolfinx_gmsfem"):
        (tmp_path / folder).mkdir()
    demo = shutil.copy(ROOT / "demos/demo_fractures.py", tmp_path / "demos/demo_fractures.py")
    assert not runs.is_current(demo, tmp_path, reuse=True)
    (tmp_path / "fingerprints.txt").write_text("\n".join(runs.fingerprints(demo)))

    demo.write_text(demo.read_text().replace("Pictures:", "Some more words.\n\nPictures:"))
    assert runs.is_current(demo, tmp_path, reuse=False)
    (tmp_path / "dolfinx_gmsfem/new.py").write_text("changed = True\n")
    assert not runs.is_current(demo, tmp_path, reuse=False)
    assert runs.is_current(demo, tmp_path, reuse=True)
    demo.write_text(demo.read_text() + "say()\n")
    assert not runs.is_current(demo, tmp_path, reuse=True)
