"""The demos on wells, preconditioning and many queries, at a small size."""

import re

import numpy as np
import pytest
from in_process import run_here
from programs import number

pytestmark = pytest.mark.serial


def demo(name, folder):
    text = run_here(f"demos/demo_{name}.py", "--cells", 36, "--coarse", 4, "--output", folder)
    assert (folder / f"{name}.png").stat().st_size > 5000
    return text


def assert_payoff(text):
    offline, query, fine = (
        number(text, label) for label in ("Offline stage", "A query", "fine grid")
    )
    assert number(text, "Speed-up") == pytest.approx(fine / query, rel=0.2, abs=0.1)
    if "Never breaks even" not in text and fine > 1.5 * query:
        assert number(text, "even after") == pytest.approx(1e3 * offline / (fine - query), rel=0.2)


def test_five_spot(tmp_path):
    text = demo("five_spot", tmp_path)
    plain = number(text, "Plain Galerkin")
    assert plain > 10
    assert number(text, "Estimated") == pytest.approx(plain, rel=0.1)
    assert max(number(text, "Checked"), number(text, "Other rates")) <= 1
    assert number(text, "Correction steps:") > 0 == number(text, "Correction steps then")


def test_preconditioner(tmp_path):
    rows = [line.replace("*", "").split() for line in demo("preconditioner", tmp_path).splitlines()]
    table = np.array([row for row in rows if row[0].startswith("1e+")], dtype=float)
    assert table.shape == (5, 7)
    assert table[:, 1].max() <= 20
    assert table[:, 2].max() <= 1e-5
    assert table[2, 3] > max(table[0, 3], table[2, 5])


def test_mcmc_recovers_the_true_values(tmp_path):
    text = run_here("demos/demo_mcmc.py", "--cells", 24, "--queries", 4000, "--output", tmp_path)
    assert (tmp_path / "mcmc.png").stat().st_size > 5000
    rows = re.findall(r"Block \d: (\S+), from (\S+) to (\S+);", text)
    for (middle, low, high), true in zip(np.array(rows, float), (0.3, 4, 1.5, 0.6), strict=True):
        assert middle == pytest.approx(true, rel=0.06)
        assert 0.85 * true < low < middle < high < 1.15 * true
        assert abs(middle - true) < high - low
    assert number(text, "best sample") == pytest.approx(number(text, "by a fine solve"), rel=0.05)
    assert number(text, "Largest pressure error") <= 0.5
    assert_payoff(text)
