"""Patches spread over the ranks, and the movement of vectors to them."""

import copy
import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ..arguments import whole_number
from ..arrays import distinct, pairs, ranges, row_of, unroll
from ..fine.forms import CellData
from ..fine.nodes import FineNodes
from ..parallel import Window
from .grid import CoarseGrid, Vertices
from .halo import cell_destinations, gather_halo, halo_rows
from .owners import balanced_owners, vertex_owners
from .patches import Patch, PatchGrower
from .subdomains import SubdomainPartition

# Local errors add as the root of the overlap count. Fitted: up to this count they need no margin.
_FREE_OVERLAP_COUNT = 8
# Subdomains with more than one layer of oversampling keep modes for tol over this number, so that
# one two-level step serves any load.
_SUBDOMAIN_MARGIN = 1.2
# On a subdomain of tetrahedra with more nodes, a multifrontal factor beat the band in our timings.
_MOST_BANDED_TETRAHEDRAL = 3000


@dataclass(frozen=True)
class CoarseLayers:
    """Oversampling by ``n`` rings of coarse cells.

    Args:
        n: How many rings. It needs a coarse grid, not `Subdomains`.

    Raises:
        TypeError, ValueError: If ``n`` is not a whole number of at least 0.

    Example:
        >>> method = gms.Method(oversampling=gms.CoarseLayers(1))
        >>> space = gms.multiscale_space(a, (4, 4), bcs=bcs, method=method)
    """

    n: int

    def __post_init__(self) -> None:
        whole_number("n of CoarseLayers", self.n, 0)


