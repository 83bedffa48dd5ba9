"""The terms of a form that have derivatives, apart from its mass, reaction and Robin terms."""

from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from .elements import Assembly
from .forms import Forms
from .local_change import LocalChange
from .nodes import FineNodes


def _reads_values(form: ufl.Form) -> bool:
    """Whether the trial or the test function occurs outside a gradient."""
    return any(
        isinstance(operand, ufl.Argument) and not isinstance(node, ufl.classes.Grad)
        for term in form.integrals()
        for node in unique_pre_traversal(term.integrand())
        for operand in node.ufl_operands
    )


@dataclass(frozen=True)
class Splitting:
    """One form, with a constant that switches on either its stiffness or its reaction.

    The stiffness holds the terms with derivatives of both arguments, and the reaction those with
    none of the trial function. On a constant, the reaction gives the whole form's value, but
    without the rounding of the stiffness, which grows with the contrast.

    Attributes:
        forms: The form with the switch in it.
        switch: (1, 0) for the stiffness, and (0, 1) for the reaction.
    """

    forms: Forms
    switch: fem.Constant

    @classmethod
    def of(cls, forms: Forms, q: int) -> "Splitting | None":
        """The splitting of form ``q``, or None if all its terms have derivatives. Collective."""
        form = expand_derivatives(forms.ufl[q])
        if not _reads_values(form):
            return None
        # Switching terms off, where dropping them would not, keeps the form's own quadrature rule.
        switch = fem.Constant(forms.mesh, np.zeros(2))
        v, u = form.arguments()
        swaps = {ufl.grad(u): switch[0] * ufl.grad(u), ufl.grad(v): ufl.grad(v)}
        swaps |= {u: switch[1] * u, v: switch[1] * v}
        return cls(Forms(forms.compiler, [ufl.replace(form, swaps)], [forms.names[q]]), switch)

    def _assembly(self, fine: FineNodes, part: int, cells: np.ndarray | None) -> Assembly:
        self.switch.value = np.eye(2)[part]
        assembly = Assembly(fine, self.forms, self.forms.state(), cells)
        for _ in assembly.batches():
            pass
        return assembly

    def matrices(self, fine: FineNodes) -> list[PETSc.Mat]:
        """The stiffness matrix and the reaction matrix, for the present values. Collective."""
        return [self._assembly(fine, part, None).matrices()[0] for part in range(2)]

    def updated(self, old: list[PETSc.Mat], change: LocalChange) -> list[PETSc.Mat]:
        """Copies of earlier `matrices`, brought up to date after a local change. Collective."""
        return [
            change.applied_to(matrix, *self._assembly(change.fine, part, change.cells).rows())
            for part, matrix in enumerate(old)
        ]
