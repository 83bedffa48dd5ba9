"""Running scripts as a user would, in processes of their own."""

import os
import re
import subprocess
import sys

from cases import ROOT


def command(script, *args, ranks=1):
    """The tests' own scripts get the suite's compiled forms. Any other runs as it is."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    sharing = [ROOT / "tests/launch.py"] if (ROOT / script).parent == ROOT / "tests/scripts" else []
    return [*launcher, sys.executable, *map(str, [*sharing, ROOT / script, *args])]


def environment():
    """Python's copy of the environment, which starting MPI in this process has not changed."""
    paths = [str(ROOT), str(ROOT / "tests"), os.environ.get("PYTHONPATH", "")]
    return {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, paths))}


def run(script, *args, ranks=1, cwd=None, fails=False):
    """What a script prints. The time-out turns a deadlock into a failure."""
    result = subprocess.run(
        command(script, *args, ranks=ranks),
        capture_output=True,
        text=True,
        timeout=400,
        cwd=cwd,
        env=environment(),
        stdin=subprocess.DEVNULL,
    )
    assert (result.returncode != 0) == fails, result.stdout + result.stderr
    return result.stdout + result.stderr if fails else result.stdout


def number(text, label):
    """The first number after a label."""
    found = re.search(re.escape(label) + r"[^\d\n-]*(-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?)", text)
    assert found, f"no number after {label!r} in:\n{text}"
    return float(found[1].replace(",", ""))
