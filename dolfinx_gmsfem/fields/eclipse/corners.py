"""The corners of a deck's cells, indexed [k, j, i, side in k, side in j, side in i]."""

from typing import NamedTuple

import numpy as np

from dolfinx_gmsfem.fields.eclipse.reservoir import Reservoir
from dolfinx_gmsfem.fields.shapes import first_cell


class Corners(NamedTuple):
    """Where each cell has its corners, whether or not its neighbours agree."""

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    block_centred: bool
    warnings: list[str]


def find_corners(reservoir: Reservoir) -> Corners:
    """Place the corners from COORD and ZCORN, or else from cell sizes and depths."""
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
    nz, ny, nx = reservoir.active.shape
    z = reservoir.geometry["ZCORN"].reshape(nz, 2, ny, 2, nx, 2).transpose(0, 2, 4, 1, 3, 5)
    pillars = _at_corners(np.moveaxis(reservoir.geometry["COORD"].reshape(ny + 1, nx + 1, 6), 2, 0))
    top, run = pillars[:3], pillars[3:] - pillars[:3]
    # A pillar whose two points lie at one depth is vertical.
    slopes = np.divide(run[:2], run[2], out=np.zeros_like(run[:2]), where=run[2] != 0)
    x, y = (top[axis] + slopes[axis] * (z - top[2]) for axis in (0, 1))
    return Corners(x, y, z, False, [])


def _from_blocks(reservoir: Reservoir) -> Corners:
    dx, dy, dz = (_sizes(reservoir, name, axis) for name, axis in (("DX", 2), ("DY", 1), ("DZ", 0)))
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
    return Corners(x, y, z, True, warnings)


def _sides(start: np.ndarray, size: np.ndarray) -> np.ndarray:
    return np.stack([start, start + size], axis=-1)


def _sizes(reservoir: Reservoir, name: str, axis: int) -> np.ndarray:
    """Return DX, DY or DZ in every cell, since inactive cells also set others apart."""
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
    """Put each cell under the one above. Under an inactive one, TOPS counts if it is deeper."""
    tops = given.copy()
    for k in range(1, len(tops)):
        stack = active[k - 1] | np.isnan(given[k]) | (given[k] <= tops[k - 1])
        np.copyto(tops[k], tops[k - 1] + dz[k - 1], where=stack)
    return tops
