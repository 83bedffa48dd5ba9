"""The matrices of each patch, assembled on DOLFINx submeshes.

Omega is a subdomain with its overlap, and omega+ is its oversampled patch. A and S are the
stiffness and the mass on omega, and A+ and S+ those on omega+. Chi is a patch's function in the
partition of unity. A rank's halo is the part of the fine mesh that its patches cover.
"""

import itertools
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dolfinx import mesh

from ..arrays import compacted
from ..coarse.layout import Layout
from ..coarse.patches import Patch
from ..fine.copies import ordered_mesh
from ..fine.forms import Forms
from ..fine.mesh_assembler import MeshAssembler
from .pattern import Pattern

# The first submesh of a mesh makes all its edges and faces. So even on one rank, the patches get
# a parent of their own if they need less than this share of the cells.
_SMALL_SHARE = 0.5


@dataclass
class PatchData:
    """One patch as arrays. Vectors cover all dofs of omega+.

    Attributes:
        pattern: The sparsity pattern of all its matrices.
        values: For A+, and for A, S and S+ if wanted, an array of shape (terms, entries).
        chi: The partition of unity function.
        support: The dofs at which chi may differ from zero.
        fixed: Marks the Dirichlet dofs.
        artificial: Marks the artificial boundary: dofs that also belong to a cell outside omega+.
        boundary: Marks the true boundary, for the classic treatment.
        damping: What the forms outside omega are divided by, in the eigenproblems.
        load: The integral of each dof's shape function.
        points: The position of each node, shape (nodes, gdim).
        reach: For a subdomain, the sides of its support over the longest side of the domain.
        depth: For a subdomain, the layers from the overlap's middle to the artificial boundary.
        degree: The polynomial degree of the element.
        tetrahedral: Whether the cells are tetrahedra.
        factors: By kind, the weights of the last factorization and that factorization. Patches
            on the same cells share this dictionary.
    """

    pattern: Pattern
    values: dict[str, np.ndarray]
    chi: np.ndarray
    support: np.ndarray
    fixed: np.ndarray
    artificial: np.ndarray
    boundary: np.ndarray | None
    damping: float
    load: np.ndarray
    points: np.ndarray
    reach: np.ndarray | None
    depth: float
    degree: int
    tetrahedral: bool
    factors: dict[str, tuple]

    @property
    def block_size(self) -> int:
        """The number of components of the solution."""
        return self.pattern.size // len(self.points)

    @property
    def present(self) -> np.ndarray:
        """Marks the terms that are not zero on this patch."""
        return np.any([values.any(axis=1) for values in self.values.values()], axis=0)


class _Region(NamedTuple):
    """Omega or omega+ of some congruent patches, ready for assembly.

    Attributes:
        suffix: What the names of its matrices end with: "+" for omega+.
        assembler: The forms on its submesh.
        cells: For each cell of the submesh, its position among a patch's cells.
        entries: For each entry of its matrices, the position in the pattern of omega+.
    """

    suffix: str
    assembler: MeshAssembler
    cells: np.ndarray
    entries: np.ndarray | slice


