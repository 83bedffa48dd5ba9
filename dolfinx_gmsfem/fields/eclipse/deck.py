"""An Eclipse deck as a distributed mesh and its fields."""

import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI
from mpi4py.util import pkl5

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem, graph
from dolfinx.mesh import GhostMode, Mesh, create_cell_partitioner, create_mesh

from dolfinx_gmsfem.fields.eclipse.conforming import Hexahedra, join_cells
from dolfinx_gmsfem.fields.eclipse.corners import find_corners
from dolfinx_gmsfem.fields.eclipse.keywords import ARRAYS, BLOCK_SIZES, PERMEABILITIES
from dolfinx_gmsfem.fields.eclipse.reservoir import read_reservoir
from dolfinx_gmsfem.fields.names import canonical
from dolfinx_gmsfem.fields.sampling import cell_function
from dolfinx_gmsfem.fields.shapes import first_cell


class Deck:
    """The active cells of an Eclipse deck, as `read_deck` returns them.

    Units and coordinates are the deck's, so z is depth.

    Attributes:
        mesh: The distributed mesh of hexahedra.
        index: A row (k, j, i), counted from 0, for each cell of this rank, ghosts included.
    """

    def __init__(
        self, mesh: Mesh, index: np.ndarray, arrays: dict[str, np.ndarray], unusable: dict[str, str]
    ) -> None:
        self.mesh = mesh
        self.index = index
        self._arrays = arrays
        self._unusable = unusable

    def field(self, keyword: str) -> fem.Function:
        """Return an array such as ``"PORO"`` as a new DG0 function. This is collective.

        Raises:
            ValueError: If the deck does not set it in every active cell.
        """
        if not isinstance(keyword, str):
            raise TypeError(f"keyword must be a string, not {type(keyword).__name__}")
        name = canonical(keyword)
        return cell_function(self.mesh, [self._values(name)], name)

    def permeability(self) -> fem.Function:
        """Return the diagonal tensor of PERMX, PERMY and PERMZ in mD, as a new DG0 function.

        This is collective.

        Raises:
            ValueError: If the deck does not set all three in every active cell.
        """
        diagonal = [self._values(name) for name in PERMEABILITIES]
        return cell_function(self.mesh, diagonal, "permeability", tensor=True)

    def _values(self, name: str) -> np.ndarray:
        if name in self._unusable:
            raise ValueError(self._unusable[name])
        if name in self._arrays:
            return self._arrays[name]
        message = f"the deck sets no {name}" if name in ARRAYS else f"{name} is not read"
        message += f"; it has {', '.join(sorted(self._arrays)) or 'no arrays'}"
        if name in PERMEABILITIES and "PERMX" in self._arrays:
            message += ". For isotropic rock, use field('PERMX')"
        elif name not in ARRAYS:
            message += f". Try fields.read(path, keyword={name!r})[tuple(deck.index.T)]"
        raise ValueError(message)


def read_deck(path: str | os.PathLike[str], comm: MPI.Intracomm = MPI.COMM_WORLD) -> Deck:
    r"""Read an Eclipse deck, or a GRDECL file with a grid, into a mesh and its fields.

    This is collective. Rank 0 reads the files, with the package ``opm``; errors and warnings reach
    every rank. It warns where it averages the corners of a block-centred grid that steps, and of
    keywords that may change the flow and are not applied, such as MULTZ.

    Args:
        path: The ``.DATA`` or ``.GRDECL`` file.
        comm: The ranks to distribute the mesh over.

    Returns:
        The mesh of the active cells, and their arrays.

    Raises:
        ValueError: If the deck is damaged or unsupported, a file to include is missing, or the
            grid has faults or collapsed cells.
        OSError: If a file cannot be opened.
        ImportError: If ``opm`` is not installed.

    Example:
        >>> with open("BOX.GRDECL", "w") as file:
        ...     print("DIMENS", "3 2 1 /", "TOPS", "6*1000 /", sep="\n", file=file)
        ...     for keyword in ("DX", "DY", "DZ", "PERMX", "PERMY", "PERMZ"):
        ...         print(keyword, "6*10 /", sep="\n", file=file)
        >>> deck = gms.fields.read_deck("BOX.GRDECL")
        >>> V = fem.functionspace(deck.mesh, ("Lagrange", 1))
        >>> deck.permeability().ufl_shape
        (3, 3)
    """
    if not isinstance(comm, MPI.Intracomm):
        raise TypeError(f"comm must be an MPI communicator, not {type(comm).__name__}")
    grid = Hexahedra(np.empty((0, 3)), np.empty((0, 8), np.int64), [])
    whole, failure = None, None
    if comm.rank == 0:
        try:
            whole = _read_whole(Path(path))
            grid = whole.grid
        except Exception as error:
            failure = error
    # A rank that raised alone would leave the others waiting.
    reported, notes, unusable = comm.bcast((failure, grid.warnings, whole and whole.unusable))
    if reported is not None:
        raise failure or reported
    for note in notes:
        warnings.warn(note, stacklevel=2)

    domain = ufl.Mesh(basix.ufl.element("Lagrange", "hexahedron", 1, shape=(3,)))
    partitioner = create_cell_partitioner(_partition, GhostMode.shared_facet, 2)
    mesh = create_mesh(comm, grid.cells, domain, grid.nodes, partitioner if comm.size > 1 else None)
    large = pkl5.Intracomm(comm)
    wanted = large.gather(np.array(mesh.topology.original_cell_index))
    parts = [whole.part(cells) for cells in wanted] if whole and wanted else None
    index, arrays = large.scatter(parts)
    return Deck(mesh, index, arrays, unusable)


def _partition(comm: MPI.Intracomm, ranks: int, links: Any, ghosts: bool) -> Any:
    """DOLFINx's choice of ranks, unless no two cells share a face: ParMETIS would then hang."""
    if comm.allreduce(len(links.array)):
        return graph.partitioner()(comm, ranks, links, ghosts)
    return cpp.graph.AdjacencyList_int32(np.arange(links.num_nodes, dtype=np.int32) % ranks)


class _Whole(NamedTuple):
    """All active cells, on the rank that reads them."""

    grid: Hexahedra
    kji: np.ndarray
    arrays: dict[str, np.ndarray]
    #: Why each of the other arrays of the deck cannot be a field.
    unusable: dict[str, str]

    def part(self, cells: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        return self.kji[cells], {name: values[cells] for name, values in self.arrays.items()}


def _read_whole(path: Path) -> _Whole:
    reservoir = read_reservoir(path)
    try:
        corners = find_corners(reservoir)
        grid = join_cells(corners, reservoir.active)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    notes = reservoir.warnings + [f"{path}: {note}" for note in corners.warnings + grid.warnings]
    arrays, unusable = {}, {}
    for name, values in reservoir.arrays.items():
        if (unset := reservoir.active & ~np.isfinite(values)).all(where=reservoir.active):
            unusable[name] = f"{path}: {name} is not set in every active cell"
        elif unset.any():
            unusable[name] = f"{path}: {name} is unset or not finite in {first_cell(unset)}"
        elif name in PERMEABILITIES and (negative := reservoir.active & (values < 0)).any():
            unusable[name] = f"{path}: {name} is negative in {first_cell(negative)}"
        else:
            arrays[name] = values[reservoir.active] * (
                reservoir.scale if name in BLOCK_SIZES else 1
            )
    grid = Hexahedra(reservoir.scale * grid.nodes, grid.cells, notes)
    return _Whole(grid, np.argwhere(reservoir.active), arrays, unusable)
