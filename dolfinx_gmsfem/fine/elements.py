"""The matrix of each cell, from DOLFINx, and the global matrices that they add up to."""

from collections.abc import Callable, Iterator

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from ..arrays import by_rows, unroll
from ..parallel import exchange
from .copies import ordered_mesh
from .forms import Forms, State
from .matrices import from_rows
from .mesh_assembler import MeshAssembler
from .nodes import FineNodes

# A batch has at most this many matrix entries for each form, which bounds its memory.
_ENTRIES_AT_ONCE = 100_000
# The mesh of a batch takes a time in proportion to its cells, and each batch a fixed time. We timed
# batches of this many times the cube root of the cells as a good balance.
_BATCH_FACTOR = 40
# Two signatures that agree this well, once scaled, belong to multiples of one matrix.
_SAME_SHAPE = 1e-14

# Is called with some owned cells, and each form's matrices on them: (forms, cells, dofs, dofs).
type CellObserver = Callable[[np.ndarray, np.ndarray], None]


def element_matrices(
    fine: FineNodes, forms: Forms, state: State | None = None, chosen: np.ndarray | None = None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Compute cell matrices in batches, on a mesh of cells that share no node.

    It sends no messages.

    Args:
        fine: The fine space.
        forms: The terms.
        state: The values to assemble from. By default the present ones, without the dS terms.
        chosen: The owned cells to visit. By default, all.

    Yields:
        Some cells, and each form's matrices on them, of shape (forms, cells, dofs, dofs).
    """
    state = state or State(forms.bound_data(), forms.constant_values())
    chosen = np.arange(len(fine.cells)) if chosen is None else chosen
    count = len(chosen)
    nodes = fine.cells.shape[1]
    size = nodes * fine.block_size
    batch = min(count, round(_BATCH_FACTOR * count ** (1 / 3)), max(1, _ENTRIES_AT_ONCE // size**2))
    if not batch:
        return
    x = np.ascontiguousarray(forms.mesh.geometry.x[:, : fine.gdim])
    points = x[state.cells["geometry"][:batch]]
    apart = np.arange(points[..., 0].size, dtype=np.int32).reshape(batch, -1)
    msh = ordered_mesh(forms.mesh, apart, points.reshape(-1, fine.gdim))
    table = np.arange(batch * nodes).reshape(batch, nodes)
    assembler = MeshAssembler(forms, state.constants, msh, table)
    for start in range(0, count, batch):
        cells = chosen[start : start + batch]
        # The last batch is filled up with copies of its last cell.
        assembler.load(state.cells, cells.take(np.arange(batch), mode="clip"), x)
        values = np.array([assembler.assemble(q) for q in range(len(forms.ufl))])
        yield cells, values.reshape(-1, batch, size, size)[:, : len(cells)]


def multiples(then: np.ndarray, now: np.ndarray) -> np.ndarray:
    """The factor by which each cell's matrix was scaled, or NaN if it changed in another way.

    The arguments are two arrays of `Assembly.signatures`, of shape (cells, 3).
    """
    with np.errstate(all="ignore"):
        factors = now[:, 0] / then[:, 0]
        same = np.abs(now[:, 1] / now[:, 0] - then[:, 1] / then[:, 0]) <= _SAME_SHAPE
        # A penalty on some of a cell's dofs hides a change on the others from both sums.
        same &= np.abs(now[:, 2] - factors * then[:, 2]) <= _SAME_SHAPE * np.abs(now[:, 2])
        return np.where(same & np.isfinite(now[:, 0]), factors, np.nan)


class Assembly:
    """Sums cell matrices. Unlike DOLFINx's, its matrix of a dS term couples only a cell's dofs.

    Args:
        fine: The fine space.
        forms: The terms.
        state: The values to assemble from, with the cells' shares of the dS terms.
        chosen: The owned cells to sum over. By default, all.
        observe: Sees each batch of cell matrices, with their shares of the dS terms.

    Attributes:
        signatures: For each cell's matrix of the first form: its trace, a sum of its entries with
            random weights, and its least diagonal entry. The shape is (owned cells, 3).
    """

    def __init__(
        self,
        fine: FineNodes,
        forms: Forms,
        state: State,
        chosen: np.ndarray | None = None,
        observe: CellObserver | None = None,
    ) -> None:
        self._fine = fine
        self._forms = forms
        self._state = state
        self._chosen = chosen
        self._observe = observe
        self._batches: list[list] = [[] for _ in forms.ufl]
        self._width = fine.cells.shape[1] * fine.block_size
        self.signatures = np.empty((len(fine.cells), 3))
        weights = np.random.default_rng(0).uniform(-1, 1, self._width**2)
        self._probes = np.column_stack([np.eye(self._width).ravel(), weights])

    def batches(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Add up the `element_matrices`, and yield each batch without its share of the dS terms."""
        state, shares = self._state.split_off_facets()
        for cells, matrices in element_matrices(self._fine, self._forms, state, self._chosen):
            whole = matrices.copy() if shares else matrices
            for q, share in shares.items():
                whole[q] += share[cells].toarray().reshape(whole[q].shape)
            self._add(cells, whole)
            yield cells, matrices
            # The caller has now checked the cells, but the facets are checked last.
            if self._observe is not None and (not shares or np.isfinite(whole).all()):
                self._observe(cells, whole)

    def _add(self, cells: np.ndarray, matrices: np.ndarray) -> None:
        flat = matrices[0].reshape(len(cells), -1)
        # Values that are not finite are refused later, with their place.
        with np.errstate(all="ignore"):
            self.signatures[cells, :2] = flat @ self._probes
            self.signatures[cells, 2] = flat.T[:: self._width + 1].copy().min(axis=0)
        for batches, values in zip(self._batches, matrices, strict=True):
            # One of several terms is often zero on most cells.
            present = values.any(axis=(1, 2)) if len(matrices) > 1 else slice(None)
            batches.append((cells[present], values[present]))

    def _local_sum(self, batches: list) -> sparse.csr_array:
        """The sum of a form's batches on the owned and ghost dofs. It empties the list."""
        fine = self._fine
        width = self._width
        size = fine.count * fine.block_size
        cells = np.concatenate([np.empty(0, int), *(cells for cells, _ in batches)])
        values = np.concatenate([np.empty((0, width, width)), *(values for _, values in batches)])
        batches.clear()
        dofs = unroll(fine.cells.take(cells, axis=0), fine.block_size)
        rows = by_rows(values.reshape(-1, width), dofs.repeat(width, axis=0), size, copy=False)
        places = by_rows(np.ones((dofs.size, 1)), dofs.reshape(-1, 1), size, copy=False)
        return places.T.tocsr() @ rows

    def _sum_over_ranks(self, local: sparse.csr_array) -> sparse.csr_array:
        """This rank's rows of the sum of all ranks' matrices, with global columns. Collective."""
        fine = self._fine
        nodes = fine.index_map
        global_nodes = np.concatenate([np.arange(*nodes.local_range), nodes.ghosts])
        global_dofs = unroll(global_nodes, fine.block_size).astype(PETSc.IntType)
        structure = local.data, global_dofs.take(local.indices), local.indptr
        whole = sparse.csr_array(structure, shape=(len(global_dofs), fine.size))
        ghosts = whole[fine.owned_size :].tocoo()
        owners = nodes.owners.repeat(fine.block_size)[ghosts.row]
        entries = global_dofs[fine.owned_size + ghosts.row], ghosts.col, ghosts.data
        parcels = [[x[owners == rank] for x in entries] for rank in range(fine.comm.size)]
        rows, columns, values = map(np.concatenate, zip(*exchange(fine.comm, parcels), strict=True))
        rows -= nodes.local_range[0] * fine.block_size
        owned = whole[: fine.owned_size].sorted_indices()
        return owned + sparse.csr_array((values, (rows, columns)), shape=owned.shape)

    def rows(self) -> Iterator[sparse.csr_array]:
        """Yield the owned rows of each form's sum, with sorted global columns. Collective."""
        for rows in map(self._local_sum, self._batches):
            rows = rows if self._fine.comm.size == 1 else self._sum_over_ranks(rows)
            rows.sort_indices()
            yield rows

    def matrices(self) -> list[PETSc.Mat]:
        """The global matrix of each form, without boundary conditions. Collective."""
        comm = self._fine.comm
        return [from_rows(comm, x.indptr, x.indices, x.data, adopt=True) for x in self.rows()]
