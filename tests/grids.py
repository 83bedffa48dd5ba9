"""Corner-point grids for tests: writing them, drawing them, and reference values on them.

Nothing here uses the package. Depths are indexed [k, j, i, side in k, side in j, side in i].
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg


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
        height = ends[1, 2] - ends[0, 2]
        share = (self.depths - ends[0, 2]) / np.where(height == 0, np.inf, height)
        x, y, _ = ends[0] + share * (ends[1] - ends[0])
        return np.stack([x, y, self.depths], axis=-1)

    def through_corners(self):
        """The grid with each pillar given by its points at two depths that all share."""
        top, run = self.pillars[:, :, :1], np.diff(self.pillars, axis=2)
        slopes = run / np.where(run[..., 2:] == 0, np.inf, run[..., 2:])
        slopes[..., 2] = 1
        levels = self.depths.min() + np.array([[0.0], [100.0]])
        return self._replace(pillars=top + slopes * (levels - top[..., 2:]))

    def refined(self, n):
        """The grid with each cell divided into n parts along each axis."""
        pillars, depths = self.through_corners().pillars, self.depths
        for axis in (0, 1):
            places = np.arange((pillars.shape[axis] - 1) * n + 1) / n
            hats = np.maximum(1 - abs(places[:, None] - np.arange(pillars.shape[axis])), 0)
            pillars = np.moveaxis(np.tensordot(hats, pillars, (1, axis)), 0, axis)
        places = (np.arange(n)[:, None] + [0, 1]) / n
        hats = np.stack([1 - places, places], axis=-1)
        parts = np.einsum("kjiabc,pua,qvb,rwc->kpjqiruvw", depths, hats, hats, hats, optimize=True)
        active = spread(self.active, n)
        return Grid(pillars, parts.reshape(*active.shape, 2, 2, 2).round(9), active)


def spread(values, n):
    """An array [k, j, i] on a grid that is refined n times."""
    return values.repeat(n, axis=0).repeat(n, axis=1).repeat(n, axis=2)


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


def _overlaps(first, second):
    """The integral over [0, 1] of the height that bands [pair, top or bottom, end] share."""
    lines = np.concatenate([first, second], axis=1)
    throws = (lines[:, :, None] - lines[:, None]).reshape(-1, 16, 2)
    cross = throws[..., 0] * throws[..., 1] < 0
    places = np.where(cross, throws[..., 0], 0) / np.where(cross, -np.diff(throws)[..., 0], 1)
    places = np.sort(np.pad(places, ((0, 0), (0, 1)), constant_values=1))
    z = lines[..., :1] + np.diff(lines) * places[:, None]
    return np.trapezoid(np.maximum(z[:, 1::2].min(axis=1) - z[:, ::2].max(axis=1), 0), places)


def _wall_contacts(grid, axis):
    """The active cells (k, j, i) that touch along J or I, in two arrays, and their vector areas.

    The areas are exact between parallel pillars.
    """
    depths, run = np.sort(grid.depths, axis=3), np.diff(grid.through_corners().pillars, axis=2)
    near, far = depths.take(1, 3 + axis), depths.take(0, 3 + axis)
    cells = np.argwhere(grid.active)
    cells = cells[cells[:, axis] + 1 < depths.shape[axis]]
    _, j, i = (cells + np.eye(3, dtype=int)[axis]).T
    own = near[tuple(cells.T)]
    is_close = far.max(axis=(3, 4))[:, j, i] > own.min(axis=(1, 2))
    is_close &= far.min(axis=(3, 4))[:, j, i] < own.max(axis=(1, 2))
    k, pair = np.nonzero(is_close & grid.active[:, j, i])
    first, second = cells[pair], np.column_stack([k, j[pair], i[pair]])
    faces = grid.corners()[tuple(first.T)].take(1, 1 + axis)
    normals = np.cross(np.diff(faces.mean(axis=1), axis=1)[:, 0], run[j[pair], i[pair], 0] / 100)
    areas = _overlaps(own[pair], far[tuple(second.T)])[:, None] * normals
    touch = np.linalg.norm(areas, axis=1) > 1e-7
    return first[touch], second[touch], areas[touch]


def lateral_contacts(grid):
    """The area in which each pair of active cells in neighbouring columns touches."""
    return {
        tuple(sorted([tuple(first), tuple(second)])): np.linalg.norm(area)
        for axis in (1, 2)
        for first, second, area in zip(*_wall_contacts(grid, axis), strict=True)
    }


def two_point_flow(grid, permeability, axis, multx=1.0, multy=1.0):
    """The flow through a grid for a unit drop of pressure along an axis, by two-point fluxes.

    The pressure is fixed on the outer faces of the grid's first and last slab. A half cell has
    Eclipse's transmissibility k (A . d) / (d . d), where d runs from its centre to its face's.
    As with PINCH, cells are joined across those of no thickness. ``permeability`` holds an array
    [k, j, i] for each axis of [k, j, i].
    """
    corners, active = grid.corners(), trilinear_volumes(grid) > 1e-6
    numbers = np.cumsum(active).reshape(active.shape) - 1

    def half(cells, along, side, area=None):
        face = corners[cells].take(side, 1 + along)
        if area is None:
            area = np.cross(face[:, 1, 1] - face[:, 0, 0], face[:, 1, 0] - face[:, 0, 1]) / 2
        d = face.mean(axis=(1, 2)) - corners[cells].mean(axis=(1, 2, 3))
        return permeability[along][cells] * abs(np.vecdot(area, d)) / np.vecdot(d, d)

    downwards = np.argwhere(active.transpose(1, 2, 0))[:, [2, 0, 1]]
    upper, lower = downwards[:-1], downwards[1:]
    gaps = grid.depths[(*lower.T, 0)] - grid.depths[(*upper.T, 1)]
    joined = (upper[:, 1:] == lower[:, 1:]).all(axis=1) & (abs(gaps) < 1e-3).all(axis=(1, 2))
    contacts = [(upper[joined], lower[joined], None)]
    contacts += [_wall_contacts(grid._replace(active=active), along) for along in (1, 2)]
    matrix = sparse.csc_array((active.sum(), active.sum()))
    for along, (first, second, area) in enumerate(contacts):
        first, second = tuple(first.T), tuple(second.T)
        halves = half(first, along, 1, area), half(second, along, 0, area)
        values = halves[0] * halves[1] / np.maximum(halves[0] + halves[1], 1e-300)
        values *= np.broadcast_to((1.0, multy, multx)[along], active.shape)[first]
        links = sparse.csc_array((values, (numbers[first], numbers[second])), shape=matrix.shape)
        matrix = matrix + csgraph.laplacian(links + links.T)
    ends = np.zeros((2, active.sum()))
    for side, place in enumerate((0, active.shape[axis] - 1)):
        cells = np.nonzero(active & (np.indices(active.shape)[axis] == place))
        ends[side, numbers[cells]] = half(cells, axis, side)
    # The shift fixes the pressure in any compartment that touches neither end.
    shift = sparse.diags_array(ends.sum(axis=0) + 1e-14 * matrix.diagonal().mean())
    return ends[1] @ linalg.spsolve((matrix + shift).tocsc(), ends[0], "MMD_AT_PLUS_A")
