"""The corners of a deck's cells, indexed [k, j, i, side in k, side in j, side in i]."""

from typing import NamedTuple

import numpy as np

from dolfinx_gmsfem.fields.eclipse.reservoir import Reservoir
from dolfinx_gmsfem.fields.shapes import first_cell

#: Two pillars or nodes are one if they are closer than this share of their column's width.
COINCIDENT = 1e-7
# Two depths are one if they differ by this share of a cell's thickness, plus their rounding to
# single precision, in which simulators and geomodelling programs store them.
_SHARE_OF_THICKNESS = 1e-3
_ROUNDING = 2e-7


class Pillars(NamedTuple):
    """The straight lines on which the corners lie, numbered with i fastest.

    Attributes:
        offset: The x and y of each pillar at z = 0, of shape (pillars, 2).
        slope: The derivatives of its x and y by z, of the same shape.
        row: The number of pillars along I.
    """

    offset: np.ndarray
    slope: np.ndarray
    row: int

    def of_cells(self, index: np.ndarray) -> np.ndarray:
        """Return the pillars of cells, given as rows (k, j, i), as [cell, side in j, side in i]."""
        first = index[:, 1] * self.row + index[:, 2]
        return first[:, None, None] + np.array([[0, 1], [self.row, self.row + 1]])

    def points(self, pillar: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return the points at some z on some pillars, broadcast, with a last axis of length 3."""
        plan = self.offset[pillar] + self.slope[pillar] * z[..., None]
        return np.concatenate([plan, np.broadcast_to(z, plan.shape[:-1])[..., None]], axis=-1)


class Corners(NamedTuple):
    """Where each cell has its corners, whether or not its neighbours agree.

    Attributes:
        x, y, z: The coordinates, each of shape (nz, ny, nx, 2, 2, 2).
        pillars: The pillars of a corner-point grid. A block-centred grid has None.
        warnings: What the user should know of how the corners were placed.
    """

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    pillars: Pillars | None
    warnings: list[str]


def depth_tolerance(thickness: np.ndarray | float, z: np.ndarray) -> np.ndarray:
    """Return the distance within which two depths near z are one, for cells of some thickness."""
    return _SHARE_OF_THICKNESS * thickness + _ROUNDING * abs(z)


def face_areas(points: np.ndarray) -> np.ndarray:
    """Return face areas as [cell, axis, side], from corners of shape (cells, 2, 2, 2, 3)."""
    areas = np.empty((len(points), 3, 2))
    for axis in range(3):
        faces = np.moveaxis(points, 1 + axis, 1)
        normals = np.cross(
            faces[:, :, 1, 1] - faces[:, :, 0, 0], faces[:, :, 1, 0] - faces[:, :, 0, 1]
        )
        areas[:, axis] = np.linalg.norm(normals, axis=2) / 2
    return areas


def cell_volumes(points: np.ndarray) -> np.ndarray:
    """Return the volumes of trilinear cells, from corners of shape (cells, 2, 2, 2, 3)."""
    edges = [np.diff(points, axis=axis).squeeze(axis) for axis in (1, 2, 3)]
    # Two Gauss points along each axis integrate the Jacobian exactly.
    weights = 0.5 + np.array([[1, -1], [-1, 1]]) / np.sqrt(12)
    along_k, along_j, along_i = (
        np.einsum("pa,qb,cabx->pqcx", weights, weights, edge, optimize=True) for edge in edges
    )
    volumes = np.zeros(len(points))
    for k, j, i in np.ndindex(2, 2, 2):
        volumes += np.vecdot(np.cross(along_i[k, j], along_j[k, i]), along_k[j, i]) / 8
    return abs(volumes)


def vertical_pillars(points: np.ndarray, index: np.ndarray, shape: tuple[int, ...]) -> Pillars:
    """Return vertical pillars through the mean positions of the corners of a block-centred grid.

    Args:
        points: The corners of some cells, of shape (cells, 2, 2, 2, 3).
        index: The (k, j, i) of those cells, of shape (cells, 3).
        shape: The grid's (nz, ny, nx).
    """
    count = (shape[1] + 1) * (shape[2] + 1)
    pillars = Pillars(np.zeros((count, 2)), np.zeros((count, 2)), shape[2] + 1)
    pillar = pillars.of_cells(index).ravel()
    np.add.at(pillars.offset, pillar, points[..., :2].mean(axis=1).reshape(-1, 2))
    pillars.offset[:] /= np.maximum(np.bincount(pillar, minlength=count), 1)[:, None]
    return pillars


def find_corners(reservoir: Reservoir) -> Corners:
    """Return the corners of all cells, from COORD and ZCORN, or else from cell sizes and depths."""
    for name, values in reservoir.geometry.items():
        if not np.isfinite(values).all():
            raise ValueError(f"{name} has a value that is not finite")
    given = {*reservoir.geometry, *reservoir.arrays}
    if not given & {"COORD", "ZCORN"}:
        corners = _from_blocks(reservoir)
    elif missing := {"COORD", "ZCORN"} - given:
        raise ValueError(f"a corner-point grid needs COORD and ZCORN; found no {missing.pop()}")
    elif extra := sorted(given & {"DX", "DY", "DZ", "DXV", "DYV", "DZV", "TOPS", "DEPTHZ"}):
        warning = f"the grid is built from COORD and ZCORN, without {', '.join(extra)}"
        corners = _from_pillars(reservoir)._replace(warnings=[warning])
    else:
        corners = _from_pillars(reservoir)
    return corners


def _at_corners(nodal: np.ndarray) -> np.ndarray:
    """View values on the pillars, [j, i, ...], as [..., 1, j, i, 1, side in j, side in i]."""
    windows = np.lib.stride_tricks.sliding_window_view(nodal, (2, 2), axis=(-2, -1))
    return windows[..., None, :, :, None, :, :]


def _from_pillars(reservoir: Reservoir) -> Corners:
    """Return the corners of a corner-point grid."""
    nz, ny, nx = reservoir.active.shape
    z = reservoir.geometry["ZCORN"].reshape(nz, 2, ny, 2, nx, 2).transpose(0, 2, 4, 1, 3, 5)
    ends = np.moveaxis(reservoir.geometry["COORD"].reshape(ny + 1, nx + 1, 6), 2, 0)
    top = ends[:3]
    run = ends[3:] - top
    # A pillar whose two points lie at one depth is vertical.
    slopes = np.divide(run[:2], run[2], out=np.zeros_like(run[:2]), where=run[2] != 0)
    x, y = _at_corners(top[:2]) + _at_corners(slopes) * (z - _at_corners(top[2]))
    offsets = top[:2] - slopes * top[2]
    pillars = Pillars(offsets.reshape(2, -1).T, slopes.reshape(2, -1).T, nx + 1)
    return Corners(x, y, z, pillars, [])


def _from_blocks(reservoir: Reservoir) -> Corners:
    """Return the corners of a block-centred grid, whose cells are boxes."""
    dx = _sizes(reservoir, "DX", 2)
    dy = _sizes(reservoir, "DY", 1)
    dz = _sizes(reservoir, "DZ", 0)
    warnings = []
    if "DEPTHZ" in reservoir.geometry:
        surface = _at_corners(reservoir.geometry["DEPTHZ"].reshape(np.add(dz.shape[1:], 1)))
        z = surface + _sides(dz.cumsum(0) - dz, dz)[..., None, None]
    elif "TOPS" in reservoir.arrays:
        given = reservoir.arrays["TOPS"]
        tops = _stacked(given, dz, reservoir.active)
        if (unset := np.isnan(tops) & reservoir.active).any():
            raise ValueError(f"TOPS is unset above {first_cell(unset)}")
        if (moved := reservoir.active & (abs(tops - given) > 0.01 * dz)).any():
            warnings.append(
                f"TOPS leaves a gap or an overlap above {first_cell(moved)}; "
                "each is put right under the cell above it"
            )
        z = _sides(tops, dz)[..., None, None]
    else:
        raise ValueError("found no TOPS, which gives the depth of the top layer")
    x = _sides(dx.cumsum(2) - dx, dx)[..., None, None, :]
    y = _sides(dy.cumsum(1) - dy, dy)[..., None, :, None]
    x, y, z = np.broadcast_arrays(x, y, z)
    return Corners(x, y, z, None, warnings)


def _sides(start: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Return the two ends of intervals, along a new last axis."""
    return np.stack([start, start + size], axis=-1)


def _sizes(reservoir: Reservoir, name: str, axis: int) -> np.ndarray:
    """Return DX, DY or DZ in every cell, since inactive cells also set others apart.

    Args:
        reservoir: The deck.
        name: The keyword.
        axis: The axis of [k, j, i] along which its vector form, such as DXV, runs.
    """
    if name in reservoir.arrays:
        sizes = reservoir.arrays[name]
    elif f"{name}V" in reservoir.geometry:
        others = tuple(other for other in range(3) if other != axis)
        sizes = np.broadcast_to(
            np.expand_dims(reservoir.geometry[f"{name}V"], others), reservoir.active.shape
        )
    else:
        raise ValueError(
            f"found no {name} or {name}V. A mesh needs DX, DY, DZ and TOPS, or COORD and ZCORN; "
            "fields.read reads one array without them"
        )
    if (unset := ~np.isfinite(sizes)).any():
        raise ValueError(f"{name} is unset in {first_cell(unset)}")
    if (negative := sizes < 0).any():
        raise ValueError(f"{name} is negative in {first_cell(negative)}")
    return sizes


def _stacked(given: np.ndarray, dz: np.ndarray, active: np.ndarray) -> np.ndarray:
    """Return the tops with each cell under the one above. Under an inactive one, a deeper counts.

    Args:
        given: TOPS, indexed [k, j, i], with NaN where it is unset.
        dz: The thickness of each cell.
        active: The active cells.
    """
    tops = given.copy()
    for k in range(1, len(tops)):
        stack = active[k - 1] | np.isnan(given[k]) | (given[k] <= tops[k - 1])
        np.copyto(tops[k], tops[k - 1] + dz[k - 1], where=stack)
    return tops
