"""The two-level method as a preconditioner for the user's own Krylov solver."""

from petsc4py import PETSc

import numpy as np

from ..fine.terms import diagonal_of, null_motions
from ..parallel import anywhere, multiply
from ..space.offline import Offline
from ..space.space import MultiscaleSpace, offline_of
from .coarse import CoarseSolver
from .floating import Floating
from .smoother import Smoother


def _check_size(offline: Offline, matrix: PETSc.Mat) -> None:
    fine = offline.setting.fine
    if anywhere(fine.comm, matrix.getLocalSize() != (fine.owned_size, fine.owned_size)):
        raise ValueError("The matrix of ksp is not on the function space of this multiscale space.")


class _TwoLevel:
    """Local solves between two coarse corrections, which makes it symmetric from any start."""

    def __init__(self, offline: Offline) -> None:
        self._offline = offline

    def setUp(self, pc: PETSc.PC) -> None:
        """PETSc calls this whenever the matrix has changed."""
        offline, matrix = self._offline, pc.getOperators()[1]
        _check_size(offline, matrix)
        layout, diagonal = offline.setting.layout, diagonal_of(matrix)
        self._matrix, self._smoother = matrix, Smoother(layout, matrix)
        self._solver = CoarseSolver(layout.comm)
        self._solver.factorize(offline.basis.project(matrix))
        self._fixed = np.flatnonzero(layout.fixed)
        self._diagonal = diagonal[self._fixed]
        motions = null_motions(layout.fine, lambda x: multiply(matrix, x), diagonal, layout.fixed)
        self._floating = Floating(layout.fine, motions)

    def _coarse(self, residual: np.ndarray) -> np.ndarray:
        basis, floating = self._offline.basis, self._floating
        coefficients = self._solver.solve(basis.restrict(floating.balanced(residual)))
        return floating.centred(basis.prolong(coefficients))

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Precondition x into y."""
        residual = self._floating.balanced(x.array_r.copy())
        result = self._coarse(residual)
        result += self._smoother(residual - multiply(self._matrix, result))
        result += self._coarse(residual - multiply(self._matrix, result))
        result[self._fixed] = residual[self._fixed] / self._diagonal
        y.array[:] = self._floating.centred(result)

    applyTranspose = apply


def set_preconditioner(ksp: PETSc.KSP, space: MultiscaleSpace) -> None:
    """Make a Krylov solver on the fine space use the two-level method. Collective.

    The preconditioner is symmetric, and follows the solver's matrix, which must have the space's
    Dirichlet dofs eliminated as DOLFINx does it. A solver of type ``preonly`` becomes CG
    with a tolerance of 1e-10.

    Args:
        ksp: The solver, such as ``problem.solver`` of a DOLFINx ``LinearProblem``.
        space: A space for that matrix, or for one near it.
    """
    if not isinstance(ksp, PETSc.KSP):
        raise TypeError(f"ksp must be a PETSc.KSP, such as problem.solver, not {ksp!r}.")
    offline = offline_of(space)
    matrix = ksp.getOperators()[1]
    if matrix.getType() is not None:
        _check_size(offline, matrix)
    if ksp.getType() == "preonly":
        # Its owner expects a direct solver's accuracy, and PETSc has read no tolerance for it.
        ksp.setTolerances(rtol=min(ksp.getTolerances()[0], 1e-10))
    if ksp.getType() in (None, "preonly"):
        ksp.setType("cg")
    ksp.getPC().setType("none")
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(_TwoLevel(offline))
