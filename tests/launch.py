"""Runs the script that it is given with the suite's compiled forms: launch.py SCRIPT [ARGS...]."""

import gc
import runpy
import sys


def prepare():
    """Import the package and share the compiled forms."""
    # Looking for garbage would take a third of the time of these imports.
    gc.disable()
    import cases  # noqa: F401
    import compilation

    compilation.share()
    gc.freeze()
    gc.enable()


if __name__ == "__main__":
    prepare()
    del sys.argv[0]
    runpy.run_path(sys.argv[0], run_name="__main__")
