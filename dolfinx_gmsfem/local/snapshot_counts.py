"""How many random snapshots a patch draws in each round.

Each count follows from the patch alone. A guess from the patches already done would make the
space depend on the number of ranks.
"""

import math

import numpy as np

from ..selection import DEFAULT_EIGENPROBLEM, ModeLimit
from .operators import LocalProblem

# The fewest random snapshots, for each component, in the first round.
_FIRST = 16
# The modes have converged when the spare eigenvalues reach this multiple of the threshold,
_CLEARANCE = 20.0
# or, where eigenvalues grow slowly, when there are this many of them and half as many as modes.
_SPARE = 10
# Modes for smooth loads need not converge as far: a spare snapshot for every so many will do.
_MODES_PER_SPARE = 4
# Fitted to the benchmarks: the modes of a subdomain over the dofs on its artificial boundary are
# about the decay rate over the first number in 2D, and its square over the second in 3D.
_RATE_2D = 8
_RATE_3D = 200
# Fitted likewise: vector problems in 3D have more modes for each dof, by this power of the
# number of components.
_COMPONENT_POWER = 0.65
# The snapshots of the first round over those modes. Where the second round is extrapolated, too
# few cost less than too many. Fitted likewise: a layer of gmsh's tetrahedra is thinner than one of
# hexahedra, and a higher degree has fewer modes for each dof.
_SURPLUS = 1.5
_SURPLUS_BEFORE_EXTRAPOLATION = 1.1
_SURPLUS_ON_TETRAHEDRA = 1.95
_DEGREE_POWER = 0.65


def _in_fours(count: float) -> int:
    """Return the nearest multiple of four, as BLAS kernels take four columns at a time."""
    return 4 * round(count / 4)


def first_round(name: str, limit: ModeLimit, components: int) -> int:
    """Return the number of snapshots to start with. A second round costs as much as 20 more.

    Args:
        name: The eigenproblem.
        limit: Where its modes end.
        components: The components of the solution.
    """
    if limit.modes is not None:
        return limit.modes + max(_SPARE, limit.modes // 2)
    # The eigenvalues of A+/B have no units, and grow about exponentially.
    expected = 10 + 2 * math.log(limit.threshold) if name == DEFAULT_EIGENPROBLEM else 0
    return _in_fours(max(_FIRST, expected) * components)


def first_round_on_subdomain(problem: LocalProblem, limit: ModeLimit) -> int:
    """Return the number of snapshots to start with for a threshold, from a subdomain's shape.

    A wave along the artificial boundary decays by exp(-k depth) on its way to the overlap. The
    modes are about those waves for which the square of that exceeds 1 / threshold.
    """
    data = problem.data
    rate = math.log(max(limit.threshold, 1.0)) / data.depth
    if data.points.shape[1] < 3:
        share = rate / _RATE_2D
    else:
        share = rate**2 / _RATE_3D * data.block_size**_COMPONENT_POWER
    if limit.load_tol is None:
        surplus = _SURPLUS
    else:
        surplus = _SURPLUS_ON_TETRAHEDRA if data.tetrahedral else _SURPLUS_BEFORE_EXTRAPOLATION
        surplus /= data.degree**_DEGREE_POWER
    return _in_fours(surplus * share * len(problem.artificial) + 6 * data.block_size)


def _spare_wanted(kept: int, limit: ModeLimit) -> int:
    """Return how many snapshots beyond the kept modes show that those have converged."""
    return max(_SPARE, kept // (2 if limit.load_tol is None else _MODES_PER_SPARE))


def _extrapolated_count(eigenvalues: np.ndarray, threshold: float) -> float:
    """Return about how many eigenvalues lie below a threshold, from the converged low ones.

    By Weyl's law on the artificial boundary of a 3D patch, their logarithms grow as the root of
    their number. In 2D they grow faster, so the result errs on the large side.
    """
    low = len(eigenvalues) * 2 // 5
    high = len(eigenvalues) * 3 // 4
    if not 0 < eigenvalues[low] < eigenvalues[high] < threshold:
        return 0.0
    slope = (high**0.5 - low**0.5) / math.log(eigenvalues[high] / eigenvalues[low])
    return (high**0.5 + slope * math.log(threshold / eigenvalues[high])) ** 2


def next_round(eigenvalues: np.ndarray, size: int, limit: ModeLimit, on_subdomain: bool) -> int:
    """Return about how many more snapshots an eigenproblem needs, or 0 if it has enough.

    Args:
        eigenvalues: The ascending eigenvalues in the span of the snapshots so far.
        size: The number of those snapshots.
        limit: Where the modes end.
        on_subdomain: Whether the patch is that of a subdomain.
    """
    kept = limit.count(eigenvalues)
    spare = size - kept
    lacking = _spare_wanted(kept, limit) - spare
    if limit.modes is not None or lacking <= 0:
        return 0
    # The last eigenvalue is far from converged, so the one before it is judged.
    if spare >= 3 and eigenvalues[: size - 1][-1] >= _CLEARANCE * limit.threshold:
        return 0
    if limit.load_tol is not None:
        # Each new snapshot lowers the eigenvalues, so that more are kept than now.
        expected = max(_extrapolated_count(eigenvalues, limit.threshold) * 1.1, kept + lacking / 2)
        expected = min(round(expected), 3 * size)
        return max(8, _in_fours(expected + _spare_wanted(expected, limit) - size))
    if spare < 2:
        return max(6, size // 2)
    if on_subdomain:
        lacking = 2 * lacking + size // 25
    return max(4, min(lacking, size // 4))
