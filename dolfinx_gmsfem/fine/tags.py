"""Where the terms of a form act: their tags, and the cells, facets and vertices behind them."""

from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, la, mesh
from ufl.corealg.traversal import unique_pre_traversal

from ..parallel import anywhere, exchange

# Stands for a measure without a tag: a plain ds on a submesh would include its artificial boundary.
EVERYWHERE = 2**30
MEASURES = {
    "cell": "dx",
    "exterior_facet": "ds",
    "interior_facet": "dS",
    "ridge": "dr",
    "vertex": "dP",
}
# Any direction serves to choose among cells, if no usual mesh has two centres level along it.
_OBLIQUE = np.array([1.0, np.e, np.pi**2])


def entity_dimension(kind: str, tdim: int) -> int:
    """The dimension of the entities that an integral type integrates over."""
    return {"cell": tdim, "ridge": tdim - 2, "vertex": 0}.get(kind, tdim - 1)


def with_tag(form: ufl.Form, kind: str, tag: int) -> ufl.Form:
    """A copy of a form, in which the terms of one integral type that had no tag have ``tag``."""
    return ufl.Form(
        [
            term.reconstruct(subdomain_id=tag)
            if (term.integral_type(), term.subdomain_id()) == (kind, "everywhere")
            else term
            for term in form.integrals()
        ]
    )


def tagged_terms(form: ufl.Form, name: str, tdim: int) -> dict[tuple[str, int], Any]:
    """The subdomain data of each integral type and tag of a form.

    Args:
        form: The form.
        name: What messages call it.
        tdim: The dimension of the cells.
    """
    terms = {}
    for integral in form.integrals():
        kind = integral.integral_type()
        tags = integral.subdomain_id()
        if tags == "everywhere":
            continue
        measure = MEASURES[kind]
        candidates = form.subdomain_data()[integral.ufl_domain()][kind]
        given = [data for data in candidates if data is not None]
        if any(data is not given[0] for data in given):
            raise ValueError(f"{name} must use the same subdomain_data in all {measure} terms.")
        if tags != EVERYWHERE:
            if not given:
                raise ValueError(f"{name} has {measure}({tags}) without subdomain_data.")
            if getattr(given[0], "dim", None) not in (None, entity_dimension(kind, tdim)):
                raise ValueError(f"The tags of {measure} in {name} have the wrong dimension.")
            if isinstance(given[0], list) and len(dict(given[0])) < len(given[0]):
                raise ValueError(f"The subdomain_data of {measure} in {name} lists a tag twice.")
        for tag in tags if isinstance(tags, tuple) else (tags,):
            terms[kind, int(tag)] = given[0] if given else None
    return terms


def tagged_entities(msh: mesh.Mesh, kind: str, tag: int, data: Any) -> np.ndarray:
    """The entities of a tag that this rank owns: for ds, those on the boundary. Collective.

    Args:
        msh: The mesh.
        kind: The integral type.
        tag: A tag of ``data``, or `EVERYWHERE`.
        data: The mesh tags.
    """
    topology = msh.topology
    dim = entity_dimension(kind, topology.dim)
    if dim < topology.dim:
        topology.create_connectivity(dim, topology.dim)
        topology.create_connectivity(topology.dim, dim)
    if kind == "exterior_facet":
        facets = mesh.exterior_facet_indices(topology)
        return facets if tag == EVERYWHERE else facets[np.isin(facets, data.find(tag))]
    owned = topology.index_map(dim).size_local
    if tag == EVERYWHERE:
        return np.arange(owned, dtype=np.int32)
    entities = np.sort(data.find(tag))
    return entities[entities < owned]


def integration_entities(msh: mesh.Mesh, kind: str, tag: int, data: Any) -> np.ndarray:
    """What DOLFINx integrates over on this rank, for one tag. Collective.

    Args:
        msh: The mesh.
        kind: The integral type.
        tag: A tag of ``data``, or `EVERYWHERE`.
        data: Mesh tags, or a list of tags with their integration entities.

    Returns:
        A flat array of cells, or of a cell and a local entity for each side of each entity.
        Cells may be ghosts, and may be repeated.
    """
    if isinstance(data, list) and tag != EVERYWHERE:
        return np.asarray(dict(data).get(tag, []), dtype=np.int32).ravel()
    entities = tagged_entities(msh, kind, tag, data)
    if kind == "cell":
        return entities
    integral_type = fem.IntegralType[kind]
    return np.asarray(fem.compute_integration_domains(integral_type, msh.topology, entities))


