"""The dual correction of outputs at points.

The error of an output of a Galerkin solution is the energy product of two errors: that of the
solution, and that of the dual solution, whose load is the output. A multiscale space serves smooth
loads, but not a point. So without a correction, the response between two distant wells can be
wrong by half of itself. Once the space holds the dual solutions to tol as well, the error of an
output is of the order of tol squared.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...parallel import total
from ...space.offline import Offline
from ..inputs import Loads

# A support is small if it has at most the dofs of so many cells, as a point has, or at most this
# share of all dofs, as a well through all layers has.
_FEW_CELLS = 8
_SMALL_SHARE = 0.02
# Up to so many dual problems are always served, since they cost less than a second projection.
_FEW_DUALS = 64
# Outputs at more than this share of the dofs read the field as a whole.
_FIELD_SHARE = 0.5


class Plan(NamedTuple):
    """The right-hand sides that a model's space must serve.

    Attributes:
        loads: The model's own, and then the loads of dual problems.
        is_local: Marks those that have a small support and no boundary values.
        tol: The relative energy error that each must keep.
    """

    loads: Loads
    is_local: np.ndarray
    tol: float


def plan_dual_correction(offline: Offline, loads: Loads, outputs: sparse.csc_array) -> Plan:
    """Choose how to make the product of the two errors small for outputs at points. Collective.

    Args:
        offline: A space with a tolerance.
        loads: The loads of the model.
        outputs: Its outputs, of shape (owned dofs, count).
    """
    fine = offline.fine
    tol = offline.tol or 0.0
    columns = sparse.hstack([loads.vectors, outputs], format="csc")
    supports = total(fine.comm, np.diff(columns.indptr).astype(np.int64))
    cell_dofs = fine.V.dofmap.dof_layout.num_dofs * fine.block_size
    is_local = supports <= max(_FEW_CELLS * cell_dofs, _SMALL_SHARE * fine.size)
    is_local[loads.conditions] = False

    # A well that is also a load is its own dual problem. Equal columns have equal random sums.
    weights = np.random.default_rng(fine.comm.rank).random(fine.owned_size)
    sums = fine.comm.bcast(total(fine.comm, columns.T @ weights))
    is_load = np.isin(sums[loads.count :], sums[: loads.count][is_local[: loads.count]])
    is_point = is_local[loads.count :]
    duals = np.flatnonzero(is_point & ~is_load)

    patches = int(np.count_nonzero(offline.layout.owners >= 0))
    if offline.parametric:
        if np.count_nonzero(is_point) > _FIELD_SHARE * fine.size:
            duals = duals[:0]
    elif len(duals) > max(loads.count * patches, _FEW_DUALS):
        # A dual problem adds a function to a few patches, and a tighter load adds some to all.
        duals = duals[:0]
        tol = tol**2
    is_local = np.append(is_local[: loads.count], np.ones(len(duals), dtype=bool))
    return Plan(loads.followed_by(outputs[:, duals]), is_local, tol)
