"""Running scripts in the tests' own processes, which spares each some seconds of imports."""

import contextlib
import io
import runpy
import sys
import warnings

import pytest
from cases import ROOT, WORLD


def run_here(script, *args, fails=False):
    """What a script prints on all ranks, as `programs.run` gives it. Collective."""
    path, text, status = ROOT / script, io.StringIO(), 0
    with (
        pytest.MonkeyPatch.context() as patch,
        warnings.catch_warnings(),
        contextlib.redirect_stdout(text),
        contextlib.redirect_stderr(text) if fails else contextlib.nullcontext(),
    ):
        patch.setattr(sys, "argv", [str(path), *map(str, args)])
        patch.syspath_prepend(path.parent)
        try:
            runpy.run_path(str(path), run_name="__main__")
        except SystemExit as stop:
            status = stop.code
        finally:
            if "pyvista" in sys.modules:
                sys.modules["pyvista"].close_all()
    assert bool(status) == fails, f"{text.getvalue()}\nexit status: {status}"
    return "".join(WORLD.allgather(text.getvalue()))
