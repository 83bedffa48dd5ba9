"""The result of an offline stage, as the solvers see it."""

import functools
from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..local.block import Block
from ..local.method import eigenproblems
from ..parallel import anywhere
from ..runtime import warn
from ..selection import DEFAULT_EIGENPROBLEM, Selection
from .basis import Basis
from .decomposition import Decomposition

# For each eigenproblem that can tell: the scaled eigenvalue below which a mode is surely needed.
_NEEDED = {DEFAULT_EIGENPROBLEM: 1.0, "A/S": 0.05, "A+/S": 0.05, "A+/S+": 0.05}
# A row of the fine matrix sums to zero only to about this share of its diagonal entry.
_ROUNDING = 3e-16


class LeftOut:
    """What the first eigenvalues that each patch leaves out show. Construction is collective.

    Args:
        comm: The ranks.
        names: The eigenproblems.
        values: For each patch of this rank, the least eigenvalue left out of each eigenproblem.
        blocks: The basis functions of those patches.

    Attributes:
        lambda_star: The least eigenvalue that any patch leaves out of the first eigenproblem.
        misses_modes: Whether some patch leaves out the mode of a high-contrast feature.
    """

    def __init__(self, comm: MPI.Intracomm, names: tuple, values: list, blocks: list) -> None:
        self.lambda_star = comm.allreduce(min((x[0] for x in values), default=np.inf), MPI.MIN)
        scaled = [
            [
                row[k] < _NEEDED[name] * (1.0 if name == DEFAULT_EIGENPROBLEM else block.balance)
                for k, name in enumerate(names)
                if name in _NEEDED
            ]
            for row, block in zip(values, blocks, strict=True)
        ]
        self.misses_modes = anywhere(comm, any(row and all(row) for row in scaled))

    def warn(self) -> bool:
        """Say so if the space is too small for the contrast, and return whether it is."""
        if self.misses_modes:
            warn(
                f"Lambda* = {self.lambda_star:.3g} shows that needed modes were left out, so the "
                "error can be large. Keep more modes, or give tol."
            )
        return self.misses_modes


def warn_if_beyond_precision(tol: float, contrast: float, floor: float = 0.0) -> None:
    """Say that rounding can exceed a tolerance.

    Args:
        tol: The tolerance.
        contrast: The largest diagonal entry of the fine matrix over the least.
        floor: A sharper estimate, from a solution. One that rounding has ruined can hide it.
    """
    floor = max(floor, _ROUNDING * contrast)
    if floor > tol:
        warn(
            f"Double precision cannot be trusted to deliver tol = {tol:g} at a contrast of "
            f"{contrast:.1g}: rounding in the fine matrix alone can cause an error of {floor:.1g}."
        )


@dataclass(eq=False)
class Offline:
    """A multiscale space as the solvers see it. Construction is collective.

    Attributes:
        decomposition: The patches, and the form that they were built for.
        selection: The rule that chose the modes.
        blocks: The basis functions of each patch of this rank.
        basis: The functions of all ranks together, as the prolongation.
        left_out: What the eigenvalues that were left out show.
    """

    decomposition: Decomposition
    selection: Selection
    blocks: list[Block]

    def __post_init__(self) -> None:
        parts = self.decomposition
        blocks = self.blocks
        self.layout = parts.layout
        self.lift = parts.lift
        self.method = parts.method
        self.fine = parts.fine
        self.grid = self.layout.grid
        self.tol = self.selection.tol
        self.parametric = callable(parts.theta)
        left_out = [x.first_left_out() for x in blocks]
        self.basis = Basis(self.layout, blocks)
        self.left_out = LeftOut(self.fine.comm, eigenproblems(self.method), left_out, blocks)

    @functools.cached_property
    def projections(self) -> list[PETSc.Mat]:
        """The coarse matrix of each term. The first access is collective."""
        return self.basis.project_terms(self.decomposition.terms.matrices)
