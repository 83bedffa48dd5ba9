"""A script that evaluates a deck with opm: ``python opm_worker.py FOLDER NAME...``.

It runs in a process of its own, because opm ends its process on some errors. It must not import
this package, which would start MPI.
"""

import sys
from pathlib import Path

import numpy as np


def evaluate(folder: Path, names: list[str]) -> dict[str, np.ndarray]:
    """Return the lists in ``geometry``, and those arrays of ``arrays`` that are set everywhere."""
    from opm.io.ecl_state import EclipseState
    from opm.io.parser import Parser

    parser = Parser()
    found = {k.name: k.get_raw_array() for k in parser.parse(str(folder / "geometry"))}
    state = EclipseState(parser.parse(str(folder / "arrays")))
    arrays = state.field_props()
    for name in names:
        if name in arrays:
            found[name] = values = arrays[name]
            if values.dtype.kind == "f":
                zero, one = parser.parse_string(f"{name}\n0 1 /\n")[name].get_SI_array()
                found[name] = (values - zero) / (one - zero)
    return found


if __name__ == "__main__":
    scratch = Path(sys.argv[1])
    try:
        for keyword, array in evaluate(scratch, sys.argv[2:]).items():
            np.save(scratch / f"{keyword}.npy", array)
    except Exception as error:
        (scratch / "error").write_text(str(error) or type(error).__name__, "utf-8")
