"""Parts of the domain that no Dirichlet condition holds: closed reservoirs and free bodies."""

import numpy as np
from scipy import sparse

from ..arrays import describe_point
from ..fine.nodes import FineNodes
from ..parallel import total

# The share of a load that may be out of balance, as rounding and quadrature leave it.
_IMBALANCE = 1e-6


def is_unbalanced(net: np.ndarray, gross: np.ndarray) -> bool:
    """Whether some loads, given by their `NullSpace.sums`, leave a problem without a solution."""
    return bool(np.any(np.abs(net) > _IMBALANCE * gross))


class NullSpace:
    """The constants and rigid-body modes that a problem leaves undetermined. All is collective.

    Solutions have zero mean against them, and loads must do no work on them.

    Args:
        fine: The space.
        modes: A basis of the null space, of shape (owned dofs, count).

    Attributes:
        modes: The basis of the null space.
        count: The dimension of the null space.
        weighted_modes: If there are modes, each times the volumes of the nodes.
        inverse_gram: If there are modes, the inverse of their lumped mass matrix.
    """

    def __init__(self, fine: FineNodes, modes: sparse.csc_array) -> None:
        self._fine = fine
        self.modes = modes
        self.count = modes.shape[1]
        if self.count:
            volumes = np.repeat(fine.unit_load[: fine.index_map.size_local], fine.block_size)
            self.weighted_modes = sparse.csc_array(modes.multiply(volumes[:, None]))
            gram = total(fine.comm, (modes.T @ self.weighted_modes).toarray())
            self.inverse_gram = np.linalg.inv(gram)

    def sums(self, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The net and the gross work of rows of loads on each mode: (loads, count) each."""
        works = [loads @ self.modes, np.abs(loads) @ abs(self.modes)]
        net, gross = total(self._fine.comm, works)
        return net, gross

    def refuse_imbalance(self, net: np.ndarray, gross: np.ndarray, name: str) -> None:
        """Refuse loads for which the problem has no solution.

        Args:
            net: The work of each load on each mode, from `sums`.
            gross: The sum of the absolute values of the terms of that work.
            name: What the message calls the load.
        """
        if not is_unbalanced(net, gross):
            return
        excess = np.abs(net) - _IMBALANCE * gross
        fine = self._fine
        worst = np.unravel_index(excess.argmax(), excess.shape)
        nodes = self.modes[:, [worst[1]]].nonzero()[0][:1] // fine.block_size
        place = np.vstack(fine.comm.allgather(fine.points[nodes]))[0]
        what = "Sources and sinks" if fine.block_size == 1 else "Forces and moments"
        remedy = (
            "To subtract the mean of a source f, use (f - mean) * v * dx, where mean is the "
            "integral of f * dx over that of 1 * dx, both summed over the ranks."
            if fine.block_size == 1
            else "Subtract the mean force and moment from the load, or hold the body by bcs."
        )
        raise ValueError(
            f"{name} does not balance: its net is {abs(net[worst]) / gross[worst]:.3g} of its "
            f"gross size on the part of the mesh around {describe_point(place)}, which no "
            f"Dirichlet condition holds. {what} must sum to zero there. {remedy}"
        )

    def balanced(self, load: np.ndarray) -> np.ndarray:
        """A load, or columns, less the uniform load that does the same work on the modes."""
        if not self.count:
            return load
        works = total(self._fine.comm, self.modes.T @ load)
        return load - self.weighted_modes @ (self.inverse_gram @ works)

    def centred(self, values: np.ndarray) -> np.ndarray:
        """A function, or columns of functions, shifted along the modes to have zero mean."""
        if not self.count:
            return values
        moments = total(self._fine.comm, self.weighted_modes.T @ values)
        return values - self.modes @ (self.inverse_gram @ moments)
