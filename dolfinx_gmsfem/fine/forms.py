"""UFL forms compiled once, with their data cell by cell, ready to bind to any mesh."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from .compiler import Compiler
from .copies import cell_values, live_arrays, prepare_orientation
from .facets import FacetTerms
from .tags import EVERYWHERE, entity_counts, tagged_terms, with_tag

# Arrays with a row for each cell. Those that few cells fill are sparse.
type CellData = dict[str, Any]


def take_rows(values: Any, rows: np.ndarray) -> Any:
    """Some rows of one array of the cell data, dense or sparse."""
    return values[rows] if sparse.issparse(values) else values.take(rows, axis=0)


@dataclass(frozen=True)
class State:
    """Copies of the values that some forms read.

    Attributes:
        cells: The data of each owned cell.
        constants: The values of `Forms.constants`.
    """

    cells: CellData
    constants: list[np.ndarray]

    def split_off_facets(self) -> tuple["State", dict[int, sparse.csr_array]]:
        """This state without the cells' shares of the dS terms, and those shares by form."""
        cells = {}
        shares = {}
        for key, values in self.cells.items():
            if key.startswith("facets "):
                shares[int(key.removeprefix("facets "))] = values
            else:
                cells[key] = values
        return State(cells, self.constants), shares


@dataclass(frozen=True)
class _Domain:
    """Where a tagged term acts.

    Attributes:
        key: The name, in the cell data, of how often it acts on each entity of each cell.
        kind: Its integral type.
        tag: Its tag.
    """

    key: str
    kind: fem.IntegralType
    tag: int

    def entities(self, counts: np.ndarray) -> np.ndarray:
        """DOLFINx's flat integration entities, from counts of shape (cells, local entities)."""
        pairs = np.argwhere(counts).astype(np.int32).repeat(counts[counts > 0], axis=0)
        return (pairs[:, 0] if self.kind == fem.IntegralType.cell else pairs).ravel()


def _has_facet_terms(form: ufl.Form) -> bool:
    return bool(form.integrals_by_type("interior_facet"))


def _within_cells(form: ufl.Form) -> ufl.Form:
    """All terms but those in dS, with a tag on each that acts on a part of a cell's boundary.

    If there are none, a term that acts nowhere stands in for them.
    """
    if _has_facet_terms(form):
        rest = ufl.Form([x for x in form.integrals() if x.integral_type() != "interior_facet"])
        if not ufl.algorithms.expand_derivatives(rest).arguments():
            return ufl.inner(*form.arguments()[::-1]) * ufl.dx(0, subdomain_data=[(0, [])])
        form = rest
    for kind in ("exterior_facet", "ridge", "vertex"):
        form = with_tag(form, kind, EVERYWHERE)
    return form


class Forms:
    """Several bilinear forms on one space, which may share coefficients.

    A cell term is one that needs a single cell: any but a dS term. Construction is collective.

    Args:
        compiler: How to compile the forms.
        forms: The UFL forms.
        names: What messages call each of them.

    Attributes:
        mesh: The mesh of the forms.
        ufl: The forms as they were given.
        coefficients: The functions in the cell terms, which `bind` replaces on another mesh.
        constants: The constants in the cell terms.
        facets: The dS terms, or None if there are none.
    """

    def __init__(self, compiler: Compiler, forms: Sequence[ufl.Form], names: Sequence[str]) -> None:
        V = forms[0].arguments()[0].ufl_function_space()
        msh = V.mesh
        self.mesh = msh
        self.compiler = compiler
        self.ufl = list(forms)
        self.names = list(names)
        parts = [_within_cells(form) for form in forms]
        self.coefficients = list(dict.fromkeys(c for f in parts for c in f.coefficients()))
        self.constants = list(dict.fromkeys(c for f in parts for c in f.constants()))
        self._owned = slice(msh.topology.index_map(msh.topology.dim).size_local)
        prepare_orientation(msh, self.coefficients)
        self._compiled = []
        self._domains: list[list[_Domain]] = []
        self._counts: CellData = {}
        for part, name in zip(parts, names, strict=True):
            self._add_domains(part, name)
            self._compiled.append(compiler.unbound(msh.comm, part))
        fractured = any(map(_has_facet_terms, forms))
        self.facets = FacetTerms(V, compiler, forms, names) if fractured else None

    def _add_domains(self, form: ufl.Form, name: str) -> None:
        """Record where the tagged terms of the next form act."""
        domains = []
        for (kind, tag), data in tagged_terms(form, name, self.mesh.topology.dim).items():
            key = f"domain {len(self._domains)} {kind} {tag}"
            counts = entity_counts(self.mesh, form, name, kind, tag, data)
            largest = self.mesh.comm.allreduce(int(counts.max(initial=0)), op=MPI.MAX)
            self._counts[key] = counts.astype(np.min_scalar_type(largest))
            domains.append(_Domain(key, fem.IntegralType[kind], tag))
        self._domains.append(domains)

    def bound_data(self) -> CellData:
        """All that the cell terms read but the coordinates, with a row for each owned cell."""
        data = {"geometry": self.mesh.geometry.dofmaps[0][self._owned], **self._counts}
        for k, function in enumerate(self.coefficients):
            data[f"coefficient {k}"] = cell_values(function, self._owned)
        return data

    def cell_data(self) -> CellData:
        """The data of the cell terms, and each cell's share of the dS terms. Collective."""
        shares = self.facets.cell_shares() if self.facets else {}
        return self.bound_data() | {f"facets {q}": share for q, share in shares.items()}

    def constant_values(self) -> list[np.ndarray]:
        """Copies of the constants' present values."""
        return [np.array(constant.value) for constant in self.constants]

    def state(self) -> State:
        """Copies of the present values of all terms. Collective."""
        return State(self.cell_data(), self.constant_values())

    def tagged(self, q: int) -> list[str]:
        """The keys of the cell data that say where the terms of form ``q`` act."""
        return [domain.key for domain in self._domains[q]]

    def everywhere(self, q: int, cells: int) -> CellData:
        """Cell data by which form ``q`` acts on all of so many cells, with their whole pattern."""
        return {key: np.ones((cells, 1), dtype=np.uint8) for key in self.tagged(q)}

    def bind(
        self, q: int, V: fem.FunctionSpace, data: CellData, functions: list, constants: list
    ) -> fem.Form:
        """The cell terms of one form, ready to assemble on another mesh.

        Args:
            q: The index of the form.
            V: The space of the arguments on that mesh.
            data: The cell data of that mesh, of which only the `tagged` keys are read.
            functions: What stands for each of `coefficients` there.
            constants: What stands for each of `constants` there.
        """
        subdomains: dict = {}
        for domain in self._domains[q]:
            entities = domain.entities(data[domain.key])
            subdomains.setdefault(domain.kind, []).append((domain.tag, entities))
        return fem.create_form(
            self._compiled[q],
            [V] * len(self.ufl[q].arguments()),
            V.mesh,
            subdomains,
            dict(zip(self.coefficients, functions, strict=True)),
            dict(zip(self.constants, constants, strict=True)),
        )

    def inputs(self) -> list[np.ndarray]:
        """The live arrays that the forms read, to tell when they have changed."""
        functions = dict.fromkeys(c for form in self.ufl for c in form.coefficients())
        constants = dict.fromkeys(c for form in self.ufl for c in form.constants())
        return live_arrays(self.mesh, functions, constants)
