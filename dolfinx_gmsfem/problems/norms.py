"""Errors against a reference solution."""

from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ..fine.checks import space_of


class Errors(NamedTuple):
    """Relative errors in the energy norm and in the kappa-weighted L2 norm."""

    energy: float
    l2: float


def relative_errors(
    uh: fem.Function, reference: fem.Function, a: ufl.Form, kappa: Any = 1.0
) -> Errors:
    """Compare a solution with a reference: a fine, snapshot or offline solution. Collective.

    Args:
        uh: The solution.
        reference: A function in the same space.
        a: The form whose energy is measured.
        kappa: The weight of the L2 norm. A tensor counts by its trace.

    Returns:
        A named tuple of ``energy`` and ``l2``: the norms of the difference, over those of the
        reference.

    Raises:
        TypeError, ValueError: If ``uh`` or ``reference`` is not a Function in the space of ``a``.

    Example:
        >>> space = gms.multiscale_space(a, gms.Subdomains(4), bcs=bcs, tol=0.05)
        >>> uh = gms.LinearProblem(a, L, space, bcs=bcs).solve()
        >>> from dolfinx.fem.petsc import LinearProblem
        >>> fine = LinearProblem(
        ...     a, L, bcs=bcs, petsc_options={"pc_type": "lu"}, petsc_options_prefix="fine_"
        ... )
        >>> gms.relative_errors(uh, fine.solve(), a, kappa).energy < 0.05
        True
    """
    V = space_of(a, "a")
    for name, function in (("uh", uh), ("reference", reference)):
        if not isinstance(function, fem.Function):
            raise TypeError(
                f"{name} must be a dolfinx.fem.Function, not {type(function).__name__}."
            )
        if function.function_space != V:
            raise ValueError(f"{name} must be in the function space of a.")
    w = fem.Function(V)
    weight = ufl.as_ufl(kappa)
    weight = ufl.tr(weight) if weight.ufl_shape else weight
    forms = fem.form([ufl.action(ufl.action(a, w), w), weight * ufl.inner(w, w) * ufl.dx])
    norms = []
    for values in (uh.x.array - reference.x.array, reference.x.array):
        w.x.array[:] = values
        w.x.scatter_forward()
        norms.append([abs(V.mesh.comm.allreduce(fem.assemble_scalar(form))) for form in forms])
    ratios = (
        error / size if size else (np.inf if error else 0.0)
        for error, size in zip(*norms, strict=True)
    )
    return Errors(*(float(np.sqrt(ratio)) for ratio in ratios))
