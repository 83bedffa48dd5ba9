"""The first modes of the sparse problem A+/S+, by SLEPc with shift-and-invert.

A+/S+ is the eigenproblem of the stiffness over the mass, both on the oversampled patch omega+.
"""

from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

import numpy as np
from scipy import sparse

from ..arguments import whole_number
from ..fine.matrices import from_rows
from ..selection import Limits, ModeLimit
from .operators import LocalProblem
from .pencil import TIE, probes, settle, solve_pencil
from .snapshots import Sampler, Snapshots


@dataclass(frozen=True)
class Spectral:
    """The first modes of the Neumann problem A+/S+: stiffness over mass on the oversampled patch.

    Args:
        count: How many modes.
        compress: First reduce the snapshots to this many modes of A+/S, whose mass is that on
            the subdomain alone.

    Raises:
        TypeError, ValueError: If an argument is not a whole number of at least 1.

    Example:
        >>> method = gms.Method(snapshots=gms.Spectral(12), eigenproblem="A/S")
        >>> mass = kappa * u * v * ufl.dx
        >>> space = gms.multiscale_space(a, (2, 2), bcs=bcs, modes=8, mass=mass, method=method)
    """

    count: int
    compress: int | None = None

    def __post_init__(self) -> None:
        whole_number("count", self.count, 1)
        if self.compress is not None:
            whole_number("compress", self.compress, 1)


def _lowest(
    K: PETSc.Mat, M: PETSc.Mat, count: int, known: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return low eigenvalues of K x = lambda M x, and their eigenvectors as rows.

    Args:
        K: A semi-definite stiffness.
        M: A definite mass.
        count: The least number of eigenpairs.
        known: Eigenvectors to deflate, shape (found before, dofs).
    """
    solver = SLEPc.EPS().create(PETSc.COMM_SELF)
    start = np.random.default_rng(len(known)).standard_normal(K.getSize()[0])
    vectors = [PETSc.Vec().createWithArray(x, comm=PETSc.COMM_SELF) for x in (start, *known)]
    try:
        solver.setOperators(K, M)
        solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        solver.setDimensions(count)
        # K may be singular, so the target lies below zero.
        solver.setTarget(-1.0)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        solver.setTolerances(1e-11, 1000)
        solver.getST().setType(SLEPc.ST.Type.SINVERT)
        factor = solver.getST().getKSP().getPC()
        solver.getST().getKSP().setType("preonly")
        factor.setType("cholesky")
        factor.setFactorOrdering("nd")
        solver.setInitialSpace(vectors[:1])
        if len(known):
            solver.setDeflationSpace(vectors[1:])
        solver.solve()
        if solver.getConvergedReason() <= 0:
            raise RuntimeError("SLEPc did not converge on the spectral snapshots.")
        values = []
        found = []
        for k in range(solver.getConverged()):
            values.append(solver.getEigenpair(k, vectors[0]).real)
            found.append(vectors[0].array_r.copy())
    finally:
        for made in (solver, *vectors):
            made.destroy()
    return np.array(values), np.array(found)


def _sparse_modes(K: sparse.csr_array, M: sparse.csr_array, count: int) -> np.ndarray:
    """Return at least ``count`` of the lowest eigenvectors of K x = lambda M x, as columns.

    Args:
        K: A semi-definite stiffness with a unit diagonal.
        M: A definite mass, scaled so that the first eigenvalues are of order one.
        count: The least number of eigenvectors.
    """
    left = from_rows(MPI.COMM_SELF, K.indptr, K.indices, K.data)
    right = from_rows(MPI.COMM_SELF, M.indptr, M.indices, M.data)
    try:
        values, vectors = _lowest(left, right, count + 2, np.empty((0, K.shape[0])))
        # A Krylov method can skip copies of a repeated eigenvalue. Look again until none is left.
        while len(values) < K.shape[0] - 20:
            last = np.sort(values)[count - 1]
            more, others = _lowest(left, right, 1, vectors)
            if more.min() > last + 10 * TIE * (abs(last) + 1e-6):
                break
            values = np.concatenate([values, more])
            vectors = np.vstack([vectors, others])
    finally:
        left.destroy()
        right.destroy()
    order = np.argsort(values)
    return settle(np.maximum(values[order], 0), vectors[order].T, probes(K.shape[0]), 100.0)


def lowest_modes(problem: LocalProblem, free: np.ndarray, count: int) -> np.ndarray:
    """Return the first modes of A+/S+, as columns on omega+.

    Args:
        problem: The operators of the patch.
        free: Marks the dofs on which the modes may differ from zero.
        count: How many modes. There are fewer if the free dofs are fewer.
    """
    dofs = np.flatnonzero(free)
    K, M = (problem.pattern.principal(problem.values(name), dofs) for name in ("A+", "S+"))
    scale = 1 / np.sqrt(K.diagonal())
    scaling = sparse.diags_array(scale)
    K, M = (sparse.csr_array(scaling @ X @ scaling).sorted_indices() for X in (K, M))
    M *= problem.balance
    # A Krylov space would be most of so small a problem.
    if len(dofs) <= 3 * count + 60:
        vectors = solve_pencil(K.toarray(), M.toarray(), 1.0, probes(len(dofs)))[1]
    else:
        vectors = _sparse_modes(K, M, count)
    modes = np.zeros((problem.size, min(count, vectors.shape[1])))
    modes[dofs] = scale[:, None] * vectors[:, :count]
    return modes


class SpectralSampler(Sampler):
    """Makes the snapshots of `Spectral`."""

    spans_harmonic = False

    def __init__(self, options: Spectral) -> None:
        super().__init__(options)
        self.matrices.add("S+")

    def count(self, dofs: int, artificial: int, limit: ModeLimit) -> int:
        return min(self.options.count, dofs)

    def take(self, problem: LocalProblem, limits: Limits) -> Snapshots:
        return Snapshots(problem, lowest_modes(problem, problem.free, self.options.count))
