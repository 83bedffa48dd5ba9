"""Assembly of the user's forms on a DOLFINx mesh that lives on one rank."""

import functools
from collections.abc import Sequence

import numpy as np
from dolfinx import fem, mesh
from scipy import sparse

from ..arrays import unroll
from .copies import cell_dofs, orient, prepare_orientation
from .forms import CellData, Forms, take_rows


class MeshAssembler:
    """The forms on one mesh, whose geometry and coefficients are swapped for each use.

    So congruent patches share a submesh, its spaces and its sparsity pattern.

    Args:
        forms: What to assemble.
        constants: The values of the forms' constants.
        msh: The mesh.
        table: For each of its cells, the nodes in the numbering that the matrices shall have.

    Attributes:
        pattern: The sparsity pattern in that numbering. Its values are the positions of the
            entries in DOLFINx's own matrix.
    """

    def __init__(
        self, forms: Forms, constants: Sequence[np.ndarray], msh: mesh.Mesh, table: np.ndarray
    ) -> None:
        self._forms = forms
        self._mesh = msh
        self._table = table
        element = forms.ufl[0].arguments()[0].ufl_element()
        elements = dict.fromkeys([element, *(c.ufl_element() for c in forms.coefficients)])
        spaces = {e: fem.functionspace(msh, e) for e in elements}
        self._V = spaces[element]
        self._functions = [fem.Function(spaces[c.ufl_element()]) for c in forms.coefficients]
        prepare_orientation(msh, self._functions)
        self._dofs = [cell_dofs(f.function_space, slice(None)) for f in self._functions]
        self._constants = [fem.Constant(msh, value) for value in constants]
        # One source for each geometry node is several times cheaper than writing by cell.
        self._sources = np.empty(len(msh.geometry.x), dtype=np.int64)
        self._sources[msh.geometry.dofmaps[0].ravel()] = np.arange(msh.geometry.dofmaps[0].size)
        self._data: CellData = {}
        # With every tagged term acting on every cell, the pattern serves all forms and patches.
        self._bound = {0: self._bind(0, forms.everywhere(0, len(table)))}
        self._matrix = fem.create_matrix(self._bound[0])
        self.pattern = self._renumber(table)

    def _bind(self, q: int, data: CellData) -> fem.Form:
        return self._forms.bind(q, self._V, data, self._functions, self._constants)

    def _renumber(self, table: np.ndarray) -> sparse.csr_array:
        """The `pattern`: DOLFINx's, with its blocks unrolled and its nodes numbered by a table."""
        matrix = self._matrix
        bs = self._V.dofmap.bs
        nodes = np.empty(len(matrix.indptr) - 1, dtype=np.int32)
        nodes[self._V.dofmap.list] = table
        shape = (len(matrix.indices), bs, bs)
        within = np.arange(bs, dtype=np.int32)
        rows = np.repeat(nodes, np.diff(matrix.indptr))[:, None, None] * bs + within[:, None]
        columns = nodes[matrix.indices][:, None, None] * bs + within
        places = tuple(np.broadcast_to(x, shape).ravel() for x in (rows, columns))
        size = (int(table.max()) + 1) * bs
        order = sparse.csr_array((np.arange(len(matrix.data)), places), shape=(size, size))
        order.sort_indices()
        return order

    def load(self, data: CellData, rows: np.ndarray, x: np.ndarray) -> None:
        """Give the cells of the mesh the geometry, coefficients and tags of other cells.

        Args:
            data: The data of many cells.
            rows: For each cell of the mesh, the row of ``data`` that it shall take.
            x: The coordinates that ``data["geometry"]`` indexes, of shape (nodes, gdim).
        """
        self._data = {key: take_rows(values, rows) for key, values in data.items()}
        geometry = self._mesh.geometry
        geometry.x[:, : geometry.dim] = x.take(self._data["geometry"].take(self._sources), axis=0)
        for k, (function, dofs) in enumerate(zip(self._functions, self._dofs, strict=True)):
            values = self._data[f"coefficient {k}"]
            orient(function.function_space, values, slice(None), to_reference=False)
            function.x.array[dofs] = values

    def assemble(self, q: int) -> np.ndarray:
        """The values of one form's matrix, in the order of `pattern`."""
        if q not in self._bound or self._forms.tagged(q):
            self._bound[q] = self._bind(q, self._data)
        self._matrix.data[:] = 0.0
        fem.assemble_matrix(self._matrix, self._bound[q])
        values = self._matrix.data[self.pattern.data]
        shares = self._data.get(f"facets {q}")
        if shares is not None and shares.nnz:
            np.add.at(values, self._places(*shares.tocoo().coords), shares.data)
        return values

    @functools.cached_property
    def keys(self) -> np.ndarray:
        """An ascending number for each entry of the `pattern`, by its row and column."""
        return np.ravel_multi_index(self.pattern.tocoo().coords, (2**31, 2**31))

    def _places(self, cells: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """Where entries of flat cell matrices stand in the `pattern`."""
        dofs = unroll(self._table, self._V.dofmap.bs)
        rows, columns = (dofs[cells, k].astype(np.int64) for k in np.divmod(entries, dofs.shape[1]))
        return np.searchsorted(self.keys, (rows << 31) + columns)
