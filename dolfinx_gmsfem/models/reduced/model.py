"""A model that answers from a few small arrays, and bounds its own error."""

import pickle
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from ...runtime import warn
from ...solvers.null_space import is_unbalanced
from ...space.parametric.coercivity_bounds import CoercivityBounds
from ...space.parametric.parameters import weights_of
from ..rates import check_parameter, checked_rates, shares_of
from .small_system import SmallSystem

# With these packages, a lambda can be pickled.
_PICKLERS = ("cloudpickle", "dill", "joblib")
# The format of a pickle's state. A change of the keys or of their meaning needs a new number.
_PICKLE_VERSION = 1
_SYSTEM_KEYS = ("matrices", "loads", "outputs", "energies", "residuals", "slack")
_COERCIVITY_KEYS = ("reference", "semidefinite", "rays", "quotients", "intervals")


def _from_unversioned(state: dict[str, Any]) -> dict[str, Any]:
    """A state of format 1, from the attributes that releases without formats pickled.

    All terms of such a model are semi-definite, and its bound is the least ratio of weights.
    """
    arrays = vars(state["_system"])
    reference = arrays["reference"]
    coercivity = CoercivityBounds.initial(reference, np.ones(len(reference), dtype=bool))
    attributes = {key: state[f"_{key}"] for key in ("theta", "tol", "sums", "ratios")}
    return {"version": 1, "limits": None, **attributes, **vars(coercivity), **arrays}


