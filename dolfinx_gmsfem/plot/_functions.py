"""Named functions, brought into the spaces that VTK can hold."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

type Functions = fem.Function | Sequence[fem.Function] | Mapping[str, fem.Function]


def _by_name(functions: Any) -> dict[str, fem.Function]:
    """Check the argument ``functions``, and return it as a dict from names to functions."""
    if isinstance(functions, Mapping):
        names = list(functions)
        members = list(functions.values())
    else:
        members = list(functions) if isinstance(functions, list | tuple) else [functions]
        names = [getattr(member, "name", "") for member in members]
    if not members:
        raise ValueError("functions must hold at least one Function.")
    for name, member in zip(names, members, strict=True):
        if not isinstance(member, fem.Function) or not isinstance(name, str):
            raise TypeError(
                "functions must be a Function, a list of them, or a dict from names to them."
            )
        element = member.ufl_element()
        if element.is_mixed or element.is_quadrature or member.dtype != np.float64:
            raise ValueError(
                f"functions holds {name!r}, which is mixed, in a quadrature space or not float64. "
                "Interpolate or project it into a real Lagrange space."
            )
        if member.function_space.mesh is not members[0].function_space.mesh:
            raise ValueError(f"functions must share a mesh, but {name!r} is on another one.")
    if len(set(names)) < len(names):
        raise ValueError(f"functions has repeated names, {names}. Pass a dict from names to them.")
    return dict(zip(names, members, strict=True))


def is_cellwise(function: fem.Function) -> bool:
    """Tell whether a function is constant on each cell."""
    return function.ufl_element().embedded_superdegree == 0


def in_common_element(functions: Any) -> tuple[fem.FunctionSpace, list[fem.Function]]:
    """Check the argument ``functions``, and copy them under their names.

    Returns:
        A scalar Lagrange space that loses nothing, and the copies: in its element, or in DG0.
    """
    named = _by_name(functions)
    msh = next(iter(named.values())).function_space.mesh
    elements = [f.ufl_element() for f in named.values() if not is_cellwise(f)]
    family = "Lagrange" if all(e.sobolev_space == ufl.H1 for e in elements) else "DG"
    nodal = (family, max((e.embedded_superdegree for e in elements), default=1))
    spaces = {(*nodal, ()): fem.functionspace(msh, nodal)}
    copies = []
    for name, function in named.items():
        key = (*(("DG", 0) if is_cellwise(function) else nodal), function.ufl_shape)
        if key not in spaces:
            spaces[key] = fem.functionspace(msh, key)
        copies.append(fem.Function(spaces[key], name=name))
        copies[-1].interpolate(function)
        copies[-1].x.scatter_forward()
    return spaces[(*nodal, ())], copies
