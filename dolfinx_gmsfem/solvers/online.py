"""The online space of one parameter, from small eigenproblems in the offline space."""

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from ..fine.matrices import from_rows
from ..local.block import Block
from ..local.method import Online, eigenproblems
from ..local.pencil import probes, solve_named
from ..parallel import shared_errors
from ..runtime import one_blas_thread
from ..selection import Limits, select
from ..space.offline import LeftOut, Offline


class Reduction:
    """The online stage: for each parameter, it chooses modes among each patch's functions.

    Args:
        offline: A parametric space that holds its small local matrices.
        online: The user's rule for the modes.

    Attributes:
        left_out: What the eigenvalues that were left out for the last parameter show.
    """

    def __init__(self, offline: Offline, online: Online) -> None:
        if not isinstance(online, Online):
            raise TypeError(f"online must be an Online, such as Online(modes=6), not {online!r}.")
        self._offline = offline
        built = eigenproblems(offline.method)
        self._names = tuple(online.eigenproblem or built)
        self._selection = offline.selection
        if online.modes is not None or online.threshold is not None:
            self._selection = select(None, online.modes, online.threshold, self._names)
        elif self._names != built:
            raise ValueError("Online needs modes or threshold for an eigenproblem of its own.")
        sides = {side for name in self._names for side in name.split("/")}
        with shared_errors(offline.basis.comm):
            for block in offline.blocks[:1]:
                if not block.small:
                    raise ValueError("online needs parametric_space(..., online=True).")
                if not sides <= set(block.small):
                    raise ValueError("This online eigenproblem needs parametric_space(..., mass=).")
        self.left_out = offline.left_out

    def _modes(self, block: Block, theta: np.ndarray, limits: Limits) -> tuple[np.ndarray, list]:
        """The online modes of one patch.

        Args:
            block: Its offline functions.
            theta: The weights of the terms.
            limits: Which modes of each eigenproblem to keep.

        Returns:
            The modes in the coordinates of the block, and the least eigenvalue that each
            eigenproblem left out.
        """
        if not any(len(values) for values in block.eigenvalues):
            return np.eye(block.size), [np.inf] * len(limits)
        modes = []
        left_out = []
        for name, limit in limits.items():
            sides = {side: np.tensordot(theta, block.small[side], 1) for side in name.split("/")}
            values, vectors = solve_named(
                name, sides, block.balance, block.small["kernel"], probes(block.size)
            )
            modes.append(vectors[:, : limit.count(values)])
            left_out.append(values[limit.count(values) :].min(initial=np.inf))
        union = np.hstack(modes)
        basis, sizes, _ = np.linalg.svd(union / np.linalg.norm(union, axis=0), full_matrices=False)
        return basis[:, sizes > 1e-7], left_out

    def __call__(self, theta: np.ndarray) -> PETSc.Mat:
        """The block-diagonal matrix from the online to the offline coefficients."""
        blocks = self._offline.blocks
        basis = self._offline.basis
        comm = basis.comm
        overlap_factor = basis.layout.overlap_factor
        with shared_errors(comm), one_blas_thread():
            chosen = [
                self._modes(block, theta, self._selection.limits(self._names, cover))
                for block, cover in zip(blocks, overlap_factor, strict=True)
            ]
        self.left_out = LeftOut(comm, self._names, [values for _, values in chosen], blocks)
        local = sparse.block_diag(
            [sparse.coo_array((0, 0)), *(modes for modes, _ in chosen)], "csr"
        )
        columns = local.indices + (comm.exscan(local.shape[1]) or 0)
        return from_rows(comm, local.indptr, columns, local.data, columns=local.shape[1])
