"""The outputs of a coarse model's queries for one operator, with a test of their errors."""

from typing import NamedTuple

import numpy as np

from ...solvers.operator import Operator
from ...solvers.probes import ErrorEstimator
from .error_meter import ErrorMeter, Measurement
from .projected_system import ProjectedSystem
from .sparse_columns import dense_parts

# The responses of at most so many loads are kept, since measuring their mixtures needs a dense
# matrix of that order. With more loads, each query takes a coarse solve.
_MOST_KEPT = 1024


class Check(NamedTuple):
    """What measures the errors of queries, and the relative error that they must keep."""

    meter: ErrorMeter
    estimator: ErrorEstimator
    tol: float


class Responses:
    """Answers queries with no work on the fine grid. Methods are collective.

    A solution is linear in the rates. So once there have been as many queries as loads, each load
    is solved for, and a query is a small sum.

    Attributes:
        projected: The coarse system.
        operator: The operator to solve for.
        check: How to measure errors, or None to leave them unmeasured.
    """

    def __init__(self, projected: ProjectedSystem, operator: Operator, check: Check | None) -> None:
        self.projected = projected
        self.operator = operator
        self.check = check
        self._asked = 0
        self._of_loads: tuple[np.ndarray, Measurement | None] | None = None

    def evaluate(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Answer queries, given as rows of shares of the loads.

        Returns:
            The outputs, of shape (queries, outputs), and marks of the queries whose error may
            exceed the tolerance.
        """
        count = self.projected.count
        tol = self.check.tol if self.check else np.inf
        self._asked += len(rows)
        if self._of_loads is None and count <= min(self._asked, _MOST_KEPT):
            self._of_loads = self._solve(np.eye(count))
        suspects = np.zeros(len(rows), dtype=bool)
        if self._of_loads is not None:
            outputs, measurement = self._of_loads
            return rows @ outputs.T, measurement.may_exceed(tol, rows) if measurement else suspects

        values = np.empty((len(rows), self.projected.output_count))
        end = 0
        for shares in dense_parts(rows.T):
            part = slice(end, end := end + shares.shape[1])
            outputs, measurement = self._solve(shares)
            values[part] = outputs.T
            if measurement:
                suspects[part] = measurement.errors > tol * measurement.sizes
        return values, suspects

    def _solve(self, shares: np.ndarray) -> tuple[np.ndarray, Measurement | None]:
        """The outputs for columns of shares, of shape (outputs, columns), and their errors."""
        loads, coefficients = self.projected.solve(shares, self.operator)
        outputs = self.projected.outputs_of(coefficients, shares)
        if self.check is None:
            return outputs, None
        return outputs, self.check.meter.measure(self.check.estimator, shares, loads, coefficients)
