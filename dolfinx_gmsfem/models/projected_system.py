"""The loads and outputs of a coarse model, restricted to a space that serves each load."""

import functools

from mpi4py import MPI

import numpy as np

from ..parallel import total
from ..problems.enrich import enriched
from ..problems.query import Query
from ..solvers.operator import Operator
from ..solvers.solver import Solver

# So many samples of a `Box` in a row must need nothing more.
_PATIENCE = 12


class ProjectedSystem:
    """Methods are collective.

    Args:
        solver: One of their own.
        loads: The problem's own load, which goes with the boundary values, and then the others.
        tol: Enrich the space until each load keeps this with no correction.

    Attributes:
        solver: That of the enriched space.
        count: The number of loads.
        first: The operator that it was made with.
        sums: Those of the loads, from the `NullSpace`.
        offset: The motion without energy that is nearest to the boundary values.
        lift: Carries the rest of them.
        by_term: By coarse unknown, load and term, how fast the load falls with the weight.
        outputs: A row of this rank's coarse values for each output.
        bases: This rank's part of each output of each load's lift and motion.
    """

    def __init__(
        self,
        solver: Solver,
        loads: list[np.ndarray],
        boundary: np.ndarray,
        outputs: list[np.ndarray],
        tol: float | None,
    ) -> None:
        operator, self.solver, self.count, self._tol = solver.operator, solver, len(loads), tol
        self.first, self._null_space, self._boundary = operator, operator.null_space, boundary
        self.sums = self._null_space.sums(np.array(loads) * ~solver.layout.fixed)
        loads = [operator.unfixed(load.copy()) for load in loads]
        self._data = [(load, boundary * (k == 0)) for k, load in enumerate(loads)]
        # An output of the solution with zero mean is a balanced output of any solution.
        self._functionals = [self._null_space.balanced(output) for output in outputs]
        self._levels = None
        if tol is not None and operator.reactive:
            self._levels = np.array([operator.levels.best(*data) for data in self._data])
        if tol is not None:
            training = operator.training
            # Unlike the modes, the share of the boundary values in a solution depends on the scale.
            ends = np.argsort(np.abs(training.thetas) @ training.sizes, kind="stable")[[0, -1]]
            for theta in np.unique([operator.theta, *training.thetas[ends]], axis=0):
                self._serve(theta)
            training.visit(self._serve, self._largest, _PATIENCE)
        self.solver.use(operator)
        self._restrict()
        # Each parameter is checked as it comes.
        if tol is None or not operator.decomposition.theta:
            self._data, self._functionals = [], []

    def rigid_mode(self, shares: np.ndarray) -> np.ndarray:
        """The constant or rigid motion that is taken out of a mixture of the loads."""
        if self._levels is None:
            return np.zeros(len(self.solver.layout.fixed))
        return self.first.levels.rigid_modes @ (shares @ self._levels)

    @property
    def lifted(self) -> np.ndarray:
        """The loads whose lift is not zero."""
        return np.flatnonzero([total(self.solver.comm, np.count_nonzero(self.lift))])

    def lift_of(self, shares: np.ndarray) -> np.ndarray:
        """The owned values of the lift of a mixture of the loads."""
        return shares[0] * self.lift

    def offset_of(self, shares: np.ndarray) -> np.ndarray:
        """The zero-energy mode that is nearest to the boundary values of a mixture of the loads."""
        return shares[0] * self.offset

    def _largest(self, theta: np.ndarray) -> np.ndarray:
        diagonals = self.first.terms.diagonals
        shares = (diagonals / (theta @ diagonals)).max(axis=1, initial=0.0)
        return total(self.solver.comm, shares, MPI.MAX)

    def _serve(self, theta: np.ndarray) -> bool:
        """Enrich for each load at some weights. Return whether any needed it."""
        self.solver.use(self.solver.operator.with_weights(theta))
        before, tol = self.solver.dim, self._tol or 0.0
        for (load, boundary), shares in zip(self._data, np.eye(self.count), strict=True):
            rigid_mode, levelled = self.rigid_mode(shares), self._levels is not None
            ask = functools.partial(
                Query, load=load, boundary=boundary, levelled=levelled, rigid_mode=rigid_mode
            )
            if not ask(self.solver).is_screened(tol):
                self.solver = enriched(self.solver, ask, 0.5 * tol)
        return self.solver.dim > before

    def _restrict(self) -> None:
        """Make the arrays that queries need. A coarse load is linear in the weights."""
        solver, first, restrict = self.solver, self.first, self.solver.basis.restrict
        functionals = np.reshape(self._functionals, (len(self._functionals), first.fine.owned_size))
        loads, by_term, bases = [], [], []
        for k, (load, boundary) in enumerate(self._data):
            rigid_mode = self.rigid_mode(np.eye(self.count)[k])
            parts = np.zeros((len(first.theta), solver.basis.owned_size))
            if self._levels is not None:
                load, boundary = first.levels.take_out(rigid_mode, load, boundary)
                for unit, part in zip(np.eye(len(first.theta)), parts, strict=True):
                    part[:] = restrict(first.terms.reaction(unit, rigid_mode))
            if k == 0:
                rhs = solver.right_side(load, boundary)
                self.offset, self.lift, parts = rhs.offset, rhs.lift, parts + rhs.coarse_lifts
                loads.append(rhs.coarse_load - first.theta @ rhs.coarse_lifts)
            else:
                loads.append(restrict(load))
            by_term.append(parts)
            bases.append(functionals @ (rigid_mode + (self.offset + self.lift) * (k == 0)))
        self._loads, self.by_term = np.transpose(loads), np.transpose(by_term, (2, 0, 1))
        self.bases = np.transpose(bases)
        self.outputs = np.reshape(
            list(map(restrict, functionals)), (len(functionals), len(loads[0]))
        )

    def use(self, operator: Operator) -> None:
        """Prepare for the weights of an operator."""
        new = operator is not self.solver.operator
        self.solver.use(operator)
        if new and self._data and operator.in_range and self._serve(operator.theta):
            self._restrict()

    def refuse_imbalance(self, shares: np.ndarray) -> None:
        """Refuse rows of shares of the loads for which a closed domain has no solution."""
        net, gross = self.sums
        self._null_space.refuse_imbalance(shares @ net, np.abs(shares) @ gross, "The load of rates")

    def loads_at(self, theta: np.ndarray) -> np.ndarray:
        """The coarse loads for some weights, as columns."""
        change = theta - self.first.theta
        return self._loads - self.by_term @ change if change.any() else self._loads

    def solve(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and the outputs for columns of shares of the loads."""
        loads = self.loads_at(self.solver.operator.theta) @ shares
        solved = self.solver.solve_coarse(loads[:, 0] if loads.shape[1] == 1 else loads)
        solved = solved.reshape(loads.shape)
        return solved, total(self.solver.comm, self.outputs @ solved + self.bases @ shares)

    def completed(self, prolonged: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The owned values of a solution, from P times its coefficients."""
        values = prolonged + self.lift + self.offset + self.rigid_mode(shares)
        values = self._null_space.centred(values)
        values[self.solver.fixed_dofs] = self._boundary
        return values
