"""The coefficient that pictures show: one number for each cell."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.domain import extract_domains

from ..parallel import anywhere
from ..space.decomposition import Decomposition


def _cell_integrals(form: ufl.Form) -> np.ndarray:
    """Return the integral on each local cell, for a linear form with a DG0 test function."""
    return fem.assemble_vector(fem.form(form)).array


def _unit_gradient_energy(decomposition: Decomposition, test: ufl.Argument) -> np.ndarray:
    """Return the energy in each cell of a unit gradient, averaged over the axes.

    This is the integral of kappa however the form writes it: as an expression, with tags, or as a
    sum of terms. ``test`` is a DG0 test function.
    """
    V = decomposition.fine.V
    gdim = decomposition.fine.gdim
    gradient = fem.Constant(V.mesh, np.zeros((*V.value_shape, gdim)))
    energy = np.zeros(len(test.ufl_function_space().dofmap.list))
    for weight, form in zip(
        decomposition.training.reference, decomposition.terms.forms.ufl, strict=True
    ):
        swaps = {ufl.grad(w): gradient for w in form.arguments()}
        swaps |= {w: ufl.zero(*w.ufl_shape) for w in form.arguments()}
        terms = [
            term.reconstruct(density * test)
            for term in expand_derivatives(form).integrals_by_type("cell")
            if not isinstance(density := ufl.replace(term.integrand(), swaps), ufl.classes.Zero)
        ]
        if not terms:
            continue
        compiled = fem.form(ufl.Form(terms))
        rows = gradient.value.reshape(-1, gdim)
        for axis in range(gdim):
            rows[:] = 0.0
            rows[axis % len(rows), axis] = 1.0
            energy += weight / gdim * fem.assemble_vector(compiled).array
    return energy


def _scalar(kappa: Any, domain: ufl.Mesh) -> ufl.core.expr.Expr:
    """Return the argument ``kappa`` if a scalar, and the mean of its diagonal if a tensor."""
    if not isinstance(kappa, ufl.core.expr.Expr) or ufl.algorithms.extract_arguments(kappa):
        raise TypeError(
            f"kappa must be a Function or a UFL expression, not {type(kappa).__name__}. "
            "Put an array on the mesh with fields.on_mesh."
        )
    if any(other != domain for other in extract_domains(kappa)):
        raise ValueError("kappa must be on the fine mesh of the space.")
    shape = kappa.ufl_shape
    if shape and (len(shape) != 2 or shape[0] != shape[1]):
        raise ValueError(f"kappa must be a scalar or a square tensor, not of shape {shape}.")
    return ufl.tr(kappa) / shape[0] if shape else kappa


def cell_kappa(decomposition: Decomposition, kappa: Any) -> fem.Function:
    """Return the cell means of the user's ``kappa``, or with None of the form's. Collective."""
    msh = decomposition.fine.V.mesh
    result = fem.Function(fem.functionspace(msh, ("DG", 0)), name="kappa")
    test = ufl.TestFunction(result.function_space)
    owned = len(decomposition.fine.cells)
    if kappa is None:
        integrals = _unit_gradient_energy(decomposition, test)
    else:
        integrals = _cell_integrals(_scalar(kappa, msh.ufl_domain()) * test * ufl.dx)
    means = integrals[:owned] / _cell_integrals(test * ufl.dx)[:owned]
    if kappa is not None and anywhere(msh.comm, not np.all((means >= 0) & (means < np.inf))):
        raise ValueError("kappa must be finite and not negative, as it is drawn on a log scale.")
    result.x.array[:owned] = means
    result.x.scatter_forward()
    return result
