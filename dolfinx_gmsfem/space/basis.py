"""The blocks of all vertices as one distributed basis: the prolongation, and P^T A P.

A block holds the basis functions of one patch. A rank's halo is the part of the fine mesh that its
patches cover.
"""

import functools
import itertools
from collections.abc import Iterator

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from ..arrays import offsets, ranges
from ..coarse.halo_matrix import HaloMatrix
from ..coarse.layout import Layout
from ..fine.matrices import from_rows, rows_of
from ..local.block import Block
from ..parallel import exchange, multiply, total
from ..runtime import one_blas_thread, timed
from .row_window import RowWindow, rows_at
from .supports import Supports
from .tiles import Tiles


def _product(
    images: np.ndarray, rows: np.ndarray, block: np.ndarray, on_subdomains: bool
) -> np.ndarray:
    """The energy products of two patches' functions, which are a block of the coarse matrix.

    Args:
        images: A times the functions of the first patch, on its dofs, and then a row of zeros.
        rows: The row of ``images`` for each dof of the second patch's support.
        block: The functions of the second patch on its support.
        on_subdomains: Whether the supports share only a few dofs, so that it pays to pick them.
    """
    if on_subdomains and 2 * len(shared := np.flatnonzero(rows < len(images) - 1)) < len(rows):
        rows = rows.take(shared)
        block = block.take(shared, axis=0)
    return images.take(rows, axis=0).T @ block


