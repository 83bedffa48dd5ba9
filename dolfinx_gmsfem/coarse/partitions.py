"""The partitions of unity that a method can name."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .multiscale import multiscale_partition


class Partition(NamedTuple):
    """One kind of partition of unity on a coarse grid.

    Attributes:
        make: Gives chi by node, corner and component, from the arguments of
            `multiscale_partition`. None stands for the hats themselves.
        bounds_error: Whether the eigenvalues of the default eigenproblem bound the error with it.
    """

    make: Callable[..., np.ndarray] | None
    bounds_error: bool


PARTITIONS = {"linear": Partition(None, True), "multiscale": Partition(multiscale_partition, False)}
