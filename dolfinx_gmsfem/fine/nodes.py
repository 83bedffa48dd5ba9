"""The nodes of the fine space: where they are, who shares them, and what names them."""

import copy
import functools
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, la, mesh
from scipy import sparse
from scipy.sparse import csgraph

from ..arrays import incidence, pairs, scramble, unroll
from ..parallel import anywhere, lasting, shared_errors, total
from .compiler import Compiler

_KEY_MASK = np.uint64(2**52 - 1)  # Leaves room for a sum over the cells around a node.


class FineNodes:
    """A Lagrange space as arrays. Unless named ``owned``, they cover ghost nodes too.

    A node holds one dof for each component. Construction and methods are collective.

    Args:
        V: A continuous Lagrange space.
        compiler: How forms on it are compiled.

    Attributes:
        count: The number of nodes on this rank.
        owned_size: The number of dofs that this rank owns.
        size: The number of dofs on all ranks.
        cells: The nodes of each owned cell, of shape (cells, nodes in a cell).
        corner_dofs: The columns of ``cells`` that are vertices.
        geometry: The coordinates of the mesh, as they were when this was made.
        points: The position of each node, of shape (nodes, gdim).
        lower: The lowest corner of the box around the whole mesh.
        upper: The highest corner of that box.
        valence: The number of cells around each node, on all ranks.
        keys: An integer name of each node, which depends on positions only.
    """

    def __init__(self, V: fem.FunctionSpace, compiler: Compiler) -> None:
        self.V = V
        self.compiler = compiler
        self.comm = lasting(V.mesh.comm)
        self.index_map = V.dofmap.index_map
        self.block_size = V.dofmap.index_map_bs
        self.count = self.index_map.size_local + self.index_map.num_ghosts
        self.owned_size = self.index_map.size_local * self.block_size
        self.size = self.index_map.size_global * self.block_size
        self.gdim = V.mesh.geometry.dim
        topology = V.mesh.topology
        self.cells = V.dofmap.list[: topology.index_map(topology.dim).size_local]
        self.corner_dofs = np.ravel(V.element.basix_element.entity_dofs[0])
        self._read_geometry()
        self.valence = self.over_cells(np.ones(self.cells.shape, dtype=np.int64))
        self.keys = self._geometric_keys()

    def _read_geometry(self) -> None:
        """Take the present coordinates of the mesh, and forget what earlier ones gave."""
        self._unit_load: np.ndarray | None = None
        self._volumes: np.ndarray | None = None
        geometry = self.V.mesh.geometry
        self.points = self.from_owners(self.V.tabulate_dof_coordinates()[:, : self.gdim])
        self.geometry = geometry.x[:, : self.gdim].copy()
        self._corners = (
            total(self.comm, [axis.min(initial=np.inf) for axis in self.geometry.T], MPI.MIN),
            total(self.comm, [axis.max(initial=-np.inf) for axis in self.geometry.T], MPI.MAX),
        )
        # A curved cell can bulge beyond its geometry nodes.
        self.lower, self.upper = self._corners
        if geometry.cmaps[0].degree > 1:
            self.lower = total(self.comm, np.vstack([self.points, self.lower]).min(0), MPI.MIN)
            self.upper = total(self.comm, np.vstack([self.points, self.upper]).max(0), MPI.MAX)

    def has_moved(self) -> bool:
        """Whether the coordinates of the mesh differ from `geometry`. Collective."""
        now = self.V.mesh.geometry.x[:, : self.gdim]
        return anywhere(self.comm, not np.array_equal(self.geometry, now))

    def as_now(self) -> "FineNodes":
        """This object, or if the mesh has moved, a copy with new positions and the same keys."""
        if not self.has_moved():
            return self
        moved = copy.copy(self)
        FineNodes._read_geometry(moved)
        return moved

    def from_owners(self, values: np.ndarray) -> np.ndarray:
        """An array with a row for each node, in which each ghost has its owner's row of values."""
        width = int(np.prod(values.shape[1:]))
        vector = la.vector(self.index_map, width, dtype=values.dtype)
        vector.array[: values.size] = values.ravel()
        vector.scatter_forward()
        return vector.array.reshape(self.count, *values.shape[1:]).copy()

    def over_cells(self, values: np.ndarray) -> np.ndarray:
        """The sum at each node, over all ranks, of values of shape (cells, nodes in a cell)."""
        vector = la.vector(self.index_map, 1, dtype=values.dtype)
        # NumPy's fast path needs an array of its own.
        sums = np.zeros(self.count, dtype=values.dtype)
        np.add.at(sums, self.cells.ravel().astype(np.intp), values.ravel())
        vector.array[:] = sums
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        return vector.array.copy()

    def _geometric_keys(self) -> np.ndarray:
        """Name each node by the cells around it, so no numbering or partition changes the name.

        Coordinates alone would confuse the two sides of a slit.
        """
        msh = self.V.mesh
        lower, upper = self._corners
        grid = np.rint((msh.geometry.x[:, : self.gdim] - lower) / (upper - lower).max() * 2.0**36)
        hashes = np.zeros(len(grid), dtype=np.uint64)
        for axis in grid.T:
            hashes = scramble(hashes + axis.astype(np.uint64))
        linear = basix.create_element(basix.ElementFamily.P, msh.basix_cell(), 1)
        weights = linear.tabulate(0, self.V.element.interpolation_points)[0, :, :, 0]
        corners = hashes[msh.geometry.dofmaps[0][: len(self.cells), : linear.dim]]
        positions = corners @ np.rint(weights.T * 2.0**20).astype(np.uint64)
        keys = scramble(positions + scramble(corners.sum(axis=1))[:, None]) & _KEY_MASK
        return self.over_cells(keys.astype(np.int64))

    def checksum(self, marked: np.ndarray | None = None) -> str:
        """A fingerprint of all owned dofs, or of the marked ones."""
        keys = unroll(self.keys[: self.index_map.size_local].astype(np.uint64), self.block_size)
        part = int(scramble(keys if marked is None else keys[marked]).sum(dtype=np.uint64))
        return f"{self.comm.allreduce(part) % 2**64:016x}"

    def on_boundary(self) -> np.ndarray:
        """Whether each node lies on the true boundary."""
        topology = self.V.mesh.topology
        topology.create_connectivity(topology.dim - 1, topology.dim)
        facets = mesh.exterior_facet_indices(topology)
        marked = np.zeros(self.count, dtype=np.int64)
        marked[fem.locate_dofs_topological(self.V, topology.dim - 1, facets)] = 1
        return self.from_owners(marked) > 0

    @functools.cached_property
    def connected_parts(self) -> tuple[int, np.ndarray]:
        """The number of connected components of the mesh, and the component of each owned node."""
        # Cells and nodes together make a graph that needs no sorting.
        size = self.count + len(self.cells)
        table = incidence(self.cells, self.count)
        pointers = np.concatenate([np.zeros(self.count, table.indptr.dtype), table.indptr])
        graph = sparse.csr_array((np.ones(table.nnz), table.indices, pointers), (size, size))
        count, labels = csgraph.connected_components(graph, directed=False)
        labels = labels[: self.count].astype(np.int64) + (self.comm.exscan(count) or 0)
        # Each ghost node joins a component of this rank to one of its owner.
        owned = self.index_map.size_local
        links = np.unique(np.column_stack([labels, self.from_owners(labels)])[owned:], axis=0)
        links = np.vstack(self.comm.allgather(links))
        count = self.comm.allreduce(count)
        graph = pairs(links[:, 0], links[:, 1], (count, count))
        count, merged = csgraph.connected_components(graph, directed=False)
        return count, merged[labels[:owned]]

    @property
    def unit_load(self) -> np.ndarray:
        """The integral of each node's shape function. Collective on first use."""
        if self._unit_load is None:
            self._unit_load = self._integrate_shape_functions()
        return self._unit_load

    def _integrate_shape_functions(self) -> np.ndarray:
        v = ufl.TestFunction(self.V)
        first = v[(0,) * len(v.ufl_shape)] if v.ufl_shape else v
        msh = self.V.mesh
        dx = ufl.dx
        if msh.topology.dim == self.gdim and not msh.ufl_cell().is_simplex:
            # This is exact, with a third of the points that UFL would take on a hexahedron.
            dx = dx(
                degree=self.V.ufl_element().degree + self.gdim * msh.geometry.cmaps[0].degree - 1
            )
        load = fem.assemble_vector(self.compiler.form(first * dx))
        load.scatter_reverse(la.InsertMode.add)
        load.scatter_forward()
        return load.array[:: self.block_size].copy()

    @property
    def volumes(self) -> np.ndarray:
        """A positive share of the volume for each node: above degree 1, integrals can vanish."""
        if self._volumes is None:
            size = np.abs(self.unit_load)
            shares = (size / self.valence)[self.cells].mean(axis=1, keepdims=True)
            spread = self.over_cells(np.broadcast_to(shares, self.cells.shape))
            self._volumes = np.maximum(size, spread)
        return self._volumes

    def dirichlet_dofs(self, bcs: Sequence[Any]) -> np.ndarray:
        """Whether each owned dof has a Dirichlet condition."""
        fixed = np.zeros(self.owned_size, dtype=bool)
        with shared_errors(self.comm):
            for bc in bcs:
                space = bc.function_space
                # DOLFINx 0.11 hands out the C++ space, which Python's `contains` does not take.
                whole = self.V._cpp_object  # noqa: SLF001
                if not whole.contains(getattr(space, "_cpp_object", space)):
                    raise ValueError("bcs holds a condition on another function space than a.")
                dofs = bc.dof_indices()[0]
                fixed[dofs[dofs < self.owned_size]] = True
        return fixed

    def dirichlet_values(self, bcs: Sequence[Any], dofs: np.ndarray) -> np.ndarray:
        """The present boundary values at some owned dofs."""
        values = np.empty(self.count * self.block_size)
        for bc in bcs:
            bc.set(values)
        with shared_errors(self.comm):
            if not np.isfinite(values[dofs]).all():
                raise ValueError("bcs holds NaN or infinite boundary values.")
        return values[dofs]

    def function(
        self, owned: np.ndarray, name: str = "f", out: fem.Function | None = None
    ) -> fem.Function:
        """A function with given values, and with its ghosts updated.

        Args:
            owned: The value of each owned dof.
            name: The name of a new function.
            out: A function to write to, in place of a new one.
        """
        function = fem.Function(self.V, name=name) if out is None else out
        function.x.array[: self.owned_size] = owned
        function.x.scatter_forward()
        return function


