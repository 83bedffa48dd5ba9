"""The rule that says which modes to keep: a tolerance, a count or a threshold."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .arguments import positive_number, whole_number

DEFAULT_EIGENPROBLEM = "A+/B"
DEFAULT_TOL = 0.01
# The rule for the modes is fitted up to here.
LOOSEST_TOL = 0.25
# Smooth loads and boundary-driven flow excite few of the modes that are left out. On the
# benchmarks their Galerkin error is about a tenth of the local tolerance, and in elasticity a
# fifth. So the local tolerance may be this multiple of tol, which leaves the room that the safety
# factor of the error estimate needs.
_SCALAR_SLACK = 2.8
_VECTOR_SLACK = 2.45
# With fewer modes that share grows, so the slack is halved at this tol. Fitted to small meshes.
_SCALAR_HALF_SLACK_TOL = 0.2
_VECTOR_HALF_SLACK_TOL = 0.06
# A two-level step multiplies an error by about the local tolerance, and should by 0.2 at most.
_LOOSEST_LOCAL_TOL = 0.15


def local_tolerance(tol: float, components: int = 1) -> float:
    """Return the accuracy of the local approximations that keeps ``tol`` for smooth loads."""
    if components == 1:
        slack = _SCALAR_SLACK / (1 + tol / _SCALAR_HALF_SLACK_TOL)
    else:
        slack = _VECTOR_SLACK / (1 + tol / _VECTOR_HALF_SLACK_TOL)
    return min(slack * max(tol, 1e-100), _LOOSEST_LOCAL_TOL)


@dataclass(frozen=True)
class ModeLimit:
    """Where one eigenproblem's modes end: after a count, or else at a threshold.

    Attributes:
        modes: The number of modes to keep.
        threshold: Without a count, the eigenvalue below which modes are kept.
        load_tol: In a space for smooth loads, the accuracy to which its source modes hold those.
    """

    modes: int | None = None
    threshold: float = np.inf
    load_tol: float | None = None

    def count(self, eigenvalues: np.ndarray) -> int:
        """Return how many of some ascending eigenvalues are kept."""
        if self.modes is not None:
            return min(self.modes, len(eigenvalues))
        if self.threshold == np.inf:
            return len(eigenvalues)
        return int(np.searchsorted(eigenvalues, self.threshold))


# The limit of each eigenproblem, by its name.
type Limits = dict[str, ModeLimit]


@dataclass(frozen=True)
class Selection:
    """One of a tolerance, or a count or threshold for each eigenproblem."""

    tol: float | None = None
    modes: tuple[int, ...] | None = None
    threshold: tuple[float, ...] | None = None

    def limits(self, names: tuple[str, ...], overlap_factor: float = 1.0) -> Limits:
        """Return the limit of each named eigenproblem.

        A tolerance becomes the threshold ``overlap_factor / tol^2``, which serves the worst load.
        """
        if self.tol is not None:
            tol = min(max(self.tol, 1e-100), LOOSEST_TOL)
            return {names[0]: ModeLimit(threshold=overlap_factor / tol**2)}
        by_count = [ModeLimit(modes=count) for count in self.modes or ()]
        limits = by_count or [ModeLimit(threshold=value) for value in self.threshold or ()]
        return dict(zip(names, limits, strict=True))


def _for_each(name: str, value: Any, problems: tuple[str, ...]) -> list[Any]:
    """Return an argument as a list with an entry for each eigenproblem."""
    if not isinstance(value, list | tuple):
        return [value] * len(problems)
    if len(value) != len(problems):
        raise ValueError(
            f"{name} has {len(value)} entries for the eigenproblems {', '.join(problems)}. "
            "Give one number, or one for each."
        )
    return list(value)


def select(tol: Any, modes: Any, threshold: Any, problems: tuple[str, ...]) -> Selection:
    """Return the selection that the user's arguments stand for, after checking them.

    Args:
        tol: The relative energy error to keep, or None.
        modes: A count, a count for each eigenproblem, or None.
        threshold: An eigenvalue, an eigenvalue for each eigenproblem, or None.
        problems: The names of the method's eigenproblems.
    """
    arguments = {"tol": tol, "modes": modes, "threshold": threshold}
    given = [name for name, value in arguments.items() if value is not None]
    if len(given) > 1:
        raise ValueError(f"Give only one of tol, modes and threshold, not {' and '.join(given)}.")
    if modes is not None:
        counts = _for_each("modes", modes, problems)
        return Selection(modes=tuple(whole_number("modes", count, 1) for count in counts))
    if threshold is not None:
        values = _for_each("threshold", threshold, problems)
        return Selection(threshold=tuple(positive_number("threshold", value) for value in values))
    if problems != (DEFAULT_EIGENPROBLEM,):
        raise ValueError(
            f"tol needs the eigenproblem {DEFAULT_EIGENPROBLEM}, whose eigenvalues bound the "
            f"error. Give modes or threshold for {', '.join(problems)}."
        )
    return Selection(tol=DEFAULT_TOL if tol is None else positive_number("tol", tol, 1.0))
