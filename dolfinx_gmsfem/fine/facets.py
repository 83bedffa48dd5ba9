"""Terms on interior facets (dS), such as fractures, as a small matrix for each facet.

A patch lacks the second cell of a facet on its artificial boundary. So DOLFINx assembles these
terms once, on a mesh of the two cells of each facet, and each cell then carries half of the facet's
matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import sparse

from ..arrays import ArrayCopies, unroll
from ..parallel import anywhere, exchange
from .compiler import Compiler
from .copies import cell_dofs, cell_values, live_arrays, orient, prepare_orientation, serial_mesh
from .facet_matrices import FacetMatrices, on_facet_dofs
from .tags import EVERYWHERE, integration_entities, tagged_terms, with_tag

# A batch has at most this many matrix entries, which bounds its memory.
_ENTRIES_AT_ONCE = 1_000_000
# DOLFINx orders a mesh in a time that grows as the square of its connected components.
_FACETS_AT_ONCE = 1500


@dataclass
class _Domain:
    """The facets of one tag.

    Attributes:
        tag: The tag.
        facets: The number of each facet among those of all terms.
        flipped: Whether the second cell of each is its '+' side.
        ordered: Whether the user chose the sides, and not DOLFINx's numbering.
    """

    tag: int
    facets: np.ndarray
    flipped: np.ndarray
    ordered: bool


def _broken_element(V: fem.FunctionSpace) -> basix.ufl._ElementBase:
    """A space's element without continuity, which keeps the two sides of a dS term apart."""
    scalar = V.element.basix_element
    return basix.ufl.element(
        scalar.family,
        scalar.cell_type,
        scalar.degree,
        scalar.lagrange_variant,
        discontinuous=True,
        shape=tuple(V.value_shape) or None,
        symmetry=V.ufl_element().is_symmetric or None,
        dof_ordering=scalar.dof_ordering or None,
    )


def _checked_sides(msh: mesh.Mesh, entities: np.ndarray, name: str) -> np.ndarray:
    """The cell and the local facet on each side, of shape (facets, 2, 2). Collective.

    Args:
        msh: The mesh.
        entities: DOLFINx's flat integration entities of a dS term.
        name: What messages call the form.
    """
    limits = (len(msh.geometry.dofmaps[0]), len(basix.topology(msh.basix_cell())[-2]))
    malformed = (
        entities.size % 4 or np.any(entities < 0) or np.any(entities.reshape(-1, 2) >= limits)
    )
    if anywhere(msh.comm, malformed):
        raise ValueError(
            f"The subdomain_data of dS in {name} must list a cell and its local facet, for both "
            "sides of each facet."
        )
    return entities.reshape(-1, 2, 2)


