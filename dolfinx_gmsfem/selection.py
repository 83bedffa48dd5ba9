"""The rule that says which modes to keep: a tolerance, a count or a threshold."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .arguments import positive_number, whole_number

DEFAULT_EIGENPROBLEM = "A+/B"
DEFAULT_TOL = 0.01
# The rule for the modes is fitted up to here.
LOOSEST_TOL = 0.25


@dataclass(frozen=True)
class ModeLimit:
    """Where one eigenproblem's modes end: after a count, or else at a threshold."""

    modes: int | None = None
    threshold: float = np.inf
    load_tol: float | None = None

    def count(self, eigenvalues: np.ndarray) -> int:
        """How many of some ascending eigenvalues are kept."""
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
        """Those of some eigenproblems, on a patch of this `Layout.crowding`."""
        if self.tol is not None:
            tol = min(max(self.tol, 1e-100), LOOSEST_TOL)
            return {names[0]: ModeLimit(threshold=overlap_factor / tol**2)}
        by_count = [ModeLimit(modes=count) for count in self.modes or ()]
        limits = by_count or [ModeLimit(threshold=value) for value in self.threshold or ()]
        return dict(zip(names, limits, strict=True))


def _for_each(name: str, value: Any, problems: tuple[str, ...]) -> list[Any]:
    if not isinstance(value, list | tuple):
        return [value] * len(problems)
    if len(value) != len(problems):
        raise ValueError(
            f"{name} has {len(value)} entries for the eigenproblems {', '.join(problems)}. "
            "Give one number, or one for each."
        )
    return list(value)


def select(tol: Any, modes: Any, threshold: Any, problems: tuple[str, ...]) -> Selection:
    """Check the user's arguments."""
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
