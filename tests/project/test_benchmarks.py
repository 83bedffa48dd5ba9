"""Each benchmark runs at a tiny size, and prints figures that can be right."""

import re

import pytest
from cases import ROOT
from in_process import run_here
from programs import number, run

pytestmark = pytest.mark.serial
SOLVE = "--size 8 --tol 0.1 --rounds 1 --hats --rivals"
# The arguments, and a label whose number must lie between two others.
RUNS = {
    "steps --size 8 --steps 3": ("largest error of the gradient", 0, 1),
    f"solve plane {SOLVE} MUMPS GAMG --rounds 2": ("three wells  ", 0, 10),
    f"solve triangles {SOLVE} MUMPS": ("new boundary values  ", 0, 10),
    "solve balls --size 6 --tol 0.1 --quick": ("three wells  ", 0, 10),
    f"solve elastic {SOLVE} GAMG --size 4": ("a new traction  ", 0, 10),
    "spe10 --size 8": ("energy error", 0, 10),
    "grids plane --size 16": ("error", 0, 10),
    "changes --size 20 --tol 0.1 --rounds 1": ("error", 0, 10),
    "loops --size 8 --steps 2 2": ("differ by", 0, 2),
    "parametric --size 8 --terms fields": ("error", 0, 1),
    "scaling --cells 8 8 --rounds 1": ("speed-up on 2 ranks:", 1e-9, 1e9),
    "decks --columns 8 --layers 3": ("read_deck, s", 0, 1e9),
    "sources --size 8 --wells 10 --orderings AMF": ("worst entry, in %", 0, 1),
    "transient --size 8 --steps 20 --period 5 --later 1": ("true error", 0, 1),
    "read --values 100": ("one value a line", 0.01, 1e9),
}


@pytest.mark.parametrize("line", RUNS, ids=lambda line: line.split(" --")[0])
def test_a_benchmark_runs(line):
    (name, *arguments), (label, least, most) = line.split(), RUNS[line]
    if "balls" in arguments:
        pytest.importorskip("gmsh")
    # A process that has started MPI may not launch ranks.
    printed = (run if name == "scaling" else run_here)(f"benchmarks/bench_{name}.py", *arguments)
    assert least <= number(printed, label) <= most
    assert not re.search(r"\bnan\b", printed)


def test_no_benchmark_is_left_out():
    names = {path.stem.removeprefix("bench_") for path in ROOT.glob("benchmarks/bench_*.py")}
    assert names == {line.split()[0] for line in RUNS}