class FacetTerms:
    """The dS terms of some forms, on the facets that this rank owns. Construction is collective.

    Args:
        V: The space of the arguments.
        compiler: How to compile the terms.
        forms: The bilinear forms, with all their terms.
        names: What messages call each form.

    Attributes:
        present: The indices of the forms that have such terms.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        compiler: Compiler,
        forms: Sequence[ufl.Form],
        names: Sequence[str],
    ) -> None:
        msh = V.mesh
        self._V = V
        self._count = len(forms)
        self._element = _broken_element(V)
        broken = ufl.FunctionSpace(msh.ufl_domain(), self._element)
        self._compiled: dict[int, fem.forms.CompiledForm] = {}
        found = []
        for q, (form, name) in enumerate(zip(forms, names, strict=True)):
            part = ufl.Form(form.integrals_by_type("interior_facet"))
            # Terms can vanish when they are differentiated.
            part = with_tag(ufl.algorithms.expand_derivatives(part), "interior_facet", EVERYWHERE)
            if not part.arguments():
                continue
            for (kind, tag), data in tagged_terms(part, name, msh.topology.dim).items():
                sides = _checked_sides(msh, integration_entities(msh, kind, tag, data), name)
                found.append((q, tag, sides, isinstance(data, list) and tag != EVERYWHERE))
            swaps = {w: ufl.Argument(broken, w.number()) for w in part.arguments()}
            self._compiled[q] = compiler.unbound(msh.comm, ufl.replace(part, swaps))
        self.present = list(self._compiled)
        parts = [compiled.ufl_form for compiled in self._compiled.values()]
        self._coefficients = list(dict.fromkeys(c for f in parts for c in f.coefficients()))
        self._constants = list(dict.fromkeys(c for f in parts for c in f.constants()))
        prepare_orientation(msh, self._coefficients)
        self._number_facets(found)
        self._batches: list[FacetMatrices] = []
        self._seen: ArrayCopies | None = None

    def _number_facets(self, found: list[tuple[int, int, np.ndarray, bool]]) -> None:
        """Give a facet one number, whichever terms act on it, and whichever side is first.

        Args:
            found: For each tag of each form: the index of the form, the tag, the sides of its
                facets, and whether the user ordered those sides.
        """
        sides = np.concatenate([np.empty((0, 2, 2), dtype=np.int32), *(row[2] for row in found)])
        flipped = sides[:, 0, 0] > sides[:, 1, 0]
        sides[flipped] = sides[flipped, ::-1]
        keys = np.ravel_multi_index(tuple(sides.reshape(-1, 4).T), (2**28, 6) * 2)
        _, first, facets = np.unique(keys, return_index=True, return_inverse=True)
        self._sides = sides[first]
        self._domains: dict[int, list[_Domain]] = {q: [] for q in self.present}
        start = 0
        for q, tag, own, ordered in found:
            rows = slice(start, start + len(own))
            start = rows.stop
            self._domains[q].append(_Domain(tag, facets[rows], flipped[rows], ordered))

    def batches(self) -> list[FacetMatrices]:
        """The matrices for the present values of the coefficients. It sends no messages."""
        inputs = live_arrays(self._V.mesh, self._coefficients, self._constants)
        if self._seen is None or self._seen.differs(inputs):
            size = 2 * self._V.element.space_dimension
            step = int(np.clip(_ENTRIES_AT_ONCE // (self._count * size**2), 1, _FACETS_AT_ONCE))
            parts = {k: self._sides[k : k + step] for k in range(0, len(self._sides), step)}
            # Values that are not finite are refused later, with their place.
            with np.errstate(all="ignore"):
                self._batches = [
                    on_facet_dofs(self._V, sides, self._on_pairs(start, sides))
                    for start, sides in parts.items()
                ]
            self._seen = ArrayCopies(inputs)
        return self._batches

    def _on_pairs(self, start: int, sides: np.ndarray) -> np.ndarray:
        """Each form's matrices on the dofs of both cells: as given, and with the sides swapped.

        Args:
            start: The number of the first of some consecutive facets.
            sides: The cell and the local facet on each side of them, of shape (facets, 2, 2).

        Returns:
            An array of shape (2, forms, facets, dofs of two cells, dofs of two cells).
        """
        geometry = self._V.mesh.geometry
        cells = sides[..., 0].ravel()
        nodes = geometry.dofmaps[0][cells]
        apart = nodes + len(geometry.x) * (np.arange(len(cells)) // 2)[:, None]
        msh = serial_mesh(self._V.mesh, apart, geometry.x[nodes][..., : geometry.dim])
        order = msh.topology.original_cell_index
        copies = np.argsort(order).astype(np.int32)
        functions = {
            c: fem.Function(fem.functionspace(msh, c.ufl_element())) for c in self._coefficients
        }
        prepare_orientation(msh, list(functions.values()))
        for original, copy in functions.items():
            values = cell_values(original, cells[order])
            orient(copy.function_space, values, slice(None), to_reference=False)
            copy.x.array[cell_dofs(copy.function_space, slice(None))] = values
        V = fem.functionspace(msh, self._element)
        constants = {c: c for c in self._constants}
        dofs = cell_dofs(V, copies).reshape(len(sides), -1)
        pair, place = np.divmod(np.argsort(dofs.ravel()), dofs.shape[1])
        entities = np.stack([copies.reshape(-1, 2), sides[..., 1]], axis=-1)
        result = np.zeros((2, self._count, *dofs.shape, dofs.shape[1]))
        for q, compiled in self._compiled.items():
            for swap in (0, 1):
                domains = []
                for domain in self._domains[q]:
                    here = (domain.facets >= start) & (domain.facets < start + len(sides))
                    chosen = entities[domain.facets[here] - start]
                    turned = domain.flipped[here] != (swap and not domain.ordered)
                    chosen[turned] = chosen[turned, ::-1]
                    domains.append((domain.tag, chosen.ravel()))
                subdomains = {fem.IntegralType.interior_facet: domains}
                form = fem.create_form(compiled, [V, V], msh, subdomains, functions, constants)
                matrix = fem.assemble_matrix(form).to_scipy().tocoo()
                rows, columns = matrix.coords
                result[swap, q, pair[rows], place[rows], place[columns]] = matrix.data
        return result

    def cell_shares(self) -> dict[int, sparse.csr_array]:
        """For each form, the flat matrix that each owned cell gets from its facets. Collective."""
        V = self._V
        comm = V.mesh.comm
        cell_map = V.mesh.topology.index_map(V.mesh.topology.dim)
        size = V.element.space_dimension
        owners = np.concatenate([np.full(cell_map.size_local, comm.rank), cell_map.owners])
        parcels: list[list] = [[] for _ in range(comm.size)]
        for batch in self.batches():
            for cells in batch.cells.T:
                places = (V.dofmap.list[cells][:, None] == batch.nodes[..., None]).argmax(axis=2)
                dofs = unroll(places, V.dofmap.bs)
                indices = cell_map.local_to_global(cells.copy())
                columns = dofs[:, :, None] * size + dofs[:, None]
                for rank in np.unique(owners[cells]):
                    sent = owners[cells] == rank
                    parcels[rank].append((indices[sent], columns[sent], batch.matrices[:, sent]))
        received = [part for parcel in exchange(comm, parcels) for part in parcel]
        shape = (cell_map.size_local, size**2)
        if not received:
            return {q: sparse.csr_array(shape) for q in self.present}
        indices, columns, matrices = zip(*received, strict=True)
        rows = np.repeat(np.concatenate(indices) - cell_map.local_range[0], columns[0][0].size)
        entries = rows, np.concatenate(columns).ravel()
        halves = np.hstack(matrices) / 2
        shares = {q: sparse.csr_array((halves[q].ravel(), entries), shape) for q in self.present}
        for share in shares.values():
            share.eliminate_zeros()
        return shares
