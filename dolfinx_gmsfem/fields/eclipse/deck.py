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

from dolfinx_gmsfem.fields.eclipse.keywords import ARRAYS, BLOCK_SIZES, PERMEABILITIES
from dolfinx_gmsfem.fields.eclipse.meshing import MeshedGrid, mesh_reservoir
from dolfinx_gmsfem.fields.eclipse.reservoir import Reservoir, read_reservoir
from dolfinx_gmsfem.fields.eclipse.tensor import CellAxes, effective_tensors, large_differences
from dolfinx_gmsfem.fields.names import canonical
from dolfinx_gmsfem.fields.sampling import cell_function
from dolfinx_gmsfem.fields.shapes import first_cell


class _Cells(NamedTuple):
    """Some cells of a deck, with a row for each in every array.

    Attributes:
        kji: The (k, j, i) of each cell.
        arrays: The deck's arrays that have a usable value in all cells of the mesh.
        axes: What the grid contributes to the effective tensor.
    """

    kji: np.ndarray
    arrays: dict[str, np.ndarray]
    axes: CellAxes

    def select(self, cells: np.ndarray) -> tuple["_Cells", np.ndarray]:
        """Return the distinct ones among some cells, and the place of each cell among those."""
        is_wanted = np.zeros(len(self.kji), bool)
        is_wanted[cells] = True
        arrays = {name: values[is_wanted] for name, values in self.arrays.items()}
        axes = CellAxes(*(values[is_wanted] for values in self.axes))
        return _Cells(self.kji[is_wanted], arrays, axes), (np.cumsum(is_wanted) - 1)[cells]


