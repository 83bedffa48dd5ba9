"""The permeability that a deck means to a simulator, as a tensor in each cell.

A simulator's PERMX acts along the layer and not along x. The tensor that means the same is the sum
of k_a e_a e_a^T, where e_a is the unit vector between the centres of the cell's two faces in the
direction a. NTG and the multipliers scale each k_a.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_gmsfem.fields.eclipse.contacts import Contacts
from dolfinx_gmsfem.fields.eclipse.keywords import PERMEABILITIES
from dolfinx_gmsfem.fields.eclipse.resistances import series_factors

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


def find_axes(
    points: np.ndarray,
    thickness: np.ndarray,
    index: np.ndarray,
    contacts: Contacts,
    arrays: dict[str, np.ndarray],
) -> CellAxes:
    """Return the directions of the cells, and the factors on their permeabilities.

    Args:
        points: The corners of the cells in the mesh, of shape (cells, 2, 2, 2, 3).
        thickness: The mean thickness of each cell in the deck.
        index: The (k, j, i) of the cells, of shape (cells, 3).
        contacts: The facets between the cells.
        arrays: The deck's arrays, indexed [k, j, i].
    """
    spans = np.stack([np.diff(points, axis=a).mean(axis=(1, 2, 3)) for a in (3, 2, 1)], axis=1)
    lengths = np.linalg.norm(spans, axis=2)
    lengths[lengths == 0] = np.inf
    meshed = abs(spans[:, 2, 2])
    stretch = np.ones(len(points))
    np.divide(meshed, thickness, out=stretch, where=(meshed > 0) & (thickness > 0))

    # Values that are unset or negative may stand in as 1: `Deck` refuses to use them.
    rock = np.ones((len(points), 4))
    for column, name in enumerate((*PERMEABILITIES, "NTG")):
        if name in arrays:
            rock[:, column] = arrays[name][tuple(index.T)]
    rock[~np.isfinite(rock) | (rock < 0)] = 1.0
    conductivity = 2 * _net(rock[:, :3], rock[:, 3], stretch) / lengths
    series = series_factors(points, index, conductivity[:, ::-1], contacts)[:, ::-1]
    return CellAxes(spans / lengths[..., None], series, stretch)


def effective_tensors(diagonal: np.ndarray, ntg: np.ndarray, axes: CellAxes) -> np.ndarray:
    """Return the tensor that a simulator means in each cell, of shape (cells, 3, 3).

    Args:
        diagonal: PERMX, PERMY and PERMZ, of shape (cells, 3).
        ntg: The net-to-gross ratio of each cell, which scales flow along the layer only.
        axes: The directions of the cells, and the factors on their permeabilities.
    """
    return _along_directions(_net(diagonal, ntg, axes.stretch) * axes.series, axes.directions)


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


def _net(diagonal: np.ndarray, ntg: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    """Return the permeabilities that keep each cell's transmissibilities, of shape (cells, 3).

    Args:
        diagonal: PERMX, PERMY and PERMZ, of shape (cells, 3).
        ntg: The net-to-gross ratio of each cell.
        stretch: The thickness of each cell in the mesh over its thickness in the deck.
    """
    return diagonal * np.column_stack([ntg / stretch, ntg / stretch, stretch])


def _along_directions(values: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the sum over a of values[:, a] e_a e_a^T, which is symmetric to the last bit."""
    tensors = np.swapaxes(values[:, :, None] * directions, 1, 2) @ directions
    return (tensors + np.swapaxes(tensors, 1, 2)) / 2