class Layout:
    """This rank's patches. Construction is collective.

    Args:
        fine: The nodes of the fine space.
        grid: The coarse grid or the subdomains.
        chi: The partition of unity, shape (owned and ghost nodes, vertices): one matrix, or one
            for each component.
        fixed: Marks the owned Dirichlet dofs.
        cell_data: What assembly reads, with a row for each owned cell.
        node_data: Further arrays that the patches need, with a row for each owned and ghost node.
        oversampling: Layers of fine cells, or rings of coarse ones, around omega.

    Attributes:
        owners: The rank of each coarse vertex, or -1 if its hat misses the domain.
        patches: The patches of this rank's vertices, ascending.
        neighbours: For each patch, the vertices whose functions couple to its own.
        on_subdomains: Whether the patches are those of subdomains.
        layers: The layers of fine cells in the oversampling.
        depth: On subdomains, the layers from the middle of the overlap to the artificial boundary.
        halo: The part of the fine mesh that the patches reach.
        nodes: Arrays with a row for each halo node.
        global_dofs: The global index of each halo dof.
        cover: Marks the vertices whose chi is not zero, shape (halo nodes, vertices).
        window: Moves fine vectors to and from the halo.
        on_halo: Sends more cell data to the halo, collectively.
    """

    def __init__(
        self,
        fine: FineNodes,
        grid: Vertices,
        chi: list[sparse.csr_array],
        fixed: np.ndarray,
        cell_data: CellData,
        node_data: dict[str, np.ndarray],
        oversampling: int | CoarseLayers,
    ) -> None:
        self.fine = fine
        self.grid = grid
        self.comm = fine.comm
        self.block_size = fine.block_size
        self.fixed = fixed
        self.fixed_dofs = np.flatnonzero(fixed)
        self.on_subdomains = isinstance(grid, SubdomainPartition)
        self.owners = (balanced_owners if self.on_subdomains else vertex_owners)(fine, chi[0])
        vertices = len(self.owners)

        # For each vertex, the vertices whose regions omega lie in its omega+.
        rings = sparse.eye_array(vertices, dtype=bool, format="csr")
        self.layers = 0
        if not isinstance(oversampling, CoarseLayers):
            self.layers = oversampling
        elif isinstance(grid, CoarseGrid):
            rings = linalg.matrix_power(grid.adjacency, min(oversampling.n, vertices))
        self.depth = self.layers + (grid.overlap / 2 if isinstance(grid, SubdomainPartition) else 0)

        present = np.flatnonzero(self.owners >= 0)
        ranks = pairs(present, self.owners[present], (vertices, self.comm.size))
        destinations = cell_destinations(fine, chi[0], rings @ ranks, self.layers)
        node_data = node_data | {f"chi {k}": values for k, values in enumerate(chi)}
        node_data |= {
            "valence": fine.valence.astype(np.int32),
            "fixed": fine.from_owners(fixed.reshape(-1, self.block_size).astype(np.int32)) > 0,
            "unit load": fine.unit_load,
        }
        self.halo = gather_halo(fine, destinations, cell_data, node_data)
        self.nodes = self.halo.node_data
        self.on_halo = functools.partial(halo_rows, self.comm, destinations)
        self.global_dofs = unroll(self.nodes["index"], self.block_size)
        self.window = Window(self.comm, fine.owned_size, self.global_dofs)

        chi = [self.nodes.pop(f"chi {k}") for k in range(len(chi))]
        marks = np.ones(chi[0].nnz, dtype=bool)
        self.cover = sparse.csr_array((marks, chi[0].indices, chi[0].indptr), chi[0].shape)
        self._grow_patches(chi, rings if rings.nnz > vertices else None)

    def _grow_patches(self, chi: list[sparse.csr_array], rings: sparse.csr_array | None) -> None:
        """Find `patches` and `neighbours`, from chi on the halo and any rings of coarse cells."""
        supports = [sparse.csr_array(values.T) for values in chi]
        on_tetrahedra = (
            self.on_subdomains and self.fine.V.mesh.topology.cell_name() == "tetrahedron"
        )
        grower = PatchGrower(self.halo, _MOST_BANDED_TETRAHEDRAL if on_tetrahedra else np.inf)
        starts = self.cover.indptr
        counts = np.diff(starts)
        self.patches: list[Patch] = []
        self.neighbours: list[np.ndarray] = []
        for vertex in np.flatnonzero(self.owners == self.comm.rank).tolist():
            rows = slice(*supports[0].indptr[vertex : vertex + 2])
            support = supports[0].indices[rows]
            seeds = support[:0] if rings is None else supports[0][row_of(rings, vertex)].indices
            values = np.column_stack([component.data[rows] for component in supports])
            patch, interface = grower.grow(vertex, support, values, seeds, self.layers)
            touched = np.concatenate([support[counts.take(support) > 1], interface])
            near = self.cover.indices.take(ranges(starts.take(touched), counts.take(touched)))
            self.patches.append(patch)
            self.neighbours.append(distinct(np.append(near, vertex)))

    def with_cell_data(self, cell_data: CellData) -> "Layout":
        """Return the same patches with other values of the coefficients. Collective."""
        moved = self.on_halo({key: x for key, x in cell_data.items() if key != "geometry"})
        layout = copy.copy(self)
        geometry = {"geometry": self.halo.cell_data["geometry"]}
        layout.halo = replace(self.halo, cell_data=moved | geometry)
        return layout

    def dofs(self, nodes: np.ndarray) -> np.ndarray:
        """Return the dofs of some nodes."""
        return unroll(nodes, self.block_size)

    def halo_dofs(self, indices: np.ndarray) -> np.ndarray:
        """Return the halo dofs of some global ones, or the number of halo dofs if outside."""
        size = len(self.global_dofs)
        if not size:
            return np.zeros(len(indices), dtype=np.int32)
        places = np.searchsorted(self.global_dofs, indices, sorter=self.global_order)
        dofs = self.global_order.take(places, mode="clip")
        return np.where(self.global_dofs[dofs] == indices, dofs, size)

    @functools.cached_property
    def global_order(self) -> np.ndarray:
        """The halo dofs, by ascending global index."""
        return np.argsort(self.global_dofs)

    def patch_index(self, vertex: int) -> int | None:
        """Return the index of a vertex in `patches`, or None if another rank owns it."""
        if self.owners[vertex] != self.comm.rank:
            return None
        return int(np.count_nonzero(self.owners[:vertex] == self.comm.rank))

    def chi(self, patch: Patch) -> np.ndarray:
        """Return the partition of unity function at the dofs of omega+."""
        values = np.zeros((len(patch.nodes), self.block_size))
        values[patch.shape.support] = patch.chi
        return values.ravel()

    @functools.cached_property
    def overlap_counts(self) -> list[float]:
        """For each patch, how many regions omega+ cover its support on average. Collective."""
        cover = np.zeros((len(self.nodes["index"]), self.block_size))
        for patch in self.patches:
            cover[patch.nodes, 0] += np.where(patch.shape.artificial, 0.5, 1.0)
        counts = self.window.read(self.window.add(cover.ravel()))[:: self.block_size]
        return [float(counts[patch.support].mean()) for patch in self.patches]

    @property
    def overlap_excess(self) -> list[float]:
        """For each patch, the factor by which overlap raises its squared error. Collective."""
        return [max(1.0, count / _FREE_OVERLAP_COUNT) for count in self.overlap_counts]

    @property
    def overlap_factor(self) -> list[float]:
        """For each patch, its threshold times tol^2. Collective.

        This is for spaces whose eigenvalues bound the error of the worst load.
        """
        margin = _SUBDOMAIN_MARGIN if self.on_subdomains and self.layers > 1 else 1.0
        return [excess * margin**2 for excess in self.overlap_excess]
