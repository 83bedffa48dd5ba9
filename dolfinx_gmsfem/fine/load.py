"""A linear form as a vector, assembled again only when its data has changed."""

from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la

from ..arrays import describe_point
from ..parallel import anywhere, shared_errors
from .checks import check_coefficients, check_space
from .nodes import FineNodes


def _is_zero(form: Any) -> bool:
    """UFL drops the test function from a form such as ``0 * v * dx``."""
    if isinstance(form, ufl.Form):
        return all(isinstance(term.integrand(), ufl.classes.Zero) for term in form.integrals())
    return isinstance(form, ufl.ZeroBaseForm)


class Load:
    """A UFL form, or a PETSc vector with its ghost contributions summed."""

    def __init__(self, fine: FineNodes, source: Any, name: str) -> None:
        self._fine, self._source, self._name = fine, source, name
        self._form: fem.Form | None = None
        self._seen: list[np.ndarray] | None = None
        self._values = np.zeros(fine.owned_size)
        if isinstance(source, PETSc.Vec):
            if anywhere(fine.comm, source.getLocalSize() != fine.owned_size):
                raise ValueError(f"{name} is a vector of another size than the fine space.")
        elif not _is_zero(source):
            check_space(source, name, fine.V, arity=1)
            check_coefficients(source, name, fine.V)
            self._form = fem.form(source)

    def _inputs(self) -> list[np.ndarray]:
        if isinstance(self._source, PETSc.Vec):
            return [self._source.array_r]
        if self._form is None:
            return []
        return [
            self._fine.V.mesh.geometry.x,
            *(function.x.array for function in self._source.coefficients()),
            *(np.asarray(constant.value) for constant in self._source.constants()),
        ]

    def values(self) -> np.ndarray:
        """The owned entries. While the data stays the same, so does this array's identity."""
        fine, inputs = self._fine, self._inputs()
        same = self._seen is not None and all(map(np.array_equal, self._seen, inputs))
        if not anywhere(fine.comm, not same):
            return self._values
        seen, values = [x.copy() for x in inputs], self._values
        if self._form is not None:
            vector = fem.assemble_vector(self._form)
            vector.scatter_reverse(la.InsertMode.add)
            values = vector.array[: fine.owned_size].copy()
        elif seen:
            values = seen[0]
        with shared_errors(fine.comm):
            if not np.isfinite(values).all():
                place = fine.points[np.isfinite(values).argmin() // fine.block_size]
                raise ValueError(f"{self._name} is NaN or infinite at {describe_point(place)}.")
        self._seen, self._values = seen, values
        return values