class Deck:
    """The active cells of an Eclipse deck, as `read_deck` returns them.

    Units and coordinates are the deck's, so z is depth.

    Args:
        mesh, index: As the attributes.
        arrays: By keyword, a value for each cell of the mesh on this rank.
        unusable: By keyword, the message with which such an array is refused.

    Attributes:
        mesh: The distributed mesh. It has a hexahedron for each cell of the deck if those
            conform, and several tetrahedra for each if there are faults or collapsed corners.
        index: For each cell of the mesh on this rank, ghosts included, the row (k, j, i) of the
            deck's cell that it lies in, counted from 0.
    """

    def __init__(
        self, mesh: Mesh, index: np.ndarray, arrays: dict[str, np.ndarray], unusable: dict[str, str]
    ) -> None:
        self.mesh = mesh
        self.index = index
        self._arrays = arrays
        self._unusable = unusable
        self._parents: np.ndarray | slice = slice(None)
        self._axes: CellAxes | None = None
        # By this attribute, `plot` knows that z is depth and which elements make one cell.
        mesh.deck_index = index

    @classmethod
    def _of_cells(
        cls, mesh: Mesh, cells: _Cells, parents: np.ndarray, unusable: dict[str, str]
    ) -> "Deck":
        """Return a deck whose arrays have a row for each of its own cells, not for each element.

        Args:
            mesh: The distributed mesh.
            cells: The deck's cells on this rank.
            parents: For each cell of the mesh, the row of ``cells`` that it lies in.
            unusable: By keyword, the message with which such an array is refused.
        """
        deck = cls(mesh, cells.kji[parents], cells.arrays, unusable)
        deck._parents = parents
        deck._axes = cells.axes
        return deck

    def field(self, keyword: str) -> fem.Function:
        """Return an array such as ``"PORO"`` as a new DG0 function. This is collective.

        Raises:
            ValueError: If the deck does not set it in every active cell.
        """
        if not isinstance(keyword, str):
            raise TypeError(f"keyword must be a string, not {type(keyword).__name__}")
        name = canonical(keyword)
        return cell_function(self.mesh, [self._values(name)[self._parents]], name)

    def permeability(self, effective: bool = False) -> fem.Function:
        """Return the permeability in mD, as a new DG0 function of 3 x 3 tensors. Collective.

        Args:
            effective: Whether to return the tensor that the deck means to a simulator: along the
                directions of the grid, and scaled by NTG and by the transmissibility multipliers.
                Otherwise it is the diagonal of PERMX, PERMY and PERMZ, with a warning if the two
                differ by more than a tenth in some cell.

        Raises:
            ValueError: If the deck does not set all three in every active cell.
        """
        if not isinstance(effective, bool | np.bool_):
            raise TypeError(f"effective must be True or False, not {effective!r}")
        diagonal = np.column_stack([self._values(name) for name in PERMEABILITIES])
        if effective and "NTG" in self._unusable:
            raise ValueError(self._unusable["NTG"])
        ntg = self._arrays.get("NTG", np.ones(len(diagonal)))
        if not effective:
            tensors = diagonal[:, :, None] * np.eye(3)
            if self._axes is not None:
                self._warn_of(large_differences(diagonal, ntg, self._axes))
        elif self._axes is None:
            raise ValueError("the effective tensor needs the grid of a deck from read_deck")
        else:
            tensors = effective_tensors(diagonal, ntg, self._axes)
        space = fem.functionspace(self.mesh, ("DG", 0, (3, 3)))
        function = fem.Function(space, name="permeability")
        function.x.array.reshape(-1, 3, 3)[space.dofmap.list.ravel()] = tensors[self._parents]
        return function

    def _warn_of(self, differences: dict[str, bool]) -> None:
        """Warn on all ranks of the parts of the effective tensor that matter on any. Collective."""
        by_rank = self.mesh.comm.allgather(differences)
        if parts := [part for part in differences if any(found[part] for found in by_rank)]:
            warnings.warn(
                f"permeability() leaves out {' and '.join(parts)}, so it differs much from what "
                "the deck means to a simulator. Use permeability(effective=True)",
                stacklevel=3,
            )

    def _values(self, name: str) -> np.ndarray:
        """Return an array on this rank's cells of the deck, or say why there is none."""
        arrays = self._arrays
        if name in self._unusable:
            raise ValueError(self._unusable[name])
        if name in arrays:
            return arrays[name]
        message = f"the deck sets no {name}" if name in ARRAYS else f"{name} is not read"
        message += f"; it has {', '.join(sorted(arrays)) or 'no arrays'}"
        if name in PERMEABILITIES and "PERMX" in arrays:
            message += ". For isotropic rock, use field('PERMX')"
        elif name not in ARRAYS:
            message += f". Try fields.read(path, keyword={name!r})[tuple(deck.index.T)]"
        raise ValueError(message)


