"""The constant, or rigid-body mode, that is taken out of a problem with a mass or Robin term."""

from mpi4py import MPI

import numpy as np

from ..fine.affine_operator import AffineOperator
from ..parallel import anywhere, total

# What is left of data once a mode is taken out, relative to that data, is rounding below this.
_ROUNDING = 1e-14
# A mode is free of the Dirichlet dofs if its squared values there are below this share of the most.
_UNHELD = 1e-10
# A mode has no energy if that is below this share of the energy that the diagonal gives it.
_UNRESISTED = 1e-22


def _difference(comm: MPI.Intracomm, values: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Subtract two distributed vectors. If only rounding is left, the result is exactly zero."""
    rest = values - taken
    return rest if anywhere(comm, np.any(np.abs(rest) > _ROUNDING * np.abs(values))) else 0 * rest


class Levels:
    """Finds the level of a solution: its part in the near-null space. All is collective.

    With a mass or Robin term a constant has energy, and at 293 K that dwarfs the energy of the
    fluxes. So a checked solve is for the solution less its level.

    Args:
        terms: The terms of the form.
        theta: Their weights.
        fixed: Marks the owned Dirichlet dofs.

    Attributes:
        rigid_modes: The constants or rigid-body modes that the terms with derivatives do not see,
            of shape (owned dofs, modes).
        has_derivatives: Whether there are such terms.
        compliance: Maps the work of a load on the modes to the coefficients of the Galerkin
            solution among those that no Dirichlet dof holds. Its shape is (modes, modes).
    """

    def __init__(self, terms: AffineOperator, theta: np.ndarray, fixed: np.ndarray) -> None:
        self._terms = terms
        self._theta = theta
        self._dofs = np.flatnonzero(fixed)
        self._comm = terms.fine.comm
        self.has_derivatives = anywhere(self._comm, terms.stiffness_diagonal(theta).any())
        self.rigid_modes = terms.near_null_space(theta, np.zeros_like(fixed))
        self._trace = self.rigid_modes[self._dofs]
        self._trace_gram = total(self._comm, (self._trace.T @ self._trace).toarray())
        held, directions = np.linalg.eigh(self._trace_gram)
        self.compliance = self._compliance(directions[:, held <= _UNHELD * held.max(initial=0.0)])
        self._last_reaction: tuple[np.ndarray, np.ndarray] | None = None

    def _compliance(self, loose: np.ndarray) -> np.ndarray:
        """The pseudo-inverse of the form on some combinations of the modes, given as columns."""
        modes = self.rigid_modes
        diagonal = self._terms.diagonal(self._theta)[0]
        gram = np.empty((loose.shape[1], modes.shape[1] + 1))
        for row, coefficients in zip(gram, loose.T, strict=True):
            mode = modes @ coefficients
            row[:-1] = self._terms.reaction(self._theta, mode) @ modes
            row[-1] = diagonal @ mode**2
        gram = total(self._comm, gram)
        energies = gram[:, :-1] @ loose
        resisted = np.diagonal(energies) > _UNRESISTED * gram[:, -1]
        scales = resisted / np.sqrt(np.where(resisted, np.diagonal(energies), 1.0))
        inverse = np.linalg.pinv(energies * scales * scales[:, None], 1e-12, hermitian=True)
        return loose * scales @ inverse @ (loose * scales).T

    def _reaction(self, mode: np.ndarray) -> np.ndarray:
        """The load that a mode causes. In a loop with fixed boundary values, it is the last one."""
        last = self._last_reaction
        if last is None or anywhere(self._comm, not np.array_equal(last[0], mode)):
            last = self._last_reaction = mode, self._terms.reaction(self._theta, mode)
        return last[1]

    def best(self, load: np.ndarray, boundary: np.ndarray) -> np.ndarray:
        """The coefficients of the mode that fits the boundary values, and then the load."""
        moments = total(self._comm, self._trace.T @ boundary)
        fitted = np.linalg.lstsq(self._trace_gram, moments, rcond=_UNHELD)[0]
        if not self.compliance.any():
            return fitted
        if fitted.any():
            load = load - self._terms.reaction(self._theta, self.rigid_modes @ fitted)
        return fitted + self.compliance @ total(self._comm, self.rigid_modes.T @ load)

    def take_out(
        self, rigid_mode: np.ndarray, load: np.ndarray, boundary: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The load and the boundary values of the solution less a mode.

        Args:
            rigid_mode: The owned values of a combination of `rigid_modes`.
            load: The owned entries of the load.
            boundary: The values on the owned Dirichlet dofs.
        """
        return (
            _difference(self._comm, load, self._reaction(rigid_mode)),
            _difference(self._comm, boundary, rigid_mode[self._dofs]),
        )
