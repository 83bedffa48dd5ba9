"""A load and boundary values, as the coarse system needs them."""

import functools

import numpy as np

from ..fine.affine_operator import AffineOperator
from ..parallel import anywhere, dot
from ..space.offline import Offline


class RightHandSide:
    """What serves for all weights of the terms. Construction is collective.

    Args:
        last: One on the same space and terms, of which the parts that still hold are kept.

    Attributes:
        given: The load as it came.
        load: The same without its Dirichlet entries.
        offset: The motion, free of energy, that is nearest to the boundary values.
        lift: Carries the rest of them.
        coarse_lifts: P^T A lift, for each term.
        lift_energies: a(lift, lift), likewise.
    """

    load: np.ndarray
    coarse_load: np.ndarray
    offset: np.ndarray
    lift: np.ndarray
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
        self._offline, self.given, self.boundary, basis = offline, load, boundary, offline.basis
        if last is not None and last.given is load:
            self.load, self.coarse_load = last.load, last.coarse_load
        else:
            self.load = load.copy()
            self.load[offline.layout.fixed_dofs] = 0.0
            self.coarse_load = basis.restrict(self.load)
        if last is not None and last.has_boundary(boundary):
            self.offset, self.lift = last.offset, last.lift
            self.coarse_lifts, self.lift_energies = last.coarse_lifts, last.lift_energies
        else:
            self.offset, self.lift = offline.lift(terms, boundary)
            images = (terms.apply(unit, self.lift) for unit in np.eye(len(terms.matrices)))
            parts = [(basis.restrict(x), dot(basis.comm, x, self.lift)) for x in images]
            self.coarse_lifts, self.lift_energies = map(np.array, zip(*parts, strict=True))

    def has_boundary(self, values: np.ndarray) -> bool:
        """Whether these are its boundary values."""
        return not anywhere(self._offline.basis.comm, not np.array_equal(values, self.boundary))

    @functools.cached_property
    def missed(self) -> np.ndarray:
        """For each vertex, a bound on the energy that its source modes miss of the load."""
        return self._offline.basis.by_vertex(self._offline.indicator.missed(self.load))

    @functools.cached_property
    def is_trained_for(self) -> bool:
        """Whether the space corrects the lift of the boundary values for any parameter."""
        offline, comm = self._offline, self._offline.basis.comm
        if not offline.parametric:
            return True
        columns = np.column_stack([offline.boundary[offline.layout.fixed_dofs], self.boundary])
        # The triangles of all ranks' rows stand for the rows, without squaring their condition.
        rows = np.vstack(comm.allgather(np.linalg.qr(columns, "r") if len(columns) else columns))
        sizes = np.linalg.norm(rows, axis=0)
        rows = rows / np.where(sizes > 0, sizes, 1.0)
        fit = rows[:, :-1] @ np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=1e-13)[0]
        return not anywhere(comm, np.linalg.norm(fit - rows[:, -1]) > 1e-11)
