"""The tutorial runs as written, prints what it shows, and its claims hold against fine solves."""

import contextlib
import io
import re
from types import SimpleNamespace

import numpy as np
import pytest
from cases import ROOT, Case
from dolfinx import fem
from dolfinx.fem import petsc
from pictures import coloured

pytestmark = pytest.mark.serial
pytest.importorskip("pyvista")
pytest.importorskip("matplotlib")
PAGE = (ROOT / "docs/tutorial.md").read_text()
NUMBER = r"\d+(?:\.\d+)?"


@pytest.fixture(scope="module")
def lesson(tmp_path_factory):
    """The program's names, with its folder, and what each block printed and should print."""
    names = {"folder": tmp_path_factory.mktemp("tutorial"), "outputs": []}
    pattern = r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    for code, shown in re.findall(pattern, PAGE, re.S | re.M):
        with contextlib.chdir(names["folder"]), contextlib.redirect_stdout(io.StringIO()) as text:
            exec(compile(code, "tutorial.md", "exec"), names)
        names["outputs"].append((text.getvalue(), shown))
    return SimpleNamespace(**names)


@pytest.fixture
def case(lesson):
    return Case(lesson.V, lesson.a, lesson.L, lesson.bcs)


def response(lesson, load):
    """The fine solution for a vector. The tutorial ends with boundary values of zero."""
    b, result = load.copy(), fem.Function(lesson.V)
    petsc.set_bc(b, lesson.bcs)
    lesson.fine.solver.solve(b, result.x.petsc_vec)
    return result


def test_it_prints_what_it_shows(lesson):
    assert sum(bool(shown) for _, shown in lesson.outputs) >= 6
    for printed, shown in lesson.outputs:
        assert re.sub(NUMBER, "#", printed) == re.sub(NUMBER, "#", shown)
        ours, theirs = (np.array(re.findall(NUMBER, text), float) for text in (printed, shown))
        assert ours == pytest.approx(theirs, rel=0.3, abs=0.02), printed
        assert all(float(x) < 1 for x in re.findall(rf"error.*?({NUMBER})%", printed))


def test_it_draws_the_pictures_that_it_shows(lesson):
    names = re.findall(r"\(images/tutorial_(\w+\.png)\)", PAGE)
    assert sorted(names) == sorted(file.name for file in lesson.folder.glob("*.png"))
    for name in names:
        files = lesson.folder / name, ROOT / f"docs/images/tutorial_{name}"
        # The sign of a mode is arbitrary, so compare only where there is colour.
        drawn, shown = map(coloured, files)
        assert drawn.shape == shown.shape and np.sum(drawn != shown) < 0.3 * shown.sum(), name


def test_the_well_is_as_far_off_and_as_close_as_it_says(lesson, case):
    exact, report = response(lesson, lesson.well), lesson.pumping.report
    assert case.error(lesson.pumping.u, exact) <= report.error <= 0.01
    plain = case.error(lesson.pumping.solve(check=False), exact)
    assert report.galerkin_error == pytest.approx(plain, rel=0.05)


def test_the_reported_bounds_hold(lesson):
    printed = "".join(text for text, _ in lesson.outputs)
    pairs = re.findall(rf"error: ({NUMBER})%, reported bound: ({NUMBER})%", printed)
    assert len(pairs) == 3 and all(float(error) <= float(bound) <= 1 for error, bound in pairs)


def test_the_model_has_the_fine_pressures(lesson):
    wells = [lesson.wells.getColumnVector(column) for column in range(2)]
    base = [well.dot(lesson.reference.x.petsc_vec) for well in wells]
    solutions = [response(lesson, well) for well in wells]
    units = [[well.dot(solution.x.petsc_vec) for well in wells] for solution in solutions]
    assert lesson.pressures == pytest.approx(base + lesson.rates @ units, abs=1e-3)


def test_another_parameter_keeps_the_tolerance(lesson, case):
    a = lesson.forms[0] + 30 * lesson.forms[1]
    assert 0 < case.error(lesson.uncertain.solve(30), case.fine(a=a), a) < 0.01


@pytest.mark.parametrize(
    "word",
    [
        "patch",
        "overlap",
        "artificial boundary",
        "mode",
        "source mode",
        "lift",
        "probes",
        "Schwarz step",
    ],
)
def test_a_word_is_defined_by_the_section_that_first_uses_it(word):
    first = next(part for part in PAGE.split("\n## ") if re.search(rf"(?<!\w){word}", part))
    assert f"**{word}**" in first
