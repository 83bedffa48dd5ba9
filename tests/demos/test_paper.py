"""The demos that repeat the paper's study, at a small size."""

import re

import numpy as np
import pytest
from in_process import run_here
from pictures import coloured
from programs import number

pytestmark = pytest.mark.serial
DIM, LAMBDA, L2, ENERGY, OFFLINE_L2, OFFLINE_ENERGY = range(6)


class Output:
    """What a demo prints and draws."""

    def __init__(self, folder, script, *args):
        pytest.importorskip("matplotlib")
        self.folder, self.text = folder, run_here(script, *args, "--output", folder)

    def table(self, start, word=""):
        """The columns of the one table whose title starts so, and holds the word."""
        blocks = [block.strip().splitlines() for block in self.text.split("\n\n")]
        (lines,) = [block for block in blocks if block[0].startswith(start) and word in block[0]]
        return np.array([line.split() for line in lines if re.match(r" +\d", line)], float).T

    def coloured_share(self, name):
        return coloured(self.folder / name).mean()


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return Output(tmp_path_factory.mktemp("study"), "demos/demo_oversampling.py", "--cells", 40)


@pytest.fixture(scope="module")
def online(tmp_path_factory):
    return Output(tmp_path_factory.mktemp("online"), "demos/demo_parametric.py", "--coarse", 3)


def paper_count(cells, modes):
    return [(cells - 1) ** 2 * count + 4 * cells for count in modes]


@pytest.mark.parametrize(
    ("index", "cells", "modes"),
    [
        (1, 4, (4, 6, 8, 11)),
        (2, 4, (4, 6, 8, 11)),
        (3, 4, (4, 6, 8, 11)),
        (4, 4, (6, 10, 30, 40)),
        (5, 4, (4, 8, 12, 20)),
        (6, 4, (4, 6, 8, 10)),
        (7, 8, (4, 6, 7, 9)),
        (8, 8, (4, 6, 7, 8)),
        (9, 8, (4, 7, 10, 20)),
        (10, 8, (4, 6, 7, 10)),
        (11, 8, (4, 6, 7, 9)),
        (17, 8, (3, 4, 5, 7)),
    ],
)
def test_errors_fall_as_the_spaces_of_a_table_grow(study, index, cells, modes):
    table = study.table(f"Table {index}:")
    assert table[DIM].tolist() == paper_count(cells, modes)
    assert np.all(np.diff(table[ENERGY]) < 0)
    assert np.all(np.diff(table[LAMBDA]) >= 0)
    assert table[ENERGY, -1] < 90 / cells
    assert np.all(table[L2] < table[ENERGY] / 3)


def test_eigenproblems_end_in_the_same_compressed_space(study):
    second, third = study.table("Table 2:"), study.table("Table 3:")
    assert second[ENERGY, -1] == pytest.approx(third[ENERGY, -1], abs=0.011)
    assert second[ENERGY, 0] > 1.5 * third[ENERGY, 0]


@pytest.mark.parametrize(("fine", "largest"), [(3, 6), (7, 8)])
def test_errors_against_the_largest_space_obey_pythagoras(study, fine, largest):
    total, part = (study.table(f"Table {index}:")[ENERGY] for index in (fine, largest))
    # The two tables divide by norms that differ by 2 %.
    assert np.hypot(part[:3], total[-1]) == pytest.approx(total[:3], rel=0.02)


def test_spectral_snapshots_pass_the_floor_of_harmonic_ones(study):
    floor = study.table("All harmonic", "4 x 4")[ENERGY, 0]
    assert study.table("Table 5:")[ENERGY, -1] < 0.6 * floor
    assert floor < study.table("Table 1:")[ENERGY, -1] < 1.3 * floor


@pytest.mark.parametrize(("name", "index"), [("A+/A", 2), ("A/S+", 3)])
def test_two_eigenproblems_stall_without_compress(study, name, index):
    stalled = study.table("Without compress", name)[ENERGY, -1]
    assert stalled > 1.5 * study.table(f"Table {index}:")[ENERGY, -1]


def test_damping_raises_the_eigenvalues(study):
    ratio = study.table("Table 11:")[LAMBDA, 0] / study.table("Table 7:")[LAMBDA, 0]
    assert ratio > 10


def test_the_union_is_larger_and_better_at_the_same_threshold(study):
    union, single = study.table("Table 12", "with"), study.table("Table 12", "alone")
    assert np.all(union[LAMBDA] >= [60, 400, 1000])
    assert np.all(single[LAMBDA] >= [100, 1000, 5000])
    assert union[DIM, 2] > 2 * single[DIM, 1]
    assert union[ENERGY, 2] < 0.6 * single[ENERGY, 1]
    floor = study.table("All harmonic", "8 x 8")[ENERGY, 0]
    for word, total in (("with", union), ("alone", single)):
        part = study.table("Table 13", word)[ENERGY]
        assert np.hypot(part, floor) == pytest.approx(total[ENERGY], abs=0.02)


@pytest.mark.parametrize(("index", "cells"), [(1, 4), (7, 8)])
def test_the_default_method_is_better_with_as_many_unknowns(study, index, cells):
    rival = study.table(f"Table {index}:")
    default = study.table("Default method", f"{cells} x {cells}")[:, :4]
    assert default[DIM] == pytest.approx(rival[DIM] - 4 * cells, rel=0.03)
    assert np.all(default[ENERGY, 1:] < rival[ENERGY, 1:] / 2)


@pytest.mark.parametrize("index", [5, 6, 8, 10])
def test_correlations_are_those_of_the_tables(study, index):
    table = study.table(f"Table {index}:")
    correlation = np.corrcoef(table[LAMBDA] ** -0.5, table[ENERGY])[0, 1]
    assert number(study.text, f"Correlation in Table {index}:") == pytest.approx(
        correlation, abs=0.005
    )
    assert correlation > 0.8


@pytest.mark.parametrize("index", [14, 15, 16])
def test_online_spaces_converge_to_the_offline_one(online, index):
    table, floor = online.table(f"Table {index}:"), number(online.text, "Offline energy error")
    assert table[DIM].tolist() == paper_count(3, (9, 11, 13, 15, 16))
    assert table[DIM, -1] == number(online.text, "Offline dimension")
    assert 1 < floor < 6
    assert np.all(np.diff(table[OFFLINE_ENERGY]) < 0)
    assert table[OFFLINE_ENERGY, -1] == table[OFFLINE_L2, -1] == 0
    assert np.hypot(table[OFFLINE_ENERGY], floor) == pytest.approx(table[ENERGY], rel=0.01)


def test_online_tables_use_different_eigenproblems(online):
    first_rows = {tuple(online.table(f"Table {index}:")[:, 0]) for index in (14, 15, 16)}
    assert len(first_rows) == 3


def test_the_default_method_keeps_its_tolerance_at_the_new_parameter(online):
    dims, tolerances, _, errors = online.table("Default method")
    assert np.all(np.diff(dims) > 0)
    assert np.all(errors < 100 * tolerances)


def test_the_pictures_hold_curves(study, online):
    assert study.coloured_share("oversampling_decay.png") > 0.003
    assert study.coloured_share("oversampling_errors.png") > 0.003
    assert online.coloured_share("parametric_errors.png") > 0.003
