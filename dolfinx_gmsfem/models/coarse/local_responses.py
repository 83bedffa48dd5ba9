"""Enrichment of a space by the local responses to a block of loads.

Chi is a patch's function in the partition of unity.
"""

import dataclasses

import numpy as np
from scipy import linalg, sparse

from ...coarse.halo_matrix import HaloMatrix
from ...local.block import orthonormalize
from ...parallel import anywhere, shared_errors
from ...runtime import one_blas_thread, timed
from ...solvers.operator import Operator
from ...solvers.solver import Solver
from ...space.offline import Offline
from ...space.row_window import RowWindow
from .load_block import LoadBlock
from .sparse_columns import dense_parts, nonzero_part

# A patch solves for at most this many columns at once, which bounds its work arrays.
_COLUMNS_AT_ONCE = 256
# What orthogonalization leaves of a response is rounding below this share of its norm.
_DEPENDENT = 1e-6


class LocalResponses:
    """Adds chi times local solutions to the blocks of a space. Methods are collective.

    A block takes only the principal directions of what the responses have over it. So responses
    that it holds already, or that are alike, add nothing. The space of the solver is not changed.

    Args:
        solver: Gives the space, and the operator of the local problems.
    """

    def __init__(self, solver: Solver) -> None:
        self._solver = solver
        self._layout = solver.layout
        self._schwarz = solver.operator.schwarz
        self._halo_rows = RowWindow(
            solver.comm, len(solver.layout.fixed), solver.layout.global_dofs
        )
        self._blocks = list(solver.offline.blocks)
        self._matrix = HaloMatrix(solver.layout, solver.operator.matrix)
        # Blocks are orthonormal in the energy that the space was built with.
        built = Operator.as_built(solver.offline.decomposition)
        is_built = solver.operator.terms is built.terms
        is_built = is_built and np.array_equal(solver.operator.theta, built.theta)
        self._built_matrix = None if is_built else HaloMatrix(solver.layout, built.matrix)

    @timed("model: local responses")
    def add_loads(
        self, loads: LoadBlock, chosen: np.ndarray, negligible: np.ndarray | None = None
    ) -> None:
        """Add the responses to some loads, on the patches that their own entries reach.

        Args:
            loads: The block of loads.
            chosen: The indices of some of them.
            negligible: For each of those, the energy norm that a patch may leave out. By default,
                only rounding.
        """
        theta = self._solver.operator.theta
        own = loads.on_halo[:, chosen]
        shared = loads.on_halo[:, loads.count :]
        units = sparse.eye_array(loads.count, format="csc")[:, chosen]
        weights = np.hstack([loads.shared_weights(theta, x) for x in dense_parts(units)])
        with shared_errors(self._solver.comm), one_blas_thread():
            for index in range(len(self._blocks)):
                dofs = self._schwarz.region(index)[0]
                rows, used, values = nonzero_part(own, dofs)
                shared_rows, shared_used, shared_values = nonzero_part(shared, dofs)
                for start in range(0, len(used), _COLUMNS_AT_ONCE):
                    part = slice(start, start + _COLUMNS_AT_ONCE)
                    local = np.zeros((len(dofs), len(used[part])))
                    local[rows] = values[:, part]
                    local[shared_rows] += shared_values @ weights[np.ix_(shared_used, used[part])]
                    self._add(index, local, None if negligible is None else negligible[used[part]])

    @timed("model: local responses")
    def add_residuals(self, residuals: np.ndarray, negligible: np.ndarray) -> None:
        """Add the responses to some residuals, on all patches.

        Args:
            residuals: Columns of shape (owned dofs, count).
            negligible: For each column, the energy norm that a patch may leave out.
        """
        on_halo = self._halo_rows.read(residuals)
        with shared_errors(self._solver.comm), one_blas_thread():
            for index in range(len(self._blocks)):
                loads = on_halo[self._schwarz.region(index)[0]]
                if loads.any():
                    self._add(index, loads, negligible)

    def _add(self, index: int, loads: np.ndarray, negligible: np.ndarray | None) -> None:
        """Extend one block by the responses to some loads.

        Args:
            index: The patch.
            loads: Columns with a row for each dof of the patch's Schwarz region.
            negligible: For each, the energy norm that may be left out. None stands for rounding.
        """
        dofs, chi = self._schwarz.region(index)
        support = self._layout.dofs(self._layout.patches[index].support)
        responses = np.zeros((len(dofs) + 1, loads.shape[1]))
        responses[:-1] = chi[:, None] * self._schwarz.solve(index, loads)
        functions = responses[self._matrix.positions(support, dofs)]

        block = self._blocks[index]
        energy = self._matrix.principal(support)
        basis = block.values
        if self._built_matrix is not None:
            basis = orthonormalize(basis, energy.dot)[0]
        new = _principal_remainder(functions, negligible, basis, energy)
        if new.shape[1] and self._built_matrix is not None:
            product = self._built_matrix.principal(support).dot
            new = orthonormalize(np.hstack([block.values, new]), product)[0][:, block.size :]
        if new.shape[1]:
            self._blocks[index] = dataclasses.replace(
                block,
                values=np.hstack([block.values, new]),
                coordinates=linalg.block_diag(block.coordinates, np.eye(new.shape[1])),
                small={},
            )

    def enriched(self) -> Offline | None:
        """The space with all that was added, or None if no block has grown."""
        offline = self._solver.offline
        grown = any(new is not old for new, old in zip(self._blocks, offline.blocks, strict=True))
        if not anywhere(self._solver.comm, grown):
            return None
        return dataclasses.replace(offline, blocks=self._blocks)


def _principal_remainder(
    functions: np.ndarray,
    negligible: np.ndarray | None,
    basis: np.ndarray,
    energy: sparse.csr_array,
) -> np.ndarray:
    """The principal directions of the parts of some functions that lie outside a span.

    Args:
        functions: Columns of shape (dofs, count).
        negligible: For each, the energy norm that may be left out. None stands for rounding.
        basis: Orthonormal columns that give the span, of shape (dofs, size).
        energy: The matrix of the inner product.

    Returns:
        Orthonormal columns, which are orthogonal to the basis.
    """
    images = energy @ functions
    rounding = _DEPENDENT * np.sqrt(np.abs(np.vecdot(functions.T, images.T)))
    negligible = rounding if negligible is None else np.maximum(negligible, rounding)
    remainder = functions - basis @ (basis.T @ images)
    remainder /= np.where(negligible > 0, negligible, np.inf)
    values, vectors = np.linalg.eigh(remainder.T @ (energy @ remainder))
    directions = remainder @ (vectors[:, values > 1] / np.sqrt(values[values > 1]))
    # Orthogonalizing twice removes what rounding left of the part in the span.
    directions -= basis @ (basis.T @ (energy @ directions))
    return orthonormalize(directions, energy.dot)[0]
