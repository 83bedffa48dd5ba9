"""The constant, or rigid motion, that is taken out of a problem with a mass or Robin term."""

import numpy as np

from ..fine.affine_operator import AffineOperator, nearest_rigid_mode
from ..parallel import anywhere, total

# What is left of data once a motion is taken out, relative to that data, is rounding below this.
_ROUNDING = 1e-14


def _without(values: np.ndarray, taken: np.ndarray) -> np.ndarray:
    rest = values - taken
    return np.where(np.abs(rest) > _ROUNDING * np.abs(values), rest, 0.0)


class Levels:
    """Such a motion has energy, and at 293 K it dwarfs that of the fluxes. All is collective.

    Attributes:
        motions: Those that the terms with derivatives do not see, as columns.
        has_derivatives: Whether there are such terms.
    """

    def __init__(self, terms: AffineOperator, theta: np.ndarray, fixed: np.ndarray) -> None:
        self._terms, self._theta, self._dofs = terms, theta, np.flatnonzero(fixed)
        comm = self._comm = terms.fine.comm
        self.has_derivatives = anywhere(comm, terms.stiffness_diagonal(theta).any())
        rigid_modes = self.rigid_modes = terms.near_null_space(theta, np.zeros_like(fixed))
        trace, count = rigid_modes[self._dofs], rigid_modes.shape[1]
        held, directions = np.linalg.eigh(total(comm, (trace.T @ trace).toarray()))
        loose = directions[:, held <= 1e-10 * held.max(initial=0.0)]
        diagonal, gram = terms.diagonal(theta)[0], np.empty((loose.shape[1], count + 1))
        for row, coefficients in zip(gram, loose.T, strict=True):
            rigid_mode = rigid_modes @ coefficients
            row[:] = *(terms.reaction(theta, rigid_mode) @ rigid_modes), diagonal @ rigid_mode**2
        gram = total(comm, gram)
        energies, sizes = gram[:, :-1] @ loose, gram[:, -1]
        resisted = np.diagonal(energies) > 1e-22 * sizes
        scales = resisted / np.sqrt(np.where(resisted, np.diagonal(energies), 1.0))
        inverse = np.linalg.pinv(energies * scales * scales[:, None], 1e-12, hermitian=True)
        self._compliance = loose * scales @ inverse @ (loose * scales).T

    def best(self, load: np.ndarray, boundary: np.ndarray) -> np.ndarray:
        """The coefficients of the motion that fits the boundary values, and then the load."""
        fitted = nearest_rigid_mode(self._comm, self.rigid_modes, self._dofs, boundary)
        if not self._compliance.any():
            return fitted
        rest = load - self._terms.reaction(self._theta, self.rigid_modes @ fitted)
        return fitted + self._compliance @ total(self._comm, rest @ self.rigid_modes)

    def take_out(
        self, rigid_mode: np.ndarray, load: np.ndarray, boundary: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The load and the boundary values of the solution less a motion."""
        reaction = self._terms.reaction(self._theta, rigid_mode)
        return _without(load, reaction), _without(boundary, rigid_mode[self._dofs])
