"""A linear form as a vector, assembled again only when its data has changed."""

from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la

from ..arrays import ArrayCopies, describe_point
from ..parallel import anywhere, shared_errors
from .checks import check_coefficients, check_space
from .compiler import Compiler
from .copies import live_arrays
from .nodes import FineNodes


def _is_zero(form: Any) -> bool:
    """UFL drops the test function from a form such as ``0 * v * dx``."""
    if isinstance(form, ufl.Form):
        return all(isinstance(term.integrand(), ufl.classes.Zero) for term in form.integrals())
    return isinstance(form, ufl.ZeroBaseForm)


class Load:
    """A UFL form, or a PETSc vector with its ghost contributions summed.

    Attributes:
        last: What `values` gave last.
    """

    def __init__(
        self, fine: FineNodes, source: Any, name: str, compiler: Compiler | None = None
    ) -> None:
        self._fine, self._source, self._name = fine, source, name
        self._is_vector = isinstance(source, PETSc.Vec)
        self._form: fem.Form | None = None
        self._seen: ArrayCopies | None = None
        self.last = np.zeros(fine.owned_size)
        if self._is_vector:
            if anywhere(fine.comm, source.getLocalSize() != fine.owned_size):
                raise ValueError(f"{name} is a vector of another size than the fine space.")
        elif not _is_zero(source):
            check_space(source, name, fine.V, arity=1)
            check_coefficients(source, name, fine.V)
            self._form = (compiler or fine.compiler).form(source)

    def _inputs(self) -> list[np.ndarray]:
        if self._is_vector:
            return [self._source.array_r]
        if self._form is None:
            return []
        return live_arrays(self._fine.V.mesh, self._source.coefficients(), self._source.constants())

    def changed(self, but: np.ndarray | None = None) -> bool:
        """Whether its data has changed since `values`, apart from one array."""
        differs = self._seen is None or self._seen.differs(self._inputs(), but)
        return anywhere(self._fine.comm, differs)

    def values(self) -> np.ndarray:
        """The owned entries. While the data stays the same, so does this array's identity."""
        if not self.changed():
            return self.last
        fine, seen, values = self._fine, ArrayCopies(self._inputs()), self.last
        if self._form is not None:
            vector = fem.assemble_vector(self._form)
            vector.scatter_reverse(la.InsertMode.add)
            values = vector.array[: fine.owned_size].copy()
        elif self._is_vector:
            values = seen.copies[0]
        with shared_errors(fine.comm):
            if not np.isfinite(values).all():
                place = fine.points[np.isfinite(values).argmin() // fine.block_size]
                raise ValueError(f"{self._name} is NaN or infinite at {describe_point(place)}.")
        self._seen, self.last = seen, values
        return values

    def values_beside(self, dofs: np.ndarray, boundary: np.ndarray) -> np.ndarray:
        """The `values`, unless they show that some Dirichlet values were applied to them."""
        values, comm = self.values(), self._fine.comm
        if (
            self._is_vector
            and anywhere(comm, boundary.any())
            and not anywhere(comm, not np.allclose(values[dofs], boundary, rtol=1e-12, atol=0.0))
        ):
            raise ValueError(
                f"{self._name} holds the values of bcs on the Dirichlet dofs, so it has been "
                "lifted, and they would count twice. Pass the vector as assembled, without "
                "apply_lifting and set_bc."
            )
        return values
