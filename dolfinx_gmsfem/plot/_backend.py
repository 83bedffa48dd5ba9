"""The optional libraries, and whether this machine can render."""

import functools
import importlib
import subprocess
import sys
from typing import Any

from mpi4py import MPI

_PROBE = """
import vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkRenderingCore import vtkRenderWindow
window = vtkRenderWindow()
window.SetOffScreenRendering(True)
window.Render()
if window.SupportsOpenGL():
    print("rendered", flush=True)
"""


def load(name: str) -> Any:
    """Return a module of the extra ``plot``, or raise an ImportError with the remedy."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"This needs {name.partition('.')[0]}, which cannot be imported ({error}). "
            "Run: pip install pyvista matplotlib"
        ) from error


@functools.cache
def _has_opengl() -> bool:
    """Tell whether VTK can render. If it cannot it ends its process, so another one tries."""
    try:
        probe = subprocess.run(
            [sys.executable, "-c", _PROBE],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=120,
        )
    except (OSError, subprocess.TimeoutExpired):
        return False
    return b"rendered" in probe.stdout


def require_opengl() -> None:
    """Raise a RuntimeError if rendering would end the process."""
    if not _has_opengl():
        raise RuntimeError(
            "PyVista cannot render here: there is no display, EGL or OSMesa. On Debian or Ubuntu, "
            "run: apt-get install libegl1 libgl1 libgl1-mesa-dri. Or write files for ParaView "
            "with plot.export."
        )


def can_render(comm: MPI.Intracomm = MPI.COMM_WORLD) -> bool:
    """Tell whether rank 0 has PyVista, and a display, EGL or OSMesa to draw with. Collective.

    Args:
        comm: The ranks that call.

    Example:
        >>> if not gms.plot.can_render():
        ...     gms.plot.export("kappa.pvd", kappa)
    """
    able = False
    if comm.rank == 0:
        try:
            load("pyvista")
        except ImportError:
            pass
        else:
            able = _has_opengl()
    return comm.bcast(able)