def _depends_on_the_cell(form: ufl.Form, kind: str) -> bool:
    """Whether the terms of one integral type may differ between the cells around an entity."""
    for term in form.integrals_by_type(kind):
        for node in unique_pre_traversal(term.integrand()):
            if isinstance(node, ufl.Coefficient):
                if node.ufl_element().sobolev_space != ufl.H1:
                    return True
            elif isinstance(node, ufl.classes.Derivative | ufl.classes.GeometricQuantity):
                if not isinstance(node, ufl.SpatialCoordinate):
                    return True
    return False


def _on_cells_chosen_by_position(msh: mesh.Mesh, dim: int, entities: np.ndarray) -> np.ndarray:
    """Give each vertex or edge to one of its cells, whatever the partition. Collective.

    DOLFINx takes the first in its numbering. A space that was saved on other ranks would then have
    other cell matrices.

    Args:
        msh: The mesh.
        dim: The dimension of the entities.
        entities: Owned entities, which may be repeated.

    Returns:
        How often each owned cell has got each of its entities, of shape (cells, local entities).
    """
    topology = msh.topology
    entity_map = topology.index_map(dim)
    listed = la.vector(entity_map, 1, dtype=np.int64)
    np.add.at(listed.array, entities, 1)
    listed.scatter_forward()
    width = len(basix.topology(msh.basix_cell())[dim])
    table = topology.connectivity(topology.dim, dim).array.reshape(-1, width)
    table = table[: topology.index_map(topology.dim).size_local]
    cells, places = np.nonzero(listed.array[table])
    around = table[cells, places]
    corners = msh.geometry.x[msh.geometry.dofmaps[0][cells, : msh.ufl_cell().num_vertices]]
    heights = np.sort((corners * _OBLIQUE).sum(axis=2), axis=1).sum(axis=1)

    # The owner of each entity collects the heights of its cells, and chooses the lowest.
    owners = np.concatenate([np.full(entity_map.size_local, msh.comm.rank), entity_map.owners])
    sent = [np.flatnonzero(owners[around] == rank) for rank in range(msh.comm.size)]
    names = entity_map.local_to_global(around)
    offers = exchange(msh.comm, [(names[rows], heights[rows]) for rows in sent])
    all_names, all_heights = map(np.concatenate, zip(*offers, strict=True))
    order = np.lexsort((all_heights, all_names))
    lowest = np.zeros(len(order), dtype=bool)
    lowest[order[np.unique(all_names[order], return_index=True)[1]]] = True
    ends = np.cumsum([len(offer[0]) for offer in offers])
    answers = exchange(msh.comm, np.split(lowest, ends[:-1]))

    chosen = np.concatenate(sent)[np.concatenate(answers)]
    counts = np.zeros(table.shape, dtype=np.int64)
    counts[cells[chosen], places[chosen]] = listed.array[around[chosen]]
    return counts


def entity_counts(
    msh: mesh.Mesh, form: ufl.Form, name: str, kind: str, tag: int, data: Any
) -> np.ndarray:
    """How often a dx, ds, dr or dP term acts on each entity of each owned cell. Collective.

    As in DOLFINx, an entity counts as often as the ranks list it, through ghost cells too.

    Args:
        msh: The mesh.
        form: The form that holds the term.
        name: What messages call the form.
        kind: The integral type.
        tag: A tag of ``data``, or `EVERYWHERE`.
        data: Mesh tags, or a list of tags with their integration entities.

    Returns:
        Integers of shape (owned cells, local entities). For dx, the one entity is the cell.
    """
    dim = entity_dimension(kind, msh.topology.dim)
    listed = isinstance(data, list) and tag != EVERYWHERE
    if kind in ("ridge", "vertex") and not listed and not _depends_on_the_cell(form, kind):
        return _on_cells_chosen_by_position(msh, dim, tagged_entities(msh, kind, tag, data))
    cell_map = msh.topology.index_map(msh.topology.dim)
    width = len(basix.topology(msh.basix_cell())[dim])
    entities = integration_entities(msh, kind, tag, data)
    if kind == "cell":
        entities = np.column_stack([entities, np.zeros_like(entities)])
    limits = cell_map.size_local + cell_map.num_ghosts, width
    malformed = (
        entities.size % 2 or np.any(entities < 0) or np.any(entities.reshape(-1, 2) >= limits)
    )
    if anywhere(msh.comm, malformed):
        wanted = "cells" if kind == "cell" else "pairs of a cell and its local entity"
        raise ValueError(
            f"The subdomain_data of {MEASURES[kind]} in {name} must list {wanted}, "
            "in the numbering of each rank."
        )
    counts = la.vector(cell_map, width, dtype=np.int32)
    np.add.at(counts.array.reshape(-1, width), tuple(entities.reshape(-1, 2).T), 1)
    counts.scatter_reverse(la.InsertMode.add)
    return counts.array.reshape(-1, width)[: cell_map.size_local].copy()
