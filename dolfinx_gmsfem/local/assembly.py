"""The matrices of each patch, assembled on DOLFINx submeshes."""

import itertools
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import mesh
from scipy.sparse import csgraph

from ..arrays import distinct
from ..coarse.layout import Layout
from ..coarse.patches import Patch
from ..fine.copies import serial_mesh
from ..fine.forms import Forms
from ..fine.mesh_assembler import MeshAssembler
from .pattern import Pattern


@dataclass
class PatchData:
    """One patch as arrays. Vectors cover all dofs of omega+.

    Attributes:
        values: For A+, and for A, S and S+ if wanted, the matrix values of each term.
        chi: The partition of unity function.
        support: The dofs at which it may differ from zero.
        fixed: Marks the Dirichlet dofs.
        cut: Marks the dofs that also belong to a cell outside omega+.
        boundary: Marks the true boundary, for the classic treatment.
        damping: What the forms outside omega are divided by, in the eigenproblems.
        load: The integral of each dof's shape function.
        points: The position of each node.
        reach: For a subdomain, the sides of its support over the longest of the domain.
        depth: For a subdomain, the layers of cells from the middle of its ramp to its cut.
        pieces: The number of connected pieces, and the piece of each dof.
        factors: The last of each kind, with its weights, shared by patches on the same cells.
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
    connected_parts: tuple[int, np.ndarray]
    factors: dict[str, tuple]

    @property
    def block_size(self) -> int:
        """Components of the solution."""
        return self.pattern.size // len(self.points)

    @property
    def present(self) -> np.ndarray:
        """Marks the terms that are not zero here."""
        return np.any([values.any(axis=1) for values in self.values.values()], axis=0)


class Assembler:
    """Cuts a submesh for each shape of patch, and assembles on it. It sends no messages.

    Args:
        layout: The patches, with the cell data of ``forms``.
        forms: The terms of the form, followed by those of the mass, if any.
        terms: The number of terms.

    Attributes:
        reached: If known, marks for each term the halo nodes beside which it may not be zero.
    """

    reached: np.ndarray | None = None

    def __init__(self, layout: Layout, forms: Forms, terms: int, damping: float) -> None:
        self._layout, self._forms, self._terms, self._damping = layout, forms, terms, damping
        self._constants = forms.constant_values()

    def patches(self, indices: Sequence[int], names: set[str]) -> Generator[tuple[int, PatchData]]:
        """Yield some of the layout's patches, with the matrices of these names."""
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
        """A mesh on this rank that holds some halo cells, and the place in it of each."""
        halo, cells = self._layout.halo, distinct(np.concatenate(parts))
        # Making a submesh takes a pass over its parent, so a small copy can pay on one rank too.
        if self._layout.comm.size == 1 and 20 * len(cells) > len(halo.rows):
            return self._forms.mesh, halo.rows
        table = halo.cell_data["geometry"][halo.rows[cells]]
        nodes, points = (halo.geometry[name][table] for name in ("index", "x"))
        parent, in_parent = serial_mesh(self._forms.mesh, nodes, points), np.empty_like(halo.rows)
        in_parent[cells[parent.topology.original_cell_index]] = np.arange(len(cells))
        return parent, in_parent

    def _mesh_assembler(
        self, parent: mesh.Mesh, cells: np.ndarray, table: np.ndarray
    ) -> tuple[MeshAssembler, np.ndarray]:
        """The forms on a submesh, and which of the given cells each of its cells is."""
        order = np.argsort(cells)
        submesh, cell_map = mesh.create_submesh(parent, parent.topology.dim, cells[order])[:2]
        originals = cell_map.sub_topology_to_topology(np.arange(len(cells), dtype=np.int32), False)
        rows = order[np.searchsorted(cells[order], originals)]
        return MeshAssembler(self._forms, self._constants, submesh, table[rows]), rows

    def _congruent(
        self, parent: mesh.Mesh, cells: np.ndarray, group: list[int], names: set[str]
    ) -> Iterator[tuple[int, PatchData]]:
        """Submeshes hold MPI communicators. Those made here end with this generator."""
        layout, shape = self._layout, self._layout.patches[group[0]].shape
        outer, rows = self._mesh_assembler(parent, cells, shape.cells)
        pattern = Pattern(outer.pattern.indptr, outer.pattern.indices)
        regions: list[tuple] = [("+", outer, rows, slice(None))]
        if names & {"A", "S"}:
            # The cells of omega come first.
            inner, rows = self._mesh_assembler(parent, cells[shape.inner], shape.cells[shape.inner])
            regions.append(("", inner, rows, np.searchsorted(outer.keys, inner.keys)))
        graph = pattern.matrix(np.ones(len(pattern.columns)))
        connected_parts = csgraph.connected_components(graph, directed=False)

        def place(index: int) -> bytes:
            return layout.patches[index].cells.tobytes()

        # Across an axis with one coarse cell, two vertices have the very same region.
        for _, same in itertools.groupby(sorted(group, key=place), key=place):
            twins = list(same)
            values = self._values(layout.patches[twins[0]], regions, len(pattern.columns), names)
            factors: dict = {}
            for index in twins:
                yield (
                    index,
                    self._describe(
                        layout.patches[index], pattern, values, connected_parts, factors
                    ),
                )

    def _values(
        self, patch: Patch, regions: list[tuple], size: int, names: set[str]
    ) -> dict[str, np.ndarray]:
        """Each term's values of the named matrices, in the pattern of omega+."""
        halo, values, reached = self._layout.halo, {}, self.reached
        present = [reached is None or reached[q, patch.nodes].any() for q in range(self._terms)]
        for suffix, assembler, rows, entries in regions:
            assembler.load(
                halo.cell_data, halo.rows.take(patch.cells.take(rows)), halo.geometry["x"]
            )
            for first, name in ((0, "A" + suffix), (self._terms, "S" + suffix)):
                if name in names:
                    values[name] = np.zeros((self._terms, size))
                    for q in range(self._terms):
                        if first or present[q]:
                            values[name][q, entries] = assembler.assemble(first + q)
        return values

    def _describe(
        self,
        patch: Patch,
        pattern: Pattern,
        values: dict,
        connected_parts: tuple[int, np.ndarray],
        factors: dict,
    ) -> PatchData:
        layout, nodes, bs = self._layout, self._layout.nodes, self._layout.block_size
        points, box = (
            nodes["points"].take(patch.nodes, axis=0),
            layout.fine.upper - layout.fine.lower,
        )
        reach = np.ptp(points.T.take(patch.shape.support, axis=1), axis=1) / box.max()
        return PatchData(
            pattern,
            values,
            layout.chi(patch),
            layout.dofs(patch.shape.support),
            nodes["fixed"].take(patch.nodes, axis=0).ravel(),
            np.repeat(patch.shape.artificial, bs),
            np.repeat(nodes["boundary"][patch.nodes], bs) if "boundary" in nodes else None,
            self._damping,
            np.repeat(nodes["unit load"][patch.nodes], bs),
            points,
            reach if layout.on_subdomains else None,
            layout.depth,
            connected_parts,
            factors,
        )
