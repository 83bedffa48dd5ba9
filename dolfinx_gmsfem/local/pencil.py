"""Small dense eigenproblems K x = lambda M x, in which both matrices may be singular."""

import functools

from petsc4py import PETSc
from slepc4py import SLEPc

import numpy as np
from scipy import linalg

# Relative size below which a direction is in the kernel of both matrices.
_COMMON_KERNEL = 1e-13
# Relative gap below which eigenvalues count as one repeated eigenvalue.
TIE = 1e-7
# SLEPc's number for this LAPACK method. From 150 rows up it takes 0.4 of the default's time.
_DIVIDE_AND_CONQUER = 2


@functools.lru_cache(maxsize=16)
def probes(size: int) -> np.ndarray:
    """Return fixed functionals, shape (8, size), that choose signs and bases of eigenspaces."""
    values = np.random.default_rng(0).standard_normal((8, size))
    values[0] = np.abs(values[0])
    return values


def _eigenvectors(matrix: np.ndarray) -> np.ndarray:
    """Return all eigenvectors of a symmetric matrix as columns, the largest eigenvalue's first.

    It calls SLEPc's dense solver itself. Through an EPS, small problems take twice as long.
    """
    size = len(matrix)
    kinds = SLEPc.DS.MatType
    solver = SLEPc.DS().create(PETSc.COMM_SELF)
    try:
        solver.setType(SLEPc.DS.Type.HEP)
        solver.setMethod(_DIVIDE_AND_CONQUER)
        solver.allocate(size)
        solver.setDimensions(size, 0, 0)
        operator = solver.getMat(kinds.A)
        operator.getDenseArray()[:] = matrix
        solver.restoreMat(kinds.A, operator)
        solver.solve()
        result = solver.getMat(kinds.Q)
        vectors = result.getDenseArray(readonly=True)[:, ::-1].copy(order="F")
        solver.restoreMat(kinds.Q, result)
    finally:
        solver.destroy()
    return vectors


def settle(values: np.ndarray, vectors: np.ndarray, tests: np.ndarray, shift: float) -> np.ndarray:
    """Return eigenvectors whose signs, and bases for repeated eigenvalues, are not up to rounding.

    Args:
        values: The ascending eigenvalues.
        vectors: Orthonormal eigenvectors, as columns.
        tests: Functionals on them, from `probes`.
        shift: The scale of the eigenvalues.
    """
    seen = tests @ vectors
    result = vectors * np.where(seen[0] < 0, -1.0, 1.0)
    finite = values[np.isfinite(values)]
    apart = np.diff(finite) > TIE * finite[1:] + 1e-14 * shift
    edges = np.flatnonzero(np.concatenate([[True], apart, [True]]))
    for k in np.flatnonzero(np.diff(edges) > 1):
        tied = slice(edges[k], edges[k + 1])
        rotation, triangle = np.linalg.qr(seen[:, tied].T, mode="complete")
        rotation[:, np.flatnonzero(np.diagonal(triangle) < 0)] *= -1
        result[:, tied] = vectors[:, tied] @ rotation
    return result


def solve_pencil(
    K: np.ndarray, M: np.ndarray, shift: float, tests: np.ndarray, sizes: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ascending eigenvalues of K x = lambda M x, and the eigenvectors as columns.

    It solves M x = mu (K + shift M) x outside the common kernel of K and M.

    Args:
        K: Symmetric and semi-definite, shape (n, n).
        M: Symmetric and semi-definite, shape (n, n).
        shift: The scale of the eigenvalues.
        tests: The `probes` in these coordinates, shape (8, n).
        sizes: A squared norm of each coordinate's function, against which the common kernel is
            judged. By default, the diagonal of K + shift M.
    """
    both = K + shift * M
    sizes = np.diagonal(both) if sizes is None else sizes
    scale = np.divide(1, np.sqrt(np.abs(sizes)), out=np.zeros(len(K)), where=sizes > 0)
    spectrum, directions = np.linalg.eigh(both * scale * scale[:, None])
    kept = spectrum > _COMMON_KERNEL * spectrum.max(initial=0.0)
    if not kept.any():
        return np.empty(0), np.empty((len(K), 0))
    basis = scale[:, None] * directions[:, kept] / np.sqrt(spectrum[kept])
    reduced = shift * (basis.T @ M @ basis)
    vectors = basis @ _eigenvectors((reduced + reduced.T) / 2)
    # Rayleigh quotients keep the digits of small eigenvalues, which 1 / mu - shift loses.
    above, below = (np.einsum("ik,ik->k", vectors, X @ vectors) for X in (K, M))
    values = np.full(len(above), np.inf)
    np.divide(np.maximum(above, 0), below, out=values, where=below * shift > 1e-16 * above)
    order = np.argsort(values, kind="stable")
    return values[order], settle(values[order], vectors[:, order], tests, shift)


def solve_named(
    name: str,
    matrices: dict[str, np.ndarray],
    balance: float,
    kernel: np.ndarray,
    tests: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues and eigenvectors of one of the method's eigenproblems.

    Args:
        name: Such as ``"A+/S"``.
        matrices: Its two sides in the snapshot space.
        balance: The scale of a stiffness over a mass.
        kernel: The coordinates of the constants or rigid-body modes in that space.
        tests: The `probes` in those coordinates.
    """
    left, right = name.split("/")
    K = matrices[left]
    M = matrices[right]
    shift = balance ** ((right[0] == "S") - (left[0] == "S"))
    if name != "A+/A" or not kernel.size:
        return solve_pencil(K, M, shift, tests)
    # Both sides vanish on the kernel, and no rank threshold tells it from small energies.
    count = kernel.shape[1]
    rest = np.sort(linalg.qr(kernel.T, mode="r", pivoting=True)[1][count:])
    values, found = solve_pencil(K[np.ix_(rest, rest)], M[np.ix_(rest, rest)], 1.0, tests[:, rest])
    vectors = np.zeros((len(K), len(values)))
    vectors[rest] = found
    return np.concatenate([np.zeros(count), values]), np.hstack([kernel, vectors])
