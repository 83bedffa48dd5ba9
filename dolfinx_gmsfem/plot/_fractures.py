"""The interior facets on which a form acts, gathered on rank 0."""

from typing import Any

from mpi4py.util import pkl5

import basix
import numpy as np

from ..fine.affine_operator import AffineOperator
from ..parallel import shared_errors
from ._cells import linear_grid


def gather_fractures(terms: AffineOperator) -> Any:
    """Return on rank 0 a grid of the facets where a dS term is not zero, or None. Collective."""
    fine = terms.fine
    forms = terms.forms
    if forms.facets is None:
        return None
    facet = basix.cell.subentity_types(fine.V.mesh.basix_cell())[-2][0]
    count = len(basix.geometry(facet))
    corners = [np.empty((0, fine.gdim))]
    for batch in forms.facets.batches():
        nodes = batch.nodes[batch.matrices.any(axis=(0, 2, 3)), :count]
        corners.append(fine.points[nodes.ravel()])
    parts = pkl5.Intracomm(fine.comm).gather(np.vstack(corners))
    with shared_errors(fine.comm):
        if parts is None or not len(points := np.vstack(parts)):
            return None
        return linear_grid(points, np.arange(len(points)).reshape(-1, count), facet.name, 1)


def within(facets: Any, grid: Any) -> Any:
    """Return the facets whose centres lie in the box around a grid."""
    lower, upper = np.reshape(grid.bounds, (3, 2)).T
    centres = facets.cell_centers().points
    inside = ((centres >= lower) & (centres <= upper)).all(axis=1)
    return facets.extract_cells(np.flatnonzero(inside))
