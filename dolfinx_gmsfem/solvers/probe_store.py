"""The probes of a space, which are made when a solve first needs them and then shared.

Probes are random vectors whose products with a residual measure the energy error.
"""

import weakref
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..space.decomposition import Decomposition
from ..space.offline import Offline
from ..space.parametric.coercivity import Coercivity
from .operator import Operator
from .probes import Probes, compact_rows, create_probes

# So many probes tell well enough whether a load is far outside the coarse space.
_PREDICTING_PROBES = 8

type Correction = Callable[[np.ndarray], np.ndarray]


@dataclass
class _OfOperator:
    """What belongs to the operator that spaces were built for, and so to all those spaces."""

    probes: Probes | None = None
    coercivity: Coercivity | None = None


@dataclass
class _OfSpace:
    """What belongs to one space."""

    failed_to_contract: bool = False
    complement: np.ndarray | None = None


# They are held here, and not by their keys, since the offline stage knows nothing of solvers.
_OPERATORS: "weakref.WeakKeyDictionary[Decomposition, _OfOperator]" = weakref.WeakKeyDictionary()
_SPACES: "weakref.WeakKeyDictionary[Offline, _OfSpace]" = weakref.WeakKeyDictionary()


def reference_probes(offline: Offline, prepare: Callable[[], tuple]) -> Probes | None:
    """The probes of the operator that a space was built for. Collective.

    Args:
        offline: The space. With parameters, the operator is that of its reference weights.
        prepare: If the probes are yet to be made, gives that `Operator` and its coarse correction.

    Returns:
        The probes, or None if the two-level method does not contract in this space.
    """
    shared = _OPERATORS.setdefault(offline.decomposition, _OfOperator())
    own = _SPACES.setdefault(offline, _OfSpace())
    if shared.probes is None and not own.failed_to_contract:
        noise = offline.decomposition.noise
        offline.decomposition.noise = None
        operator, correction = prepare()
        shared.probes = create_probes(operator, correction, noise)
        own.failed_to_contract = shared.probes is None
    return shared.probes


def coercivity_of(decomposition: Decomposition, theta: np.ndarray) -> float:
    """A number alpha with A(theta) >= alpha A(reference weights), or 0. Collective."""
    reference = decomposition.training.reference
    if np.array_equal(theta, reference):
        return 1.0
    shared = _OPERATORS.setdefault(decomposition, _OfOperator())
    if shared.coercivity is None:
        shared.coercivity = Coercivity(decomposition.terms, reference)
    return shared.coercivity.lower_bound(theta)


def complement_probes(
    offline: Offline, probes: Probes, operator: Operator, correction: Correction
) -> np.ndarray:
    """A few probes without their part in the coarse space. Collective.

    Their dot products with a load sample the error of its Galerkin solution, before any solve.

    Args:
        offline: The space.
        probes: Its `reference_probes`.
        operator: The operator that it was built for.
        correction: The coarse correction of that operator.

    Returns:
        The owned entries, of shape (8, owned dofs).
    """
    own = _SPACES.setdefault(offline, _OfSpace())
    if own.complement is None:
        vectors = probes.rows[:_PREDICTING_PROBES].T.astype(float, order="C")
        vectors -= correction(operator.unfixed(operator.apply(vectors)))
        own.complement = compact_rows(vectors, probes.rows.dtype)
    return own.complement
