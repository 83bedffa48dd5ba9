"""Checks of forms and spaces that need no assembly."""

from typing import Any

from petsc4py import PETSc

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh

from ..parallel import anywhere
from .tags import EVERYWHERE, MEASURES, entity_dimension, tagged_entities

_CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
_PIOLA = {basix.MapType.contravariantPiola: "H(div)", basix.MapType.covariantPiola: "H(curl)"}


def check_cell_type(name: str, cell: str) -> None:
    """Refuse prisms, pyramids and points."""
    if cell not in _CELLS:
        raise ValueError(f"{name} has {cell} cells. Use one of: {', '.join(_CELLS)}.")


def space_of(form: Any, name: str, arity: int = 2) -> fem.FunctionSpace:
    """The DOLFINx space of a UFL form's arguments, or else a TypeError or ValueError.

    Args:
        form: What the user gave as a form.
        name: What messages call it.
        arity: The number of arguments that it must have.
    """
    kind = "bilinear" if arity == 2 else "linear"
    if not isinstance(form, ufl.Form):
        hint = ""
        if isinstance(form, fem.Form | fem.forms.CompiledForm):
            hint = " It is compiled: pass the UFL form as written, without fem.form."
        raise TypeError(f"{name} must be a {kind} UFL form, not {type(form).__name__}.{hint}")
    spaces = [argument.ufl_function_space() for argument in form.arguments()]
    if len(spaces) != arity:
        wanted = "a trial and a test function" if arity == 2 else "a test function only"
        raise ValueError(f"{name} must be a {kind} form, with {wanted}.")
    if not all(isinstance(space, fem.FunctionSpace) for space in spaces):
        raise TypeError(f"{name} must be written on a dolfinx.fem.FunctionSpace.")
    if spaces[0] != spaces[-1]:
        raise ValueError(f"{name} must have its trial and test function in the same space.")
    return spaces[0]


def check_space(form: Any, name: str, V: fem.FunctionSpace, arity: int = 2) -> None:
    """Refuse anything but a UFL form on a given space.

    Args:
        form: What the user gave as a form.
        name: What messages call it.
        V: The space that its arguments must be in.
        arity: The number of arguments that it must have.
    """
    if space_of(form, name, arity) != V:
        raise ValueError(
            f"{name} is written on another function space than the multiscale space. "
            "Use the same FunctionSpace object for all forms."
        )


def check_element(V: fem.FunctionSpace, name: str) -> None:
    """Refuse all but continuous Lagrange spaces in double precision."""
    if PETSc.ScalarType != np.float64 or V.mesh.geometry.x.dtype != np.float64:
        raise TypeError(
            f"{name} has complex or single-precision scalars. "
            "Use a real float64 build of PETSc, and a float64 mesh."
        )
    check_cell_type(f"The mesh of {name}", V.mesh.topology.cell_name())
    element = V.ufl_element()
    if element.is_mixed or V.component():
        problem = "a mixed space or a part of one"
    elif element.is_real or element.is_quadrature or element.discontinuous:
        problem = "a discontinuous space"
    elif element.sobolev_space != ufl.H1:
        kind = _PIOLA.get(element.map_type, element.sobolev_space.name)
        problem = f"an {kind} space ({element.family_name})"
    elif element.element_family != basix.ElementFamily.P or not V.element.interpolation_ident:
        problem = f"a space of the family {element.family_name} without nodal dofs"
    else:
        return
    raise ValueError(f"{name} is written on {problem}. Use a continuous Lagrange space.")


def check_form(form: Any, name: str, V: fem.FunctionSpace) -> None:
    """Refuse a bilinear form whose terms or coefficients no submesh can carry. Collective.

    Args:
        form: What the user gave as a form.
        name: What messages call it.
        V: The space that its arguments must be in.
    """
    check_space(form, name, V)
    domain = V.mesh.ufl_domain()
    for integral in form.integrals():
        kind = integral.integral_type()
        if kind not in MEASURES or entity_dimension(kind, V.mesh.topology.dim) < 0:
            raise ValueError(
                f"{name} has {kind} terms. Only dx, ds, dS and dP terms are supported, and dr "
                "terms in two or three dimensions."
            )
        if integral.ufl_domain() != domain:
            raise ValueError(f"{name} integrates over another mesh than that of its arguments.")
    check_coefficients(form, name, V)


def check_coefficients(
    form: ufl.Form, name: str, V: fem.FunctionSpace, has_entity_maps: bool = False
) -> None:
    """Refuse coefficients that are not real, or that live on another mesh or rank. Collective.

    Args:
        form: A linear or a bilinear form.
        name: What messages call it.
        V: The space of its arguments.
        has_entity_maps: Whether it is a load that DOLFINx can assemble across several meshes.
    """
    domain = V.mesh.ufl_domain()
    for value in (*form.coefficients(), *form.constants()):
        if not isinstance(value, fem.Function | fem.Constant):
            raise TypeError(f"{name} holds {value}, which is no DOLFINx Function or Constant.")
        if value.dtype != np.float64:
            raise TypeError(
                f"The coefficient {value} of {name} is {np.dtype(value.dtype)}. "
                "Complex and single-precision scalars are not supported: use float64."
            )
    for function in form.coefficients():
        if function.function_space.mesh.ufl_domain() != domain and not has_entity_maps:
            raise ValueError(
                f"The coefficient {function} of {name} lives on another mesh. "
                "Interpolate it onto the mesh of the trial function first. Only the load of a "
                "LinearProblem may hold functions on a submesh, with entity_maps."
            )
        if (
            function.ufl_element().is_mixed
            and function.function_space.element.needs_dof_transformations
        ):
            raise ValueError(
                f"The coefficient {function} of {name} is in a mixed space with oriented dofs. "
                "Collapse the part that you need."
            )
    nodes = ufl.corealg.traversal.unique_pre_traversal
    if any(
        isinstance(node, ufl.classes.ComplexValue)
        for integral in form.integrals()
        for node in nodes(integral.integrand())
    ):
        raise TypeError(f"{name} holds a complex number. Only real forms are supported.")
    _check_ghosts(form, name, V.mesh)


def _check_ghosts(form: ufl.Form, name: str, msh: mesh.Mesh) -> None:
    """Refuse dS on a facet whose second cell is missing. DOLFINx would stop some ranks only.

    Args:
        form: A linear or a bilinear form.
        name: What messages call it.
        msh: The mesh of its arguments.
    """
    tdim = msh.topology.dim
    for term in form.integrals_by_type("interior_facet"):
        if term.ufl_domain() != msh.ufl_domain():
            continue
        tags = term.subdomain_id()
        data = term.subdomain_data()
        if tags == "everywhere":
            tags = EVERYWHERE
        elif data is None or isinstance(data, list):
            continue
        facets = [tagged_entities(msh, "interior_facet", tag, data) for tag in np.atleast_1d(tags)]
        between = np.intersect1d(np.concatenate(facets), msh.topology.interprocess_facets())
        cells = np.diff(msh.topology.connectivity(tdim - 1, tdim).offsets)[between]
        if anywhere(msh.comm, np.any(cells < 2)):
            raise ValueError(
                f"{name} has a dS term on facets between ranks, but the mesh has no ghost cells. "
                "Create it with GhostMode.shared_facet, as its ghost_mode or in its partitioner."
            )