class ReducedModel:
    """The outputs of a `CoarseModel`, from a few of its solutions. `CoarseModel.reduce` makes one.

    It holds NumPy arrays and ``theta`` only, so the cost of a query does not depend on the mesh.
    It is the same on each rank, and no method is collective. Threads may share it. It pickles if
    ``theta`` does: a function at the top level of a module does, and a lambda does not. Later
    releases read the pickle.

    Args:
        system, theta, tol, sums, ratios, limits: Internal. Call `CoarseModel.reduce`.

    Raises:
        TypeError: On pickling, if ``theta`` cannot be pickled.
        ValueError: On unpickling, if a newer release wrote a format that this one does not know.

    Example:
        >>> forms = [a, ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx]
        >>> box = gms.Box(0.1, 10)
        >>> space = gms.parametric_space(forms, lambda r: (1, r), box, bcs=bcs)
        >>> problem = gms.ParametricProblem(space, L, bcs=bcs)
        >>> reduced = gms.CoarseModel(problem, outputs=[L]).reduce(box)
        >>> reduced.solve(mu=2.5).shape, reduced.error_bound(mu=2.5) < space.tol
        ((1,), True)
    """

    # Pickles then name the public module, wherever the class is defined.
    __module__ = "dolfinx_gmsfem"

    def __init__(
        self,
        system: SmallSystem,
        theta: Callable[[Any], Any] | None,
        tol: float,
        sums: np.ndarray,
        ratios: np.ndarray | None,
        limits: np.ndarray | None = None,
    ) -> None:
        self._system = system
        self._theta = theta
        self._tol = tol
        # The net and the gross work of each load on each mode of the null space.
        self._sums = sums
        # The range of the space: the largest ratio of each weight to each other one, or if signs
        # change, the inequalities of `weight_limits`.
        self._ratios = ratios
        self._limits = limits

    @property
    def dim(self) -> int:
        """The number of functions in the reduced basis."""
        return self._system.dim

    def _weights(self, mu: Any) -> np.ndarray:
        """The checked weights of a parameter."""
        check_parameter(mu, self._theta is not None)
        coercivity = self._system.coercivity
        if self._theta is None:
            return coercivity.reference
        theta = weights_of(self._theta, mu, len(coercivity.reference))
        negative = self._limits is None and min(theta.tolist()) < 0
        if negative and not coercivity.lower_bound(theta) > 0:
            raise ValueError(
                f"forms[{theta.argmin()}] has the weight {theta.min():g} at mu = {mu!r}, for which "
                "this reduced model has no error bound. Use ParametricProblem, or build the space "
                "and the model for a range that holds this parameter."
            )
        return theta

    def _is_outside_the_space(self, theta: np.ndarray) -> bool:
        """Whether some weights are well outside the range that the space was trained for."""
        if self._limits is not None:
            return bool(np.count_nonzero(self._limits[:, :-1].dot(theta) > self._limits[:, -1]))
        return bool(np.count_nonzero(theta[:, None] > self._ratios * (theta + 1e-200)))

    def _answer(self, rates: Any, mu: Any) -> tuple[np.ndarray, Any, np.ndarray]:
        """The outputs of some queries, their error bounds, and the weights of the parameter."""
        system = self._system
        sums = self._sums
        count = system.loads.shape[1] - 1
        no_rates = not count and isinstance(rates, tuple) and not rates
        shares = np.array([1.0]) if no_rates else shares_of(checked_rates(rates, count))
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
            raise ValueError(f"The form at mu = {mu!r} is singular or indefinite.") from None
        return shares @ response.outputs, system.bounds(response, shares), theta

    def solve(self, rates: Any = (), mu: Any = None) -> np.ndarray:
        """Solve a query, or a block of them. Warn if the `error_bound` of any exceeds ``tol``.

        Args:
            rates: A factor for each load, or a row of them for each query.
            mu: The parameter of all these queries, if the problem has one.

        Returns:
            The outputs, with a row for each query if ``rates`` has rows.

        Raises:
            ValueError: If the form is singular or indefinite, a weight is negative though none of
                the range is, or the rates do not balance in a closed domain.
        """
        outputs, bounds, theta = self._answer(rates, mu)
        # One text for all parameters, so that Python shows it once in a long loop.
        if not (bounds.max(initial=0.0) if outputs.ndim > 1 else bounds) <= self._tol:
            warn(
                f"The error bound of a query exceeds tol = {self._tol:g}: mu lies outside the "
                "range that the reduced model has seen, or the loads nearly cancel."
            )
        elif self._is_outside_the_space(theta):
            warn("mu lies outside the training range of the space, so tol may not hold.")
        return outputs

    def error_bound(self, rates: Any = (), mu: Any = None) -> Any:
        """Bound the relative energy distance to the solution of the `CoarseModel`.

        With a mass or Robin term, it is relative to the energy of the terms with derivatives.

        Args:
            rates: A factor for each load, or a row of them for each query.
            mu: The parameter of all these queries, if the problem has one.

        Returns:
            A number, or an array if ``rates`` has rows. Far outside the range it can be infinite.
        """
        return self._answer(rates, mu)[1]

    def __getstate__(self) -> dict[str, Any]:
        """The state of a pickle: numbers, NumPy arrays and ``theta``, under keys that stay."""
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
        return {
            "version": _PICKLE_VERSION,
            "theta": self._theta,
            "tol": self._tol,
            "sums": self._sums,
            "ratios": self._ratios,
            "limits": self._limits,
            **{key: getattr(self._system, key) for key in _SYSTEM_KEYS},
            **{key: getattr(self._system.coercivity, key) for key in _COERCIVITY_KEYS},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "version" not in state:
            state = _from_unversioned(state)
        if state["version"] > _PICKLE_VERSION:
            raise ValueError(
                f"This ReducedModel was pickled in format {state['version']} by a newer "
                f"dolfinx-gmsfem. This one reads formats up to {_PICKLE_VERSION}. Upgrade it."
            )
        coercivity = CoercivityBounds(**{key: state[key] for key in _COERCIVITY_KEYS})
        system = SmallSystem(coercivity, **{key: state[key] for key in _SYSTEM_KEYS})
        others = (state[key] for key in ("theta", "tol", "sums", "ratios", "limits"))
        ReducedModel.__init__(self, system, *others)

    # It never changes, so it is its own copy, whatever theta is.
    def __copy__(self) -> "ReducedModel":
        return self

    def __deepcopy__(self, memo: dict) -> "ReducedModel":
        return self

    def __repr__(self) -> str:
        loads = self._system.loads.shape[1] - 1
        outputs = self._system.outputs.shape[1]
        terms = "" if self._theta is None else f"terms: {len(self._system.matrices)}, "
        return (
            f"ReducedModel of dimension {self.dim} "
            f"({terms}loads: {loads}, outputs: {outputs}), tol = {self._tol:g}"
        )
