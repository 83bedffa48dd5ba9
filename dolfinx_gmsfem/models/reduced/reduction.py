"""From the projected system of a `CoarseModel` to a `ReducedModel`."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ...runtime import one_blas_thread, warn
from ...selection import DEFAULT_TOL
from ...space.box import Box
from ...space.parametric.parameters import largest_ratios, weight_limits
from ..coarse.projected_system import ProjectedSystem
from .candidates import Candidates
from .global_basis import GlobalBasis
from .greedy_search import search
from .model import ReducedModel

# The share of tol that the error bound may take on the samples.
_GOAL = 0.2
# The share of that goal which the basis of the residuals may leave unresolved.
_UNRESOLVED = 1e-3
# A ratio of weights may exceed the space's range by this factor, since modes lose only its root.
_BEYOND = 2.0


def reduce_model(
    projected: ProjectedSystem, parameters: Box | Iterable[Any] | None
) -> ReducedModel:
    """Build a reduced basis greedily, until its error bound is a fifth of tol. Collective.

    Args:
        projected: The loads and outputs in the coarse space.
        parameters: The range, or None if the space has no parameters.

    Raises:
        ValueError: If ``parameters`` does not suit the space, or has a form without a bound.
    """
    operator = projected.first
    offline = projected.solver.offline
    if offline.parametric and parameters is None:
        raise ValueError(
            "parameters is needed, since the problem is parametric. Pass a Box or a list."
        )
    if not offline.parametric and parameters is not None:
        raise ValueError("parameters is given, but the problem has no parameters. Call reduce().")
    tol = offline.tol or DEFAULT_TOL
    with one_blas_thread():
        candidates = Candidates(operator, parameters)
        negligible = _UNRESOLVED * _GOAL * tol / candidates.spread**0.5
        basis = GlobalBasis(projected, candidates, negligible)
        system, largest = search(operator.comm, basis, candidates.draw, _GOAL * tol)
    if not largest <= tol:
        warn(
            f"The reduced model stopped at {system.dim} functions with an error bound of "
            f"{largest:.2g}, above tol = {tol:g}. Narrow the range, or lower the contrast."
        )
    training = operator.training
    ratios = _BEYOND * largest_ratios(training) if training.positive else None
    limits = None if training.positive else weight_limits(training)
    sums = operator.comm.bcast(np.array(projected.sums))
    return ReducedModel(system, operator.decomposition.theta, tol, sums, ratios, limits)