def read_deck(path: str | os.PathLike[str], comm: MPI.Intracomm = MPI.COMM_WORLD) -> Deck:
    r"""Read an Eclipse deck, or a file with a grid, into a conforming mesh and its fields.

    This is collective. Rank 0 reads and meshes the files; errors and warnings reach every rank.
    MINPV and PINCH are applied, and the mesh is split along faces with a multiplier of zero. A
    warning tells where corners are moved, and names the keywords that may change the flow and
    are not applied, such as NNC.

    Args:
        path: The ``.DATA``, ``.GRDECL`` or ``.EGRID`` file.
        comm: The ranks to distribute the mesh over.

    Returns:
        The mesh of the active cells, and their arrays.

    Raises:
        ValueError: If the deck is damaged, unsupported or too large for memory, or a file to
            include is missing.
        OSError: If a file cannot be opened.
        ImportError: If a file is binary, and ``opm`` is not installed.

    Example:
        >>> with open("BOX.GRDECL", "w") as file:
        ...     print("DIMENS", "3 2 1 /", "TOPS", "6*1000 /", sep="\n", file=file)
        ...     for keyword in ("DX", "DY", "DZ", "PERMX", "PERMY", "PERMZ"):
        ...         print(keyword, "6*10 /", sep="\n", file=file)
        >>> deck = gms.fields.read_deck("BOX.GRDECL")
        >>> V = fem.functionspace(deck.mesh, ("Lagrange", 1))
        >>> deck.permeability(effective=True).ufl_shape
        (3, 3)
    """
    if not isinstance(comm, MPI.Intracomm):
        raise TypeError(f"comm must be an MPI communicator, not {type(comm).__name__}")
    summary = None
    failure = None
    if comm.rank == 0:
        try:
            grid, cells, unusable = _read_and_mesh(Path(path))
            summary = (grid.elements.nodes.shape[1], grid.warnings, unusable)
        except Exception as error:
            failure = error
    # A rank that raised alone would leave the others waiting.
    reported, summary = comm.bcast((failure, summary))
    if reported is not None:
        raise failure or reported
    corner_count, notes, unusable = summary
    for note in notes:
        warnings.warn(note, stacklevel=2)

    nodes = np.empty((0, corner_count), np.int64) if comm.rank else grid.elements.nodes
    points = np.empty((0, 3)) if comm.rank else grid.elements.points
    cell_name = "hexahedron" if corner_count == 8 else "tetrahedron"
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell_name, 1, shape=(3,)))
    partitioner = create_cell_partitioner(_partition, GhostMode.shared_facet, 2)
    mesh = create_mesh(comm, nodes, domain, points, partitioner if comm.size > 1 else None)
    large = pkl5.Intracomm(comm)
    wanted = large.gather(np.array(mesh.topology.original_cell_index))
    parts = [cells.select(grid.elements.cell[elements]) for elements in wanted] if wanted else None
    own_cells, parents = large.scatter(parts)
    return Deck._of_cells(mesh, own_cells, parents, unusable)  # noqa: SLF001


def _partition(comm: MPI.Intracomm, ranks: int, links: Any, ghosts: bool) -> Any:
    """Return DOLFINx's choice of ranks, unless no two cells share a face: ParMETIS would hang.

    Args:
        comm: The ranks that hold the graph.
        ranks: The number of parts.
        links: The neighbours of each local cell, as an adjacency list.
        ghosts: Whether to name the ranks that get a cell as a ghost, too.
    """
    if comm.allreduce(len(links.array)):
        return graph.partitioner()(comm, ranks, links, ghosts)
    return cpp.graph.AdjacencyList_int32(np.arange(links.num_nodes, dtype=np.int32) % ranks)


def _read_and_mesh(path: Path) -> tuple[MeshedGrid, _Cells, dict[str, str]]:
    """Return a deck's mesh, its cells with their arrays, and why other arrays are unusable."""
    reservoir = read_reservoir(path)
    try:
        grid = mesh_reservoir(reservoir)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    notes = reservoir.warnings + [f"{path}: {note}" for note in grid.warnings]
    arrays, problems = _usable_arrays(reservoir, grid.kji)
    unusable = {name: f"{path}: {name} {problem}" for name, problem in problems.items()}
    return grid._replace(warnings=notes), _Cells(grid.kji, arrays, grid.axes), unusable


def _usable_arrays(
    reservoir: Reservoir, index: np.ndarray
) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """Return the arrays on the cells with rows (k, j, i), and what is wrong with the others."""
    meshed = np.zeros_like(reservoir.active)
    meshed[tuple(index.T)] = True
    arrays = {}
    problems = {}
    for name, values in reservoir.arrays.items():
        if (unset := meshed & ~np.isfinite(values)).any():
            where = first_cell(unset)
            problems[name] = (
                f"is not set in every active cell: it is unset or not finite in {where}"
            )
        elif name in (*PERMEABILITIES, "NTG") and (negative := meshed & (values < 0)).any():
            problems[name] = f"is negative in {first_cell(negative)}"
        else:
            arrays[name] = values[meshed] * (reservoir.scale if name in BLOCK_SIZES else 1)
    return arrays, problems