def check_seamless(msh: mesh.Mesh, name: str) -> None:
    """Refuse a mesh in which cells that share a vertex do not share its coordinates. Collective."""
    topology = msh.topology
    corners = msh.ufl_cell().num_vertices
    vertices = topology.connectivity(topology.dim, 0).array
    geometry = msh.geometry
    points = geometry.index_map().local_to_global(geometry.dofmaps[0][:, :corners].ravel())
    chosen = la.vector(topology.index_map(0), 1, dtype=np.int64)
    chosen.array[vertices] = points
    chosen.scatter_forward()
    if anywhere(msh.comm, not np.array_equal(chosen.array[vertices], points)):
        raise ValueError(
            f"The mesh of {name} has a periodic topology, or a discontinuous geometry: cells that "
            "share a vertex do not share its coordinates. Such meshes are not supported."
        )


def as_conditions(bcs: Any) -> list[fem.DirichletBC]:
    """The argument ``bcs`` as a list of conditions, or else a TypeError."""
    try:
        conditions = [] if bcs is None else list(bcs)
    except TypeError:
        conditions = [None]
    if not all(isinstance(bc, fem.DirichletBC) for bc in conditions):
        raise TypeError("bcs must be a list of conditions from fem.dirichletbc, such as [bc].")
    return conditions
