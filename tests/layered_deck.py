"""Small decks that the tests of parsing and of meshing share, and checks of what they give."""

from mpi4py import MPI

import numpy as np
import ufl
from deck_meshes import corners
from dolfinx import fem
from numpy.testing import assert_allclose, assert_array_equal

from dolfinx_gmsfem import fields

HEAD = "RUNSPEC\nDIMENS\n3 2 3 /\nGRID\n"
BLOCKS = "DX\n18*10 /\nDY\n18*20 /\nDZ\n6*1 6*2 6*17 /\nTOPS\n6*1000 /\n"
ROCK = """EQUALS
 PERMX 100 /
 PERMX 5 1 3 1 2 2 2 /
/
BOX
 3 3 1 2 3 3 /
PERMX
 7 8 /
ENDBOX
"""
TENSOR = "COPY\nPERMX PERMY /\nPERMX PERMZ /\n/\nMULTIPLY\nPERMZ 0.1 /\n/\n"
LAYERS = HEAD + BLOCKS + "ACTNUM\n0 17*1 /\nINCLUDE\n'rock.inc' /\n" + TENSOR
PLAIN = HEAD + BLOCKS + "PERMX\n18*1 /\n"  # 14 lines.
KX = np.full((3, 2, 3), 100.0)
KX[1] = 5
KX[2, :, 2] = (7, 8)


def read_files(folder, text, others=None, comm=MPI.COMM_WORLD):
    """The deck with some text, beside `ROCK` and other files, in a folder that all ranks share."""
    if MPI.COMM_WORLD.rank == 0:
        for name, content in {"MODEL.DATA": text, "rock.inc": ROCK, **(others or {})}.items():
            path = folder / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content.encode() if isinstance(content, str) else content)
    MPI.COMM_WORLD.barrier()
    return fields.read_deck(folder / "MODEL.DATA", comm)


def integral(deck, function=None):
    if function is None:
        function = deck.field("PERMX")
        function.x.array[:] = 1
    return deck.mesh.comm.allreduce(fem.assemble_scalar(fem.form(function * ufl.dx)))


def counts(deck):
    return tuple(deck.mesh.topology.index_map(dim).size_global for dim in (3, 0))


def check_layers(deck):
    k, j, i = deck.index.T
    assert counts(deck) == (17, 47)
    assert_array_equal(
        corners(deck).min(axis=1).T, [10 * i, 20 * j, np.array([1000, 1001, 1003])[k]]
    )
    assert_array_equal(np.ptp(corners(deck), axis=1)[:, 2], np.array([1, 2, 17])[k])
    tensors = deck.permeability().x.array.reshape(-1, 3, 3)
    assert_allclose(tensors, KX[k, j, i, None, None] * np.diag([1, 1, 0.1]), rtol=1e-14)


def corner_points(depths, active=1, dx=10, lean=0.0):
    """A grid file from the depths of each cell's corners, [k, side, j, side, i, side]."""
    nz, _, ny, _, nx, _ = depths.shape
    j, i = np.mgrid[: ny + 1, : nx + 1].reshape(2, -1)
    x, y = 5e5 + dx * i, 7e6 + 20 * j
    lists = {
        "SPECGRID": [nx, ny, nz],
        "COORD": np.column_stack([x, y, 0 * x, x + 100 * lean, y, 0 * x + 100]),
        "ZCORN": depths,
        "ACTNUM": np.broadcast_to(active, (nz, ny, nx)).astype(int),
        "PERMX": np.arange(nx * ny * nz),
    }
    return "".join(f"{name}\n{' '.join(map(str, np.ravel(v)))} /\n" for name, v in lists.items())


def flat(throws=(0, 0, 0), layers=(0, 1, 3)):
    """Two rows of cells, with each column in x lowered by its throw."""
    sides = np.column_stack([layers[:-1], layers[1:]])[:, :, None, None, None, None]
    return 2000.0 + sides + np.array(throws)[:, None] + np.zeros((2, 2, 1, 2))
