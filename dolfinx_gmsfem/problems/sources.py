"""Whether a load needs local solves, and which part of it does.

These choices decide only the cost of a solve. Its result is judged by its measured error.
"""

import numpy as np

from ..parallel import total
from ..solvers.probes import dot_rows, root_mean_square
from .query import Query

# A load on at most this share of the dofs counts as concentrated, as wells and tractions are.
_CONCENTRATED_SHARE = 0.1
# Entries whose Jacobi energy is below this share of the mean hold at most this share of the sum.
_BACKGROUND = 0.01


def concentrated_part(query: Query) -> np.ndarray | None:
    """The wells of a load, without any smooth background. Collective.

    Returns:
        The owned entries of the load where it is concentrated, and zero elsewhere. None if the load
        is zero, or spread over the domain.
    """
    comm = query.solver.comm
    size = query.operator.fine.size
    load = query.rhs.load
    count = total(comm, np.count_nonzero(load))
    if count > _CONCENTRATED_SHARE * size:
        diagonal = query.operator.diagonal[0]
        energies = load**2 / np.where(diagonal > 0, diagonal, np.inf)
        peaks = energies > _BACKGROUND * total(comm, energies.sum()) / size
        count = total(comm, np.count_nonzero(peaks))
        load = load * peaks
    return load if 0 < count <= _CONCENTRATED_SHARE * size else None


def needs_local_solves(query: Query, tol: float) -> bool:
    """Whether the Galerkin solution is sure to miss a tolerance, before it is made. Collective."""
    solver = query.solver
    complement = solver.predicting_probes
    if complement is None or solver.probes is None:
        return False
    missed = root_mean_square(dot_rows(solver.comm, complement, query.load))
    if not missed > 0:
        return False
    if query.rhs.has_lift:
        energy = query.galerkin_energy()
        return energy is not None and missed**2 / solver.scale > tol**2 * energy
    whole = dot_rows(solver.comm, solver.probes.rows[: len(complement)], query.load)
    return missed > tol * root_mean_square(whole)
