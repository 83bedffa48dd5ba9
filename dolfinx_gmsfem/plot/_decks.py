"""What pictures need to know of the mesh of an Eclipse deck.

`fields.read_deck` gives its mesh the attribute ``deck_index``, with the (k, j, i) of the deck's
cell around each element. On such a mesh z is depth, and several elements may make up one cell.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

#: The name of the cell array that numbers the cells of the deck.
DECK_CELL = "deck cell"


def is_deck(mesh: Mesh) -> bool:
    """Tell whether a mesh comes from `fields.read_deck`."""
    return hasattr(mesh, "deck_index")


def deck_cell_numbers(space: fem.FunctionSpace) -> fem.Function:
    """Return a function in a DG0 space with one number for each cell of the deck. Collective."""
    index = space.mesh.deck_index
    shape = index.max(axis=0, initial=0) + 1
    space.mesh.comm.Allreduce(MPI.IN_PLACE, shape, op=MPI.MAX)
    numbers = fem.Function(space, name=DECK_CELL)
    numbers.x.array[space.dofmap.list.ravel()] = np.ravel_multi_index(tuple(index.T), shape)
    return numbers


def commonest_in_cells(labels: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return for each element the label that most elements of its deck cell have."""
    count = int(labels.max()) + 1
    keys, sizes = np.unique((cells * count + labels).astype(np.int64), return_counts=True)
    keys = keys[np.lexsort((-sizes, keys // count))]
    return keys[np.searchsorted(keys // count, cells)] % count
