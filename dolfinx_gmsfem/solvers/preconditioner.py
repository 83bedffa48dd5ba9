"""The two-level method as a preconditioner for the user's own Krylov solver."""

from petsc4py import PETSc

import numpy as np

from ..fine.affine_operator import null_vectors
from ..fine.matrices import copied, diagonal_of
from ..parallel import anywhere, dot, multiply
from ..runtime import exclusive, warn
from ..space.offline import Offline
from ..space.schwarz import SchwarzOperator
from ..space.space import MultiscaleSpace, offline_of
from .coarse_solver import CoarseOptions, CoarseSolver
from .null_space import NullSpace

_NEED_SYMMETRY = ("cg", "cr", "groppcg", "minres", "pipecg", "pipecgrr", "pipecr", "symmlq")


def _check_size(offline: Offline, matrix: PETSc.Mat) -> None:
    fine = offline.fine
    if anywhere(fine.comm, matrix.getLocalSize() != (fine.owned_size, fine.owned_size)):
        raise ValueError("The matrix of ksp is not on the function space of this multiscale space.")


def _noise(size: int, rank: int) -> np.ndarray:
    return np.random.default_rng(rank).uniform(-1, 1, size)


def _is_symmetric(matrix: PETSc.Mat) -> bool:
    """Whether a matrix is symmetric, row by row, so that a channel's large entries hide nothing."""
    comm = matrix.comm.tompi4py()
    diagonal = np.abs(diagonal_of(matrix))
    probe = _noise(len(diagonal), comm.rank)
    gaps = multiply(matrix, probe) - multiply(matrix, probe, transpose=True)
    return not anywhere(comm, np.any(np.abs(gaps) > 1e-9 * diagonal))


class _TwoLevel:
    """The two-level preconditioner of one matrix, which nobody else may change. All is collective.

    Where it contracts, it is restricted additive Schwarz, a coarse correction, and the transpose
    of the first. Otherwise it is additive Schwarz between two coarse corrections.
    """

    def __init__(self, offline: Offline, matrix: PETSc.Mat) -> None:
        self.matrix = matrix
        self._basis = offline.basis
        layout = offline.layout
        self._comm = layout.comm
        self._fixed = layout.fixed_dofs
        self._diagonal = diagonal_of(matrix)
        self._symmetric = _is_symmetric(matrix)
        fine = layout.fine.as_now()
        self._schwarz = SchwarzOperator(layout, matrix, self._symmetric)
        self._solver = CoarseSolver(self._comm, CoarseOptions(), self._symmetric)
        self._solver.factorize(self._basis.project_any(matrix))
        rigid_modes = null_vectors(fine, self._times, self._diagonal, layout.fixed)
        self._null_space = NullSpace(fine, rigid_modes)
        self._weighted = True
        self._weighted = self._contracts()

    def _times(self, x: np.ndarray) -> np.ndarray:
        return multiply(self.matrix, x)

    def _contracts(self) -> bool:
        """Whether the method shrinks every error, as it must to be positive. By power iteration."""
        sizes = np.abs(self._diagonal)
        error = _noise(len(sizes), self._comm.rank) / np.sqrt(np.where(sizes > 0, sizes, 1.0))
        image = self._times(error)
        left = 1.0
        energy = abs(dot(self._comm, error, image))
        # A channel's mode can hold as little as this of the noise.
        while left > 1e-18 and energy > 0:
            error = self._null_space.centred(error - self(image)) / np.sqrt(energy)
            image = self._times(error)
            energy = abs(dot(self._comm, error, image))
            if not energy < 0.1:
                return False
            left *= energy
        return True

    def _coarse(self, residual: np.ndarray) -> np.ndarray:
        coefficients = self._solver.solve(self._basis.restrict(self._null_space.balanced(residual)))
        return self._null_space.centred(self._basis.prolong(coefficients))

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        residual = self._null_space.balanced(residual)
        schwarz = self._schwarz
        stages = [self._coarse, schwarz.additive, self._coarse]
        if self._weighted:
            stages = [schwarz.weighted, self._coarse, schwarz.transposed][: 2 + self._symmetric]
        result = stages[0](residual)
        for stage in stages[1:]:
            result += stage(residual - self._times(result))
        result[self._fixed] = residual[self._fixed] / self._diagonal[self._fixed]
        return self._null_space.centred(result)


class _Context:
    """The Python context of the PETSc preconditioner.

    Args:
        offline: The space.
        chose_cg: Whether the solver is CG by our choice, and not by the user's.
    """

    def __init__(self, offline: Offline, chose_cg: bool) -> None:
        self._offline = offline
        self._chose_cg = chose_cg
        self._method: _TwoLevel | None = None

    @exclusive
    def setUp(self, pc: PETSc.PC) -> None:
        """The matrix may have changed. A copy is kept, since the user may reuse this set-up."""
        given = pc.getOperators()[1]
        comm = self._offline.basis.comm
        _check_size(self._offline, given)
        matrix = copied(given, comm)
        if self._method is None or not matrix.equal(self._method.matrix):
            self._method = None
            PETSc.garbage_cleanup(comm)
            self._method = _TwoLevel(self._offline, matrix)
        else:
            matrix.destroy()

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """CG and its kin can report success on a matrix that is not symmetric, and be wrong."""
        matrix = ksp.getOperators()[0]
        kind = ksp.getType()
        if kind in _NEED_SYMMETRY and "aij" in matrix.getType() and not _is_symmetric(matrix):
            if not self._chose_cg:
                warn(f"The matrix of ksp is not symmetric, so gmres takes the place of {kind}.")
            ksp.setType("gmres")
            ksp.setUp()

    @exclusive
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Precondition x into y. The signature is PETSc's."""
        assert self._method is not None
        y.array[:] = self._method(x.array_r.copy())

    applyTranspose = apply


def set_preconditioner(ksp: PETSc.KSP, space: MultiscaleSpace) -> None:
    """Make a Krylov solver on the fine space use the two-level method. Collective.

    The preconditioner follows the solver's matrix, which must have the space's Dirichlet dofs
    eliminated as DOLFINx does it, and is symmetric if that is. A solver of type ``preonly``
    becomes CG with a tolerance of 1e-10. CG becomes GMRES on a matrix that is not symmetric.

    Args:
        ksp: The solver, such as ``problem.solver`` of a DOLFINx ``LinearProblem``.
        space: A space for that matrix, or for one near it.

    Raises:
        ValueError: If the matrix is not on the function space of ``space``.

    Example:
        >>> from dolfinx.fem import petsc
        >>> problem = petsc.LinearProblem(a, L, bcs=bcs, petsc_options_prefix="fine_")
        >>> gms.set_preconditioner(problem.solver, gms.multiscale_space(a, bcs=bcs))
        >>> uh = problem.solve()
        >>> problem.solver.getIterationNumber() < 10
        True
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
        ksp.setErrorIfNotConverged(True)
    if choose := ksp.getType() in (None, "preonly"):
        ksp.setType("cg")
    ksp.getPC().setType("none")
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(_Context(offline, choose))
