"""What a checked solve does when the coefficient has changed: iterate, or build patches again."""

import numpy as np

from ..space.renew import Change
from .operator import Operator
from .solver import LaggedPreconditioner, Solver

# Up to this M / m, a few steps with the old factors are cheaper than new modes.
_MOST_SPREAD = 10.0
# Building all patches takes about as long as this many sweeps.
_SWEEPS_A_BUILD = 30
# Up to this share of the patches, building them costs less than factors for all the others.
_FEW = 0.15


def followed(
    solver: Solver, operator: Operator, boundary: np.ndarray, exactly: bool = False
) -> tuple[Solver, int]:
    """A solver that is ready for a changed operator, and how many patches were built for it.

    Args:
        boundary: The Dirichlet values that will be solved for.
        exactly: Give the space of this very operator, even if the old one would do.
    """
    offline, lagged = solver.offline, solver.lagged
    known = operator is solver.operator and lagged is not None
    # Many solves for one coefficient pay for its own modes.
    if known and not exactly and lagged and lagged.steps <= _SWEEPS_A_BUILD:
        return solver, 0
    change, built = Change(offline, operator.terms), lagged.operator if lagged else solver.operator
    if not built.is_as_built:
        built = Operator.as_built(offline.decomposition)
    lagged = LaggedPreconditioner(built, change.scale, change.spread)
    near = change.spread <= _MOST_SPREAD and lagged.contraction(solver.bound_for(built)) is not None
    if near and not exactly:
        if lagged.is_negligible(offline.tol) or not (known or change.share <= _FEW):
            solver.use(operator, lagged)
            return solver, 0
    renewed = change.renewed(boundary)
    return solver.on(renewed, Operator.as_built(renewed.decomposition)), change.count
