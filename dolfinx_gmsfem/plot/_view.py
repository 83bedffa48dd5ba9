"""How a domain becomes surfaces on the screen: slices, stretching and the line of sight."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arguments import real_array
from ..fine.nodes import FineNodes
from ._backend import load
from ._cells import in_3d
from ._decks import is_deck

# These values were chosen by eye.
# A domain that is more slender than this is stretched to it.
_MOST_SLENDER = 5.0
# The direction towards the eye in an oblique view.
_EYE = np.array([0.55, -0.65, 0.52])
# The distance of a slice from the far wall that it is moved to, as a share of the longest side.
_GAP = 0.05
# The distance between two layers of drawing, as a share of the longest side, by the number of
# slices. Seen at an angle, layers closer than a few pixels show through each other; on an outer
# surface, layers further apart would show through a thin body.
_LAYER_STEPS = {0: 3e-3, 1: 1e-4, 2: 1e-2, 3: 1e-2}


@dataclass(frozen=True)
class View:
    """A view of the box between two corners.

    Attributes:
        lower: The corner with the least coordinates.
        upper: The opposite corner.
        normals: The axis normal to each slice. A 2D mesh is its own slice, normal to z. With no
            slices, the outer surface is drawn.
        origin: A point on the slices.
        stretch: The factor by which each axis is drawn longer.
        z_is_depth: Whether z grows downwards.
        shown: The points that must be in sight, or None for the whole box.
    """

    lower: np.ndarray
    upper: np.ndarray
    normals: tuple[int, ...]
    origin: np.ndarray
    stretch: np.ndarray
    z_is_depth: bool
    shown: np.ndarray | None = None

    @property
    def is_solid(self) -> bool:
        """Whether the mesh is in 3D."""
        return bool(self.upper[2] > self.lower[2])

    @property
    def size(self) -> float:
        """The longest side of the stretched box."""
        return float(((self.upper - self.lower) * self.stretch).max())

    @property
    def scale(self) -> np.ndarray:
        """The factor from each coordinate of the domain to that of the scene, where z is up."""
        return self.stretch * [1, 1, -1 if self.z_is_depth else 1]

    def _walls(self) -> np.ndarray:
        """Return the coordinate at which the slice normal to each axis is drawn.

        Slices that cross hide half of each other, so they move to just behind the far walls.
        """
        if len(self.normals) <= 1:
            return self.origin
        gap = _GAP * self.size / self.stretch
        return np.where(_EYE * self.scale > 0, self.lower - gap, self.upper + gap)

    def surfaces(self, grid: Any) -> list[Any]:
        """Return each slice that meets a grid, in the place where it is drawn, or its surface."""
        if not self.is_solid or not self.normals:
            surface = load("vtkmodules.vtkFiltersGeometry").vtkDataSetSurfaceFilter()
            surface.SetInputData(grid)
            surface.Update()
            return [load("pyvista").wrap(surface.GetOutput())]
        # A plane along the faces of cells would take both neighbours, or neither.
        middle = (self.lower + self.upper) / 2
        sides = self.upper - self.lower
        origin = self.origin + np.where(self.origin > middle + sides / 4, -1e-5, 1e-5) * sides
        slices = {axis: grid.slice("xyz"[axis], origin=origin) for axis in self.normals}
        shifts = np.diag(self._walls() - origin)
        return [plane.translate(shifts[axis]) for axis, plane in slices.items() if plane.n_cells]

    def in_domain(self, drawn: np.ndarray) -> np.ndarray:
        """Return the point of the domain that a point on a drawn slice stands for."""
        point = drawn / self.scale
        distances = np.abs(point - self._walls()) * self.stretch
        axis = min(self.normals, key=lambda axis: distances[axis])
        point[axis] = self.origin[axis]
        return point

    def lifted(self, surface: Any, layer: int) -> Any:
        """Return a surface moved towards the eye, so that it lies over those of lower layers."""
        distance = _LAYER_STEPS[len(self.normals)] * layer * self.size
        return surface.translate(distance * self.frame()[2] / self.scale)

    def frame(self) -> np.ndarray:
        """Return the scene's unit vectors to the right, upwards and towards the eye, as rows."""
        if len(self.normals) == 1:
            right, up = np.delete(np.eye(3), self.normals[0], axis=0)
            return np.array([right, up, np.cross(right, up)])
        right = np.cross([0.0, 0.0, 1.0], _EYE)
        rows = np.array([right, np.cross(_EYE, right), _EYE])
        return rows / np.linalg.norm(rows, axis=1, keepdims=True)

    def fitted_to(self, grid: Any) -> "View":
        """Return the view narrowed to what is drawn of a grid, which may fill little of its box."""
        points = [surface.points for surface in self.surfaces(grid)]
        return replace(self, shown=np.vstack(points)) if points else self

    def _range(self) -> np.ndarray:
        """Return the least and the greatest coordinates of all that is drawn, in the `frame`."""
        points = self.shown
        if points is None:
            ends = np.array([self.lower, self.upper, self._walls()])
            points = np.array(list(itertools.product(*zip(ends.min(0), ends.max(0), strict=True))))
        coordinates = (points * self.scale) @ self.frame().T
        return np.array([coordinates.min(axis=0), coordinates.max(axis=0)])

    def centre(self) -> np.ndarray:
        """Return the point of the scene in the middle of all that is drawn."""
        return self._range().mean(axis=0) @ self.frame()

    def extent(self) -> np.ndarray:
        """Return the size of all that is drawn, along each row of `frame`."""
        return np.ptp(self._range(), axis=0)

    def caption(self) -> str:
        """Return a line that says where the slices lie, and which axes are stretched."""
        names = ("x", "y", "depth" if self.z_is_depth else "z")
        digits = 7 if self.z_is_depth else 4
        places = [f"{names[k]} = {self.origin[k]:.{digits}g}" for k in self.normals]
        notes = [f"sliced at {', '.join(places)}"] if places and self.is_solid else []
        for k in np.flatnonzero(self.stretch > 1):
            notes.append(f"{names[k]} stretched by {self.stretch[k]:g}")
        return "; ".join(notes)


