"""The deck demo, on its own deck and on others that it is given."""

import pytest
from cases import ROOT
from in_process import run_here
from pictures import coloured
from programs import number

from dolfinx_gmsfem import plot

pytestmark = pytest.mark.serial
pytest.importorskip("pyvista")
pytest.importorskip("matplotlib")


def test_its_own_faulted_deck(tmp_path):
    text = run_here("demos/demo_deck.py", "--tol", 0.02, "--output", tmp_path)
    # Of 960 cells, 20 are inactive and 57 have no thickness.
    assert number(text, "Active cells") == 883
    assert "tetrahedron" in text
    assert 0 < number(text, "Energy error") <= 2
    for name in ("deck.png", "deck_section.png"):
        assert coloured(tmp_path / name).mean() > 0.05


def test_a_deck_of_hexahedra(tmp_path, monkeypatch):
    monkeypatch.setattr(plot, "can_render", lambda: False)
    path = ROOT / "demos/channel.DATA"
    text = run_here("demos/demo_deck.py", path, "--tol", 0.02, "--output", tmp_path)
    assert number(text, "Active cells") == 30 * 24 * 6 - 7 * 5 * 6 - 3 * 3 * 3
    assert number(text, "MultiscaleSpace of dimension") < number(text, "Active cells") / 4
    assert 0 < number(text, "Energy error") <= 2


def test_a_grid_with_no_permeability(tmp_path, monkeypatch):
    monkeypatch.setattr(plot, "can_render", lambda: False)
    path = tmp_path / "GRID.GRDECL"
    path.write_text(f"DIMENS\n16 12 5 /\nPINCH\n/\nINCLUDE\n'{ROOT}/demos/faulted.GRDECL' /\n")
    text = run_here("demos/demo_deck.py", path, "--tol", 0.05, "--output", tmp_path)
    assert "Using 100 mD" in text
    assert 0 < number(text, "Energy error") <= 5
