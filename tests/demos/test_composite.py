"""The demo on a composite, at a small size."""

import pytest
from in_process import run_here
from programs import number

pytestmark = pytest.mark.serial


def test_the_effective_conductivity_matches_the_fine_one_and_maxwells_formula(tmp_path):
    pytest.importorskip("gmsh")
    text = run_here("demos/demo_composite.py", "--cells", 11, "--balls", 4, "--output", tmp_path)
    # Dilute balls are near the lower bound. Coarse tetrahedra make them a little too stiff.
    assert 1 <= number(text, "Mean of its diagonal") / number(text, "Lower bound") <= 1.1
    assert 0 < number(text, "from the fine tensor") <= 0.01**2
    assert number(text, "Energy error") <= 1
    assert (tmp_path / "composite.png").stat().st_size > 5000
