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
    """The motions that a problem leaves undetermined. Solutions have zero mean against them."""

    def __init__(self, fine: FineNodes, rigid_modes: sparse.csc_array) -> None:
        self._fine, self._rigid_modes, self.count = fine, rigid_modes, rigid_modes.shape[1]
        if self.count:
            volumes = np.repeat(fine.unit_load[: fine.index_map.size_local], fine.block_size)
            self._weighted = sparse.csc_array(rigid_modes.multiply(volumes[:, None]))
            self._inverse = np.linalg.inv(
                total(fine.comm, (rigid_modes.T @ self._weighted).toarray())
            )

    def sums(self, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The net and the gross work of some rows of loads on each motion."""
        works = [loads @ self._rigid_modes, np.abs(loads) @ abs(self._rigid_modes)]
        net, gross = total(self._fine.comm, works)
        return net, gross

    def refuse_imbalance(self, net: np.ndarray, gross: np.ndarray, name: str) -> None:
        """Refuse loads, given by their `sums`, for which the problem has no solution."""
        if not is_unbalanced(net, gross):
            return
        excess = np.abs(net) - _IMBALANCE * gross
        fine, rigid_modes = self._fine, self._rigid_modes
        worst = np.unravel_index(excess.argmax(), excess.shape)
        nodes = rigid_modes[:, [worst[1]]].nonzero()[0][:1] // fine.block_size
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
        """The load without what rounding left out of balance."""
        if not self.count:
            return load
        return load - self._weighted @ (
            self._inverse @ total(self._fine.comm, load @ self._rigid_modes)
        )

    def centred(self, values: np.ndarray) -> np.ndarray:
        """The function with zero mean."""
        if not self.count:
            return values
        moments = total(self._fine.comm, values @ self._weighted)
        return values - self._rigid_modes @ (self._inverse @ moments)
