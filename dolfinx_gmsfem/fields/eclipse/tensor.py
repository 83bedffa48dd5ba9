"""The permeability that a deck means to a simulator, as a tensor in each cell.

A simulator's PERMX acts along the layer and not along x. The tensor that means the same is the sum
of k_a e_a e_a^T, where e_a is the unit vector between the centres of the cell's two faces in the
direction a. NTG and the multipliers scale each k_a.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_gmsfem.fields.eclipse.contacts import Contacts
from dolfinx_gmsfem.fields.eclipse.corners import face_areas

# Two tensors differ by much if an entry differs by this share of the diagonal ones in its row and
# column. It is a choice, of the order of the discretization error on a field model.
_MUCH = 0.1
# Entries below this share of a tensor's largest are rounding.
_ROUNDING = 1e-9


class CellAxes(NamedTuple):
    """What the grid contributes to each cell's tensor, with directions in the order I, J, K.

    Attributes:
        directions: The unit vectors e_a, of shape (cells, direction, 3).
        series: The factor on each k_a that stands for the multipliers, of shape (cells, 3).
        stretch: The thickness of each cell in the mesh over its thickness in the deck. It is 1
            unless a gap was closed.
    """

    directions: np.ndarray
    series: np.ndarray
    stretch: np.ndarray


def find_axes(points: np.ndarray, thickness: np.ndarray, contacts: Contacts) -> CellAxes:
    """Return the directions of the cells, and the factors on their permeabilities.

    Args:
        points: The corners of the cells in the mesh, of shape (cells, 2, 2, 2, 3).
        thickness: The mean thickness of each cell in the deck.
        contacts: The facets between the cells.
    """
    spans = np.stack([np.diff(points, axis=a).mean(axis=(1, 2, 3)) for a in (3, 2, 1)], axis=1)
    lengths = np.linalg.norm(spans, axis=2, keepdims=True)
    directions = np.divide(spans, lengths, out=np.zeros_like(spans), where=lengths > 0)
    meshed = abs(spans[:, 2, 2])
    stretch = np.ones(len(points))
    np.divide(meshed, thickness, out=stretch, where=(meshed > 0) & (thickness > 0))
    return CellAxes(directions, _series_factors(points, contacts)[:, ::-1], stretch)


def _series_factors(points: np.ndarray, contacts: Contacts) -> np.ndarray:
    """Return the factors on the permeabilities along K, J and I that stand for the multipliers.

    With two-point fluxes, a multiplier m divides the resistance of the half cell on either side of
    its face by m. A cell gets the permeability at which it resists as much as its two halves.
    """
    shape = (len(points), 3, 2)
    if (contacts.multiplier == 1).all():
        return np.ones(shape[:2])
    faces = (6 * contacts.cells + 2 * contacts.axis[:, None] + [1, 0]).ravel()
    open_area, weighted = (
        np.bincount(faces, np.repeat(contacts.area * weights, 2), 6 * len(points)).reshape(shape)
        for weights in (contacts.multiplier > 0, contacts.multiplier)
    )
    resistance = np.divide(open_area, weighted, out=np.ones(shape), where=weighted > 0)
    # Across a fault the added resistance is that of the contact, which is narrower than the cell.
    added = resistance > 1
    narrowing = np.maximum(face_areas(points)[added] / open_area[added], 1.0)
    resistance[added] = 1 + (resistance[added] - 1) * narrowing
    factors = 1 / resistance.mean(axis=2)
    factors[contacts.cells[contacts.is_stuck, 0], contacts.axis[contacts.is_stuck]] = 0.0
    return factors


def effective_tensors(diagonal: np.ndarray, ntg: np.ndarray, axes: CellAxes) -> np.ndarray:
    """Return the tensor that a simulator means in each cell, of shape (cells, 3, 3).

    Args:
        diagonal: PERMX, PERMY and PERMZ, of shape (cells, 3).
        ntg: The net-to-gross ratio of each cell, which scales flow along the layer only.
        axes: The directions of the cells, and the factors on their permeabilities.
    """
    # A cell that was stretched over a gap keeps its transmissibilities.
    along = ntg / axes.stretch
    scaled = diagonal * axes.series * np.column_stack([along, along, axes.stretch])
    return _along_directions(scaled, axes.directions)


def large_differences(diagonal: np.ndarray, ntg: np.ndarray, axes: CellAxes) -> dict[str, bool]:
    """Tell which parts of the effective tensor make it differ by much from the diagonal one.

    Args:
        diagonal: PERMX, PERMY and PERMZ, of shape (cells, 3).
        ntg: The net-to-gross ratio of each cell.
        axes: The directions of the cells, and the factors on their permeabilities.

    Returns:
        For the name of each part, whether it does so in any cell.
    """
    change = _along_directions(diagonal, axes.directions) - diagonal[:, :, None] * np.eye(3)
    allowed = _MUCH * np.sqrt(diagonal[:, :, None] * diagonal[:, None, :])
    allowed += _ROUNDING * diagonal.max(axis=1)[:, None, None]
    return {
        "the directions of the grid": bool((abs(change) > allowed).any()),
        "NTG": bool((abs(ntg - 1) >= _MUCH).any()),
        "the multipliers (MULTX, MULTY, MULTZ, MULTFLT)": bool(
            (abs(axes.series - 1) >= _MUCH).any()
        ),
        "the closed gaps": bool((abs(axes.stretch - 1) >= _MUCH).any()),
    }


def _along_directions(values: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the sum over a of values[:, a] e_a e_a^T, which is symmetric to the last bit."""
    tensors = np.swapaxes(values[:, :, None] * directions, 1, 2) @ directions
    return (tensors + np.swapaxes(tensors, 1, 2)) / 2
