"""A script that unpacks a binary Eclipse file with opm: ``python opm_worker.py FILE FOLDER``.

It saves each array in FOLDER as ``POSITION.npy``, and their keywords in the file ``names``. It
runs in a process of its own, because opm may end its process on a damaged file. It must not import
this package, which would start MPI.
"""

import sys
from pathlib import Path

import numpy as np


def unpack(source: str, folder: Path) -> None:
    """Save the arrays of the file ``source`` in ``folder``."""
    from opm.io.ecl import EclFile

    file = EclFile(source)
    names = []
    for position, (name, _, size) in enumerate(file.arrays):
        names.append(name)
        np.save(folder / f"{position}.npy", np.asarray(file[position] if size else []))
    (folder / "names").write_text("".join(f"{name}\n" for name in names), "utf-8")


if __name__ == "__main__":
    scratch = Path(sys.argv[2])
    try:
        unpack(sys.argv[1], scratch)
    except Exception as error:
        (scratch / "error").write_text(str(error) or type(error).__name__, "utf-8")
