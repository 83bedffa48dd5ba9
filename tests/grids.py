"""Corner-point grids for tests: writing them, drawing them, and reference values on them.

Nothing here uses the package. Depths are indexed [k, j, i, side in k, side in j, side in i].
"""

import collections
import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg


class Grid(NamedTuple):
    """Pillars as [j, i, end, xyz], the depths of the corners, and the active cells."""

    pillars: np.ndarray
    depths: np.ndarray
    active: np.ndarray

    def text(self, **arrays):
        """The grid as a GRDECL file, with more arrays. A trailing _ in a name stands for -."""
        lists = {
            "SPECGRID": self.active.shape[::-1],
            "COORD": self.pillars,
            "ZCORN": self.depths.transpose(0, 3, 1, 4, 2, 5),
            "ACTNUM": self.active.astype(int),
        }
        for name, values in arrays.items():
            lists[name.replace("_", "-")] = np.broadcast_to(values, self.active.shape)
        return "".join(
            f"{name}\n{' '.join(map(repr, np.ravel(values).tolist()))} /\n"
            for name, values in lists.items()
        )

    def corners(self):
        """The positions of all corners."""
        ends = at_corners(np.moveaxis(self.pillars, (2, 3), (0, 1)))[:, :, None, :, :, None]
        share = (self.depths - ends[0, 2]) / (ends[1, 2] - ends[0, 2])
        return np.moveaxis(ends[0] + share * (ends[1] - ends[0]), 0, -1)


def at_corners(nodal):
    """Values on the pillars, [..., j, i], at the corners of each column."""
    return np.lib.stride_tricks.sliding_window_view(nodal, (2, 2), axis=(-2, -1))


def layered(x, y, surfaces, throws=0.0, lean=(0.0, 0.0)):
    """A grid between surfaces [k, j, i] on pillars at x and y, with throws [j, i, side, side]."""
    x, y, _ = np.broadcast_arrays(x, y, surfaces[0])
    top = np.stack([x, y, np.full(x.shape, surfaces.min())], axis=-1)
    run = np.stack(np.broadcast_arrays(*lean, np.ones(x.shape)), axis=-1)
    faces = at_corners(surfaces) + throws
    depths = np.stack([faces[:-1], faces[1:]], axis=3)
    return Grid(np.stack([top, top + 100 * run], axis=2), depths, np.ones(depths.shape[:3], bool))


def box(shape, thickness=2.0, throws=0.0):
    """Flat layers of cells that measure 10 by 10."""
    nz, ny, nx = shape
    levels = 1000 + np.append(0, np.cumsum(np.broadcast_to(thickness, nz)))
    surfaces = np.broadcast_to(levels[:, None, None], (nz + 1, ny + 1, nx + 1))
    return layered(10.0 * np.arange(nx + 1), 10.0 * np.arange(ny + 1)[:, None], surfaces, throws)


def random_grid(seed):
    """A small grid with faults, scissors, pinch-outs and holes, on parallel pillars.

    Depths are multiples of 1/8, so that lines often meet exactly and never nearly. By the seed,
    the grid is also left-handed, upside down, at UTM coordinates, or has leaning pillars, concave
    columns, or pillars that coincide.
    """
    rng = np.random.default_rng(seed)
    nz, ny, nx = rng.integers((1, 1, 2), (5, 4, 5))
    j, i = np.mgrid[: ny + 1, : nx + 1]
    x, y = np.array([10.0 * i, 15.0 * j]) + rng.uniform(-2, 2, (2, ny + 1, nx + 1))
    thickness = rng.integers(0, 20, (nz, ny + 1, nx + 1)) * (rng.random((nz, ny + 1, nx + 1)) > 0.3)
    thickness[0, 0, 0] = 8
    surfaces = np.cumsum([rng.integers(0, 12, j.shape), *thickness], axis=0) / 8
    throws = rng.integers(-16, 17, (ny, nx, 2, 2)) / 8 * (rng.random((ny, nx, 1, 1)) < 0.5)
    if seed % 5 == 1:
        x[-1, -1], y[-1, -1] = (0.4 * v[-1, -2] + 0.4 * v[-2, -1] + 0.2 * v[-2, -2] for v in (x, y))
    elif seed % 5 == 2:
        x[0, -1], y[0, -1] = (0.4 * v[0, -2] + 0.4 * v[1, -1] + 0.2 * v[1, -2] for v in (x, y))
    elif seed % 5 == 3:
        for values in (x, y, surfaces):
            values[..., 0, -1] = values[..., 0, -2]
        throws[0, -1, 0, 1] = throws[0, -1, 0, 0]
    if seed % 2:
        x, y = 4.6e5 + x, 6.7e6 - y
    lean = rng.uniform(-0.7, 0.7, 2) * (seed % 3 == 0)
    grid = layered(x, y, 2000 + surfaces, throws, lean)
    grid.active[:] = rng.random(grid.active.shape) > 0.15
    grid.active[0, 0, 0] = True
    if seed % 7 == 6:
        return Grid(grid.pillars * [1, 1, -1], -grid.depths, grid.active)
    return grid


