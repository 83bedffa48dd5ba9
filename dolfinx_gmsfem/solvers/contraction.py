"""How much of an error one step of the two-level method can leave, by power iteration."""

from collections.abc import Callable

import numpy as np

from ..arrays import scramble, unroll
from ..parallel import dot
from .operator import Operator

# Above this factor, a step counts as not contracting: too many would be needed to trust it.
SLOWEST_CONTRACTION = 0.75
# An error that no step reduces is missed only if the random start has less than this share of its
# usual amplitude, which happens about that often.
_MISSED_AMPLITUDE = 1e-3
# The first application only smooths the start, so its ratio says nothing of the worst error.
_LEAST_APPLICATIONS = 3
# Below this factor, a step is exact but for rounding.
_EXACT = 1e-9


def _white_noise(operator: Operator) -> np.ndarray:
    """Random values of about unit energy at each free dof, which do not depend on the ranks."""
    fine = operator.fine
    keys = unroll(fine.keys[: fine.index_map.size_local].astype(np.uint64), fine.block_size)
    diagonal = operator.diagonal[0]
    noise = (scramble(keys) / 2.0**63 - 1) * np.sqrt(3 / np.where(diagonal > 0, diagonal, np.inf))
    noise[operator.decomposition.layout.fixed_dofs] = 0.0
    return noise


def measured_contraction(
    operator: Operator, coarse_correction: Callable[[np.ndarray], np.ndarray]
) -> float:
    """Estimate the energy norm of E = (I - C A)(I - S A), from below. Collective.

    S is the restricted additive Schwarz operator, and C the coarse solve. E and its adjoint are
    applied in turn to a random error. A channel that the coarse space lacks holds only
    1 / contrast of that error's energy for each dof, so the iteration goes on until even that
    would show.

    Args:
        operator: The fine operator A.
        coarse_correction: Applies C to a residual.

    Returns:
        The last ratio of norms, or the first that is above `SLOWEST_CONTRACTION`.
    """

    def residual_of(error: np.ndarray) -> np.ndarray:
        return operator.unfixed(operator.apply(error))

    error = _white_noise(operator)
    residual = residual_of(error)
    norm = abs(dot(operator.comm, error, residual)) ** 0.5
    hidden_norm = _MISSED_AMPLITUDE / operator.diagonal[1] ** 0.5
    ratio = 0.0
    count = 0
    while norm > 0 and (count < _LEAST_APPLICATIONS or norm > hidden_norm):
        if count % 2:
            # The adjoint's coarse part has just been applied, and is a projection.
            error -= operator.schwarz.transposed(residual)
        else:
            error -= operator.schwarz.weighted(residual)
            error -= coarse_correction(residual_of(error))
        error = operator.null_space.centred(error)
        residual = residual_of(error)
        previous = norm
        norm = abs(dot(operator.comm, error, residual)) ** 0.5
        ratio = norm / previous
        count += 1
        if not _EXACT < ratio <= SLOWEST_CONTRACTION:
            break
    return ratio if np.isfinite(ratio) else np.inf
