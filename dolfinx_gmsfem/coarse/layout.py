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
from .halo import balanced_owners, cell_destinations, gather_halo, halo_rows, vertex_owners
from .patches import Patch, PatchGrower
from .subdomains import SubdomainPartition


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
        chi: The partition of unity by node and vertex: one matrix, or one for each component.
        node_data: Further arrays that the patches need.

    Attributes:
        fixed: Marks the owned Dirichlet dofs.
        owners: The rank of each coarse vertex, or -1 if its hat misses the domain.
        patches: Those of this rank's vertices, ascending.
        neighbours: For each patch, the vertices whose functions couple to its own.
        narrow: Whether the patches are those of subdomains.
        depth: For those, the layers of cells from the middle of the ramp to the cut.
        spare: The modes are chosen for tol over this, so that one sweep serves any load.
        cover: Marks the vertices whose chi is not zero, by halo node.
        window: Moves fine vectors to and from the halo.
        on_halo: Sends more cell data there, collectively.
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
        self.fine, self.grid, self.fixed = fine, grid, fixed
        self.comm, self.block_size = fine.comm, fine.block_size
        self.fixed_dofs, self.on_subdomains = (
            np.flatnonzero(fixed),
            isinstance(grid, SubdomainPartition),
        )
        self.owners = (balanced_owners if self.on_subdomains else vertex_owners)(fine, chi[0])
        rings, layers = sparse.eye_array(len(self.owners), dtype=bool, format="csr"), 0
        if not isinstance(oversampling, CoarseLayers):
            layers = oversampling
        elif isinstance(grid, CoarseGrid):
            # For each vertex, the vertices whose regions omega lie in its omega+.
            rings = linalg.matrix_power(grid.adjacency, min(oversampling.n, len(self.owners)))
        self.depth = layers + (grid.overlap / 2 if isinstance(grid, SubdomainPartition) else 0)
        self.spare = 1.2 if self.on_subdomains and layers > 1 else 1.0
        present = np.flatnonzero(self.owners >= 0)
        ranks = pairs(present, self.owners[present], (len(self.owners), self.comm.size))
        destinations = cell_destinations(fine, chi[0], rings @ ranks, layers)
        node_data = (
            node_data
            | {f"chi {k}": values for k, values in enumerate(chi)}
            | {
                "valence": fine.valence.astype(np.int32),
                "fixed": fine.from_owners(fixed.reshape(-1, self.block_size).astype(np.int32)) > 0,
                "unit load": fine.unit_load,
            }
        )
        self.halo = gather_halo(fine, destinations, cell_data, node_data)
        self.nodes = self.halo.node_data
        self.on_halo = functools.partial(halo_rows, self.comm, destinations)
        self.global_dofs = unroll(self.nodes["index"], self.block_size)
        self.window = Window(self.comm, fine.owned_size, self.global_dofs)
        chi = [self.nodes.pop(f"chi {k}") for k in range(len(chi))]
        self.cover = sparse.csr_array(
            (np.ones(chi[0].nnz, dtype=bool), chi[0].indices, chi[0].indptr), chi[0].shape
        )
        self._grow_patches(chi, rings if rings.nnz > len(self.owners) else None, layers)

    def _grow_patches(self, chi: list, rings: sparse.csr_array | None, layers: int) -> None:
        supports, grower = [sparse.csr_array(values.T) for values in chi], PatchGrower(self.halo)
        starts, counts = self.cover.indptr, np.diff(self.cover.indptr)
        self.patches: list[Patch] = []
        self.neighbours: list[np.ndarray] = []
        for vertex in np.flatnonzero(self.owners == self.comm.rank).tolist():
            rows = slice(*supports[0].indptr[vertex : vertex + 2])
            support = supports[0].indices[rows]
            seeds = support[:0] if rings is None else supports[0][row_of(rings, vertex)].indices
            values = np.column_stack([component.data[rows] for component in supports])
            patch, interface = grower.grow(vertex, support, values, seeds, layers)
            touched = np.concatenate([support[counts.take(support) > 1], interface])
            near = self.cover.indices.take(ranges(starts.take(touched), counts.take(touched)))
            self.patches.append(patch)
            self.neighbours.append(distinct(np.append(near, vertex)))

    def with_cell_data(self, cell_data: CellData) -> "Layout":
        """The same patches, with other values of the coefficients. Collective."""
        layout, table = copy.copy(self), {"geometry": self.halo.cell_data["geometry"]}
        moved = self.on_halo({key: x for key, x in cell_data.items() if key not in table})
        layout.halo = replace(self.halo, cell_data=moved | table)
        return layout

    def dofs(self, nodes: np.ndarray) -> np.ndarray:
        """The dofs of some nodes."""
        return unroll(nodes, self.block_size)

    def halo_dofs(self, indices: np.ndarray) -> np.ndarray:
        """The halo dofs of some global ones, or the number of halo dofs for those outside."""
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
        """Where a vertex stands in `patches`, if this rank owns it."""
        if self.owners[vertex] != self.comm.rank:
            return None
        return int(np.count_nonzero(self.owners[:vertex] == self.comm.rank))

    def chi(self, patch: Patch) -> np.ndarray:
        """The partition of unity function at the dofs of omega+."""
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
    def overlap_factor(self) -> list[float]:
        """For each patch, its threshold times tol^2. Collective.

        Local errors add as the root of the overlap, in which the 8 is fitted.
        """
        return [max(1.0, overlap / 8) * self.spare**2 for overlap in self.overlap_counts]
