"""Find the cells that hold given points, or that are nearest to them.

DOLFINx's own pull-back takes one cell at a time, and raises for some points outside the cell.
"""

from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import mesh

from ..arrays import describe_point
from ..parallel import total
from .cell_boxes import CellBoxes

# A point may lie this share of the nearest cell's diameter outside the mesh. That admits a point
# of a circle that is meshed with eight straight edges.
_ALLOWED_DISTANCE = 0.1
_ROUNDING = 16 * np.finfo(float).eps
_NEWTON_STEPS = 30
# Newton's method has converged after a step this short, in reference coordinates.
_LAST_STEP = 1e-11
# It gives up on an iterate this far from the reference cell, before the polynomials overflow.
_DIVERGED = 1e8


class Located(NamedTuple):
    """Pairs of a point and an owned cell.

    Attributes:
        points: The number of the point, of shape (pairs,).
        cells: The cell, of shape (pairs,).
        places: Reference coordinates of the cell's nearest point, of shape (pairs, tdim).
        distances: The distance between the two points, of shape (pairs,).
    """

    points: np.ndarray
    cells: np.ndarray
    places: np.ndarray
    distances: np.ndarray

    def take(self, chosen: np.ndarray) -> "Located":
        """The pairs that a mask or an index array chooses."""
        return Located(*(column[chosen] for column in self))


def _joined(parts: list[Located], tdim: int) -> Located:
    empty = Located(np.empty(0, int), np.empty(0, int), np.empty((0, tdim)), np.empty(0))
    return Located(*(np.concatenate(columns) for columns in zip(empty, *parts, strict=True)))


