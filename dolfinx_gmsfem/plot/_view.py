"""How a domain becomes surfaces on the screen: slices, stretching and the line of sight."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..fine.nodes import FineNodes
from ._cells import in_3d

# A domain that is more slender than this is stretched to it.
_MOST_SLENDER = 5.0


@dataclass(frozen=True)
class View:
    """A view of the box between two corners.

    Attributes:
        normals: The axis normal to each slice. A 2D mesh is its own slice, normal to z.
        origin: A point on the slices.
        stretch: The factor by which each axis is drawn longer.
    """

    lower: np.ndarray
    upper: np.ndarray
    normals: tuple[int, ...]
    origin: np.ndarray
    stretch: np.ndarray

    @property
    def is_solid(self) -> bool:
        """Whether the mesh is in 3D."""
        return bool(self.upper[2] > self.lower[2])

    def cut(self, grid: Any) -> list[tuple[int, Any]]:
        """Each slice that meets a grid, after the axis normal to it."""
        if not self.is_solid:
            return [(2, grid.extract_surface(algorithm="dataset_surface"))]
        # A plane along the faces of cells would take both neighbours, or neither.
        inward = np.where(self.origin > (self.lower + self.upper) / 2, -1e-5, 1e-5)
        origin = self.origin + inward * (self.upper - self.lower)
        pieces = [(axis, grid.slice("xyz"[axis], origin)) for axis in self.normals]
        return [(axis, piece) for axis, piece in pieces if piece.n_cells]

    def lifted(self, axis: int, piece: Any, layer: int) -> list[Any]:
        """Copies of a slice that lie just over those of lower layers, from either side."""
        size = ((self.upper - self.lower) * self.stretch).max()
        step = 3e-4 * layer * size / self.stretch * np.eye(3)[axis]
        sides = (1, -1) if self.is_solid and layer else (1,)
        return [piece.translate(side * step) for side in sides]

    def frame(self) -> np.ndarray:
        """Unit vectors to the right, upwards and towards the eye."""
        if len(self.normals) == 1:
            right, up = np.delete(np.eye(3), self.normals[0], axis=0)
            return np.array([right, up, np.cross(right, up)])
        eye = np.array([0.52, -0.70, 0.49])
        right = np.cross([0.0, 0.0, 1.0], eye)
        rows = np.array([right, np.cross(eye, right), eye])
        return rows / np.linalg.norm(rows, axis=1, keepdims=True)

    def extent(self) -> np.ndarray:
        """The size of the stretched box along each vector of the `frame`."""
        corners = np.array(list(itertools.product(*zip(self.lower, self.upper, strict=True))))
        return np.ptp(corners * self.stretch @ self.frame().T, axis=0)


def _checked_origin(fine: FineNodes, origin: Any) -> np.ndarray:
    wanted = f"origin must be a point with {fine.gdim} coordinates, not {origin!r}."
    try:
        point = np.array(origin, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(wanted) from None
    if point.shape != (fine.gdim,):
        raise ValueError(wanted)
    if not np.all((fine.lower <= point) & (point <= fine.upper)):
        raise ValueError(f"origin {origin!r} lies outside the domain.")
    return point


def create_view(fine: FineNodes, slices: Any, origin: Any) -> View:
    """Check the arguments ``slices`` and ``origin``, and view the whole domain."""
    if fine.gdim == 1 or fine.V.mesh.topology.dim != fine.gdim:
        raise ValueError(
            "Pictures need a plane or solid mesh. For curves and surfaces, use plot.dataset "
            "or plot.export."
        )
    wanted = f"slices must name distinct axes, such as 'xyz' or 'z', not {slices!r}."
    if not isinstance(slices, str):
        raise TypeError(wanted)
    if not slices or len(set(slices) & set("xyz")) != len(slices):
        raise ValueError(wanted)
    point = (fine.lower + fine.upper) / 2 if origin is None else _checked_origin(fine, origin)
    lower, upper, point = in_3d(np.array([fine.lower, fine.upper, point]))
    sides, stretch = fine.upper - fine.lower, np.ones(3)
    stretch[: fine.gdim] = np.ceil(sides.max() / _MOST_SLENDER / sides - 1e-9)
    normals = tuple("xyz".index(axis) for axis in slices) if fine.gdim == 3 else (2,)
    return View(lower, upper, normals, point, stretch)
