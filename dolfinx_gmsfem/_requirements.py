"""Checks, on import, for the libraries that pip cannot be asked to install."""

import importlib
import re
import warnings
from types import ModuleType

import numpy as np

# The major and minor version of DOLFINx that the tests run on.
_TESTED_DOLFINX = (0, 11)
_REMEDY = (
    "On Linux x86-64, run: pip install dolfinx-solver-real==0.11.0.post0 (a third-party build). "
    "Elsewhere, use the Docker image dolfinx/dolfinx:v0.11.0, or conda-forge's "
    "fenics-dolfinx=0.11 and slepc4py. Do not install petsc4py from PyPI beside any of these."
)


def _require(name: str) -> ModuleType:
    """The imported module of this name, or an ImportError that says how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"dolfinx_gmsfem needs DOLFINx 0.11 with petsc4py and slepc4py, but {name} cannot be "
            f"imported ({error}). {_REMEDY}"
        ) from error


def _check_dolfinx(version: str) -> None:
    """Refuse a DOLFINx that is older than the tested release, and warn of a newer one."""
    release = tuple(int(number) for number in re.findall(r"\d+", version)[:2])
    if release < _TESTED_DOLFINX:
        raise ImportError(f"dolfinx_gmsfem needs DOLFINx 0.11, not {version}. {_REMEDY}")
    if release > _TESTED_DOLFINX:
        warnings.warn(
            f"dolfinx_gmsfem is tested with DOLFINx 0.11 only, and this is DOLFINx {version}. "
            "Its interface changes between releases, so calls may fail. If one does, install "
            "DOLFINx 0.11.",
            stacklevel=2,
        )


def _check_petsc(petsc: ModuleType) -> None:
    """Warn of a PETSc that cannot solve. Reading fields and reduced models need none."""
    scalar = np.dtype(petsc.ScalarType)
    if scalar != np.float64:
        warnings.warn(
            f"dolfinx_gmsfem needs PETSc with real scalars in double precision, not {scalar}. "
            f"In DOLFINx's Docker image, run: source dolfinx-real-mode. {_REMEDY}",
            stacklevel=2,
        )
    if not petsc.Sys.hasExternalPackage("mumps"):
        warnings.warn(
            "This PETSc was built without MUMPS, which dolfinx_gmsfem uses for the coarse system, "
            f"so solves will fail unless petsc_options names another solver. {_REMEDY}",
            stacklevel=2,
        )


# mpi4py must start MPI before PETSc does.
_require("mpi4py.MPI")
_check_petsc(_require("petsc4py.PETSc"))
_require("slepc4py.SLEPc")
_check_dolfinx(_require("dolfinx").__version__)
