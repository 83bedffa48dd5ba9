"""The matrix of each cell, from DOLFINx, and the global matrices that they add up to."""

from collections.abc import Callable, Iterator

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from ..arrays import by_rows, unroll
from ..parallel import exchange
from .copies import serial_mesh
from .forms import Forms, State
from .matrices import from_rows
from .mesh_assembler import MeshAssembler
from .nodes import FineNodes

_ENTRIES_AT_ONCE = 100_000
# DOLFINx orders a mesh in a time that grows as the square of its separate pieces. A batch of this
# many times the cube root of the cells balances that against the cost of each batch.
_BATCH_FACTOR = 40
# Two signatures that agree this well, once scaled, belong to multiples of one matrix.
_SAME_SHAPE = 1e-14

# Is called with some owned cells, and each form's matrices on them: (forms, cells, dofs, dofs).
type CellObserver = Callable[[np.ndarray, np.ndarray], None]


def element_matrices(
    fine: FineNodes, forms: Forms, state: State | None = None, chosen: np.ndarray | None = None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some cells, and each form's matrices on them, from a mesh of cells that share no node.

    Args:
        state: By default, the present values of the dx and ds terms.
        chosen: By default, all owned cells.
    """
    state = state or State(forms.bound_data(), forms.constant_values())
    chosen = np.arange(len(fine.cells)) if chosen is None else chosen
    data, count, nodes = state.cells, len(chosen), fine.cells.shape[1]
    size = nodes * fine.block_size
    batch = min(count, round(_BATCH_FACTOR * count ** (1 / 3)), max(1, _ENTRIES_AT_ONCE // size**2))
    if not batch:
        return
    x = np.ascontiguousarray(forms.mesh.geometry.x[:, : fine.gdim])
    points = x[data["geometry"][:batch]]
    msh = serial_mesh(forms.mesh, np.arange(points[..., 0].size).reshape(batch, -1), points)
    order = msh.topology.original_cell_index
    table = np.arange(batch * nodes).reshape(batch, nodes)[order]
    assembler = MeshAssembler(forms, state.constants, msh, table)
    for start in range(0, count, batch):
        cells = chosen[start : start + batch]
        assembler.load(data, cells.take(order, mode="clip"), x)
        values = np.array([assembler.assemble(q) for q in range(len(forms.ufl))])
        yield cells, values.reshape(-1, batch, size, size)[:, : len(cells)]


def multiples(then: np.ndarray, now: np.ndarray) -> np.ndarray:
    """From two `Assembly.signatures`, the factor on each cell's matrix, or NaN if there is none."""
    with np.errstate(all="ignore"):
        same = np.abs(now[:, 1] / now[:, 0] - then[:, 1] / then[:, 0]) <= _SAME_SHAPE
        return np.where(same & np.isfinite(now[:, 0]), now[:, 0] / then[:, 0], np.nan)


class Assembly:
    """Sums cell matrices. Unlike DOLFINx's, its matrix of a dS term couples only a cell's dofs.

    Attributes:
        signatures: For each cell, the first form's trace, and a sum with random weights.
    """

    def __init__(self, fine: FineNodes, forms: Forms, observe: CellObserver | None = None) -> None:
        self._observe = observe
        self._fine, self._dofs = fine, unroll(fine.cells, fine.block_size)
        self._shares = forms.facets.cell_shares() if forms.facets else {}
        self._parts: list[list] = [[] for _ in forms.ufl]
        self.signatures, width = np.empty((len(self._dofs), 2)), self._dofs.shape[1]
        weights = np.random.default_rng(0).uniform(-1, 1, width**2)
        self._probes = np.column_stack([np.eye(width).ravel(), weights])

    def add(self, cells: np.ndarray, matrices: np.ndarray) -> None:
        """Take a batch of `element_matrices`. A term is often zero on most cells."""
        matrices = matrices.copy() if self._shares else matrices
        for q, share in self._shares.items():
            matrices[q] += share[cells].toarray().reshape(matrices[q].shape)
        if self._observe is not None:
            self._observe(cells, matrices)
        for q, (parts, values) in enumerate(zip(self._parts, matrices, strict=True)):
            if not q:
                # The survey refuses values that are not finite.
                with np.errstate(all="ignore"):
                    self.signatures[cells] = values.reshape(len(cells), -1) @ self._probes
            present = values.any(axis=(1, 2)) if len(matrices) > 1 else None
            parts.append((cells, values) if present is None else (cells[present], values[present]))

    def _local(self, parts: list) -> sparse.csr_array:
        """The sum over this rank's cells, on its owned and ghost dofs."""
        width, size = self._dofs.shape[1], self._fine.count * self._fine.block_size
        dofs = self._dofs.take(np.concatenate([np.empty(0, int), *(x for x, _ in parts)]), axis=0)
        values = np.concatenate([np.empty((0, width, width)), *(x for _, x in parts)])
        parts.clear()
        rows = by_rows(values.reshape(-1, width), dofs.repeat(width, axis=0), size, copy=False)
        places = by_rows(np.ones((dofs.size, 1)), dofs.reshape(-1, 1), size, copy=False)
        return places.T.tocsr() @ rows

    def _owned(self, local: sparse.csr_array) -> sparse.csr_array:
        """This rank's rows of the sum over all ranks, with global columns."""
        fine, nodes, bs = self._fine, self._fine.index_map, self._fine.block_size
        indices = unroll(np.concatenate([np.arange(*nodes.local_range), nodes.ghosts]), bs)
        structure = local.data, indices.astype(PETSc.IntType).take(local.indices), local.indptr
        whole = sparse.csr_array(structure, shape=(len(indices), fine.size))
        ghosts, owners = whole[fine.owned_size :].tocoo(), nodes.owners.repeat(bs)
        entries = indices[fine.owned_size + ghosts.row], ghosts.col, ghosts.data
        parcels = [[x[owners[ghosts.row] == r] for x in entries] for r in range(fine.comm.size)]
        rows, columns, values = map(np.concatenate, zip(*exchange(fine.comm, parcels), strict=True))
        places = (x.astype(PETSc.IntType) for x in (rows - nodes.local_range[0] * bs, columns))
        owned = whole[: fine.owned_size].sorted_indices()
        return owned + sparse.csr_array((values, tuple(places)), shape=owned.shape)

    def matrices(self) -> list[PETSc.Mat]:
        """That of each form, without boundary conditions. Collective."""
        comm, matrices = self._fine.comm, []
        for rows in map(self._local, self._parts):
            rows = rows if comm.size == 1 else self._owned(rows)
            rows.sort_indices()
            matrices.append(from_rows(comm, rows.indptr, rows.indices, rows.data, adopt=True))
        return matrices
