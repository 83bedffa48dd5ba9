"""From what a deck says to the elements of its mesh, on one rank and in plain arrays."""

from typing import NamedTuple

import numpy as np

from dolfinx_gmsfem.fields.eclipse import columns
from dolfinx_gmsfem.fields.eclipse.conforming import (
    average_corners,
    handedness,
    has_faults,
    mesh_hexahedra,
)
from dolfinx_gmsfem.fields.eclipse.contacts import Contacts, Elements
from dolfinx_gmsfem.fields.eclipse.corners import (
    Corners,
    Pillars,
    cell_volumes,
    depth_tolerance,
    find_corners,
    vertical_pillars,
)
from dolfinx_gmsfem.fields.eclipse.reservoir import Reservoir
from dolfinx_gmsfem.fields.eclipse.tensor import CellAxes, find_axes
from dolfinx_gmsfem.fields.eclipse.tetrahedra import mesh_tetrahedra
from dolfinx_gmsfem.fields.memory import require_memory
from dolfinx_gmsfem.fields.shapes import first_cell

# Peak bytes for each element, with DOLFINx's mesh, rounded down from 1,630 measured on 108,000
# hexahedra and 410 on the million faulted cells of benchmarks/bench_decks.py.
_BYTES_PER_HEXAHEDRON = 1500
_BYTES_PER_TETRAHEDRON = 400


class MeshedGrid(NamedTuple):
    """The mesh of a deck, before it is distributed.

    Attributes:
        elements: The hexahedra or tetrahedra, in the deck's unit of length.
        kji: The (k, j, i) of each cell that the elements refer to, of shape (cells, 3).
        axes: What the grid contributes to the effective tensor of each cell.
        warnings: What the user should know of how the grid was meshed.
    """

    elements: Elements
    kji: np.ndarray
    axes: CellAxes
    warnings: list[str]


def mesh_reservoir(reservoir: Reservoir) -> MeshedGrid:
    """Mesh the active cells: with hexahedra if they conform as given, or else with tetrahedra."""
    active = reservoir.active
    count = int(active.sum())
    require_memory(_BYTES_PER_HEXAHEDRON * count, f"a mesh of {count:,} cells")
    corners = find_corners(reservoir)
    notes = list(corners.warnings)
    points = np.stack([corners.x[active], corners.y[active], corners.z[active]], axis=-1)
    below_minpv = _below_minpv(reservoir, points, notes)
    points, is_hexahedral = _share_corners(corners, points, active, notes)

    collapsed = np.zeros_like(active)
    if not is_hexahedral:
        heights = abs(points[:, 1, ..., 2] - points[:, 0, ..., 2]).max(axis=(1, 2))
        collapsed[active] = heights <= depth_tolerance(0.0, points[:, 0, 0, 0, 2])
        collapsed &= ~below_minpv
    kept = active & ~below_minpv & ~collapsed
    if not kept.any():
        what = "a pore volume of MINPV or more" if below_minpv.any() else "a volume"
        raise ValueError(f"no active cell has {what}")
    points = points[kept[active]]
    thickness = abs(np.diff(points[..., 2], axis=1).mean(axis=(1, 2, 3)))
    stacks = columns.find_stacks(kept)
    joined = columns.joined_pairs(reservoir, stacks, corners.z, collapsed, below_minpv)

    if is_hexahedral:
        elements, contacts, points = _as_hexahedra(reservoir, points, stacks, joined, notes)
    else:
        require_memory(6 * _BYTES_PER_TETRAHEDRON * len(points), f"a mesh of {count:,} cells")
        pillars = corners.pillars or vertical_pillars(points, stacks.kji, active.shape)
        elements, contacts, points = _as_tetrahedra(
            reservoir, pillars, points[..., 2], stacks, joined, notes
        )
    axes = find_axes(points, thickness, stacks.kji, contacts, reservoir.arrays)
    elements = elements._replace(points=reservoir.scale * elements.points)
    return MeshedGrid(elements, stacks.kji, axes, notes)


def _below_minpv(reservoir: Reservoir, points: np.ndarray, notes: list[str]) -> np.ndarray:
    """Return a mask, indexed [k, j, i], of the active cells with a pore volume below MINPV.

    Args:
        reservoir: The deck.
        points: The corners of its active cells, of shape (cells, 2, 2, 2, 3).
        notes: The list to add a warning to.
    """
    active = reservoir.active
    below = np.zeros_like(active)
    if not np.any(reservoir.minpv):
        return below
    pores = cell_volumes(points)
    for name, default in (("PORO", np.nan), ("NTG", 1.0), ("MULTPV", 1.0)):
        if name in reservoir.arrays:
            pores *= np.nan_to_num(reservoir.arrays[name][active], nan=default)
        else:
            pores *= default
    if np.isnan(pores).any():
        notes.append(f"MINPV is not applied to the {np.isnan(pores).sum()} cells that have no PORO")
    below[active] = pores < np.broadcast_to(reservoir.minpv, active.shape)[active]
    return below


