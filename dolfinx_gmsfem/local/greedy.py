"""The block of a vertex that serves a whole range of weights, grown as they are tried."""

import functools
from collections.abc import Sequence
from dataclasses import replace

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

# Eigenvalues below this are rounding, and must not scale their modes without bound.
_ZERO = 1e-12
# Solutions are mostly made of the first modes, so those must be held more tightly than the last.
_MARGIN = 3.0
# A `Box` is served once so many samples in a row lack at most this multiple of the allowed energy.
# They too get what they lack. On subdomains, local errors overstate the solution's far more.
_ON_HATS, _ON_SUBDOMAINS = (5, 2.0), (3, 9.0)
# Up to this threshold, a few random snapshots show what a space lacks.
_LARGEST_PROBED = 1e6


def _lift_changes(
    problem: LocalProblem, reference: np.ndarray | None, boundary: np.ndarray
) -> np.ndarray:
    """What the lift for these weights has over the reference one, for unit energy."""
    if reference is None:
        return np.empty((problem.size, 0))
    lifts = extension_of(problem.data, problem.theta)(boundary)
    changes = lifts - reference
    floor = _ZERO * problem.diagonal("A+") @ lifts**2
    sizes = np.maximum(np.diagonal(problem.gram("A+", lifts)), floor)
    moved = np.abs(changes).max(axis=0) > 1e-9 * np.abs(lifts).max(axis=0)
    return changes[:, moved] / np.sqrt(sizes[moved])