class Assembler:
    """Makes a submesh for each shape of patch, and assembles on it. It sends no messages.

    Args:
        layout: The patches, with the cell data of ``forms``.
        forms: The terms of the form, followed by those of the mass, if any.
        terms: The number of terms.
        damping: The method's damping, which the patches carry along.

    Attributes:
        reached: If known, marks the halo nodes beside which each term may not be zero, with shape
            (terms, halo nodes).
    """

    reached: np.ndarray | None = None

    def __init__(self, layout: Layout, forms: Forms, terms: int, damping: float) -> None:
        self._layout = layout
        self._forms = forms
        self._terms = terms
        self._damping = damping
        self._constants = forms.constant_values()

    def patches(self, indices: Sequence[int], names: set[str]) -> Generator[tuple[int, PatchData]]:
        """Yield the index and the data of some patches, with the matrices of these names."""
        patches = self._layout.patches
        groups: dict[bytes, list[int]] = {}
        for index in indices:
            groups.setdefault(patches[index].shape.region, []).append(index)
        if not groups:
            return
        parent, in_parent = self._parent([patches[group[0]].cells for group in groups.values()])
        for group in groups.values():
            yield from self._congruent(parent, in_parent[patches[group[0]].cells], group, names)

    def _parent(self, parts: list[np.ndarray]) -> tuple[mesh.Mesh, np.ndarray]:
        """Return a mesh on this rank with some sets of halo cells, and each one's index in it."""
        halo = self._layout.halo
        needed = np.zeros(len(halo.rows), dtype=bool)
        for cells in parts:
            needed[cells] = True
        if self._layout.comm.size == 1 and needed.mean() > _SMALL_SHARE:
            return self._forms.mesh, halo.rows
        # A geometry node that several ranks have sent has several rows.
        geometry = halo.geometry
        _, first_row, merged = np.unique(geometry["index"], return_index=True, return_inverse=True)
        rows = halo.cell_data["geometry"].take(halo.rows[needed], axis=0)
        used, nodes = compacted(merged.take(rows))
        x = geometry["x"].take(first_row.take(used), axis=0)
        return ordered_mesh(self._forms.mesh, nodes, x), np.cumsum(needed, dtype=np.int32) - 1

    def _mesh_assembler(
        self, parent: mesh.Mesh, cells: np.ndarray, table: np.ndarray
    ) -> tuple[MeshAssembler, np.ndarray]:
        """Return the forms on a submesh, and which of the given cells each of its cells is.

        Args:
            parent: The mesh to take the submesh from.
            cells: Its cells that the submesh shall have.
            table: The patch's nodes in each of them, shape (len(cells), nodes of a cell).
        """
        order = np.argsort(cells)
        ascending = cells.take(order)
        submesh, cell_map = mesh.create_submesh(parent, parent.topology.dim, ascending)[:2]
        originals = cell_map.sub_topology_to_topology(np.arange(len(cells), dtype=np.int32), False)
        rows = order.take(np.searchsorted(ascending, originals))
        return MeshAssembler(self._forms, self._constants, submesh, table.take(rows, axis=0)), rows

    def _congruent(
        self, parent: mesh.Mesh, cells: np.ndarray, group: list[int], names: set[str]
    ) -> Iterator[tuple[int, PatchData]]:
        """Yield the index and the data of patches that share one submesh.

        Submeshes hold MPI communicators. Those made here end with this generator.

        Args:
            parent: The mesh to take the submesh from.
            cells: The cells of the first patch in that mesh.
            group: The indices of the patches.
            names: The matrices to assemble.
        """
        patches = self._layout.patches
        shape = patches[group[0]].shape
        outer, rows = self._mesh_assembler(parent, cells, shape.cells)
        regions = [_Region("+", outer, rows, slice(None))]
        if names & {"A", "S"}:
            # The cells of omega come first, so their positions are those in omega+.
            inner, rows = self._mesh_assembler(parent, cells[shape.inner], shape.cells[shape.inner])
            regions.append(_Region("", inner, rows, np.searchsorted(outer.keys, inner.keys)))
        points = self._layout.nodes["points"].take(patches[group[0]].nodes, axis=0)
        pattern = Pattern(outer.pattern.indptr, outer.pattern.indices, points)

        def place(index: int) -> bytes:
            return patches[index].cells.tobytes()

        # Across an axis with one coarse cell, two vertices have the very same region.
        for _, same in itertools.groupby(sorted(group, key=place), key=place):
            twins = list(same)
            values = self._values(patches[twins[0]], regions, len(pattern.columns), names)
            factors: dict = {}
            for index in twins:
                yield index, self._data(patches[index], pattern, values, factors)

    def _values(
        self, patch: Patch, regions: list[_Region], size: int, names: set[str]
    ) -> dict[str, np.ndarray]:
        """Return the values of a patch's matrices by name, each of shape (terms, size).

        Args:
            patch: The patch whose geometry and coefficients the submeshes take.
            regions: Its omega+, and its omega if a matrix on that is wanted.
            size: The number of entries in the pattern of omega+.
            names: The matrices to assemble.
        """
        halo = self._layout.halo
        all_terms = range(self._terms)
        present = [
            q for q in all_terms if self.reached is None or self.reached[q, patch.nodes].any()
        ]
        values = {}
        for suffix, assembler, cells, entries in regions:
            rows = halo.rows.take(patch.cells.take(cells))
            assembler.load(halo.cell_data, rows, halo.geometry["x"])
            for letter, first_form, terms in (("A", 0, present), ("S", self._terms, all_terms)):
                if (name := letter + suffix) in names:
                    values[name] = np.zeros((self._terms, size))
                    for q in terms:
                        values[name][q, entries] = assembler.assemble(first_form + q)
        return values

    def _data(
        self,
        patch: Patch,
        pattern: Pattern,
        values: dict[str, np.ndarray],
        factors: dict[str, tuple],
    ) -> PatchData:
        """Return the data of a patch. The other arguments are the fields of `PatchData`."""
        layout = self._layout
        nodes = layout.nodes
        bs = layout.block_size
        points = nodes["points"].take(patch.nodes, axis=0)
        sides = np.ptp(points.T.take(patch.shape.support, axis=1), axis=1)
        longest_side = (layout.fine.upper - layout.fine.lower).max()
        return PatchData(
            pattern=pattern,
            values=values,
            chi=layout.chi(patch),
            support=layout.dofs(patch.shape.support),
            fixed=nodes["fixed"].take(patch.nodes, axis=0).ravel(),
            artificial=np.repeat(patch.shape.artificial, bs),
            boundary=np.repeat(nodes["boundary"][patch.nodes], bs) if "boundary" in nodes else None,
            damping=self._damping,
            load=np.repeat(nodes["unit load"][patch.nodes], bs),
            points=points,
            reach=sides / longest_side if layout.on_subdomains else None,
            depth=layout.depth,
            degree=layout.fine.V.ufl_element().degree,
            tetrahedral=layout.fine.V.mesh.topology.cell_name() == "tetrahedron",
            factors=factors,
        )
