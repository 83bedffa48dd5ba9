"""What a checked solve does when the coefficient has changed: iterate, or build patches again."""

from dataclasses import replace

import numpy as np

from ..space.renew import Change
from .lagged import LaggedPreconditioner
from .operator import Operator
from .probes import ErrorEstimator
from .solver import Solver

# These decide the cost of a solve only, and come from benchmarks/bench_changes.py.
# Up to this M / m, a few steps with the old factors are cheaper than new modes.
_MOST_SPREAD = 10.0
# Building all patches takes about as long as this many two-level steps.
_STEPS_A_BUILD = 30
# Up to this share of the patches, building them costs less than steps on all the others.
_FEW_PATCHES = 0.15
# Old probes overstate an error by up to the root of the spread. With M / m beyond this, the steps
# that this calls for cost more than new probes.
_MOST_INHERITED_SPREAD = 1e8


def _inherited_estimator(solver: Solver, change: Change) -> ErrorEstimator | None:
    """The estimator of a solver's space, with the coercivity of a change of a few patches."""
    estimator = solver.inherited
    if estimator is None and (probes := solver.probes):
        estimator = ErrorEstimator(solver.comm, probes)
    if estimator is None:
        return None
    spread = estimator.spread * change.spread
    coercivity = estimator.coercivity * change.scale / change.spread**0.5
    if spread > _MOST_INHERITED_SPREAD:
        return None
    return replace(estimator, coercivity=coercivity, spread=spread)


def followed(
    solver: Solver, operator: Operator, boundary: np.ndarray, exactly: bool = False
) -> tuple[Solver, int]:
    """Prepare for a changed coefficient. Collective.

    Args:
        solver: The solver of the last solve.
        operator: The operator of the new coefficient.
        boundary: The Dirichlet values that will be solved for.
        exactly: Give the space of this very operator, even if the old one would do.

    Returns:
        A solver that is ready for the operator, and how many patches were built for it.
    """
    offline = solver.offline
    last = solver.lagged
    repeated = operator is solver.operator and last is not None
    # Many solves for one coefficient pay for its own modes.
    if repeated and not exactly and last and last.uses <= _STEPS_A_BUILD:
        last.uses += solver.is_approximate
        return solver, 0
    change = Change(offline, operator.terms)
    built = last.operator if last else solver.operator
    if not built.is_as_built:
        built = Operator.as_built(offline.decomposition)
    lagged = LaggedPreconditioner(built, change.scale, change.spread)
    is_local = change.share <= _FEW_PATCHES
    pays = lagged.is_negligible(offline.tol) or not (repeated or is_local)
    if pays and change.spread <= _MOST_SPREAD and not exactly:
        if solver.factored is not built or not solver.projections:
            solver.use(built)
        if (probes := solver.probes) and lagged.converges(probes.contraction):
            solver.use(operator, lagged)
            return solver, 0
    inherited = _inherited_estimator(solver, change) if is_local and not exactly else None
    renewed = change.renewed(boundary)
    solver = solver.on(renewed, Operator.as_built(renewed.decomposition))
    if inherited and inherited.probes.null_space_dim == solver.operator.null_space.count:
        solver.inherited = inherited
    return solver, change.count
