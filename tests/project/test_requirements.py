"""What the import checks, and what the extras install on each platform."""

import re
import runpy
import subprocess
import sys
import tomllib
import warnings
from types import SimpleNamespace

from petsc4py import PETSc

import dolfinx
import numpy as np
import pytest
from cases import ROOT
from packaging.requirements import Requirement
from programs import environment

pytestmark = pytest.mark.serial
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def warnings_of_import():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        runpy.run_path(ROOT / "dolfinx_gmsfem/_requirements.py")
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize("missing", ["dolfinx", "slepc4py.SLEPc"])
def test_a_missing_solver_is_named_with_the_remedy(missing, monkeypatch):
    monkeypatch.setitem(sys.modules, missing, None)
    (wheel,) = PROJECT["optional-dependencies"]["solver"]
    with pytest.raises(ImportError, match=f"{missing} cannot be .* pip install {wheel} "):
        warnings_of_import()


def test_the_package_checks_for_the_solver_first_and_needs_no_pyvista():
    program = """
import sys
sys.modules.update(dolfinx=None, pyvista=None)
try:
    import dolfinx_gmsfem
except ImportError as error:
    print(error)
del sys.modules["dolfinx"]
from cases import channels, gms
gms.plot.dataset(channels(8).g)
"""
    result = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, env=environment()
    )
    assert "pip install dolfinx-solver-real" in result.stdout
    assert result.stderr.endswith("pip install pyvista matplotlib\n")


@pytest.mark.parametrize("version", ["0.11.0", "0.11.0.post0", "0.11.3", "0.11rc1"])
def test_the_tested_dolfinx_gives_no_warning(version, monkeypatch):
    monkeypatch.setattr(dolfinx, "__version__", version)
    assert warnings_of_import() == []


@pytest.mark.parametrize("version", ["0.12.0.dev0", "0.12rc1", "0.100.0", "1.0.0", "2027.1"])
def test_a_newer_dolfinx_gives_one_warning(version, monkeypatch):
    monkeypatch.setattr(dolfinx, "__version__", version)
    (message,) = warnings_of_import()
    assert "tested with DOLFINx 0.11" in message and version in message


@pytest.mark.parametrize("version", ["0.9.0", "0.10.0.post5"])
def test_an_older_dolfinx_is_refused(version, monkeypatch):
    monkeypatch.setattr(dolfinx, "__version__", version)
    with pytest.raises(ImportError, match=f"needs DOLFINx 0.11, not {version}"):
        warnings_of_import()


@pytest.mark.parametrize("scalar", [np.complex128, np.float32])
def test_other_scalars_give_one_warning(scalar, monkeypatch):
    monkeypatch.setattr(PETSc, "ScalarType", scalar)
    (message,) = warnings_of_import()
    assert f"double precision, not {scalar.__name__}" in message


def test_a_petsc_without_mumps_gives_one_warning(monkeypatch):
    monkeypatch.setattr(PETSc, "Sys", SimpleNamespace(hasExternalPackage=lambda n: n != "mumps"))
    (message,) = warnings_of_import()
    assert "without MUMPS" in message


@pytest.mark.parametrize(
    ("system", "machine", "wheels"),
    [
        ("linux", "x86_64", {"opm", "gmsh"}),
        ("linux", "aarch64", set()),
        ("darwin", "arm64", {"opm", "gmsh"}),
        ("darwin", "x86_64", {"gmsh"}),
    ],
)
def test_the_extras_ask_only_for_wheels_that_exist(system, machine, wheels):
    platform = {"sys_platform": system, "platform_machine": machine}
    extras = PROJECT["optional-dependencies"].values()
    requirements = [Requirement(line) for lines in extras for line in lines]
    wanted = {r.name for r in requirements if r.marker is None or r.marker.evaluate(platform)}
    assert wanted & {"opm", "gmsh"} == wheels


def test_the_conda_environment_has_the_dependencies():
    listed = re.findall(r"^  - (\S+)", (ROOT / "environment.yml").read_text(), re.M)
    wanted = PROJECT["dependencies"] + PROJECT["optional-dependencies"]["plot"]
    assert set(wanted) <= {line.replace("matplotlib-base", "matplotlib") for line in listed}
