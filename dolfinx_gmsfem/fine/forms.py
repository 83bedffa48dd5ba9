"""UFL forms compiled once, with their data cell by cell, ready to bind to any mesh."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem, mesh

from ..arrays import unroll

_TYPES = {"cell": fem.IntegralType.cell, "exterior_facet": fem.IntegralType.exterior_facet}
# Stands for the whole true boundary: a plain ds on a submesh would include the cut.
_BOUNDARY = 2**30

type CellData = dict[str, np.ndarray]


@dataclass(frozen=True)
class _Domain:
    """Where a tagged term acts. Its cell data holds a bit for each facet, or one for the cell."""

    key: str
    kind: fem.IntegralType
    tag: int

    def entities(self, bits: np.ndarray) -> np.ndarray:
        if self.kind == fem.IntegralType.cell:
            return np.flatnonzero(bits).astype(np.int32)
        facets = np.unpackbits(bits[:, None], axis=1, bitorder="little")
        return np.argwhere(facets).astype(np.int32).ravel()


def _entities(msh: mesh.Mesh, kind: str, tag: int, data: object) -> np.ndarray:
    """The owned cells, or (cell, facet) pairs, of a tagged term."""
    tdim = msh.topology.dim
    if isinstance(data, list) and tag != _BOUNDARY:
        return np.asarray(dict(data).get(tag, []), dtype=np.int32)
    if kind == "cell":
        cells = data.find(tag)  # type: ignore[attr-defined]
        return cells[cells < msh.topology.index_map(tdim).size_local]
    msh.topology.create_connectivity(tdim - 1, tdim)
    msh.topology.create_connectivity(tdim, tdim - 1)
    facets = mesh.exterior_facet_indices(msh.topology)
    if tag != _BOUNDARY:
        facets = np.intersect1d(facets, data.find(tag))  # type: ignore[attr-defined]
    return np.asarray(fem.compute_integration_domains(_TYPES[kind], msh.topology, facets))


def _tagged_terms(form: ufl.Form, name: str, tdim: int) -> dict[tuple[str, int], object]:
    """The subdomain data of each integral type and tag."""
    terms: dict[tuple[str, int], object] = {}
    for integral in form.integrals():
        kind, tags = integral.integral_type(), integral.subdomain_id()
        if tags == "everywhere":
            continue
        candidates = form.subdomain_data()[integral.ufl_domain()][kind]
        given = [data for data in candidates if data is not None]
        measure = "dx" if kind == "cell" else "ds"
        if any(data is not given[0] for data in given):
            raise ValueError(f"{name} must use the same subdomain_data in all {measure} terms.")
        if tags != _BOUNDARY:
            if not given:
                raise ValueError(f"{name} has {measure}({tags}) without subdomain_data.")
            if getattr(given[0], "dim", None) not in (None, tdim - (kind != "cell")):
                raise ValueError(f"The tags of {measure} in {name} have the wrong dimension.")
        for tag in tags if isinstance(tags, tuple) else (tags,):
            terms[kind, int(tag)] = given[0] if given else None
    return terms


def cell_dofs(V: fem.FunctionSpace, cells: np.ndarray | slice) -> np.ndarray:
    """The positions of each cell's values in a function's array."""
    return unroll(V.dofmap.list[cells], V.dofmap.bs)


def prepare_orientation(msh: mesh.Mesh, functions: Sequence[fem.Function]) -> None:
    """Compute what `orient` needs for some functions. Collective."""
    if any(f.function_space.element.needs_dof_transformations for f in functions):
        msh.topology.create_entity_permutations()


def orient(
    V: fem.FunctionSpace, values: np.ndarray, cells: np.ndarray | slice, to_reference: bool
) -> None:
    """Turn cell values, in place, between a mesh's edge and face orientation and the reference."""
    if V.element.needs_dof_transformations and len(values):
        permutations = np.ascontiguousarray(V.mesh.topology.get_cell_permutation_info()[cells])
        apply = V.element.Tt_apply if to_reference else V.element.Tt_inv_apply
        apply(values.reshape(-1), permutations, V.dofmap.bs)


