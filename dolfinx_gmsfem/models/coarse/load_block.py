"""Many right-hand sides as one sparse block, for all weights of the terms."""

import functools
from collections.abc import Callable

import numpy as np
from scipy import sparse

from ...parallel import anywhere, total
from ...solvers.operator import Operator
from ...solvers.solver import Solver
from ..inputs import Loads
from .sparse_columns import rows_on_halo


class LoadBlock:
    """The right-hand sides of K problems with homogeneous boundary values. All is collective.

    The solution for load k is the sum of a known function and an unknown one that is zero on the
    Dirichlet dofs. The known function is the lift of the load's boundary values, their offset, and,
    with a mass or Robin term, a level: the constant or rigid-body mode that fits the data best.

    Taking out a level, or balancing a well in a closed domain, would fill the well's column. So
    those parts stand in a few shared columns, which `weights` adds to each load.

    Args:
        solver: Gives the lift and the operator, at whose weights the levels are fitted.
        loads: The loads and their boundary values.
        levelled: Whether to take out levels.

    Attributes:
        operator: The solver's operator at the time.
        count: The number K of loads.
        columns: The K loads and then the shared columns, by owned dof, without Dirichlet rows.
        sums: The net and the gross work of each load on each mode of the null space, of shape
            (2, K, modes).
        lifted: The loads whose lift is not zero.
        lifts: Their lifts, of shape (owned dofs, len(lifted)).
    """

    def __init__(self, solver: Solver, loads: Loads, levelled: bool) -> None:
        operator = solver.operator
        self.operator = operator
        self._layout = solver.layout
        self._free = sparse.diags_array(1.0 * ~solver.layout.fixed)
        self._given = loads
        self.count = loads.count

        vectors = sparse.csc_array(self._free @ loads.vectors)
        self.sums = np.array(
            [
                total(solver.comm, (vectors.T @ operator.null_space.modes).toarray()),
                total(solver.comm, (abs(vectors).T @ abs(operator.null_space.modes)).toarray()),
            ]
        )
        uniform, self._imbalances = imbalances(operator, vectors)
        self._modes = sparse.csc_array((vectors.shape[0], 0))
        self._levels = np.zeros((0, self.count))
        if levelled:
            self._modes = operator.levels.rigid_modes
            works = (self._modes.T @ vectors).toarray()
            works -= (self._modes.T @ uniform) @ self._imbalances
            self._levels = operator.levels.compliance @ total(solver.comm, works)

        vectors = self._lift_boundary_values(solver, vectors, levelled)
        shared = [uniform]
        for unit in np.eye(len(operator.theta)):
            shared.append(images_of(functools.partial(operator.terms.apply, unit), self.lifts))
            shared.append(images_of(functools.partial(operator.terms.reaction, unit), self._modes))
        self.columns = sparse.csc_array(self._free @ sparse.hstack([vectors, *shared], "csr"))

    def _lift_boundary_values(
        self, solver: Solver, vectors: sparse.csc_array, levelled: bool
    ) -> sparse.csc_array:
        """Find the lifts, offsets and levels of the loads with boundary values.

        Such a load can cancel with its level, as at a uniform 293 K. So it is balanced and
        levelled entry by entry, and takes no part of the shared columns for that.

        Returns:
            The vectors, with the columns of those loads replaced.
        """
        operator = solver.operator
        conditions = self._given.conditions
        nothing = sparse.csc_array((vectors.shape[0], 0))
        replaced = [nothing]
        lifts = [nothing]
        offsets = [nothing]
        lifted = []
        for k in conditions:
            load, boundary = self.data_of(np.eye(1, self.count, k)[0])
            if levelled:
                self._levels[:, k] = operator.levels.best(load, boundary)
                level = self._modes @ self._levels[:, k]
                load, boundary = operator.levels.take_out(level, load, boundary)
            offset, lift = solver.offline.lift(operator.terms, boundary)
            replaced.append(sparse.csc_array(load[:, None]))
            offsets.append(sparse.csc_array(offset[:, None]))
            if anywhere(solver.comm, lift.any()):
                lifted.append(k)
                lifts.append(sparse.csc_array(lift[:, None]))
        self.lifted = np.array(lifted, dtype=int)
        self.lifts = sparse.hstack(lifts, format="csc")
        self._offsets = sparse.hstack(offsets, format="csc")
        self._imbalances[:, conditions] = 0.0
        order = np.arange(self.count)
        order[conditions] = self.count + np.arange(len(conditions))
        return sparse.hstack([vectors, *replaced], format="csc")[:, order]

    @functools.cached_property
    def on_halo(self) -> sparse.csr_array:
        """The `columns` on the dofs of this rank's patches."""
        return rows_on_halo(self._layout, self.columns)

    def shared_weights(self, theta: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The factors on the shared columns in the right-hand sides of some mixtures.

        Args:
            theta: The weights of the terms.
            shares: A factor on each of the first loads, of shape (loads, mixtures).

        Returns:
            An array of shape (shared columns, mixtures).
        """
        conditions = self._given.conditions
        levels = self._levels[:, : len(shares)] @ shares
        taken_out = self._levels[:, conditions] @ shares[conditions]
        lifts = shares[self.lifted]
        parts = [-self._imbalances[:, : len(shares)] @ shares]
        for weight, fitted_at in zip(theta, self.operator.theta, strict=True):
            parts += [-weight * lifts, fitted_at * taken_out - weight * levels]
        return np.vstack(parts)

    def shared_slopes(self, shares: np.ndarray) -> np.ndarray:
        """How fast the `shared_weights` fall with each weight, along a new first axis."""
        terms = len(self.operator.theta)
        own = np.vstack([shares[self.lifted], self._levels[:, : len(shares)] @ shares])
        slopes = np.kron(np.eye(terms)[:, :, None], own)
        return np.pad(slopes, ((0, 0), (len(self._imbalances), 0), (0, 0)))

    def weights(self, theta: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The factors on all `columns`, for the arguments of `shared_weights`."""
        absent = np.zeros((self.count - len(shares), shares.shape[1]))
        return np.vstack([shares, absent, self.shared_weights(theta, shares)])

    def data_of(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The balanced load of one mixture, and its values on the owned Dirichlet dofs."""
        shares = np.pad(shares, (0, self.count - len(shares)))
        return self.operator.unfixed(self._given.vectors @ shares), self._given.boundary @ shares

    def lift_of(self, shares: np.ndarray) -> np.ndarray:
        """The owned values of the lift of a mixture."""
        return self.lifts @ shares[self.lifted]

    def offset_of(self, shares: np.ndarray) -> np.ndarray:
        """The owned values of the zero-energy mode nearest to a mixture's boundary values."""
        return self._offsets @ shares[self._given.conditions]

    def level_of(self, shares: np.ndarray) -> np.ndarray:
        """The owned values of the constant or rigid-body mode that is taken out of a mixture."""
        return self._modes @ (self._levels[:, : len(shares)] @ shares)

    def known_functions(self) -> tuple[sparse.csc_array, np.ndarray]:
        """The sum of each load's lift, offset and level, as a product of two factors.

        Returns:
            A few functions, of shape (owned dofs, functions), and their coefficients, of shape
            (functions, K).
        """
        loads = np.concatenate([self.lifted, self._given.conditions])
        coefficients = np.vstack([loads[:, None] == np.arange(self.count), self._levels])
        return sparse.hstack([self.lifts, self._offsets, self._modes], format="csc"), coefficients


def imbalances(
    operator: Operator, vectors: sparse.csc_array
) -> tuple[sparse.csc_array, np.ndarray]:
    """The uniform loads that must be subtracted from some columns to balance them. Collective.

    Returns:
        A uniform load for each mode of the null space, of shape (owned dofs, modes), and how much
        of it each column holds, of shape (modes, columns).
    """
    null_space = operator.null_space
    if not null_space.count:
        return null_space.modes, np.zeros((0, vectors.shape[1]))
    works = total(operator.comm, (null_space.modes.T @ vectors).toarray())
    return null_space.weighted_modes, null_space.inverse_gram @ works


def images_of(
    apply: Callable[[np.ndarray], np.ndarray], functions: sparse.csc_array
) -> sparse.csc_array:
    """A fine operator times each of a few sparse columns. Collective."""
    images = [sparse.csc_array((functions.shape[0], 0))]
    for k in range(functions.shape[1]):
        images.append(sparse.csc_array(apply(functions[:, [k]].toarray()[:, 0])[:, None]))
    return sparse.hstack(images, format="csc")
