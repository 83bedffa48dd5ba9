"""A load and boundary values, as the coarse system needs them.

P is the prolongation from the coarse space. A lift is a function that extends the Dirichlet values
into the domain.
"""

import functools

import numpy as np

from ..fine.affine_operator import AffineOperator
from ..parallel import anywhere, dot
from ..space.offline import Offline


class RightHandSide:
    """The data of a solve, in a form that serves all weights of the terms. All is collective.

    Args:
        offline: The space.
        terms: The terms of the form.
        load: The owned entries of the assembled load.
        boundary: The values on the owned Dirichlet dofs.
        last: Earlier data on the same space and terms, whose unchanged parts are reused.

    Attributes:
        given: The load as it came.
        load: The load without its Dirichlet entries.
        offset: The constant or rigid-body mode without energy that best fits the boundary values.
        lift: The function that carries the rest of the boundary values.
        has_lift: Whether that function is not zero.
        coarse_lifts: P^T A lift, of shape (terms, owned coarse unknowns).
        lift_energies: a(lift, lift) for each term.
    """

    load: np.ndarray
    offset: np.ndarray
    lift: np.ndarray
    has_lift: bool
    coarse_lifts: np.ndarray
    lift_energies: np.ndarray

    def __init__(
        self,
        offline: Offline,
        terms: AffineOperator,
        load: np.ndarray,
        boundary: np.ndarray,
        last: "RightHandSide | None" = None,
    ) -> None:
        self._basis = offline.basis
        self.given = load
        self.boundary = boundary
        if last is not None and last.given is load:
            self.load = last.load
            self.coarse_load = last.coarse_load
        else:
            self.load = load.copy()
            self.load[offline.layout.fixed_dofs] = 0.0
        if last is not None and last.has_boundary(boundary):
            self.offset = last.offset
            self.lift = last.lift
            self.has_lift = last.has_lift
            self.coarse_lifts = last.coarse_lifts
            self.lift_energies = last.lift_energies
        else:
            self.offset, self.lift = offline.lift(terms, boundary)
            self._restrict_lift(terms)

    def _restrict_lift(self, terms: AffineOperator) -> None:
        basis = self._basis
        count = len(terms.matrices)
        self.has_lift = anywhere(basis.comm, self.lift.any())
        self.coarse_lifts = np.zeros((count, basis.owned_size))
        self.lift_energies = np.zeros(count)
        for q, unit in enumerate(np.eye(count) if self.has_lift else ()):
            image = terms.apply(unit, self.lift)
            self.coarse_lifts[q] = basis.restrict(image)
            self.lift_energies[q] = dot(basis.comm, image, self.lift)

    @functools.cached_property
    def coarse_load(self) -> np.ndarray:
        """P^T times the load. A time step that starts from earlier ones may never need it."""
        return self._basis.restrict(self.load)

    def has_boundary(self, values: np.ndarray) -> bool:
        """Whether these are its boundary values."""
        return not anywhere(self._basis.comm, not np.array_equal(values, self.boundary))
