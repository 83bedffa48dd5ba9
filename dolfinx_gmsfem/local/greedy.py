"""The block of a patch for a whole range of weights, grown greedily as they are tried."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ..selection import DEFAULT_EIGENPROBLEM, Limits, ModeLimit
from .assembly import PatchData
from .block import Block, orthonormalize
from .method import Method, sampler
from .modes import (
    bare_block,
    carries_modes,
    find_modes,
    finish,
    load_degrees,
    select_modes,
    source_functions,
)
from .operators import LocalProblem, extension_of
from .training import Training


class _Stopping(NamedTuple):
    """When the samples of a `Box` stop.

    Attributes:
        patience: So many samples in a row must pass.
        leniency: A sample passes if it lacks at most this multiple of the allowed energy. It
            still gets what it lacks.
    """

    patience: int
    leniency: float


# Both are empirical. On subdomains, local errors overstate the solution's far more than on a grid.
_ON_COARSE_GRID = _Stopping(patience=5, leniency=2.0)
_ON_SUBDOMAINS = _Stopping(patience=3, leniency=9.0)
# Solutions are mostly made of the first modes, the source modes and the lifts. So those are held
# more tightly than the last mode, by this empirical factor.
_MARGIN = 3.0
# Eigenvalues below this are rounding, and must not scale their modes without bound.
_ZERO = 1e-12
# Up to this threshold, a few random snapshots show what a space lacks.
_LARGEST_SAMPLED_THRESHOLD = 1e6
# A Gram matrix resolves squares down to this share of its largest, so several passes are made.
_RESOLVED = 1e-9
_MOST_PASSES = 4
# A Cholesky pivot below this share of its diagonal entry shows a nearly dependent function.
_SMALLEST_PIVOT = 1e-5


def _lift_changes(
    problem: LocalProblem, reference: np.ndarray | None, boundary: np.ndarray
) -> np.ndarray:
    """The differences between the lifts of some weights and of the reference, for unit energy.

    Args:
        problem: The patch, with those weights.
        reference: The lifts of the reference weights, or None if the patch has no lift.
        boundary: The Dirichlet data that is lifted, of shape (dofs, lifts).
    """
    if reference is None:
        return np.empty((problem.size, 0))
    lifts = extension_of(problem.data, problem.theta)(boundary)
    changes = lifts - reference
    floor = _ZERO * problem.diagonal("A+") @ lifts**2
    energies = np.maximum(np.diagonal(problem.gram("A+", lifts)), floor)
    moved = np.abs(changes).max(axis=0) > 1e-9 * np.abs(lifts).max(axis=0)
    return changes[:, moved] / np.sqrt(energies[moved])


class _GreedySpace:
    """A local space that starts as that of the reference, and grows for other weights.

    Distances are measured in B, the energy of a function times the partition of unity.

    Args:
        data: The patch, with only the terms that are not zero on it.
        training: The range, with the same terms.
        method: The kind of snapshots.
        limits: The threshold on the eigenvalues.
        boundary: Dirichlet data whose lifts the space must correct, of shape (dofs, lifts).

    Attributes:
        functions: Arrays of columns on the oversampled patch, in the order of their addition.
        eigenvalues: The computed eigenvalues of the reference.
        kept: How many modes of the reference are in the space.
        stopping: The rule for the samples of a box.
    """

    def __init__(
        self,
        data: PatchData,
        training: Training,
        method: Method,
        limits: Limits,
        boundary: np.ndarray,
    ) -> None:
        self._data = data
        self._method = method
        self._boundary = boundary
        self._in_box = training.box is not None
        self._threshold = limits[DEFAULT_EIGENPROBLEM].threshold
        self._degrees = load_degrees(data, limits)
        self.stopping = _ON_COARSE_GRID if data.reach is None else _ON_SUBDOMAINS
        lifted = data.fixed.any() and not method.classic
        self._lifts = extension_of(data, training.reference)(boundary) if lifted else None
        problem = LocalProblem(data, training.reference)
        modes, self.eigenvalues, self.kept = find_modes(problem, method, limits)
        self.functions = [modes, source_functions(problem, method, self._degrees)]
        # A basis of the space so far, and each term's B in it, which is cheap to orthogonalize.
        self._basis = np.hstack(self.functions)
        self._grams = np.empty((len(training.reference), 0, 0))

    @functools.cached_property
    def _terms(self) -> list[tuple[np.ndarray, sparse.csr_array]]:
        """For each term, the indices of the rows of its B that are not zero, and those rows."""
        terms = [LocalProblem(self._data, unit).matrix("B") for unit in np.eye(len(self._grams))]
        rows = [np.flatnonzero(abs(term).sum(axis=1)) for term in terms]
        return [(chosen, term[chosen]) for chosen, term in zip(rows, terms, strict=True)]

    def _needed_functions(self, problem: LocalProblem) -> np.ndarray:
        """The modes, source modes and lifts of some weights, scaled by how much each matters."""
        # Modes just above the threshold count too: they add to what the others leave.
        wider = {DEFAULT_EIGENPROBLEM: ModeLimit(threshold=2 * self._threshold)}
        sought = wider
        if self._in_box and self._threshold <= _LARGEST_SAMPLED_THRESHOLD:
            # The last modes need not converge at each of many samples.
            sought = {DEFAULT_EIGENPROBLEM: ModeLimit(modes=self.kept[0] // 2 + 1)}
        kind = sampler(self._method)
        snapshots = kind.compressed(kind.take(problem, sought))
        modes, (values,), (count,) = select_modes(snapshots, wider)
        values = np.maximum(values[:count], _ZERO)
        # The eigenvectors come with unit norm in A+ + B, and need unit energy in A+.
        modes = modes * np.sqrt((1 + values) / values)
        modes *= 1 + (_MARGIN - 1) * np.maximum(1 - (values / self._threshold) ** 0.25, 0)
        sources = source_functions(problem, self._method, self._degrees)
        energies = np.diagonal(problem.gram("A+", sources))
        sources = sources[:, energies > 0] / np.sqrt(energies[energies > 0])
        lifts = _lift_changes(problem, self._lifts, self._boundary)
        return np.hstack([modes, _MARGIN * sources, _MARGIN * lifts])

    def _orthonormalizer(self, problem: LocalProblem) -> np.ndarray:
        """The matrix that makes `_basis` orthonormal in the B of some weights, from the right."""
        basis = self._basis
        known = self._grams.shape[1]
        added = basis.shape[1] - known
        self._grams = np.pad(self._grams, ((0, 0), (0, added), (0, added)))
        for gram, (rows, term) in zip(self._grams, self._terms if added else (), strict=False):
            gram[:, known:] = basis[rows].T @ (term @ basis[:, known:])
            gram[known:] = gram[:, known:].T
        gram = np.tensordot(problem.theta, self._grams, 1)
        triangle, failed = lapack.dpotrf(gram)
        independent = np.all(triangle.diagonal() ** 2 > _SMALLEST_PIVOT * gram.diagonal())
        if len(gram) and not failed and independent:
            return lapack.dtrtri(triangle)[0]
        self._basis = orthonormalize(basis, problem.matrix("B").dot)[0]
        self._grams = self._grams[:, :0, :0]
        return np.eye(self._basis.shape[1])

    def enrich(self, theta: np.ndarray) -> bool:
        """Add the principal components of what the space lacks for some weights.

        Returns:
            Whether it lacked more than the stopping rule lets pass.
        """
        problem = LocalProblem(self._data, theta)
        B = problem.matrix("B")
        missing = self._needed_functions(problem)
        allowed = 1 / self._threshold
        shortfall = 0.0
        for _ in range(_MOST_PASSES):
            change = self._orthonormalizer(problem)
            basis = self._basis
            missing = missing - basis @ (change @ (change.T @ (basis.T @ (B @ missing))))
            # What rounding has left along the basis is small, so it can be taken out afterwards.
            images = B @ missing
            along = change.T @ (basis.T @ images)
            squares, directions = np.linalg.eigh(missing.T @ images - along.T @ along)
            largest = squares.max(initial=0.0)
            shortfall = max(shortfall, largest / allowed)
            chosen = squares > max(allowed, _RESOLVED * largest, 1e-20)
            if chosen.any():
                components = directions[:, chosen][:, ::-1]
                new = missing @ components - basis @ (change @ along @ components)
                self.functions.append(new)
                self._basis = np.hstack([basis, new])
            if _RESOLVED * largest <= allowed:
                break
        return shortfall > (self.stopping.leniency if self._in_box else 1.0)


def greedy_block(
    data: PatchData,
    training: Training,
    method: Method,
    limits: Limits,
    boundary: np.ndarray,
    small: Sequence[str],
) -> Block:
    """A block that holds the threshold at the training values and between them.

    Args:
        data: The patch, with the matrices of each term.
        training: The range.
        method: The kind of snapshots.
        limits: The threshold on the eigenvalues.
        boundary: Dirichlet data whose lifts the block must correct, of shape (dofs, lifts).
        small: The local matrices to store in the block's basis, for an online stage.
    """
    reference = LocalProblem(data, training.reference)
    if not carries_modes(data, method):
        return bare_block(reference, limits, small)
    present = data.present
    diagonals = data.values["A+"][:, data.pattern.diagonal]
    own_range = training.restricted(present, data.points, diagonals)
    if not present.all():
        own_range = own_range.distinct()
    own_values = {name: values[present] for name, values in data.values.items()}
    own_data = replace(data, values=own_values, factors={})
    own_diagonals = diagonals[present]

    def largest_shares(theta: np.ndarray) -> np.ndarray:
        return (own_diagonals / (theta @ own_diagonals)).max(axis=1)

    space = _GreedySpace(own_data, own_range, method, limits, boundary)
    own_range.visit(space.enrich, largest_shares, min(space.stopping.patience, len(own_diagonals)))
    return finish(reference, np.hstack(space.functions), space.eigenvalues, space.kept, small)