def trilinear_volumes(grid):
    """The volume of each cell, by the divergence theorem on four triangles in each face."""
    corners = grid.corners()
    corners = corners - corners[..., :1, :1, :1, :]
    volumes = 0.0
    for axis, side in itertools.product(range(3), range(2)):
        face = corners.take(side, axis=3 + axis)
        ring = face[..., [0, 0, 1, 1], [0, 1, 1, 0], :]
        cones = np.cross(ring, np.roll(ring, -1, axis=-2)) * ring.mean(axis=-2, keepdims=True)
        volumes = volumes + (-1) ** (axis + side) * cones.sum(axis=(-2, -1)) / 6
    return abs(volumes) * grid.active


def _overlap(first, second):
    """The integral over [0, 1] of the height that two bands, [top or bottom, end], share."""
    lines = np.vstack([first, second])
    places = [0.0, 1.0]
    for a, b in itertools.combinations(lines, 2):
        if (a[0] - b[0]) * (a[1] - b[1]) < 0:
            places.append((a[0] - b[0]) / (a[0] - b[0] - a[1] + b[1]))
    places = np.sort(places)
    z = lines[:, :1] + (lines[:, 1:] - lines[:, :1]) * places
    return np.trapezoid(np.maximum(z[[1, 3]].min(axis=0) - z[[0, 2]].max(axis=0), 0), places)


def lateral_contacts(grid):
    """For each pair of active cells in neighbouring columns that touch: the axis, and the area.

    The area is a vector, normal to the wall. It is exact between parallel pillars.
    """
    corners, contacts = grid.corners(), {}
    depths = np.sort(grid.depths, axis=3)
    run = grid.pillars[:, :, 1] - grid.pillars[:, :, 0]
    for cell in map(tuple, np.argwhere(grid.active)):
        for axis, (j, i) in {1: (cell[1] + 1, cell[2]), 2: (cell[1], cell[2] + 1)}.items():
            if j == depths.shape[1] or i == depths.shape[2]:
                continue
            own, others = depths[cell].take(1, axis), depths[:, j, i].take(0, axis + 1)
            across = np.diff(corners[cell].take(1, axis).mean(axis=0), axis=0)[0]
            normal = np.cross(across, run[j, i] / run[j, i, 2])
            near = (others.max(axis=(1, 2)) > own.min()) & (others.min(axis=(1, 2)) < own.max())
            for k in np.flatnonzero(near & grid.active[:, j, i]):
                if np.linalg.norm(area := _overlap(own, others[k]) * normal) > 1e-7:
                    contacts[cell, (k, j, i)] = axis, area
    return contacts


def two_point_flow(grid, permeability, axis, multipliers=None, pinch=False):
    """The flow through a grid for a unit drop of pressure along an axis, by two-point fluxes.

    The pressure is fixed on the outer faces of the grid's first and last slab. A half cell has
    Eclipse's transmissibility k (A . d) / (d . d), where d runs from its centre to its face's.
    ``permeability`` and ``multipliers`` hold an array [k, j, i] for each axis of [k, j, i].
    """
    corners, active = grid.corners(), trilinear_volumes(grid) > 0
    grid = grid._replace(active=active)
    numbers = np.cumsum(active).reshape(active.shape) - 1

    def half(cell, along, side, area=None):
        face = corners[cell].take(side, along)
        if area is None:
            area = np.cross(face[1, 1] - face[0, 0], face[1, 0] - face[0, 1]) / 2
        d = face.mean(axis=(0, 1)) - corners[cell].mean(axis=(0, 1, 2))
        return permeability[along][cell] * abs(area @ d) / (d @ d)

    contacts = lateral_contacts(grid)
    for j, i in np.ndindex(active.shape[1:]):
        for upper, lower in itertools.pairwise(np.flatnonzero(active[:, j, i])):
            skipped = grid.depths[lower, j, i, 0] - grid.depths[upper, j, i, 1]
            if lower == upper + 1 or (pinch and not skipped.any()):
                contacts[(upper, j, i), (lower, j, i)] = 0, None
    entries = collections.defaultdict(float)
    for (first, second), (along, area) in contacts.items():
        halves = half(first, along, 1, area), half(second, along, 0, area)
        value = np.prod(halves) / (sum(halves) or 1.0)
        value *= 1.0 if multipliers is None else multipliers[along][first]
        for a, b in itertools.product((numbers[first], numbers[second]), repeat=2):
            entries[a, b] += value if a == b else -value
    ends = np.zeros((2, active.sum()))
    for cell in map(tuple, np.argwhere(active)):
        for side, place in enumerate((0, active.shape[axis] - 1)):
            if cell[axis] == place:
                ends[side, numbers[cell]] = half(cell, axis, side)
    matrix = sparse.csc_array((list(entries.values()), np.transpose(list(entries))))
    # The shift fixes the pressure in any compartment that touches neither end.
    shift = ends.sum(axis=0) + 1e-14 * matrix.diagonal().mean()
    return ends[1] @ linalg.spsolve(matrix + sparse.diags_array(shift), ends[0])
