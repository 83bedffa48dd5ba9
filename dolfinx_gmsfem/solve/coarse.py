"""The solver of the coarse system, which may be singular."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

from petsc4py import PETSc

import numpy as np

from ..fine.terms import diagonal_of
from ..parallel import anywhere, as_vec, dot, multiply, total

DEFAULT_PREFIX = "gmsfem_coarse_"
_EXACT = ("cholesky", "lu", "qr", "redundant", "svd", "telescope")
# Multiples of the diagonal that are added, in turn, if the basis has lost rank.
_SHIFTS = (0.0, 1e-13, 1e-11, 1e-9)
_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}


def reason_name(solver: PETSc.KSP) -> str:
    """Why a solver stopped."""
    return _REASONS.get(solver.getConvergedReason(), "an unknown reason")


@contextlib.contextmanager
def _options(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Set options for a while, and leave PETSc's database as it was."""
    database = PETSc.Options(prefix)
    before = {key: database.getString(key, "") for key in options if database.hasName(key)}
    for key, value in options.items():
        database[key] = value
    try:
        yield
    finally:
        for key in options:
            del database[key]
        for key, value in before.items():
            database[key] = value or None


class CoarseSolver:
    """MUMPS Cholesky, unless the options say otherwise.

    Attributes:
        precise: Whether the options ask for a solution that is as good as exact.
    """

    def __init__(self, comm: Any, options: Any = None, prefix: Any = DEFAULT_PREFIX) -> None:
        if options is not None and not isinstance(options, Mapping):
            raise TypeError(f"petsc_options must be a dict of PETSc options, not {options!r}.")
        if not isinstance(prefix, str) or not prefix:
            raise ValueError(f"petsc_options_prefix must be a non-empty string, not {prefix!r}.")
        self._comm, self._prefix = comm, prefix
        self._options = {key.lstrip("-"): value for key, value in (options or {}).items()}
        self._level = 0
        self._solver: Any = None
        self.precise = self._direct = True

    def _create(self) -> PETSc.KSP:
        solver = PETSc.KSP().create(self._comm)
        solver.setOptionsPrefix(self._prefix)
        kind = PETSc.Options(self._prefix).getString("pc_type", "cholesky")
        solver.setType("preonly" if kind in _EXACT else "cg")
        solver.setTolerances(rtol=1e-12, atol=0.0)
        solver.getPC().setType(kind if kind in _EXACT else "none")
        if kind in ("cholesky", "lu"):
            solver.getPC().setFactorSolverType("mumps")
        solver.setFromOptions()
        self._direct = solver.getType() == "preonly"
        if self._direct and kind not in _EXACT:
            raise ValueError(
                f"petsc_options applies pc_type {kind} just once, which does not solve the "
                "coarse system. Use an iterative ksp_type such as cg."
            )
        rtol, atol = solver.getTolerances()[:2]
        self.precise = self._direct or (rtol <= 1e-10 and atol <= 1e-30)
        return solver

    def _attempt(self) -> bool:
        matrix, shift = self._matrix, _SHIFTS[self._level]
        diagonal = diagonal_of(matrix)
        if self._solver is None:
            self._solver = self._create()
        factored = matrix
        if shift:
            factored = matrix.copy()
            with as_vec(diagonal * (1 + shift), self._comm) as shifted:
                factored.setDiagonal(shifted)
        factored.setOption(PETSc.Mat.Option.SPD, True)
        self._solver.setOperators(factored if self._direct else matrix, factored)
        self._solver.setUp()
        factor = self._solver.getPC()
        if anywhere(self._comm, factor.getFailedReason()):
            return False
        if factor.getType() not in ("cholesky", "lu"):
            return True
        by_mumps = factor.getType() == "cholesky" and factor.getFactorSolverType() == "mumps"
        if by_mumps and factor.getFactorMatrix().getMumpsInfog(12):
            return False
        if shift:
            return True
        # A null pivot can come out positive. Inverse iteration then finds its tiny eigenvalue.
        probe = np.random.default_rng(self._comm.rank).standard_normal(len(diagonal))
        for _ in range(2):
            load = diagonal * probe / np.sqrt(dot(self._comm, probe, diagonal * probe))
            with as_vec(load, self._comm) as b, as_vec(probe, self._comm) as x:
                factor.apply(b, x)
        return dot(self._comm, probe, diagonal * probe) < 1e28

    def factorize(self, matrix: PETSc.Mat) -> None:
        """Set the matrix. If it is the last one with new values, the analysis is kept."""
        self._matrix = matrix
        if not matrix.getSize()[0]:
            return
        with _options(self._prefix, self._options):
            while not self._attempt():
                self._solver = None
                if self._level == len(_SHIFTS) - 1:
                    self._level = 0
                    raise RuntimeError("The coarse solver failed to factorize the coarse matrix.")
                self._level += 1

    def forget(self) -> None:
        """Prepare for a matrix of another size."""
        self._solver = None

    def _solve_once(self, loads: np.ndarray) -> np.ndarray:
        solver, result = self._solver, np.zeros(loads.shape, order="F")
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
        if solver.getConvergedReason() < 0:
            raise RuntimeError(
                f"The coarse solver did not converge: {reason_name(solver)} after "
                f"{solver.getIterationNumber()} iterations. Check petsc_options."
            )
        return result

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """Solve for the owned entries of a vector, or of columns."""
        if not self._matrix.getSize()[0]:
            return loads.copy()
        result = self._solve_once(loads)
        if not (self._level and self._direct):
            return result
        # Refinement takes the shift out again, wherever the matrix is not singular.
        energies = total(self._comm, np.abs(np.sum(result * loads, axis=0)))
        previous = np.inf
        for _ in range(10):
            images = [
                multiply(self._matrix, x) for x in result.reshape(len(result), energies.size).T
            ]
            residuals = loads - np.array(images).T.reshape(loads.shape)
            change = self._solve_once(residuals)
            gains = total(self._comm, np.sum(change * residuals, axis=0))
            gain = np.max(np.abs(gains) / np.where(energies > 0, energies, 1.0))
            if gain > 0.7 * previous:
                break
            result, previous = result + change, gain
            if gain < 1e-20:
                break
        return result
