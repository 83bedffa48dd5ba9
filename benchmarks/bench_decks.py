"""Time and memory of `fields.read_deck` on faulted grids, beside those of parsing the deck.

Without a path, it writes folded and faulted grids of its own, each twice as wide as the last.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from measure import peak_gib, say

from dolfinx_gmsfem import fields
from dolfinx_gmsfem.fields.eclipse.reservoir import read_reservoir

parser = argparse.ArgumentParser(description=__doc__.split("\n\n")[0])
parser.add_argument("path", type=Path, nargs="?", help="a deck to read, such as Reek")
parser.add_argument("--columns", type=int, default=200, help="of the widest grid, along I and J")
parser.add_argument("--layers", type=int, default=25, help="of each grid")
args = parser.parse_args()

COLUMNS_BETWEEN_FAULTS = 20


def write_grid(path: Path, columns: int, layers: int) -> None:
    """Write a grid with two families of scissor faults, leaning pillars and pinch-outs."""
    j, i = np.mgrid[: columns + 1, : columns + 1]
    k = np.arange(layers)[:, None, None]
    thickness = np.maximum(3 + 3.3 * np.sin(0.11 * i + k) * np.cos(0.07 * j + 2 * k), 0)
    surfaces = np.cumsum([2000 + 30 * np.sin(0.05 * i) * np.cos(0.04 * j), *thickness], axis=0)
    # Corners are listed as ZCORN lists them, so each inner pillar comes twice along an axis.
    cell, side = np.divmod(np.arange(2 * columns), 2)
    pillar = cell + side
    block = cell // COLUMNS_BETWEEN_FAULTS
    throws = 8 * np.sin(0.06 * pillar[:, None] + 2 * block) + 5 * (block[:, None] % 2)
    depths = surfaces[:, pillar[:, None], pillar].repeat(2, axis=0)[1:-1] + throws
    x = 460_000 + 50 * i
    y = 5_930_000 + 50 * j
    lean = 20 * np.sin(0.03 * i)
    lists = {
        "COORD": np.stack([x, y, 0 * x + 1900, x + lean, y, 0 * x + 2200], axis=-1),
        "ZCORN": depths,
        "PERMX": np.random.default_rng(0).lognormal(4, 2, (layers, columns, columns)) + 0.01,
    }
    with path.open("w") as file:
        file.write(f"SPECGRID\n{columns} {columns} {layers} /\nPINCH\n/\n")
        for name, values in lists.items():
            file.write(f"{name}\n")
            np.savetxt(file, values.reshape(-1, values.shape[-1]), "%.3f")
            file.write("/\n")
        file.write("COPY\nPERMX PERMY /\nPERMX PERMZ /\n/\n")


def measure(path: Path) -> None:
    """Print the CPU times of parsing a deck and of reading it, and the peak memory so far."""
    start = time.process_time()
    cells = int(read_reservoir(path).active.sum())
    parsed = time.process_time()
    deck = fields.read_deck(path)
    seconds = time.process_time() - parsed
    elements = deck.mesh.topology.index_map(3).size_global
    say(f"{cells:,} cells", f"{elements / cells:.1f} elements a cell")
    say("  parsing alone, s", f"{parsed - start:.2f}")
    say("  read_deck, s", f"{seconds:.2f}")
    say("  read_deck, µs an element", f"{1e6 * seconds / elements:.1f}")
    say("  peak of the process, GiB", f"{peak_gib():.2f}")


if args.path:
    measure(args.path)
else:
    with tempfile.TemporaryDirectory() as folder:
        for columns in (args.columns // 4, args.columns // 2, args.columns):
            write_grid(Path(folder, "GRID.GRDECL"), columns, args.layers)
            measure(Path(folder, "GRID.GRDECL"))