def _share_corners(
    corners: Corners, points: np.ndarray, active: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, bool]:
    """Average the corners that neighbours share, unless a corner-point grid needs tetrahedra.

    Args:
        corners: The corners of all cells.
        points: The corners of the active cells, of shape (cells, 2, 2, 2, 3).
        active: The active cells, of shape (nz, ny, nx).
        notes: The list to add a warning to.

    Returns:
        The corners of the active cells, and whether they make a conforming mesh of hexahedra.
    """
    if corners.pillars is not None:
        if not has_faults(corners.z, active) and handedness(points):
            if handedness(averaged := average_corners(points, active)):
                return averaged, True
        return points, False

    # In a block-centred grid, neighbours are joined by their indices, whatever their depths.
    averaged = average_corners(points, active)
    moves = abs(averaged - points).max(axis=(1, 2, 3))
    stepped = np.zeros_like(active)
    stepped[active] = (moves > 1e-6 * np.ptp(points, axis=(1, 2, 3))).any(axis=1)
    if stepped.any():
        what = "depths" if moves[:, :2].max() <= 1e-6 * moves.max() else "positions"
        notes.append(
            f"the block-centred grid steps at {first_cell(stepped)}; the {what} of shared corners "
            f"are averaged, which moves them by up to {moves.max():.3g}"
        )
    return averaged, bool(handedness(points) and handedness(averaged))


def _as_hexahedra(
    reservoir: Reservoir,
    points: np.ndarray,
    stacks: columns.Stacks,
    joined: np.ndarray,
    notes: list[str],
) -> tuple[Elements, Contacts, np.ndarray]:
    """Mesh the cells as hexahedra.

    Args:
        reservoir: The deck.
        points: The corners of the mesh's cells, of shape (cells, 2, 2, 2, 3).
        stacks: The vertical pairs among those cells.
        joined: Marks the pairs between which fluid flows.
        notes: The list to add a warning to.

    Returns:
        The elements, the facets between the cells, and where the corners now lie.
    """
    kept = np.zeros_like(reservoir.active)
    kept[tuple(stacks.kji.T)] = True
    if (blocked := joined & columns.skips_beside_cells(stacks, kept)).any():
        notes.append(
            f"PINCH is not applied under {first_cell(stacks.mark(blocked, kept.shape))}: closing "
            "that gap would collapse the hexahedra beside it"
        )
    multipliers = columns.find_multipliers(reservoir, stacks, joined & ~blocked)
    elements, contacts = mesh_hexahedra(points, kept, multipliers)
    nodes = elements.nodes.reshape(-1, 2, 2, 2)[..., :: handedness(points[:1])]
    return elements, contacts, elements.points[nodes]


def _as_tetrahedra(
    reservoir: Reservoir,
    pillars: Pillars,
    z: np.ndarray,
    stacks: columns.Stacks,
    joined: np.ndarray,
    notes: list[str],
) -> tuple[Elements, Contacts, np.ndarray]:
    """Close the gaps in each column, and mesh the cells with tetrahedra.

    Args:
        reservoir: The deck.
        pillars: The pillars of its grid.
        z: The z of the corners of the mesh's cells, of shape (cells, 2, 2, 2).
        stacks: The vertical pairs among those cells.
        joined: Marks the pairs between which fluid flows.
        notes: The list to add warnings to.

    Returns:
        The elements, the facets between the cells, and where the corners now lie.
    """
    shape = reservoir.active.shape
    closed = columns.close_gaps(z, stacks, joined)
    moves = abs(closed - z).max(axis=(1, 2, 3))
    thickness = abs(z[:, 1] - z[:, 0]).mean(axis=(1, 2))
    moved = np.zeros(shape, bool)
    moved[tuple(stacks.kji.T)] = moves > depth_tolerance(np.median(thickness), z[:, 0, 0, 0])
    if moved.any():
        notes.append(
            f"gaps and overlaps between joined layers are closed at {first_cell(moved)}, which "
            f"moves corners by up to {moves.max():.3g}"
        )
    skips = stacks.kji[stacks.lower, 0] > stacks.kji[stacks.upper, 0] + 1
    if reservoir.pinch is None and (bridged := joined & skips).any():
        notes.append(
            f"layers are joined across active cells of no thickness under "
            f"{first_cell(stacks.mark(bridged, shape))}. A simulator does that only with PINCH; "
            "to seal there, make those cells inactive"
        )
    multipliers = columns.find_multipliers(reservoir, stacks, joined)
    elements, contacts = mesh_tetrahedra(pillars, stacks.kji, closed, multipliers)
    count = len(elements.cell)
    require_memory(_BYTES_PER_TETRAHEDRON * count, f"a mesh of {count:,} tetrahedra")
    return elements, contacts, pillars.points(pillars.of_cells(stacks.kji)[:, None], closed)
