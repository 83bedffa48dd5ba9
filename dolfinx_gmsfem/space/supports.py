"""Products with the prolongation, one block at a time."""

import numpy as np

from ..arrays import offsets
from ..coarse.layout import Layout
from ..local.block import Block
from ..parallel import Window
from ..runtime import one_blas_thread


class Supports:
    """Multiplies by the prolongation P, one subdomain at a time. All methods are collective.

    Subdomains are large and hardly overlap, so `Tiles` would gain nothing for its copy of them.
    """

    def __init__(self, layout: Layout, blocks: list[Block]) -> None:
        dofs = [layout.global_dofs[layout.dofs(patch.support)] for patch in layout.patches]
        joined = np.concatenate([np.empty(0, dtype=np.int64), *dofs])
        self._window = Window(layout.comm, layout.fine.owned_size, joined)
        self._fine = np.empty(len(joined))
        self._coarse = np.empty(sum(block.size for block in blocks))
        self._parts = list(
            zip(
                (block.values for block in blocks),
                np.split(self._fine, offsets(np.array([len(x) for x in dofs]))[1:]),
                np.split(self._coarse, offsets(np.array([block.size for block in blocks]))[1:]),
                strict=False,
            )
        )

    def prolong(self, coarse: np.ndarray) -> np.ndarray:
        """Multiply owned coarse coefficients by P."""
        self._coarse[:] = coarse
        with one_blas_thread():
            for values, result, given in self._parts:
                np.matmul(values, given, out=result)
        return self._window.add(self._fine)

    def restrict(self, fine: np.ndarray) -> np.ndarray:
        """Multiply owned fine entries by P^T. A well costs only the blocks that it reaches."""
        self._window.read(fine, out=self._fine)
        self._coarse[:] = 0.0
        with one_blas_thread():
            for values, given, result in self._parts:
                if np.count_nonzero(given[:: len(given) // 8 + 1]) or given.any():
                    np.matmul(given, values, out=result)
        return self._coarse.copy()
