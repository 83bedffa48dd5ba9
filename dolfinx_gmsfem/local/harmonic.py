"""All harmonic functions of a patch as snapshots."""

from dataclasses import dataclass

import numpy as np

from ..arguments import whole_number
from ..selection import Limits, ModeLimit
from .operators import LocalProblem
from .snapshots import Sampler, Snapshots, refuse_if_too_large


@dataclass(frozen=True)
class Harmonic:
    """One harmonic extension for each dof on the boundary of the oversampled patch.

    Args:
        compress: First reduce the snapshots to this many modes of A+/S: the stiffness on the
            patch, over the mass on the subdomain that it surrounds.

    Raises:
        TypeError, ValueError: If ``compress`` is not a whole number of at least 1.

    Example:
        >>> method = gms.Method(snapshots=gms.Harmonic())
        >>> space = gms.multiscale_space(a, gms.Subdomains(4), bcs=bcs, method=method)
    """

    compress: int | None = None

    def __post_init__(self) -> None:
        if self.compress is not None:
            whole_number("compress", self.compress, 1)


class HarmonicSampler(Sampler):
    """Makes the snapshots of `Harmonic`."""

    def count(self, dofs: int, artificial: int, limit: ModeLimit) -> int:
        return artificial

    def take(self, problem: LocalProblem, limits: Limits) -> Snapshots:
        refuse_if_too_large(problem.size, len(problem.artificial))
        return Snapshots(problem, problem.extend(np.eye(len(problem.artificial))))