def _within(
    marked: np.ndarray, dofs: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The dofs of a support that are marked, and the rows of its functions' values there."""
    kept = marked.take(dofs)
    return (dofs, values) if kept.all() else (dofs[kept], values[kept])


class Basis:
    """The basis functions of all ranks. Construction and methods are collective.

    Coarse unknowns are numbered by rank, and then by vertex.

    Args:
        layout: This rank's patches.
        blocks: The functions of each.

    Attributes:
        sizes: The number of functions of each vertex.
        starts: The first coarse unknown of each vertex.
        vertices: The vertex of each of this rank's patches.
        dim: The number of coarse unknowns.
        owned_size: How many of them are on this rank.
    """

    def __init__(self, layout: Layout, blocks: list[Block]) -> None:
        self.layout = layout
        self.blocks = blocks
        self.comm = layout.comm
        self.vertices = np.array([patch.vertex for patch in layout.patches], dtype=np.int64)
        self.sizes = self.by_vertex([block.size for block in blocks]).astype(np.int64)
        order = np.argsort(layout.owners, kind="stable")
        self.starts = np.empty_like(self.sizes)
        self.starts[order] = offsets(self.sizes[order])[:-1]
        self.dim = int(self.sizes.sum())
        self.owned_size = int(self.sizes[self.vertices].sum())

    def by_vertex(self, values: list | np.ndarray) -> np.ndarray:
        """A value for each patch of each rank, as one array over the vertices."""
        spread = np.zeros(len(self.layout.owners))
        spread[self.vertices] = values
        return total(self.comm, spread)

    @functools.cached_property
    def prolongation(self) -> PETSc.Mat:
        """P, with empty rows at the Dirichlet dofs."""
        layout = self.layout
        owned = self.layout.fine.owned_size
        counts = np.zeros(len(layout.global_dofs))
        for patch, block in zip(layout.patches, self.blocks, strict=True):
            counts[layout.dofs(patch.support)] += block.size
        fixed = layout.nodes["fixed"].ravel()
        counts[fixed] = 0
        first = layout.fine.index_map.local_range[0] * layout.block_size
        here = (layout.global_dofs >= first) & (layout.global_dofs < first + owned)
        lengths = [layout.window.add(counts * part).astype(PETSc.IntType) for part in (here, ~here)]
        matrix = PETSc.Mat().createAIJ(
            ((owned, None), (self.owned_size, self.dim)),
            # Every rank must preallocate both parts, or PETSc's assembly deadlocks.
            nnz=tuple(lengths) if owned else (0, 0),
            comm=self.comm,
        )
        # PETSc skips negative rows.
        rows = np.where(fixed, -1, layout.global_dofs).astype(PETSc.IntType)
        for patch, block in zip(layout.patches, self.blocks, strict=True):
            if block.size:
                columns = np.arange(block.size) + self.starts[patch.vertex]
                matrix.setValues(
                    rows[layout.dofs(patch.support)], columns.astype(PETSc.IntType), block.values
                )
        matrix.assemble()
        return matrix

    @functools.cached_property
    def _products(self) -> Supports | Tiles:
        return (Supports if self.layout.on_subdomains else Tiles)(self.layout, self.blocks)

    @functools.cached_property
    def _halo_rows(self) -> RowWindow:
        return RowWindow(self.comm, self.layout.fine.owned_size, self.layout.global_dofs)

    def _placed_blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray, slice]]:
        """For each of this rank's blocks: its rows in `_halo_rows`, its values and its unknowns."""
        start = 0
        for patch, block in zip(self.layout.patches, self.blocks, strict=True):
            rows = self._halo_rows.positions.take(self.layout.dofs(patch.support))
            yield rows, block.values, slice(start, start + block.size)
            start += block.size

    def prolong(self, coarse: np.ndarray) -> np.ndarray:
        """Multiply owned coarse coefficients, a vector or columns, by P."""
        if coarse.ndim == 1:
            return self._products.prolong(coarse)
        sums = np.zeros((self._halo_rows.size, coarse.shape[1]))
        with one_blas_thread():
            for rows, values, unknowns in self._placed_blocks():
                sums[rows] = sums.take(rows, axis=0) + values @ coarse[unknowns]
        return self._halo_rows.summed(sums)

    def restrict(self, fine: np.ndarray) -> np.ndarray:
        """Multiply owned fine entries, a vector or columns, by the transpose of P."""
        if fine.ndim == 1:
            return self._products.restrict(fine)
        ghosts = self._halo_rows.ghost_rows(fine)
        coarse = np.empty((self.owned_size, fine.shape[1]))
        with one_blas_thread():
            for rows, values, unknowns in self._placed_blocks():
                coarse[unknowns] = values.T @ rows_at(fine, ghosts, rows)
        return coarse

    def _with_neighbours(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """The halo dofs and the values of each block that touches this rank's blocks."""
        layout = self.layout
        comm = self.comm
        blocks = {}
        parcels: list[list] = [[] for _ in range(comm.size)]
        for patch, block, near in zip(layout.patches, self.blocks, layout.neighbours, strict=True):
            dofs = layout.dofs(patch.support)
            blocks[patch.vertex] = (dofs, block.values)
            for rank in set(layout.owners[near].tolist()) - {comm.rank}:
                parcels[rank].append((patch.vertex, layout.global_dofs[dofs], block.values))
        for parcel in exchange(comm, parcels):
            for vertex, indices, values in parcel:
                dofs = layout.halo_dofs(indices)
                present = dofs < len(layout.global_dofs)
                blocks[vertex] = (dofs[present], values[present])
        return blocks

    def project_any(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """P^T A P for a matrix that may also couple the dofs of different cells."""
        result = self.project(matrix)
        probe = np.random.default_rng(self.comm.rank).uniform(-1, 1, self.owned_size)
        right = self.restrict(multiply(matrix, self.prolong(probe)))
        squares = [np.sum(x**2) for x in (multiply(result, probe) - right, right)]
        gap, size = total(self.comm, squares)
        return result if gap <= 1e-20 * size else matrix.ptap(self.prolongation)

    def project_terms(self, matrices: list[PETSc.Mat]) -> list[PETSc.Mat]:
        """P^T A P for each term A of a sum, with entries only where that term is not zero."""
        if len(matrices) == 1:
            return [self.project(matrices[0])]
        reached = (self.layout.window.read(np.diff(rows_of(x)[0])) > 0 for x in matrices)
        return [self.project(x, reached=dofs) for x, dofs in zip(matrices, reached, strict=True)]

    @timed("project")
    def project(
        self,
        matrix: PETSc.Mat,
        known: dict[int, np.ndarray] | None = None,
        reached: np.ndarray | None = None,
    ) -> PETSc.Mat:
        """P^T A P for a matrix that couples only the dofs of a cell.

        P is dense on each support, so dense products are several times faster than PETSc's own.

        Args:
            matrix: The fine matrix A.
            known: By the index of a patch, the values of its rows, if they need no computing.
            reached: Marks the halo dofs whose rows are not empty. Other vertices get no entries.
        """
        layout = self.layout
        blocks = self._with_neighbours()
        present = self.sizes >= 0
        if reached is not None:
            present = self.by_vertex([reached[blocks[k][0]].any() for k in self.vertices]) > 0
            blocks = {k: _within(reached, *block) for k, block in blocks.items()}
        local = HaloMatrix(layout, matrix)
        coupled = []
        for vertex, near in zip(self.vertices, layout.neighbours, strict=True):
            near = near[present[near] & present[vertex]]
            coupled.append(near[np.argsort(self.starts[near])])
        heights = self.sizes[self.vertices]
        widths = np.array([self.sizes[near].sum() for near in coupled], dtype=np.int64)
        pointers = offsets(widths.repeat(heights))
        columns = np.empty(pointers[-1], dtype=PETSc.IntType)
        values = np.empty(pointers[-1])
        ends = offsets(heights * widths)
        with one_blas_thread():
            for index, (patch, near) in enumerate(zip(layout.patches, coupled, strict=True)):
                support, block = blocks[patch.vertex]
                entries = slice(*ends[index : index + 2])
                row = ranges(self.starts[near], self.sizes[near])
                columns[entries].reshape(heights[index], len(row))[:] = row
                if known and index in known:
                    values[entries] = known[index]
                    continue
                if not len(near):
                    continue
                dofs = layout.dofs(patch.nodes)
                dofs = dofs if reached is None else dofs[reached[dofs]]
                # A last row of zeros stands for all dofs outside the patch.
                shape = (len(dofs) + 1, len(support))
                images = sparse.csc_array(local.rows(support, dofs), shape=shape) @ block
                supports, others = zip(*map(blocks.__getitem__, near.tolist()), strict=True)
                places = local.positions(np.concatenate(supports), dofs)
                starts = itertools.accumulate(map(len, others), initial=0)
                products = [
                    _product(
                        images, places[start : start + len(other)], other, layout.on_subdomains
                    )
                    for start, other in zip(starts, others, strict=False)
                ]
                values[entries] = np.hstack(products).ravel()
        return from_rows(self.comm, pointers, columns, values, adopt=True)
