"""Exact solves on the oversampled patches: the local half of the two-level method.

Chi is a patch's function in the partition of unity. A rank's halo is the part of the fine mesh that
its patches cover.
"""

import functools
import weakref
from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from ..coarse.halo_matrix import HaloMatrix
from ..coarse.layout import Layout
from ..local.factor import Factor, GeneralFactor
from ..local.pattern import Pattern
from ..parallel import Window, ranks_on_machine, shared_errors
from ..runtime import machine_memory, one_blas_thread
from .row_window import RowWindow, rows_at

# The share of a machine's memory that the kept factors of all its ranks and operators may take.
_KEPT_SHARE = 0.25
_ALIVE: "weakref.WeakSet[SchwarzOperator]" = weakref.WeakSet()

# Gives a patch's contribution to a sum, from the index of the patch and its load.
type LocalWork = Callable[[int, np.ndarray], np.ndarray | float]


class SchwarzOperator:
    """One-level Schwarz operators of a fine matrix, with zero on each artificial boundary.

    A patch's factor comes from the offline stage, or is made when a load first reaches the patch.
    It is kept while there is room. PCASM would hold a solver for each of thousands of patches.
    Construction is collective, and so are the methods that take a fine vector.

    Args:
        layout: The patches.
        matrix: The fine matrix, without boundary conditions.
        symmetric: Whether Cholesky factors serve.

    Attributes:
        factors: By the index of a patch, a kept factor, and this matrix over the factorized one.
        nbytes: The memory of the kept factors.
    """

    def __init__(self, layout: Layout, matrix: PETSc.Mat, symmetric: bool = True) -> None:
        self._layout = layout
        self._symmetric = symmetric
        self._matrix = HaloMatrix(layout, matrix)
        self._room = _KEPT_SHARE * machine_memory() / ranks_on_machine(layout.comm)
        self._regions: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self.factors: dict[int, tuple[Factor, float]] = {}
        self.nbytes = 0
        _ALIVE.add(self)

    def _interior(self, index: int) -> np.ndarray:
        """Marks the dofs of a patch that are neither fixed nor on its artificial boundary."""
        patch = self._layout.patches[index]
        fixed = self._layout.nodes["fixed"].take(patch.nodes, axis=0)
        return (~fixed & ~patch.shape.artificial[:, None]).ravel()

    def region(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The halo dofs that a patch solves for, and its partition of unity function there."""
        if index not in self._regions:
            patch = self._layout.patches[index]
            interior = self._interior(index)
            dofs = self._layout.dofs(patch.nodes)
            self._regions[index] = dofs[interior], self._layout.chi(patch)[interior]
        return self._regions[index]

    def inherit(self, other: "SchwarzOperator", scales: dict[int, float]) -> None:
        """Share the factors of the patches on which this matrix is a multiple of another's.

        Args:
            other: The operator of the other matrix.
            scales: By the index of each such patch, this matrix over the other.
        """
        for index, (factor, scale) in other.factors.items():
            if index in scales:
                self.factors[index] = factor, scale * scales[index]
                self.nbytes += factor.nbytes

    def adopt(self, index: int, factor: Factor) -> None:
        """Keep a factor that the offline stage made on a patch, if it is on the right dofs."""
        if np.array_equal(factor.dofs, np.flatnonzero(self._interior(index))):
            self._keep_if_there_is_room(index, factor)

    def _keep_if_there_is_room(self, index: int, factor: Factor) -> None:
        if sum(schwarz.nbytes for schwarz in _ALIVE) + factor.nbytes <= self._room:
            self.factors[index] = factor, 1.0
            self.nbytes += factor.nbytes

    def _factor(self, index: int) -> Factor:
        """Factorize the fine matrix on the `region` of a patch."""
        dofs = self.region(index)[0]
        part = self._matrix.principal(dofs)
        if self._symmetric:
            points = self._layout.nodes["points"].take(dofs // self._layout.block_size, axis=0)
            pattern = Pattern(part.indptr, part.indices, points)
            factor = pattern.factor(part.data, np.ones(len(dofs), dtype=bool))
        else:
            factor = GeneralFactor.create(part)
        self._keep_if_there_is_room(index, factor)
        return factor

    def solve(self, index: int, loads: np.ndarray) -> np.ndarray:
        """Solve on one patch, for a vector or for columns with a row for each dof of `region`."""
        factor, scale = self.factors.get(index) or (self._factor(index), 1.0)
        solutions = factor.solve_kept(loads)
        return solutions if scale == 1 else solutions / scale

    @functools.cached_property
    def _regions_window(self) -> Window:
        """Moves a fine vector to the regions of all patches, one after another."""
        layout = self._layout
        regions = [self.region(index)[0] for index in range(len(layout.patches))]
        dofs = layout.global_dofs.take(np.concatenate([np.empty(0, dtype=np.int32), *regions]))
        return Window(layout.comm, len(layout.fixed), dofs)

    @functools.cached_property
    def _halo_rows(self) -> RowWindow:
        return RowWindow(self._layout.comm, len(self._layout.fixed), self._layout.global_dofs)

    def _on_regions(self, residual: np.ndarray, work: LocalWork) -> np.ndarray:
        """The result of ``work`` on each patch whose load is not zero, one after another."""
        loads = self._regions_window.read(residual)
        start = 0
        with shared_errors(self._layout.comm), one_blas_thread():
            for index in range(len(self._layout.patches)):
                load = loads[start : (start := start + len(self.region(index)[0]))]
                if load.any():
                    load[:] = work(index, load)
        return loads

    def _sum(self, residual: np.ndarray, work: LocalWork) -> np.ndarray:
        return self._regions_window.add(self._on_regions(residual, work))

    def _weighted_columns(self, residuals: np.ndarray) -> np.ndarray:
        window = self._halo_rows
        ghosts = window.ghost_rows(residuals)
        sums = np.zeros((window.size, residuals.shape[1]))
        with shared_errors(self._layout.comm), one_blas_thread():
            for index in range(len(self._layout.patches)):
                dofs, chi = self.region(index)
                rows = window.positions.take(dofs)
                loads = rows_at(residuals, ghosts, rows)
                if loads.any():
                    support = np.flatnonzero(chi)
                    solutions = self.solve(index, loads).take(support, axis=0)
                    solutions *= chi[support, None]
                    solutions += sums.take(rows[support], axis=0)
                    sums[rows[support]] = solutions
        return window.summed(sums)

    def weighted(self, residual: np.ndarray) -> np.ndarray:
        """Restricted additive Schwarz (RAS): the sum of chi times each patch's solution.

        The error that it leaves is harmonic on each patch, which is what the modes approximate.

        Args:
            residual: The owned entries of a vector, or of columns.
        """
        if residual.ndim == 2:
            return self._weighted_columns(residual)
        return self._sum(residual, lambda k, load: self.region(k)[1] * self.solve(k, load))

    def transposed(self, residual: np.ndarray) -> np.ndarray:
        """Apply the transpose of the RAS operator: solve on each patch for chi times the load."""
        return self._sum(residual, lambda k, load: self.solve(k, self.region(k)[1] * load))

    def additive(self, residual: np.ndarray) -> np.ndarray:
        """Additive Schwarz, which converges more slowly than RAS but is symmetric and positive."""
        return self._sum(residual, self.solve)

    def each(self, residual: np.ndarray, chosen: np.ndarray | None, take: Callable) -> None:
        """Solve on some patches, and hand each result to a function.

        Args:
            residual: The owned entries of the load.
            chosen: Marks some of this rank's patches. None stands for all.
            take: Is called with the index, load and solution of each chosen patch that has a load.
        """

        def work(index: int, load: np.ndarray) -> float:
            if chosen is None or chosen[index]:
                take(index, load, self.solve(index, load))
            return 0.0

        self._on_regions(residual, work)

    def energies(self, residual: np.ndarray) -> np.ndarray:
        """The energy of the local solution on each of this rank's patches."""
        energies = np.zeros(len(self._layout.patches))
        self.each(residual, None, lambda k, load, solution: energies.put(k, abs(load @ solution)))
        return energies
