"""Transmissibility multipliers as factors on the permeabilities of the cells beside their faces.

With two-point fluxes, a multiplier m adds 1/m - 1 times the resistance of the two half cells to
their face. A continuous pressure cannot jump there, so each of the two cells takes half of that
resistance, by a lower permeability across the face. Other cells reach the face's nodes too: above
and below the contact at a fault, and at the corners of a fault that runs in a zigzag. They would
short-circuit it, so they are made to resist as well.

Arrays of faces are indexed [cell, axis of (k, j, i), side].
"""

from typing import NamedTuple

import numpy as np

from dolfinx_gmsfem.fields.eclipse.contacts import Contacts
from dolfinx_gmsfem.fields.eclipse.corners import face_areas

# The faces of a wall that touch nothing may together add this share to its conductance.
_BYPASS = 0.01
# A face at the corner of a zigzag conducts this many times as well as the fault's own faces. It
# was fitted to two-point fluxes through faults with steps of one, two and four cells.
_CORNER_CONDUCTANCE = 3.0


class _Faces(NamedTuple):
    """The faces of the cells across J and I, in arrays of shape (cells, 2, 2).

    Attributes:
        added: The resistance that each face gains, over that of the half cell behind it.
        is_open: Marks the faces with a contact that conducts.
        areas: The mean section of the cell behind each face.
        conductance: The conductance of the half cell behind each face.
    """

    added: np.ndarray
    is_open: np.ndarray
    areas: np.ndarray
    conductance: np.ndarray


def series_factors(
    points: np.ndarray, index: np.ndarray, conductivity: np.ndarray, contacts: Contacts
) -> np.ndarray:
    """Return the factors on the permeabilities along K, J and I, of shape (cells, 3).

    Args:
        points: The corners of the cells, of shape (cells, 2, 2, 2, 3).
        index: The (k, j, i) of the cells, of shape (cells, 3).
        conductivity: Permeability over half the cell's length along K, J and I, of shape
            (cells, 3).
        contacts: The facets between the cells.
    """
    if (contacts.multiplier == 1).all():
        return np.ones(conductivity.shape)
    # A wedge conducts towards its edge by its mean section, though that face has no area.
    areas = face_areas(points).mean(axis=2, keepdims=True).repeat(2, axis=2)
    conductance = areas * conductivity[..., None]
    added, is_open = _added_by_contacts(areas, conductivity, contacts)
    if (added[:, 1:] > 0).any():
        lateral = _Faces(added[:, 1:], is_open[:, 1:], areas[:, 1:], conductance[:, 1:])
        _block_bypasses(lateral, index, points[..., 2])
    factors = 1 / (1 + added.mean(axis=2))
    factors[contacts.cells[contacts.is_stuck, 0], contacts.axis[contacts.is_stuck]] = 0.0
    return factors


def _quotient(numerator: np.ndarray, denominator: np.ndarray, otherwise: float) -> np.ndarray:
    """Return numerator / denominator, or ``otherwise`` where the denominator is not positive."""
    result = np.full(np.broadcast_shapes(numerator.shape, denominator.shape), otherwise)
    return np.divide(numerator, denominator, out=result, where=denominator > 0)


def _added_by_contacts(
    areas: np.ndarray, conductivity: np.ndarray, contacts: Contacts
) -> tuple[np.ndarray, np.ndarray]:
    """Return the resistance that each face gains over that of its half cell, and if it conducts.

    Args:
        areas: The mean section of the cell behind each face.
        conductivity: Permeability over half the cell's length, of shape (cells, 3).
        contacts: The facets between the cells.
    """
    own = conductivity[contacts.cells, contacts.axis[:, None]]
    multiplier = contacts.multiplier[:, None]
    # Equal shares keep the sum over a wall right, even if fluid changes layers along the wall.
    # A multiplier above 1 takes resistance away instead, from each half cell in proportion.
    share = np.where(multiplier < 1, (1 + _quotient(own, own[:, ::-1], 1.0)) / 2, 1.0)
    on_half_cell = multiplier / (multiplier + (1 - multiplier) * share)
    faces = (6 * contacts.cells + 2 * contacts.axis[:, None] + [1, 0]).ravel()
    open_area, weighted = (
        np.bincount(faces, (contacts.area[:, None] * weights).ravel(), areas.size).reshape(-1, 3, 2)
        for weights in (on_half_cell > 0, on_half_cell)
    )
    added = _quotient(open_area, weighted, 1.0) - 1
    # Across a fault the resistance is that of the contact, which is narrower than the cell.
    narrowing = _quotient(areas, open_area, 1.0)
    return np.where(added > 0, narrowing * added, added), open_area > 0


