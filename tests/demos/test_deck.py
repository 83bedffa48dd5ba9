"""The deck demo, on its own deck."""

import numpy as np
import pytest
from in_process import run_here
from programs import number

pytestmark = pytest.mark.serial
pytest.importorskip("opm")
pytest.importorskip("pyvista")
image = pytest.importorskip("matplotlib.image")


def test_its_own_deck(tmp_path):
    text = run_here("demos/demo_deck.py", "--tol", 0.02, "--output", tmp_path)
    assert number(text, "Active cells") == 30 * 24 * 6 - 7 * 5 * 6 - 3 * 3 * 3
    assert number(text, "MultiscaleSpace of dimension") < number(text, "Active cells") / 4
    assert 0 < number(text, "Energy error") <= 2
    coloured = np.ptp(image.imread(tmp_path / "deck.png")[..., :3], axis=2) > 0.2
    assert coloured.mean() > 0.05