class _Greedy:
    """Grows a local space until it serves each set of weights that it is shown."""

    def __init__(
        self,
        data: PatchData,
        training: Training,
        method: Method,
        limits: Limits,
        boundary: np.ndarray,
    ) -> None:
        self._data, self._training, self._method, self._boundary = data, training, method, boundary
        self._threshold = limits[DEFAULT_EIGENPROBLEM].threshold
        self.degrees = load_degrees(data, limits)
        self.patience, self._nearly = _ON_HATS if data.reach is None else _ON_SUBDOMAINS
        lifted = data.fixed.any() and not method.classic
        self._lifts = extension_of(data, training.reference)(boundary) if lifted else None
        self.problem = LocalProblem(data, training.reference)
        modes, self.eigenvalues, self.kept = find_modes(self.problem, method, limits)
        sources, response = source_functions(self.problem, method, self.degrees)
        self.functions = [modes, sources]
        self.response = response * training.scale(training.reference)
        # A basis of the space so far, and each term's B in it, which is cheap to orthogonalize.
        self._basis = np.hstack(self.functions)
        self._grams = np.empty((len(training.reference), 0, 0))

    @functools.cached_property
    def _terms(self) -> list[tuple[np.ndarray, sparse.csr_array]]:
        """The rows of each term's B that are not zero."""
        terms = [LocalProblem(self._data, unit).matrix("B") for unit in np.eye(len(self._grams))]
        rows = [np.flatnonzero(abs(term).sum(axis=1)) for term in terms]
        return [(chosen, term[chosen]) for chosen, term in zip(rows, terms, strict=True)]

    def _needs(self, problem: LocalProblem) -> np.ndarray:
        """Functions of unit energy on omega+, of which the solution is locally a combination."""
        # Modes just above the threshold count too: they add to what the others leave.
        wider = {DEFAULT_EIGENPROBLEM: ModeLimit(threshold=2 * self._threshold)}
        kind, sought = sampler(self._method), wider
        if self._training.box is not None and self._threshold <= _LARGEST_PROBED:
            # The last modes need not converge at each of many samples.
            sought = {DEFAULT_EIGENPROBLEM: ModeLimit(modes=self.kept[0] // 2 + 1)}
        snapshots = kind.compressed(kind.take(problem, sought))
        modes, (values,), (count,) = select_modes(snapshots, wider)
        values = np.maximum(values[:count], _ZERO)
        # The eigenvectors come with unit norm in A+ + B.
        modes = modes * np.sqrt((1 + values) / values)
        modes *= 1 + (_MARGIN - 1) * np.maximum(1 - (values / self._threshold) ** 0.25, 0)
        sources, response = source_functions(problem, self._method, self.degrees)
        self.response = np.maximum(self.response, response * self._training.scale(problem.theta))
        energies = np.diagonal(problem.gram("A+", sources))
        sources = sources[:, energies > 0] / np.sqrt(energies[energies > 0])
        lifts = _lift_changes(problem, self._lifts, self._boundary)
        return np.hstack([modes, _MARGIN * sources, _MARGIN * lifts])

    def _orthonormal(self, problem: LocalProblem) -> np.ndarray:
        """The change of `_basis` that makes it orthonormal in B."""
        basis, known = self._basis, self._grams.shape[1]
        added = (0, basis.shape[1] - known)
        self._grams = np.pad(self._grams, ((0, 0), added, added))
        for gram, (rows, term) in zip(self._grams, self._terms if added[1] else (), strict=False):
            gram[:, known:] = basis[rows].T @ (term @ basis[:, known:])
            gram[known:] = gram[:, known:].T
        gram = np.tensordot(problem.theta, self._grams, 1)
        triangle, failed = lapack.dpotrf(gram)
        if len(gram) and not failed and np.all(triangle.diagonal() ** 2 > 1e-5 * gram.diagonal()):
            return lapack.dtrtri(triangle)[0]
        self._basis = orthonormalize(basis, problem.matrix("B").dot)[0]
        self._grams = self._grams[:, :0, :0]
        return np.eye(self._basis.shape[1])

    def serve(self, theta: np.ndarray) -> bool:
        """Add what these weights need. Return whether that was more than a little."""
        problem = LocalProblem(self._data, theta)
        B, missing, shortfall = problem.matrix("B"), self._needs(problem), 0.0
        # One pass resolves only some of the range of sizes that the scaled modes span.
        for _ in range(4):
            change, basis = self._orthonormal(problem), self._basis
            missing = missing - basis @ (change @ (change.T @ (basis.T @ (B @ missing))))
            # What rounding has left along the basis is small, so it can be taken out afterwards.
            images = B @ missing
            along = change.T @ (basis.T @ images)
            squares, directions = np.linalg.eigh(missing.T @ images - along.T @ along)
            largest = squares.max(initial=0.0)
            shortfall = max(shortfall, largest * self._threshold)
            chosen = squares > max(1 / self._threshold, 1e-9 * largest, 1e-20)
            new = directions[:, chosen][:, ::-1]
            if chosen.any():
                new = missing @ new - basis @ (change @ along @ new)
                self.functions.append(new)
                self._basis = np.hstack([basis, new])
            if 1e-9 * largest <= 1 / self._threshold:
                break
        return shortfall > (1.0 if self._training.box is None else self._nearly)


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
        boundary: Columns of Dirichlet data, whose lifts the block corrects for the parameter.
    """
    if not carries_modes(data, method):
        return bare_block(LocalProblem(data, training.reference), limits, small)
    present = data.present
    own = replace(data, values={name: x[present] for name, x in data.values.items()}, factors={})
    diagonals = data.values["A+"][:, data.pattern.diagonal]
    local = training.restricted(present, data.points, diagonals)
    local = local if present.all() else local.distinct()
    greedy = _Greedy(own, local, method, limits, boundary)
    diagonals = diagonals[present]
    patience = min(greedy.patience, len(diagonals))
    local.visit(greedy.serve, lambda x: (diagonals / (x @ diagonals)).max(axis=1), patience)
    problem = LocalProblem(data, training.reference)
    block = finish(problem, np.hstack(greedy.functions), greedy.eigenvalues, greedy.kept, small)
    block.response, block.degrees = greedy.response * training.excess(present), greedy.degrees
    return block
