"""A space for a changed coefficient, which keeps the patches that the change does not reach."""

import dataclasses

from mpi4py import MPI

import numpy as np

from ..arrays import offsets
from ..fine.affine_operator import AffineOperator
from ..fine.change import cell_bounds
from ..fine.matrices import rows_of
from ..local.assembly import PatchData
from ..local.block import Block
from ..local.method import bounds_error, matrix_names
from ..local.modes import build_block
from ..parallel import anywhere, total
from ..selection import Limits
from .build import build_blocks
from .offline import Offline

# A patch is unchanged if its cells' matrices are all scaled by one factor, to this share.
_UNCHANGED = 1e-12


def can_renew(offline: Offline, terms: AffineOperator) -> bool:
    """Whether a space can follow a change of its form by building some patches again.

    The partition of unity and the mesh must be the same, and the modes must need no mass form.
    """
    method = offline.method
    then = offline.decomposition.terms.fine
    plain = method.partition_of_unity == "linear" and matrix_names(method) <= {"A+", "B"}
    moved = terms.fine is not then and not np.array_equal(terms.fine.geometry, then.geometry)
    promises = offline.tol is not None and bounds_error(method) and not offline.parametric
    return not anywhere(then.comm, moved) and plain and promises


class Change:
    """How some terms differ from those that a space was built for. Methods are collective.

    Args:
        offline: The space.
        terms: The form with its new coefficient.

    Attributes:
        scale: The factor on the old form that comes nearest to the new one.
        spread: M / m, where the new form is between m and M times the old one on every cell.
        count: The number of patches that have changed by more than a factor.
        share: Their share of all patches.
    """

    def __init__(self, offline: Offline, terms: AffineOperator) -> None:
        self._offline = offline
        self._terms = terms
        layout = offline.layout
        bounds = layout.on_halo({"": cell_bounds(offline.decomposition.terms, terms)})[""]
        least, most = (column.take(layout.halo.rows) for column in bounds.T)
        lower = np.array([least.take(patch.cells).min() for patch in layout.patches])
        upper = np.array([most.take(patch.cells).max() for patch in layout.patches])
        extremes = [-lower.min(initial=np.inf), upper.max(initial=-np.inf)]
        below, above = total(layout.comm, extremes, MPI.MAX)
        self.scale, self.spread = np.exp([(above - below) / 2, min(above + below, 700.0)]).tolist()
        kept = np.flatnonzero(upper - lower <= _UNCHANGED)
        self._scales = dict(zip(kept.tolist(), np.exp(lower[kept]).tolist(), strict=True))
        self.count, patches = total(layout.comm, [len(lower) - len(kept), len(lower)]).tolist()
        self.share = self.count / patches

    def renewed(self, boundary: np.ndarray) -> Offline:
        """The space of the new terms, with the lift of these Dirichlet values at hand."""
        old = self._offline
        method = self._offline.method
        parts = old.decomposition.renewed(self._terms, self._scales)
        changed = [index for index in range(len(old.blocks)) if index not in self._scales]

        def work(index: int, data: PatchData, limits: Limits) -> Block:
            return build_block(data, method, limits)

        blocks = build_blocks(parts, old.selection, changed, {"A+"}, work, boundary, False)
        for index, scale in self._scales.items():
            blocks[index] = old.blocks[index].scaled(scale)
        new = dataclasses.replace(old, decomposition=parts, blocks=blocks)
        if "projections" in vars(old):
            new.projections = [new.basis.project(self._terms.matrices[0], self._kept_rows())]
        return new

    def _kept_rows(self) -> dict[int, np.ndarray]:
        """By patch, the rows of the coarse matrix that no rebuilt patch reaches.

        The functions are orthonormal in energy, so scaling the form leaves those rows as they are.
        """
        basis = self._offline.basis
        layout = self._offline.layout
        new = basis.by_vertex([index not in self._scales for index in range(len(basis.blocks))])
        pointers, _, values = rows_of(self._offline.projections[0])
        ends = pointers[offsets(basis.sizes[basis.vertices])]
        far = (index for index in self._scales if not new[layout.neighbours[index]].any())
        return {index: values[ends[index] : ends[index + 1]] for index in far}
