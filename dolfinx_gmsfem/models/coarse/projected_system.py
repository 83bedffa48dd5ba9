"""The loads and outputs of a coarse model, restricted to one multiscale space.

P is the prolongation from that space to the fine one.
"""

import numpy as np
from scipy import sparse

from ...parallel import total
from ...solvers.operator import Operator
from ...solvers.solver import Solver
from .load_block import LoadBlock, imbalances
from .sparse_columns import restrict_columns, rows_on_halo


class ProjectedSystem:
    """The Galerkin system of a block of loads. Methods are collective.

    A mixture of the loads is given by its shares: a factor for each load, of which the first is
    the problem's own. Loads beyond the end of the shares count as zero.

    Args:
        solver: A solver that nothing else uses.
        loads: The loads. Those after the first ``count`` are the dual problems of outputs.
        count: The number of loads of a query, with the problem's own.
        functionals: The outputs, of shape (owned dofs, outputs).

    Attributes:
        solver: As given. Its operator is that of the last parameter.
        loads: As given.
        count: As given.
        first: The operator that the loads were levelled for.
        restricted: The transpose of P times the columns of the loads.
    """

    def __init__(
        self, solver: Solver, loads: LoadBlock, count: int, functionals: sparse.csc_array
    ) -> None:
        self.solver = solver
        self.loads = loads
        self.count = count
        self.first = loads.operator
        self.restricted = restrict_columns(solver.basis, loads.on_halo)
        self._functionals = functionals
        self._outputs: RestrictedOutputs | None = None

    def on(self, solver: Solver) -> "ProjectedSystem":
        """The system of the same loads and outputs, for a solver on a larger space."""
        return ProjectedSystem(solver, self.loads, self.count, self._functionals)

    @property
    def output_count(self) -> int:
        """The number of outputs."""
        return self._functionals.shape[1]

    @property
    def sums(self) -> np.ndarray:
        """The net and gross work of each load on the null space, of shape (2, count, modes)."""
        return self.loads.sums[:, : self.count]

    @property
    def lifted(self) -> np.ndarray:
        """The indices of the loads whose lift is not zero."""
        return self.loads.lifted

    def lift_of(self, shares: np.ndarray) -> np.ndarray:
        """The owned values of the lift of a mixture's boundary values."""
        return self.loads.lift_of(shares)

    def offset_of(self, shares: np.ndarray) -> np.ndarray:
        """The owned values of the zero-energy mode nearest to a mixture's boundary values."""
        return self.loads.offset_of(shares)

    def rigid_mode(self, shares: np.ndarray) -> np.ndarray:
        """The owned values of the constant or rigid-body mode that is taken out of a mixture."""
        return self.loads.level_of(shares)

    def refuse_imbalance(self, rows: np.ndarray) -> None:
        """Refuse rows of shares for which a closed domain has no solution."""
        net, gross = self.sums
        null_space = self.first.null_space
        null_space.refuse_imbalance(rows @ net, np.abs(rows) @ gross, "The load of rates")

    def loads_at(self, theta: np.ndarray) -> np.ndarray:
        """The coarse loads for some weights, of shape (owned coarse unknowns, count)."""
        return self.restricted @ self.loads.weights(theta, np.eye(self.count))

    @property
    def by_term(self) -> np.ndarray:
        """How fast each coarse load falls with each weight: (owned unknowns, count, terms)."""
        shared = self.restricted[:, self.loads.count :]
        slopes = self.loads.shared_slopes(np.eye(self.count))
        return np.stack([shared @ slope for slope in slopes], axis=-1)

    def solve(self, shares: np.ndarray, operator: Operator) -> tuple[np.ndarray, np.ndarray]:
        """Solve the coarse system for some mixtures.

        Args:
            shares: A column for each mixture.
            operator: The operator to solve for.

        Returns:
            The coarse loads and the coefficients, each of shape (owned unknowns, mixtures).
        """
        self.solver.use(operator)
        loads = self.restricted @ self.loads.weights(operator.theta, shares)
        solved = self.solver.solve_coarse(loads[:, 0] if loads.shape[1] == 1 else loads)
        return loads, solved.reshape(loads.shape)

    def restrict_outputs(self) -> "RestrictedOutputs":
        """The outputs on the coarse space. Only the first call works on the fine grid."""
        if self._outputs is None:
            self._outputs = RestrictedOutputs(self.solver, self.loads, self._functionals)
        return self._outputs

    def outputs_of(self, coefficients: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The outputs of some solutions from `solve`, of shape (outputs, mixtures)."""
        outputs = self.restrict_outputs()
        return total(self.solver.comm, outputs.of_coarse(coefficients) + outputs.of_known(shares))

    @property
    def outputs(self) -> np.ndarray:
        """This rank's part of the coarse functionals, of shape (outputs, owned unknowns)."""
        return self.restrict_outputs().matrix()

    @property
    def bases(self) -> np.ndarray:
        """This rank's part of the outputs of each load's known function: (outputs, count)."""
        return self.restrict_outputs().of_known(np.eye(self.count))

    def fine_values(self, shares: np.ndarray, operator: Operator) -> np.ndarray:
        """The owned values of the solution for one mixture."""
        coefficients = self.solve(shares[:, None], operator)[1][:, 0]
        values = self.solver.basis.prolong(coefficients) + self.lift_of(shares)
        values += self.offset_of(shares) + self.rigid_mode(shares)
        values = self.first.null_space.centred(values)
        values[self.solver.fixed_dofs] = self.loads.data_of(shares)[1]
        return values


class RestrictedOutputs:
    """This rank's part of some outputs, as small or sparse arrays. Construction is collective.

    In a closed domain, an output of the solution with zero mean is a balanced output of any
    solution. The uniform functionals that balance it stay apart, so that it remains sparse.
    """

    def __init__(self, solver: Solver, loads: LoadBlock, functionals: sparse.csc_array) -> None:
        uniform, self._imbalances = imbalances(loads.operator, functionals)
        columns = sparse.hstack([functionals, uniform], format="csc")
        free = sparse.diags_array(1.0 * ~solver.layout.fixed)
        self._coarse = restrict_columns(solver.basis, rows_on_halo(solver.layout, free @ columns)).T
        functions, self._coefficients = loads.known_functions()
        self._known = self._balanced((columns.T @ functions).toarray())

    def _balanced(self, values: np.ndarray) -> np.ndarray:
        """The outputs, from the values of the plain functionals and then of the uniform ones."""
        count = self._imbalances.shape[1]
        return values[:count] - self._imbalances.T @ values[count:]

    def matrix(self) -> np.ndarray:
        """The dense matrix that `of_coarse` applies."""
        return self._balanced(self._coarse.toarray())

    def of_coarse(self, coefficients: np.ndarray) -> np.ndarray:
        """The outputs of P times columns of coefficients."""
        return self._balanced(self._coarse @ coefficients)

    def of_known(self, shares: np.ndarray) -> np.ndarray:
        """The outputs of the lifts, offsets and levels of columns of shares."""
        return self._known @ (self._coefficients[:, : len(shares)] @ shares)
