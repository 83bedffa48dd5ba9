"""Products with the prolongation, which is dense on the dofs that lie under the same hats.

A rank's halo is the part of the fine mesh that its patches cover.
"""

import itertools

import numpy as np

from ..arrays import offsets, ranges, scramble
from ..coarse.layout import Layout
from ..local.block import Block
from ..parallel import Window
from ..runtime import one_blas_thread


def _tiling(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The tile of each halo dof, and each tile's vertices: ascending, after a -1 for each gap."""
    cover = layout.cover
    keys = cover @ (scramble(np.arange(cover.shape[1])) >> np.uint64(8)).astype(np.int64)
    _, first, tiles = np.unique(keys, return_index=True, return_inverse=True)
    rows = cover[first]
    counts = np.diff(rows.indptr)
    vertices = np.full((len(first), counts.max(initial=0)), -1)
    vertices[np.arange(vertices.shape[1]) < counts[:, None]] = rows.indices
    return np.repeat(tiles, layout.block_size), np.sort(vertices, axis=1)


class Tiles:
    """Multiplies by the prolongation P of a coarse grid. All methods are collective.

    A tile is the dense part of P on the dofs that lie under the same hat functions.
    A product is bound by memory. Tiles hold no index for each entry, and so take half the time of
    a sparse matrix. Tiles of one shape form a stack, which NumPy multiplies in one call.
    """

    def __init__(self, layout: Layout, blocks: list[Block]) -> None:
        # The last entry is that of the vertex -1.
        sizes = np.zeros(len(layout.owners) + 1, dtype=np.int64)
        sizes[[patch.vertex for patch in layout.patches]] = [block.size for block in blocks]
        tiles, vertices = _tiling(layout)
        widths = sizes[vertices].sum(axis=1)
        dofs = np.flatnonzero(~layout.nodes["fixed"].ravel() & (widths > 0)[tiles])
        heights = np.bincount(tiles[dofs], minlength=len(widths))
        order = np.lexsort((heights, widths))
        dofs = dofs[np.argsort(np.argsort(order)[tiles[dofs]], kind="stable")]
        order = order[heights[order] > 0]
        vertices = vertices[order].ravel()
        self._size = int(sizes.sum())
        self._columns = ranges(offsets(sizes)[vertices], sizes[vertices])
        self._window = Window(layout.comm, layout.fine.owned_size, layout.global_dofs[dofs])
        self._fine = np.empty(len(dofs))
        self._coarse = np.empty(len(self._columns))
        entries = self._entries(layout, blocks, dofs, widths[tiles[dofs]])
        self._stacks = self._stack(entries, np.column_stack([heights[order], widths[order]]))

    @staticmethod
    def _entries(
        layout: Layout, blocks: list[Block], dofs: np.ndarray, lengths: np.ndarray
    ) -> np.ndarray:
        """The entries of some rows of P, one row after another.

        Args:
            layout: This rank's patches.
            blocks: Their functions.
            dofs: The halo dofs of the rows.
            lengths: The number of entries in each.
        """
        starts = offsets(lengths)
        # Rows that are left out go to a spare one at the end.
        entries = np.empty(starts[-1] + max((block.size for block in blocks), default=0))
        ends = np.full(len(layout.global_dofs), starts[-1])
        ends[dofs] = starts[:-1]
        for patch, block in zip(layout.patches, blocks, strict=True):
            support = layout.dofs(patch.support).astype(np.intp)
            places = ends.take(support)
            entries[places[:, None] + np.arange(block.size)] = block.values
            ends[support] = np.minimum(places + block.size, starts[-1])
        return entries[: starts[-1]]

    def _stack(self, entries: np.ndarray, shapes: np.ndarray) -> list[tuple]:
        """For each shape of tile: its entries, and its parts of the two work vectors."""
        stacks = []
        row = 0
        column = 0
        entry = 0
        for (height, width), same in itertools.groupby(shapes.tolist()):
            count = len(list(same))
            tiles = entries[entry : entry + count * height * width].reshape(count, height, width)
            fine = self._fine[row : row + count * height].reshape(count, height, 1)
            coarse = self._coarse[column : column + count * width].reshape(count, width, 1)
            stacks.append((tiles, fine, coarse))
            row = row + fine.size
            column = column + coarse.size
            entry = entry + tiles.size
        return stacks

    def prolong(self, coarse: np.ndarray) -> np.ndarray:
        """Multiply owned coarse coefficients by P."""
        self._coarse[:] = coarse[self._columns]
        with one_blas_thread():
            for tiles, result, given in self._stacks:
                np.matmul(tiles, given, out=result)
        return self._window.add(self._fine)

    def restrict(self, fine: np.ndarray) -> np.ndarray:
        """Multiply owned fine entries by P^T."""
        self._window.read(fine, out=self._fine)
        with one_blas_thread():
            for tiles, given, result in self._stacks:
                np.matmul(tiles.transpose(0, 2, 1), given, out=result)
        return np.bincount(self._columns, self._coarse, self._size).astype(float, copy=False)
