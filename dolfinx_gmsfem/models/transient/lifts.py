"""The functions that a transient basis starts from: the near-null space, and the lifts."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...parallel import total
from ...solvers.solver import Solver

# Each mode is stored as a dense vector. A mesh in many parts has more, and gets constants only.
_MOST_MODES = 32
# Boundary values that differ by less than this share from a sum of the others need no lift.
_ROUNDING = 1e-14
# A combination of modes vanishes on the Dirichlet dofs if its squares there sum to less than
# this share of the largest such sum.
_VANISHING = 1e-10


@dataclass(frozen=True)
class InitialFunctions:
    """Functions that carry the boundary values and the offset of a state, such as 300 K.

    The offset is the coefficient of a function whose energy is known to be zero, so its rounding
    never enters the energy of the rest. The first two arrays are orthonormal on the Dirichlet dofs.

    Attributes:
        lifts: Extensions of the boundary values less their offset, of shape (lifts, owned dofs).
        held_modes: The near-null vectors that do not vanish on the Dirichlet dofs, as rows.
        free_modes: The near-null vectors that do, as rows. They make a closed domain keep its mass.
    """

    lifts: np.ndarray
    held_modes: np.ndarray
    free_modes: np.ndarray


def initial_functions(solver: Solver, boundary: sparse.csc_array) -> InitialFunctions:
    """The near-null vectors of a step's terms with derivatives, and lifts. Collective.

    Args:
        solver: The solver of the step.
        boundary: All boundary values, as columns of shape (owned Dirichlet dofs, count).
    """
    comm = solver.comm
    operator = solver.operator
    fixed_dofs = solver.fixed_dofs
    fine = operator.fine
    if operator.levels.rigid_modes.shape[1] <= _MOST_MODES:
        modes = operator.levels.rigid_modes.T.toarray()
    else:
        modes = np.tile(np.eye(fine.block_size), fine.index_map.size_local)
    traces = modes[:, fixed_dofs]
    squares, directions = comm.bcast(np.linalg.eigh(total(comm, traces @ traces.T)))
    is_held = squares > _VANISHING * squares.max(initial=0.0)
    held_modes = (directions[:, is_held] / np.sqrt(squares[is_held])).T @ modes
    free_modes = directions[:, ~is_held].T @ modes
    free_modes[:, fixed_dofs] = 0.0

    traces = held_modes[:, fixed_dofs]
    sizes = np.sqrt(total(comm, boundary.power(2).sum(axis=0)))
    for column in np.flatnonzero(sizes):
        trace = boundary[:, [column]].toarray().ravel() / sizes[column]
        for _ in range(2):
            trace -= total(comm, traces @ trace) @ traces
        size = np.sqrt(total(comm, trace @ trace))
        if size > _ROUNDING:
            traces = np.vstack([traces, trace / size])
    lifts = np.zeros((fine.owned_size, len(traces) - len(held_modes)))
    lifts[fixed_dofs] = traces[len(held_modes) :].T
    if lifts.shape[1]:
        # An extension by zero can have the contrast times more energy than the state has.
        lifts -= solver.two_level_step(operator.unfixed(operator.apply(lifts)))
    return InitialFunctions(lifts.T, held_modes, free_modes)
