"""The demo of a pumping test, at a small size."""

import pytest
from in_process import run_here
from programs import number

pytestmark = pytest.mark.serial


def test_the_sensitivity_agrees_with_the_finite_difference(tmp_path):
    text = run_here("demos/demo_survey.py", "--cells", 48, "--wells", 4, "--output", tmp_path)
    assert number(text, "against the fine solve") < 0.1
    derivative = number(text, "from the fields")
    assert abs(derivative) > 1e-3 * number(text, "Reading:")
    assert number(text, "finite difference") == pytest.approx(derivative, rel=0.01)
    for name in ("survey.png", "survey_sensitivity.png"):
        assert (tmp_path / name).stat().st_size > 5000
