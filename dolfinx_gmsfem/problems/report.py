"""What a solve did."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Report:
    """What the last solve did.

    Attributes:
        check: ``"none"`` if the solve was not checked. Otherwise ``"screen"`` if no local solve
            was needed, and ``"estimate"`` if some were.
        galerkin_error: The likely relative energy error before any local solve: that of the
            Galerkin solution, or in a loop that of the start from earlier solutions.
        iterations: The steps of the two-level method that the tolerance needed.
        error: The relative energy error of the solution that was returned, measured and on the
            safe side. It is usually two to three times the true error.
        rebuilt: How many patches were built again, for a changed coefficient.
    """

    check: str = "none"
    galerkin_error: float | None = None
    iterations: int = 0
    error: float | None = None
    rebuilt: int = 0