class Forms:
    """Several forms on one mesh, which may share coefficients. Construction is collective."""

    def __init__(self, msh: mesh.Mesh, forms: Sequence[ufl.Form], names: Sequence[str]) -> None:
        self.mesh, self.ufl, self.names = msh, list(forms), list(names)
        self.coefficients = list(dict.fromkeys(c for f in forms for c in f.coefficients()))
        self.constants = list(dict.fromkeys(c for f in forms for c in f.constants()))
        self._owned = slice(msh.topology.index_map(msh.topology.dim).size_local)
        prepare_orientation(msh, self.coefficients)
        self._compiled = []
        self._domains: list[list[_Domain]] = []
        self._bits: CellData = {}
        for q, (form, name) in enumerate(zip(forms, names, strict=True)):
            tagged = ufl.Form(
                [
                    term.reconstruct(subdomain_id=_BOUNDARY)
                    if (term.integral_type(), term.subdomain_id())
                    == ("exterior_facet", "everywhere")
                    else term
                    for term in form.integrals()
                ]
            )
            terms = _tagged_terms(tagged, name, msh.topology.dim)
            self._domains.append([self._add_domain(q, *key, data) for key, data in terms.items()])
            self._compiled.append(fem.compile_form(msh.comm, tagged))

    def _add_domain(self, q: int, kind: str, tag: int, data: object) -> _Domain:
        entities = _entities(self.mesh, kind, tag, data)
        bits = np.zeros(self._owned.stop, dtype=np.uint8)
        if kind == "cell":
            bits[entities] = 1
        else:
            cells, facets = entities.reshape(-1, 2).T
            np.bitwise_or.at(bits, cells, (1 << facets).astype(np.uint8))
        domain = _Domain(f"domain {q} {kind} {tag}", _TYPES[kind], tag)
        self._bits[domain.key] = bits
        return domain

    def cell_data(self) -> CellData:
        """All that assembly reads, with a row for each owned cell."""
        geometry = self.mesh.geometry
        points = geometry.dofmaps[0][self._owned]
        data = {"geometry": geometry.x[:, : geometry.dim].take(points, axis=0), **self._bits}
        for k, function in enumerate(self.coefficients):
            values = function.x.array[cell_dofs(function.function_space, self._owned)]
            orient(function.function_space, values, self._owned, to_reference=True)
            data[f"coefficient {k}"] = values
        return data

    def tagged(self, q: int) -> list[str]:
        """The keys of the cell data that say where the terms of a form act."""
        return [domain.key for domain in self._domains[q]]

    def bind(
        self, q: int, V: fem.FunctionSpace, bits: CellData, functions: list, constants: list
    ) -> fem.Form:
        """One of the forms on the mesh of ``V``, with that mesh's data."""
        subdomains: dict = {}
        for domain in self._domains[q]:
            entities = domain.entities(bits[domain.key])
            subdomains.setdefault(domain.kind, []).append((domain.tag, entities))
        return fem.create_form(
            self._compiled[q],
            [V] * len(self.ufl[q].arguments()),
            V.mesh,
            subdomains,
            dict(zip(self.coefficients, functions, strict=True)),
            dict(zip(self.constants, constants, strict=True)),
        )

    def bind_globally(self, q: int, V: fem.FunctionSpace) -> fem.Form:
        """One of the forms on the user's own mesh and coefficients."""
        return self.bind(q, V, self._bits, self.coefficients, self.constants)

    def constant_values(self) -> list[np.ndarray]:
        """Copies of the constants' present values."""
        return [np.array(constant.value) for constant in self.constants]

    def inputs(self) -> list[np.ndarray]:
        """The live arrays that the forms read, to tell when they have changed."""
        return [
            self.mesh.geometry.x,
            *(function.x.array for function in self.coefficients),
            *(np.asarray(constant.value) for constant in self.constants),
        ]
