"""The training of a range in which terms or weights change sign."""

import itertools
from dataclasses import replace

import numpy as np

from ...fine.affine_operator import AffineOperator
from ...fine.elements import element_matrices
from ...local.cell_modes import CellModes, energies_of
from ...local.training import Training
from ...parallel import shared_errors
from .cell_pencils import extreme_quotients
from .clusters import Clusters, normalized_columns

# These numbers limit the cost, and were not tuned: the samples whose pencils are solved on each
# cell, the modes that stand for all cells, and the rows that a round of mixing takes and gives.
_PENCILS = 6
_GROUPS = 512
_MIXED_ROWS = 24
_MIXTURES = 96
# In grouping modes, a factor of 10 in an energy counts like this share of a quotient's range.
_SHARE_PER_DECADE = 0.5


def _far_apart(thetas: np.ndarray, count: int) -> np.ndarray:
    """Up to so many rows of weights that lie far apart, with each weight scaled by its range."""
    spans = np.ptp(thetas, axis=0)
    points = thetas / np.where(spans > 0, spans, np.inf)
    distances = np.linalg.norm(points - points.mean(axis=0), axis=1).round(9)
    rows = []
    for _ in range(min(count, len(thetas), 2 * thetas.shape[1] - 2) or 1):
        rows.append(distances.argmax())
        distances = np.minimum(
            distances, np.linalg.norm(points - points[rows[-1]], axis=1).round(9)
        )
    return thetas[rows]


def _find_cell_modes(terms: AffineOperator, thetas: np.ndarray) -> CellModes:
    """The functions on single cells whose energies change most over a range. Collective.

    Args:
        terms: The terms of the form.
        thetas: Rows of weights that span the range.

    Returns:
        The mean of each group of similar functions. They are the same on all ranks.
    """
    fine = terms.fine
    corners = _far_apart(thetas, _PENCILS)
    all_quotients = [np.empty((0, thetas.shape[1]))]
    all_places = [np.empty((0, fine.gdim))]
    with shared_errors(fine.comm):
        for cells, matrices in element_matrices(fine, terms.forms, terms.state):
            owners, quotients = extreme_quotients(matrices, thetas.mean(axis=0), corners)
            all_quotients.append(quotients)
            all_places.append(fine.points[fine.cells[cells[owners]]].mean(axis=1)[:, : fine.gdim])
    quotients = np.concatenate(all_quotients)
    decades = np.log10(np.maximum(energies_of(quotients, corners).T, 1e-9))
    # A patch takes only the modes of its own terms, so groups must not mix different terms.
    features = normalized_columns(fine.comm, quotients) + (quotients != 0) * 2.0
    groups = Clusters(fine.comm, np.hstack([features, _SHARE_PER_DECADE * decades]), _GROUPS)
    return CellModes(groups.means(quotients), *groups.extremes(np.concatenate(all_places)))


def create_training(
    terms: AffineOperator, thetas: np.ndarray, reference: np.ndarray, box: np.ndarray | None
) -> Training:
    """The range of some weights, with its cell modes if signs change. Collective.

    Args:
        terms: The terms of the form.
        thetas: The training weights, of shape (values, terms).
        reference: The weights for the partition of unity, and for extending Dirichlet values.
        box: The lower and the upper bound of the parameters, if the rows are samples of a `Box`.
    """
    positive = bool(terms.findings.semidefinite.all() and np.all(thetas >= 0))
    modes = None if positive else _find_cell_modes(terms, thetas)
    return Training(thetas, reference, terms.sizes, positive, box, modes)


def with_mixtures(training: Training) -> Training:
    """The samples of a box, and mixtures of them that fill the gaps between their positions.

    Samples are even in the parameter. Near a form that is almost singular, most of the change lies
    between the last two. A mixture of positive forms is positive, so it needs no check.
    """
    if training.decades() < 1:
        return training
    generator = np.random.default_rng(0)
    # The second round mixes mixtures, and so reaches the inside of a box with several parameters.
    for _ in range(2):
        rows = list(itertools.islice(training.far_apart(), _MIXED_ROWS))
        ends = np.vstack([training.reference, training.thetas[rows]])
        mixtures = [
            training.mix(generator.choice(ends, 2, replace=False), generator.dirichlet([1, 1]))
            for _ in range(_MIXTURES if rows else 0)
        ]
        training = replace(training, thetas=np.vstack([training.thetas, *mixtures]))
    return training