def _block_bypasses(faces: _Faces, index: np.ndarray, z: np.ndarray) -> None:
    """Add resistance to the faces through which fluid would pass around a resisting wall.

    Args:
        faces: The faces across J and I. Their added resistances are updated in place.
        index: The (k, j, i) of the cells, of shape (cells, 3).
        z: The z of the cells' corners, of shape (cells, 2, 2, 2).
    """
    added, is_open, areas, conductance = faces
    row = index[:, 2].max() + 2
    count = (index[:, 1].max() + 2) * row
    corners = (index[:, 1:] @ [row, 1])[:, None, None] + np.array([[0, 1], [row, row + 1]])
    # The pillars at the two ends of each face, and its wall: 2 * (first pillar) + axis.
    pillars = _at_face_ends(corners)
    walls = 2 * pillars[..., 0] + np.arange(2)[:, None]

    def over_walls(values: np.ndarray) -> np.ndarray:
        """Return the sum over the faces in each wall."""
        return np.bincount(walls.ravel(), values.ravel(), 2 * count)

    # A face that touches nothing still reaches the nodes of the contacts above and below it.
    wall_conductance = over_walls(_quotient(conductance, added, 0.0))
    resists = wall_conductance > 0
    is_dead_end = resists[walls] & ~is_open
    allowed = _BYPASS * _quotient(wall_conductance, over_walls(is_dead_end), 0.0)
    added[is_dead_end] = conductance[is_dead_end] / allowed[walls[is_dead_end]]

    # What the resisting faces at each pillar let through for their area, and the depths they span.
    is_barrier = added > 0
    ends = pillars[is_barrier].ravel()
    permeance = _quotient(
        np.bincount(ends, np.repeat(conductance[is_barrier] / added[is_barrier], 2), count),
        np.bincount(ends, np.repeat(areas[is_barrier], 2), count),
        0.0,
    )
    lowest = _at_face_ends(z.min(axis=1))
    highest = _at_face_ends(z.max(axis=1))
    start = np.full(count, np.inf)
    stop = np.full(count, -np.inf)
    np.minimum.at(start, ends, lowest[is_barrier].ravel())
    np.maximum.at(stop, ends, highest[is_barrier].ravel())

    # At the tip of a fault three walls are open, and fluid does pass around it.
    is_free = ((over_walls(is_open) > 0) & ~resists).reshape(count, 2).astype(int)
    free_walls = is_free.sum(axis=1) + np.roll(is_free[:, 0], 1) + np.roll(is_free[:, 1], row)
    permeance[free_walls > 2] = 0.0

    # From each end of a face, an edge of the cell runs along a wall of the other axis. Unless
    # that wall resists itself, the edge leads from the fault into the open rock.
    is_exposed = (permeance[pillars] > 0) & ~resists[walls][:, ::-1, None, :]
    is_exposed &= (lowest < stop[pillars]) & (highest > start[pillars]) & ~resists[walls][..., None]
    least = np.where(is_exposed, permeance[pillars], np.inf).min(axis=3)
    chosen = is_exposed.any(axis=3) & (areas > 0)
    added[chosen] = conductance[chosen] / (_CORNER_CONDUCTANCE * least[chosen] * areas[chosen])


def _at_face_ends(values: np.ndarray) -> np.ndarray:
    """Return values given as [cell, side in j, side in i] as [cell, across J or I, side, end]."""
    return np.stack([values, values.swapaxes(1, 2)], axis=1)