def _checked_origin(fine: FineNodes, origin: Any) -> np.ndarray:
    """Return the argument ``origin`` as a point in the box around the domain."""
    wanted = f"origin must be a point with {fine.gdim} coordinates, not {origin!r}."
    point = real_array(origin, TypeError(wanted))
    if point.shape != (fine.gdim,):
        raise ValueError(wanted)
    if not np.all((fine.lower <= point) & (point <= fine.upper)):
        raise ValueError(f"origin {origin!r} lies outside the domain.")
    return point


def _checked_normals(slices: Any) -> tuple[int, ...]:
    """Return the axes that the argument ``slices`` names."""
    wanted = f"slices must name distinct axes, such as 'xyz' or 'z', not {slices!r}."
    if not isinstance(slices, str):
        raise TypeError(wanted)
    if not slices or len(set(slices) & set("xyz")) != len(slices):
        raise ValueError(wanted)
    return tuple("xyz".index(axis) for axis in slices)


def create_view(fine: FineNodes, slices: Any, origin: Any) -> View:
    """Return a view of the whole domain.

    Args:
        fine: The nodes of the fine space.
        slices: The user's axes normal to the slices. None stands for all three, or for the outer
            surface on the mesh of a deck if no origin is given.
        origin: The user's point on the slices, or None for the centre.
    """
    if fine.gdim == 1 or fine.V.mesh.topology.dim != fine.gdim:
        raise ValueError(
            "Pictures need a plane or solid mesh. For curves and surfaces, use plot.dataset "
            "or plot.export."
        )
    z_is_depth = is_deck(fine.V.mesh)
    if slices is not None:
        normals = _checked_normals(slices)
    else:
        normals = () if z_is_depth and origin is None else (0, 1, 2)
    point = (fine.lower + fine.upper) / 2 if origin is None else _checked_origin(fine, origin)
    lower, upper, point = in_3d(np.array([fine.lower, fine.upper, point]))
    sides = fine.upper - fine.lower
    stretch = np.ones(3)
    stretch[: fine.gdim] = np.ceil(sides.max() / _MOST_SLENDER / sides - 1e-9)
    return View(lower, upper, normals if fine.gdim == 3 else (2,), point, stretch, z_is_depth)
