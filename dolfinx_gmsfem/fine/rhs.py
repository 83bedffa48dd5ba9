"""A linear form as a vector, assembled again only when its data has changed."""

from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la, mesh
from ufl.domain import extract_domains

from ..arrays import ArrayCopies, describe_point
from ..parallel import anywhere, shared_errors
from .checks import check_coefficients, check_space
from .compiler import Compiler
from .copies import live_arrays
from .nodes import FineNodes


def _is_zero(form: Any) -> bool:
    """Whether a form vanishes. UFL drops the test function from one such as ``0 * v * dx``."""
    if isinstance(form, ufl.Form):
        return all(isinstance(term.integrand(), ufl.classes.Zero) for term in form.integrals())
    return isinstance(form, ufl.ZeroBaseForm)


def _checked_maps(entity_maps: Any) -> list[mesh.EntityMap]:
    """The argument ``entity_maps`` as a list."""
    try:
        maps = [] if entity_maps is None else list(entity_maps)
    except TypeError:
        maps = [None]
    if not all(isinstance(entity_map, mesh.EntityMap) for entity_map in maps):
        raise TypeError("entity_maps must be a list of the maps that create_submesh returns.")
    return maps


class Load:
    """A right-hand side that follows the user's data. Construction and methods are collective.

    Args:
        fine: The fine space.
        source: A UFL form, or a PETSc vector with its ghost contributions summed.
        name: What messages call it.
        compiler: How to compile the form. By default, as the forms of the space were.
        entity_maps: As in DOLFINx, the maps of the submeshes that the form refers to.

    Attributes:
        entity_maps: The maps, as a list.
        last: The array that `values` returned last.
    """

    def __init__(
        self,
        fine: FineNodes,
        source: Any,
        name: str,
        compiler: Compiler | None = None,
        entity_maps: Any = None,
    ) -> None:
        self._fine = fine
        self._source = source
        self._name = name
        self._is_vector = isinstance(source, PETSc.Vec)
        self._form: fem.Form | None = None
        self._other_meshes: list[Any] = []
        self._assembled_from: ArrayCopies | None = None
        self.entity_maps = _checked_maps(entity_maps)
        self.last = np.zeros(fine.owned_size)
        if self._is_vector:
            if anywhere(fine.comm, source.getLocalSize() != fine.owned_size):
                raise ValueError(f"{name} is a vector of another size than the fine space.")
        elif not _is_zero(source):
            check_space(source, name, fine.V, arity=1)
            check_coefficients(source, name, fine.V, bool(self.entity_maps))
            self._form = (compiler or fine.compiler).form(source, self.entity_maps)
            own = fine.V.mesh.ufl_domain()
            self._other_meshes = [x.ufl_cargo() for x in extract_domains(source) if x != own]

    def _inputs(self) -> list[np.ndarray]:
        """The live arrays that the values depend on."""
        if self._is_vector:
            return [self._source.array_r]
        if self._form is None:
            return []
        form = self._source
        arrays = live_arrays(self._fine.V.mesh, form.coefficients(), form.constants())
        return arrays + [msh.geometry.x for msh in self._other_meshes]

    def changed(self, but: np.ndarray | None = None) -> bool:
        """Whether the data has changed since the last call of `values`, apart from one array."""
        copies = self._assembled_from
        return anywhere(self._fine.comm, copies is None or copies.differs(self._inputs(), but))

    def values(self) -> np.ndarray:
        """The owned entries of the load. While the data stays the same, so does this array."""
        if not self.changed():
            return self.last
        fine = self._fine
        copies = ArrayCopies(self._inputs())
        values = self.last
        if self._form is not None:
            vector = fem.assemble_vector(self._form)
            vector.scatter_reverse(la.InsertMode.add)
            values = vector.array[: fine.owned_size].copy()
        elif self._is_vector:
            values = copies.copies[0]
        with shared_errors(fine.comm):
            if not np.isfinite(values).all():
                place = fine.points[np.isfinite(values).argmin() // fine.block_size]
                raise ValueError(f"{self._name} is NaN or infinite at {describe_point(place)}.")
        self._assembled_from = copies
        self.last = values
        return values

    def values_beside(self, dofs: np.ndarray, boundary: np.ndarray) -> np.ndarray:
        """The owned entries of the load, which is refused if Dirichlet values were applied to it.

        Args:
            dofs: The owned Dirichlet dofs.
            boundary: The value at each of them.
        """
        values = self.values()
        comm = self._fine.comm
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
