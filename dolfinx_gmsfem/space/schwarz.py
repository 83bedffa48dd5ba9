"""Exact solves inside each omega+, glued by chi: the local half of the two-level method."""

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

# The share of a machine's memory that the kept factors of all its ranks and operators may take.
_KEPT_SHARE = 0.25
_ALIVE: "weakref.WeakSet[SchwarzOperator]" = weakref.WeakSet()


class SchwarzOperator:
    """Local solves with a fine matrix. Construction and all methods are collective.

    A patch's factor is made when a load first reaches it, and kept while there is room. PCASM
    would hold a solver for each of thousands of patches.

    Attributes:
        nbytes: The memory of the factors that are kept.
    """

    def __init__(self, layout: Layout, matrix: PETSc.Mat, symmetric: bool = True) -> None:
        self._layout, self._symmetric = layout, symmetric
        self._matrix = HaloMatrix(layout, matrix)
        self._room = _KEPT_SHARE * machine_memory() / ranks_on_machine(layout.comm)
        self._regions: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self.factors: dict[int, tuple[Factor, float]] = {}
        self.nbytes = 0
        _ALIVE.add(self)

    def region(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The halo dofs of a patch that are neither fixed nor on its cut, and chi there."""
        if index not in self._regions:
            layout, patch = self._layout, self._layout.patches[index]
            inside = (
                ~layout.nodes["fixed"][patch.nodes] & ~patch.shape.artificial[:, None]
            ).ravel()
            dofs = layout.dofs(patch.nodes)
            self._regions[index] = dofs[inside], layout.chi(patch)[inside]
        return self._regions[index]

    def inherit(self, other: "SchwarzOperator", scales: dict[int, float]) -> None:
        """Share the factors of the patches on which this matrix is a multiple of another's."""
        for index, (factor, scale) in other.factors.items():
            if index in scales:
                self.factors[index] = factor, scale * scales[index]
                self.nbytes += factor.nbytes

    def _solver(self, index: int, dofs: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        factor, scale = self.factors.get(index) or (self._factor(index, dofs), 1.0)
        return factor.solve_kept if scale == 1 else lambda load: factor.solve_kept(load) / scale

    def _factor(self, index: int, dofs: np.ndarray) -> Factor:
        part = self._matrix.principal(dofs)
        if self._symmetric:
            factor = Pattern(part.indptr, part.indices).factor(part.data, np.ones(len(dofs), bool))
        else:
            factor = GeneralFactor.create(part)
        if sum(schwarz.nbytes for schwarz in _ALIVE) + factor.nbytes <= self._room:
            self.factors[index] = factor, 1.0
            self.nbytes += factor.nbytes
        return factor

    def _window(self, indices: list[int]) -> Window:
        """Moves a fine vector to the regions of some patches, one after another."""
        layout, regions = self._layout, [self.region(index)[0] for index in indices]
        dofs = layout.global_dofs.take(np.concatenate([np.empty(0, dtype=np.int32), *regions]))
        return Window(layout.comm, len(layout.fixed), dofs)

    @functools.cached_property
    def _everywhere(self) -> Window:
        return self._window(list(range(len(self._layout.patches))))

    def _apply(
        self,
        residual: np.ndarray,
        chosen: np.ndarray | None,
        work: Callable[[int, np.ndarray, Callable], np.ndarray | float],
    ) -> tuple[Window, np.ndarray]:
        """Replace each chosen patch's load, unless it is zero, by what ``work`` makes of it."""
        everywhere = np.ones(len(self._layout.patches), dtype=bool)
        indices, start = np.flatnonzero(everywhere if chosen is None else chosen).tolist(), 0
        window = self._everywhere if chosen is None else self._window(indices)
        loads = window.read(residual)
        with shared_errors(self._layout.comm), one_blas_thread():
            for index in indices:
                dofs = self.region(index)[0]
                load = loads[start : (start := start + len(dofs))]
                if load.any():
                    load[:] = work(index, load, self._solver(index, dofs))
        return window, loads

    def _sum(self, residual: np.ndarray, chosen: np.ndarray | None, work: Callable) -> np.ndarray:
        window, parts = self._apply(residual, chosen, lambda k, *x: work(self.region(k)[1], *x))
        return window.add(parts)

    def weighted(self, residual: np.ndarray, chosen: np.ndarray | None = None) -> np.ndarray:
        """The sum of chi times each local solution. The error that it leaves suits the modes.

        Args:
            chosen: Marks some of this rank's patches. By default, all.
        """
        return self._sum(residual, chosen, lambda chi, load, solve: chi * solve(load))

    def transposed(self, residual: np.ndarray) -> np.ndarray:
        """The transpose of `weighted`."""
        return self._sum(residual, None, lambda chi, load, solve: solve(chi * load))

    def additive(self, residual: np.ndarray) -> np.ndarray:
        """The plain sum. It is slower to converge, but symmetric and positive for any space."""
        return self._sum(residual, None, lambda chi, load, solve: solve(load))

    def each(self, residual: np.ndarray, chosen: np.ndarray | None, take: Callable) -> None:
        """Call ``take`` with the index, load and solution of each chosen patch that has a load."""
        self._apply(residual, chosen, lambda k, load, solve: take(k, load, solve(load)) or 0.0)

    def energies(self, residual: np.ndarray) -> np.ndarray:
        """The energy of each local solution."""
        energies = np.zeros(len(self._layout.patches))
        self.each(residual, None, lambda k, load, x: energies.put(k, abs(load @ x)))
        return energies
