"""A model that answers from a few small arrays, and bounds its own error."""

import pickle
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from ..runtime import warn
from ..solvers.null_space import is_unbalanced
from ..space.parameters import weights_of
from .rates import check_parameter, checked_rates, shares_of
from .small_system import SmallSystem

# A ratio of weights may exceed the space's range by this factor, since modes lose only its root.
_BEYOND = 2.0
# With these, a lambda can be pickled.
_PICKLERS = ("cloudpickle", "dill", "joblib")


class ReducedModel:
    """The outputs of a `CoarseModel`, from a few of its solutions. `CoarseModel.reduce` makes one.

    It holds NumPy arrays and ``theta`` only, so the cost of a query does not depend on the mesh.
    It is the same on each rank, and no method is collective. Threads may share it. It pickles if
    ``theta`` does: a function at the top level of a module does, and a lambda does not.

    Args:
        system, theta, tol, sums, ratios: Internal. Call `CoarseModel.reduce`.

    Raises:
        TypeError: On pickling, if ``theta`` cannot be pickled.

    Example:
        >>> forms = [a, ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx]
        >>> box = gms.Box(0.1, 10)
        >>> space = gms.parametric_space(forms, lambda r: (1, r), box, bcs=bcs)
        >>> problem = gms.ParametricProblem(space, L, bcs=bcs)
        >>> reduced = gms.CoarseModel(problem, outputs=[L]).reduce(box)
        >>> reduced.solve(mu=2.5).shape, reduced.error_bound(mu=2.5) < space.tol
        ((1,), True)
    """

    def __init__(
        self,
        system: SmallSystem,
        theta: Callable[[Any], Any] | None,
        tol: float,
        sums: np.ndarray,
        ratios: np.ndarray,
    ) -> None:
        self._system, self._theta, self._tol = system, theta, tol
        # The net and gross work of each load on each free motion.
        self._sums = sums
        # The largest ratio of each weight to each other one in the range of the space.
        self._ratios = _BEYOND * ratios

    @property
    def dim(self) -> int:
        """The number of functions in the reduced basis."""
        return self._system.dim

    def _weights(self, mu: Any) -> np.ndarray:
        check_parameter(mu, self._theta is not None)
        if self._theta is None:
            return self._system.reference
        theta = weights_of(self._theta, mu, len(self._ratios))
        if min(theta.tolist()) < 0:
            raise ValueError(
                f"forms[{theta.argmin()}] has the weight {theta.min():g} at mu = {mu!r}. A reduced "
                "model has no error bound for a negative weight. Use ParametricProblem."
            )
        return theta

    def _answer(self, rates: Any, mu: Any) -> tuple[np.ndarray, Any, np.ndarray]:
        """The outputs, the bounds and the weights."""
        system, sums = self._system, self._sums
        count = system.loads.shape[1] - 1
        none = not count and isinstance(rates, tuple) and not rates
        shares = np.array([1.0]) if none else shares_of(checked_rates(rates, count))
        theta = self._weights(mu)
        if sums.size and is_unbalanced(shares @ sums[0], abs(shares) @ sums[1]):
            raise ValueError(
                "The load of rates does not balance on a part of the mesh that no Dirichlet "
                "condition holds. Sources and sinks, or forces and moments, must sum to zero there."
            )
        try:
            if shares.ndim == 1:
                return *system.answer(theta, shares), theta
            response = system.respond(theta)
        except np.linalg.LinAlgError:
            raise ValueError(f"The form at mu = {mu!r} is singular. Raise its weights.") from None
        return shares @ response.outputs, system.bounds(response, shares), theta

    def solve(self, rates: Any = (), mu: Any = None) -> np.ndarray:
        """Solve a query, or a block of them. Warn if the `error_bound` of any exceeds ``tol``.

        Args:
            rates: A factor for each load, or a row of them for each query.
            mu: The parameter of all these queries, if the problem has one.

        Returns:
            The outputs, with a row for each query if ``rates`` has rows.

        Raises:
            ValueError: For a negative weight, or rates that do not balance in a closed domain.
        """
        outputs, bounds, theta = self._answer(rates, mu)
        # One text for all parameters, so that Python shows it once in a long loop.
        if not (bounds.max(initial=0.0) if outputs.ndim > 1 else bounds) <= self._tol:
            warn(
                f"The error bound of a query exceeds tol = {self._tol:g}: mu lies outside the "
                "range that the reduced model has seen, or the loads nearly cancel."
            )
        elif np.count_nonzero(theta[:, None] > self._ratios * (theta + 1e-200)):
            warn("mu lies outside the training range of the space, so tol may not hold.")
        return outputs

    def error_bound(self, rates: Any = (), mu: Any = None) -> Any:
        """Bound the relative energy distance to the solution of the `CoarseModel`.

        With a mass or Robin term, it is relative to the energy of the terms with derivatives.

        Args:
            rates: As for `solve`.
            mu: Likewise.

        Returns:
            A number, or an array if ``rates`` has rows. Far outside the range it can be infinite.
        """
        return self._answer(rates, mu)[1]

    def __getstate__(self) -> dict[str, Any]:
        try:
            pickle.dumps(self._theta)
        except Exception as error:
            if not any(name in sys.modules for name in _PICKLERS):
                raise TypeError(
                    f"This ReducedModel cannot be pickled, since its theta, {self._theta!r}, "
                    "cannot. In place of a lambda or a nested function, give parametric_space a "
                    "function that is defined with def at the top level of a module, or a "
                    "functools.partial of one."
                ) from error
        return vars(self)

    # It never changes, so it is its own copy, whatever theta is.
    def __copy__(self) -> "ReducedModel":
        return self

    def __deepcopy__(self, memo: dict) -> "ReducedModel":
        return self

    def __repr__(self) -> str:
        loads, outputs = self._system.loads.shape[1] - 1, self._system.outputs.shape[1]
        terms = "" if self._theta is None else f"terms: {len(self._ratios)}, "
        return (
            f"ReducedModel of dimension {self.dim} "
            f"({terms}loads: {loads}, outputs: {outputs}), tol = {self._tol:g}"
        )
