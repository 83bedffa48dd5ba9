"""The demo of a well test, at a small size."""

import re

import pytest
from in_process import run_here
from programs import number

pytestmark = pytest.mark.serial


@pytest.mark.parametrize("grid", [["--coarse", 4], pytest.param([], marks=pytest.mark.ranks(2))])
def test_its_pressures_are_those_of_the_fine_loop(shared_path, grid):
    options = ["--cells", 36, "--steps", 40, "--output", shared_path, *grid]
    text = run_here("demos/demo_transient.py", *options)
    differences = [float(x) for x in re.findall(r"DOLFINx's by (\S+) %", text)]
    assert len(differences) == 2
    assert max(differences) <= 0.5
    assert 0 < number(text, "Energy error at the end of production") <= 1
    # 1,000 cubic metres from a reservoir that stores 0.002 for each pascal lower its mean so far.
    assert 0.5 < number(text, "Largest drawdown") < 2
    assert number(text, "Speed-up") > 0
    for name in ("well_test.png", "transient.png"):
        assert (shared_path / name).stat().st_size > 5000
