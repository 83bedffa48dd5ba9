"""One fine operator, with its coarse solver and its two-level preconditioner."""

from petsc4py import PETSc

import numpy as np

from ..fine.terms import Terms
from ..parallel import dot, multiply
from ..space.offline import Offline
from .coarse import CoarseSolver
from .floating import Floating
from .smoother import Smoother


class System:
    """The weighted sum of some terms, on a space. Vectors are arrays of owned entries.

    Attributes:
        reduction: The online space in the offline one, if there is one.
    """

    def __init__(self, offline: Offline, terms: Terms, solver: CoarseSolver) -> None:
        self.offline, self.terms, self.solver = offline, terms, solver
        self.basis, self.layout, self.comm = offline.basis, offline.setting.layout, terms.fine.comm
        self.free = ~self.layout.fixed
        own = terms is offline.setting.terms
        self._projections = (
            offline.projections if own else list(map(self.basis.project, terms.matrices))
        )
        self._coarse: PETSc.Mat | None = None
        self.theta = np.full(len(terms.matrices), np.nan)
        self.reduction: PETSc.Mat | None = None
        self._floating: dict[bytes, Floating] = {}
        self._matrix: PETSc.Mat | None = None
        self._smoother: Smoother | None = None

    def set_weights(self, theta: np.ndarray, reduction: PETSc.Mat | None = None) -> None:
        """Factorize the coarse matrix for these weights."""
        self.theta = np.full(len(theta), np.nan)
        self._matrix = self._smoother = None
        PETSc.garbage_cleanup(self.comm)
        if self._coarse is None and theta.tolist() == [1.0]:
            matrix = self._projections[0]
        else:
            matrix = self._coarse = self._coarse or self._projections[0].copy()
            matrix.zeroEntries()
            for weight, term in zip(theta, self._projections, strict=True):
                matrix.axpy(weight, term, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if reduction is not None:
            matrix = matrix.ptap(reduction)
        self.solver.factorize(matrix)
        # Which motions are free depends only on which terms are present.
        present = (theta != 0).tobytes()
        if present not in self._floating:
            motions = self.terms.null_motions(theta, self.layout.fixed)
            self._floating[present] = Floating(self.terms.fine, motions)
        self.diagonal, self.contrast = self.terms.diagonal(theta)
        self.theta, self.reduction, self.floating = theta, reduction, self._floating[present]

    @property
    def matrix(self) -> PETSc.Mat:
        """The fine matrix, without boundary conditions."""
        if self._matrix is None:
            plain = self.theta.tolist() == [1.0]
            self._matrix = self.terms.matrices[0] if plain else self.terms.combined(self.theta)
        return self._matrix

    @property
    def smoother(self) -> Smoother:
        """The local factors, which are made only when a solution needs them."""
        if self._smoother is None:
            self._smoother = Smoother(self.layout, self.matrix)
        return self._smoother

    def share_smoother(self, other: "System") -> None:
        """Take the local factors of the same operator on another space."""
        self._smoother = other._smoother

    def apply(self, x: np.ndarray) -> np.ndarray:
        """A x."""
        return (
            self.terms.apply(self.theta, x) if self._matrix is None else multiply(self._matrix, x)
        )

    def energy(self, x: np.ndarray) -> float:
        """a(x, x)."""
        return abs(dot(self.comm, x, self.apply(x)))

    def residual(self, load: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The residual on the dofs that are not fixed."""
        return self.floating.balanced((load - self.apply(x)) * self.free)

    def solve_coarse(self, loads: np.ndarray) -> np.ndarray:
        """The Galerkin coefficients for restricted loads."""
        if self.reduction is None:
            return self.solver.solve(loads)
        reduced = self.solver.solve(multiply(self.reduction, loads, transpose=True))
        return multiply(self.reduction, reduced)

    def coarse_correction(self, residual: np.ndarray) -> np.ndarray:
        """The Galerkin solution for a fine residual."""
        coefficients = self.solve_coarse(self.basis.restrict(residual))
        return self.floating.centred(self.basis.prolong(coefficients))

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        """Local solves, then a coarse correction. CG may use it from a Galerkin solution."""
        residual = self.floating.balanced(residual * self.free)
        local = self.floating.centred(self.smoother(residual))
        return local + self.coarse_correction(self.residual(residual, local))
