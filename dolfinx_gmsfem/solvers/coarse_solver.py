"""The solver of the coarse system, which may be singular."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..fine.matrices import diagonal_of
from ..parallel import anywhere, as_vec, dot, multiply, total
from ..runtime import timed
from ..space.row_window import multiply_columns
from .block_cholesky import BlockCholesky, BlockRow, block_rows

DEFAULT_PREFIX = "gmsfem_coarse_"
_EXACT = ("cholesky", "lu", "qr", "redundant", "svd", "telescope")
# Multiples of the diagonal that are added, in turn, if the basis has lost rank.
_SHIFTS = (0.0, 1e-13, 1e-11, 1e-9)
# The backward error of a solution that counts as exact.
_ROUNDING = 1e-11
# An eigenvalue of the matrix over its diagonal that is below this is rounding.
_NULL_EIGENVALUE = 1e-14
# Iterative refinement ends after so many rounds, or when a round's energy fails to fall to this
# share of the one before.
_MOST_REFINEMENTS = 20
_SLOWEST_REFINEMENT = 0.7
_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}


class CoarseOptions:
    """The checked arguments ``petsc_options`` and ``petsc_options_prefix``."""

    def __init__(self, options: Any = None, prefix: Any = DEFAULT_PREFIX) -> None:
        if options is not None and not isinstance(options, Mapping):
            raise TypeError(f"petsc_options must be a dict of PETSc options, not {options!r}.")
        if not isinstance(prefix, str) or not prefix:
            raise ValueError(f"petsc_options_prefix must be a non-empty string, not {prefix!r}.")
        self.prefix = prefix
        self._values = {key.lstrip("-"): value for key, value in (options or {}).items()}

    def any_set(self) -> bool:
        """Whether PETSc's database now holds an option with this prefix."""
        return any(key.lower().startswith(self.prefix.lower()) for key in PETSc.Options().getAll())

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """Set the options for a while, and leave PETSc's database as it was."""
        database = PETSc.Options(self.prefix)
        before = {key: database.getString(key, "") for key in self._values if database.hasName(key)}
        for key, value in self._values.items():
            database[key] = value
        try:
            yield
        finally:
            for key in self._values:
                del database[key]
            for key, value in before.items():
                database[key] = value or None


