"""Time and memory of `fields.read`, as multiples of those of `numpy.loadtxt` on the same file."""

import argparse
import tempfile
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from measure import medians_in_turn, say

from dolfinx_gmsfem import fields

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--values", type=int, default=10_000_000, help="numbers in each file")
args = parser.parse_args()


def peak_bytes(work: Callable[[], np.ndarray]) -> tuple[int, np.ndarray]:
    """Return the most memory that a call holds at once, and its result."""
    tracemalloc.start()
    result = work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak, result


rows = max(2, args.values // 10)
values = np.random.default_rng(0).lognormal(3, 2, 10 * rows)
# Values a line, their delimiter, and the lines above and below them.
LAYOUTS = {
    "one value a line": (1, " ", "", ""),
    "CSV, ten values a line": (10, ",", "", ""),
    "GRDECL, one value a line": (1, " ", "PERMX", "/"),
    "GRDECL, five values a line": (5, " ", "PORO", "/"),
}

say(f"{values.size:,} values", "time and memory over numpy.loadtxt's")
with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "field.txt"
    for label, (width, delimiter, header, footer) in LAYOUTS.items():
        table = values.reshape(-1, width)
        np.savetxt(path, table, "%.6g", delimiter, header=header, footer=footer, comments="")
        ours = partial(fields.read, path, (rows, 10))
        numpy = partial(
            np.loadtxt,
            path,
            comments="/",
            delimiter=delimiter.strip() or None,
            skiprows=int(bool(header)),
        )
        memory, found = peak_bytes(ours)
        base_memory, expected = peak_bytes(numpy)
        np.testing.assert_array_equal(found.ravel(), expected.ravel())
        time, base_time = medians_in_turn(ours, numpy)
        say(label, f"{time / base_time:.1f} ({time:.2f} s), {memory / base_memory:.1f}")
