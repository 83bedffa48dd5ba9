"""Small runs of the demos, for the site's pictures. A run is kept until its code changes."""

import ast
import contextlib
import hashlib
import importlib.util
import io
import multiprocessing
import os
import runpy
import shutil
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[2]
# Sizes that take a few seconds. The slowest stand first, and start first.
OPTIONS = {
    "demo_oversampling": "--cells 40",
    "demo_parametric": "--coarse 5",
    "demo_preconditioner": "--cells 64",
    "demo_3d": "--cells 16",
    "demo_composite": "--cells 18",
    "demo_perforated": "--holes 4",
    "demo_channels": "--cells 100 --study",
    "demo_elasticity": "--cells 40",
    "demo_basis_functions": "--cells 100",
    "demo_spe10": "lognormal.npy --size 2200 1200",
}
# Packages that have no wheel on some platforms. Without one, its demos get no run.
OPTIONAL = ["gmsh", "opm"]


def options(demo: Path) -> str:
    """The command-line options of a demo's run."""
    return OPTIONS.get(demo.stem, "--cells 64" if "grid_parser" in demo.read_text() else "")


def missing_package(demo: Path) -> str | None:
    """The name of an optional package that a demo needs and that is not installed, if any."""
    needed = (name for name in OPTIONAL if f"import {name}" in demo.read_text())
    return next((name for name in needed if not importlib.util.find_spec(name)), None)


def run(demo: Path, folder: Path) -> None:
    """Run a demo in this process, which spares it the imports. What it prints is saved last."""
    os.environ.update(PYVISTA_OFF_SCREEN="true", MPLBACKEND="Agg")
    import pyvista
    from matplotlib import pyplot

    import dolfinx_gmsfem as gms

    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    sys.argv = [str(demo), *options(demo).split()]
    sys.path.insert(0, str(demo.parent))
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as text:
        if "lognormal.npy" in sys.argv:
            np.save("lognormal.npy", gms.fields.lognormal((60, 110), 2.5, (0.03, 0.08)))
        try:
            runpy.run_path(str(demo), run_name="__main__")
        except SystemExit as stop:
            if stop.code:
                raise RuntimeError(f"{demo.name} ended with: {stop.code}") from None
    pyvista.close_all()
    pyplot.close("all")
    if not any(folder.glob("output/*.png")):
        raise RuntimeError(f"{demo.name} drew no picture. See the end of docs/pictures.md.")
    (folder / "printed.txt").write_text(text.getvalue())


def fingerprints(demo: Path) -> list[str]:
    """Two hashes: of a demo's own code and options, and of the package and files that it uses."""
    statements = ast.parse(demo.read_text()).body[1:]
    own = "".join(map(ast.dump, statements)) + options(demo)
    shared = [file for file in ROOT.glob("demos/*.*") if not file.name.startswith("demo_")]
    files = sorted([*shared, *ROOT.glob("dolfinx_gmsfem/**/*.py"), Path(__file__)])
    used = b"".join(file.read_bytes() for file in files)
    return [hashlib.sha256(data).hexdigest() for data in (own.encode(), used)]


def is_current(demo: Path, folder: Path, reuse: bool) -> bool:
    """Whether a folder holds a run of the present code. With ``reuse``, only the demo's counts."""
    stamp = folder / "fingerprints.txt"
    count = 1 if reuse else 2
    return stamp.exists() and stamp.read_text().split()[:count] == fingerprints(demo)[:count]


def update(demos: list[Path], runs: Path, jobs: int, reuse: bool) -> list[str]:
    """Run the demos that have no current run, and return a line for each one that failed.

    Args:
        demos: The scripts.
        runs: The folder that holds a subfolder for each demo's run.
        jobs: How many demos run at once.
        reuse: Keep a run even if the package has changed since.
    """
    stale = [demo for demo in demos if not is_current(demo, runs / demo.stem, reuse)]
    stale = [demo for demo in stale if not missing_package(demo)]
    stale.sort(key=lambda demo: [*OPTIONS, demo.stem].index(demo.stem))
    stamps = {demo: "\n".join(fingerprints(demo)) for demo in stale}
    failures = []
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        started = {demo: pool.submit(run, demo, runs / demo.stem) for demo in stale}
        for demo, job in started.items():
            print(f"Running {demo.name}", flush=True)
            if error := job.exception():
                failures.append(f"{demo.name} failed: {error!r}\n{error.__cause__ or ''}")
            else:
                (runs / demo.stem / "fingerprints.txt").write_text(stamps[demo])
    return failures
