"""Functions on single cells whose energies show how a form changes, where signs change.

If terms or weights change sign, the weights say little: a term that is small overall can take the
coefficient of one layer to nearly zero. The energy of a function in that layer is linear in the
weights and never negative, so it can play the part that a weight has among semi-definite terms.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import scramble

# The most nodal functions that a patch adds, and the most samples on which modes are compared.
# They limit the cost of choosing modes, and were not tuned.
_NODAL_FUNCTIONS = 256
_COMPARED_SAMPLES = 96
# A mode is redundant if its energies are this near to a chosen one's, as a share of their spread.
_REDUNDANT = 0.1
# An energy is zero if cancellation has left less than this share of its terms.
_CANCELLED = 1e-9


def energies_of(quotients: np.ndarray, thetas: np.ndarray) -> np.ndarray:
    """The non-negative energy of each mode for each row of weights, of shape (rows, modes)."""
    energies = thetas @ quotients.T
    return np.where(energies > _CANCELLED * (np.abs(thetas) @ np.abs(quotients).T), energies, 0.0)


@dataclass(frozen=True, eq=False)
class CellModes:
    """Eigenfunctions of cell pencils, or nodal functions, known by their energies and places.

    Attributes:
        quotients: Each term's energy over that of the mean form, of shape (modes, terms).
        lower: The lower corner of a box around each mode, of shape (modes, dimensions).
        upper: The upper corner of that box.
    """

    quotients: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def on_patch(self, present: np.ndarray, points: np.ndarray, nodal: np.ndarray) -> "CellModes":
        """The modes that may lie on a patch, and some of the patch's nodal functions.

        Args:
            present: Marks the terms that are not zero on the patch. Only those are kept.
            points: The nodes of the patch, of shape (nodes, dimensions).
            nodal: The quotients of its nodal functions, of shape (dofs, present terms).
        """
        lower = points.min(axis=0)
        upper = points.max(axis=0)
        near = np.all((self.lower <= upper) & (self.upper >= lower), axis=1)
        near &= ~self.quotients[:, ~present].any(axis=1)
        chosen = np.argsort(scramble(np.arange(len(nodal), dtype=np.uint64)))[:_NODAL_FUNCTIONS]
        quotients = np.vstack([self.quotients[near][:, present], nodal[chosen]])
        corners = (np.tile(corner, (len(quotients), 1)) for corner in (lower, upper))
        return CellModes(quotients, *corners)

    def representatives(self, thetas: np.ndarray) -> np.ndarray:
        """The quotients of a few modes that differ most over some rows of weights."""
        # The rows that are extreme in some weight show the ends of the range.
        ends = np.concatenate([thetas.argmin(axis=0), thetas.argmax(axis=0)])
        energies = energies_of(
            self.quotients, np.vstack([thetas[ends], thetas[:_COMPARED_SAMPLES]])
        )
        logs = np.log(np.maximum(energies, _CANCELLED)).T
        logs -= logs.mean(axis=1, keepdims=True)
        chosen = [int(np.ptp(logs, axis=1).round(6).argmax())]
        distances = np.ptp(logs - logs[chosen[0]], axis=1).round(6)
        enough = _REDUNDANT * min(distances.max(), 5.0)
        while distances.max() > enough and len(chosen) < 2 * thetas.shape[1] + 2:
            chosen.append(int(distances.argmax()))
            distances = np.minimum(distances, np.ptp(logs - logs[chosen[-1]], axis=1).round(6))
        return self.quotients[chosen]