def _least_squares(columns: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Solve many tiny least-squares problems by modified Gram-Schmidt.

    Args:
        columns: The columns of the matrices, of shape (unknowns, problems, 3). Overwritten.
        targets: The right-hand sides, of shape (problems, 3).

    Returns:
        The solutions, of shape (problems, unknowns), with zero for a column that vanishes.
    """
    first = columns[0]
    others = columns[1:]
    dual = first / np.maximum(np.einsum("px,px->p", first, first), np.finfo(float).tiny)[:, None]
    along = np.einsum("px,px->p", dual, targets)
    if not len(others):
        return along[:, None]
    overlaps = np.einsum("px,kpx->pk", dual, others)
    others -= overlaps.T[..., None] * first
    rest = _least_squares(others, targets - along[:, None] * first)
    return np.column_stack([along - (overlaps * rest).sum(axis=1), rest])


class _PullBack:
    """The search for the point of a cell that is nearest to a target, for many such pairs.

    Attributes:
        places: The best reference coordinates so far, of shape (pairs, tdim).
        distances: The distances from their images to the targets, of shape (pairs,).
    """

    def __init__(self, msh: mesh.Mesh, cells: np.ndarray, targets: np.ndarray) -> None:
        self._element = msh.ufl_domain().ufl_coordinate_element().basix_element
        self._is_simplex = msh.ufl_cell().is_simplex
        self._vertices = basix.geometry(self._element.cell_type)
        nodes = msh.geometry.x[msh.geometry.dofmaps[0][cells]]
        # Differences keep their digits far from the origin.
        self._nodes = nodes - nodes[:, :1]
        self._targets = targets - nodes[:, 0]
        self.places = np.tile(self._vertices.mean(axis=0), (len(cells), 1))
        self.distances = np.full(len(cells), np.inf)

    def _newton(self, starts: np.ndarray, directions: np.ndarray) -> None:
        """Run Gauss-Newton along some directions, and adopt the results that are nearer.

        The iterates may leave the cell, as they must on the way to a point of a thin curved one.

        Args:
            starts: Reference coordinates, of shape (pairs, tdim).
            directions: Directions in the reference cell, of shape (directions, tdim).
        """
        places = starts.copy()
        moving = np.arange(len(places))
        for _ in range(_NEWTON_STEPS):
            shapes = self._element.tabulate(1, places[moving])[..., 0]
            mapped = (shapes.transpose(1, 0, 2) @ self._nodes[moving]).transpose(1, 0, 2)
            tangents = np.tensordot(directions, mapped[1:], axes=1)
            steps = _least_squares(tangents, self._targets[moving] - mapped[0]) @ directions
            places[moving] += steps
            lengths = np.abs(steps).max(axis=1)
            moving = moving[(lengths > _LAST_STEP) & (lengths < _DIVERGED)]
            if not len(moving):
                break
        places = np.clip(np.nan_to_num(places), 0.0, 1.0)
        if self._is_simplex:
            places /= np.maximum(places.sum(axis=1, keepdims=True), 1.0)
        self._adopt_if_nearer(places)

    def _adopt_if_nearer(self, places: np.ndarray) -> None:
        shapes = self._element.tabulate(0, places)[0, :, :, 0]
        images = np.einsum("pn,pnx->px", shapes, self._nodes)
        distances = np.linalg.norm(images - self._targets, axis=1)
        nearer = distances < self.distances
        self.places[nearer] = places[nearer]
        self.distances[nearer] = distances[nearer]

    def search_interior(self) -> None:
        """Look for each target inside its cell, starting from the best place so far."""
        self._newton(self.places, np.eye(self.places.shape[1]))

    def search_boundary(self) -> None:
        """Look for the nearest point on each vertex, edge and face of the cells."""
        for dim, entities in enumerate(basix.topology(self._element.cell_type)[:-1]):
            for entity in entities:
                corners = self._vertices[entity]
                centres = np.tile(corners.mean(axis=0), (len(self.places), 1))
                if dim == 0:
                    self._adopt_if_nearer(centres)
                else:
                    self._newton(centres, corners[1 : dim + 1] - corners[0])


class _Locator:
    """The two searches on a mesh: for the cells that hold a point, and for the nearest cells."""

    def __init__(self, msh: mesh.Mesh) -> None:
        self._mesh = msh
        self._boxes = CellBoxes(msh)
        extent = total(msh.comm, np.abs(msh.geometry.x).max(initial=0.0), MPI.MAX)
        self.rounding = float(_ROUNDING * extent)

    def largest_diameter(self) -> float:
        """An upper bound on the diameters of all cells. Collective."""
        diagonals = np.linalg.norm(self._boxes.upper - self._boxes.lower, axis=1)
        return float(total(self._mesh.comm, diagonals.max(initial=0.0), MPI.MAX))

    def holding(self, points: np.ndarray) -> Located:
        """The owned cells that hold points, of shape (points, 3), to within rounding."""
        parts = []
        for which, cells, _ in self._boxes.near(points, self.rounding):
            search = _PullBack(self._mesh, cells, points[which])
            search.search_interior()
            found = Located(which, cells, search.places, search.distances)
            parts.append(found.take(found.distances <= self.rounding))
        return _joined(parts, self._mesh.topology.dim)

    def nearest(self, points: np.ndarray, radius: float) -> tuple[Located, np.ndarray]:
        """The cells nearest to points, of shape (points, 3), within a radius. Collective.

        Returns:
            The pairs with owned cells, ties included, and each point's distance from the mesh,
            which is only an upper bound if it exceeds the radius.
        """
        parts = []
        least = np.full(len(points), np.inf)
        for which, cells, gaps in self._boxes.near(points, radius):
            # The cheap search gives an upper bound, which rules out most of the cells.
            search = _PullBack(self._mesh, cells, points[which])
            search.search_interior()
            np.minimum.at(least, which, search.distances)
            possible = gaps <= least[which] + self.rounding
            which = which[possible]
            cells = cells[possible]
            search = _PullBack(self._mesh, cells, points[which])
            search.search_interior()
            search.search_boundary()
            search.search_interior()
            np.minimum.at(least, which, search.distances)
            parts.append(Located(which, cells, search.places, search.distances))
        found = _joined(parts, self._mesh.topology.dim)
        least = total(self._mesh.comm, least, MPI.MIN)
        return found.take(found.distances <= least[found.points] + self.rounding), least


def _diameters(msh: mesh.Mesh, cells: np.ndarray) -> np.ndarray:
    """The largest distance between two vertices of each cell."""
    corners = msh.geometry.x[msh.geometry.dofmaps[0][cells, : msh.ufl_cell().num_vertices]]
    first, second = np.triu_indices(corners.shape[1], 1)
    return np.linalg.norm(corners[:, first] - corners[:, second], axis=2).max(axis=1)


def locate(msh: mesh.Mesh, given: np.ndarray) -> Located:
    """Find the owned cells that hold each point, or else are nearest to it. Collective.

    A point between cells is paired with all of them, so no partition changes the result.

    Args:
        msh: The mesh.
        given: Coordinates, of shape (points, gdim) or (points, 3), the same on all ranks.

    Raises:
        ValueError: On every rank, if a point is further from the mesh than a tenth of the
            diameter of the nearest cell.
    """
    points = np.zeros((len(given), 3))
    points[:, : given.shape[1]] = given
    locator = _Locator(msh)
    inside = locator.holding(points)
    holders = total(msh.comm, np.bincount(inside.points, minlength=len(points)))
    if not len(missed := np.flatnonzero(holders == 0)):
        return inside

    radius = _ALLOWED_DISTANCE * locator.largest_diameter() + locator.rounding
    beside, distances = locator.nearest(points[missed], radius)
    allowed = np.zeros(len(missed))
    np.maximum.at(allowed, beside.points, _ALLOWED_DISTANCE * _diameters(msh, beside.cells))
    outside = missed[distances > total(msh.comm, allowed, MPI.MAX) + locator.rounding]
    if len(outside):
        distance = locator.nearest(points[outside[:1]], np.inf)[1][0]
        others = f", as do {len(outside) - 1} more" if len(outside) > 1 else ""
        raise ValueError(
            f"The point {describe_point(given[outside[0]])}, number {outside[0]} of points, "
            f"lies outside the mesh{others}. Its distance from the mesh is {distance:.3g}, and "
            "only a tenth of the nearest cell's diameter is allowed."
        )
    return _joined([inside, beside._replace(points=missed[beside.points])], msh.topology.dim)