class CoarseSolver:
    """A direct solver, unless the options say otherwise. Its accuracy is always measured.

    With no options, a matrix of large dense blocks gets a `BlockCholesky`, and any other MUMPS.

    Args:
        comm: The ranks.
        options: The user's PETSc options.
        symmetric: Whether the matrices will be symmetric.

    Attributes:
        insist: Solve to rounding even if the options ask for less.
    """

    def __init__(self, comm: MPI.Intracomm, options: CoarseOptions, symmetric: bool = True) -> None:
        self._comm = comm
        self._options = options
        self._symmetric = symmetric
        self._level = 0
        self._solver: Any = None
        self._block_factor: BlockCholesky | None = None
        self._tight = self._direct = self._exact = True
        self.insist = False

    @property
    def precise(self) -> bool:
        """Whether solutions are as good as exact."""
        return self._tight or self.insist

    def _create(self) -> PETSc.KSP:
        """A PETSc solver with the user's options, which must be in the database now."""
        solver = PETSc.KSP().create(self._comm)
        solver.setOptionsPrefix(self._options.prefix)
        default = "cholesky" if self._symmetric else "lu"
        kind = PETSc.Options(self._options.prefix).getString("pc_type", default)
        solver.setType("preonly" if kind in _EXACT else "cg")
        solver.setTolerances(rtol=1e-12, atol=0.0)
        solver.getPC().setType(kind if kind in _EXACT else "none")
        if kind in ("cholesky", "lu"):
            solver.getPC().setFactorSolverType("mumps")
        solver.setFromOptions()
        # Failures are raised here, after the recovery from a lost rank has had its turn.
        solver.setErrorIfNotConverged(False)
        self._direct = solver.getType() == "preonly"
        if self._direct and kind not in _EXACT:
            raise ValueError(
                f"petsc_options applies pc_type {kind} just once, which does not solve the "
                "coarse system. Use an iterative ksp_type such as cg."
            )
        rtol, atol = solver.getTolerances()[:2]
        self._tight = self._direct or (rtol <= 1e-10 and atol <= 1e-30)
        return solver

    def _attempt(self, blocks: list[BlockRow] | None) -> bool:
        """Factorize with the present shift of the diagonal, and say whether that is regular.

        Args:
            blocks: The matrix's `block_rows`, or None to use PETSc's solver.
        """
        shift = _SHIFTS[self._level]
        self._exact = False
        self._block_factor = None
        if blocks is not None:
            self._solver = None
            self._tight = self._direct = True
            self._block_factor = BlockCholesky.create(self._comm, blocks, shift)
            if self._block_factor is None:
                return False
            return bool(shift) or self._is_regular(self._block_factor.solve)
        matrix = self._matrix
        if self._solver is None:
            self._solver = self._create()
        factored = matrix
        if shift:
            factored = matrix.copy()
            with as_vec(self._diagonal * (1 + shift), self._comm) as shifted:
                factored.setDiagonal(shifted)
        factored.setOption(PETSc.Mat.Option.SPD, self._symmetric)
        self._solver.setOperators(factored if self._direct else matrix, factored)
        self._solver.setUp()
        factor = self._solver.getPC()
        if anywhere(self._comm, factor.getFailedReason()):
            return False
        if factor.getType() not in _EXACT:
            return True
        by_mumps = factor.getType() == "cholesky" and factor.getFactorSolverType() == "mumps"
        if by_mumps and factor.getFactorMatrix().getMumpsInfog(12):
            return False
        return bool(shift) or self._is_regular(self._apply_preconditioner)

    def _apply_preconditioner(self, load: np.ndarray) -> np.ndarray:
        result = np.zeros(len(load))
        with as_vec(load, self._comm) as b, as_vec(result, self._comm) as x:
            self._solver.getPC().apply(b, x)
        return result

    def _is_regular(self, invert: Callable[[np.ndarray], np.ndarray]) -> bool:
        """Whether a factor has no null pivot. It also finds out if its solutions are exact.

        A null pivot can come out positive. Inverse iteration then finds its tiny eigenvalue.
        """
        diagonal = np.abs(self._diagonal)
        probe = np.random.default_rng(self._comm.rank).standard_normal(len(diagonal))
        for _ in range(2):
            load = diagonal * probe / np.sqrt(dot(self._comm, probe, diagonal * probe))
            probe = invert(load)
        self._exact = self._direct and self._backward_error(load, probe)[0] <= 0.1 * _ROUNDING
        return dot(self._comm, probe, diagonal * probe) < _NULL_EIGENVALUE**-2

    def _backward_error(self, loads: np.ndarray, found: np.ndarray) -> tuple[float, np.ndarray]:
        """The largest backward error of some coarse solutions, and their residuals."""
        if loads.ndim == 1:
            residuals = loads - multiply(self._matrix, found)
        else:
            residuals = loads - multiply_columns(self._comm, self._matrix, found)
        parts = (residuals, loads, (found.T * self._diagonal).T)
        left, *sizes = total(self._comm, [np.sum(x**2, axis=0) for x in parts])
        return float(np.sqrt(np.max(left / np.maximum(sum(sizes), 1e-300)))), residuals

    @timed("factorize coarse matrix")
    def factorize(self, matrix: PETSc.Mat) -> None:
        """Set the matrix. If it is the last one with new values, the analysis is kept."""
        self._matrix = matrix
        if not matrix.getSize()[0]:
            return
        self._diagonal = diagonal_of(matrix)
        with self._options.applied():
            chosen = anywhere(self._comm, self._options.any_set())
            blocks = block_rows(self._comm, matrix) if self._symmetric and not chosen else None
            while not self._attempt(blocks):
                self._solver = None
                if self._level == len(_SHIFTS) - 1:
                    self._level = 0
                    raise RuntimeError("The coarse solver failed to factorize the coarse matrix.")
                self._level += 1

    def forget(self) -> None:
        """Prepare for a matrix of another size."""
        self._solver = self._block_factor = None

    def _solve_once(self, loads: np.ndarray) -> np.ndarray:
        """Apply the solver to a vector or to columns, with no refinement."""
        if self._block_factor:
            return self._block_factor.solve(loads)
        solver = self._solver
        result = np.zeros(loads.shape, order="F")
        if loads.ndim == 1:
            with (
                as_vec(np.ascontiguousarray(loads), self._comm) as b,
                as_vec(result, self._comm) as x,
            ):
                solver.solve(b, x)
        elif not self._direct:
            return np.column_stack([self._solve_once(load) for load in loads.T])
        else:
            sizes = (self._matrix.getSizes()[0], (None, loads.shape[1]))
            B, X = (
                PETSc.Mat().createDense(sizes, array=array, comm=self._comm)
                for array in (np.asfortranarray(loads), result)
            )
            solver.matSolve(B, X)
            B.destroy()
            X.destroy()
        if (reason := solver.getConvergedReason()) < 0:
            raise RuntimeError(
                f"The coarse solver did not converge: {_REASONS.get(reason, reason)} after "
                f"{solver.getIterationNumber()} iterations. Check petsc_options."
            )
        return result

    def invert(self, loads: np.ndarray) -> np.ndarray:
        """Solve linearly in the loads, even for a singular matrix: any shift stays."""
        return self._solve_once(loads) if self._level and self._direct else self.solve(loads)

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """Solve for the owned entries of a vector, or of columns."""
        if not self._matrix.getSize()[0]:
            return loads.copy()
        result = self._solve_once(loads)
        if self._exact or not self.precise:
            return result
        # Refinement takes out a shift, wherever the matrix is not singular, and any inexactness.
        energies = total(self._comm, np.abs(np.sum(result * loads, axis=0)))
        previous = np.inf
        error, residuals = self._backward_error(loads, result)
        inexact = error > _ROUNDING or (self._level and self._direct)
        for _ in range(_MOST_REFINEMENTS if inexact else 0):
            change = self._solve_once(residuals)
            gains = total(self._comm, np.sum(change * residuals, axis=0))
            gain = np.max(np.abs(gains) / np.where(energies > 0, energies, 1.0))
            if not gain <= _SLOWEST_REFINEMENT * previous:
                break
            result = result + change
            previous = gain
            error, residuals = self._backward_error(loads, result)
            if gain < 1e-20:
                break
        if not error <= max(_ROUNDING, _SHIFTS[self._level]) * 100:
            kind = "cholesky" if self._block_factor else self._solver.getPC().getType()
            raise RuntimeError(
                f"The coarse solver is not exact: with pc_type {kind} it leaves a relative "
                f"residual of {error:.1g}. Check petsc_options."
            )
        return result
