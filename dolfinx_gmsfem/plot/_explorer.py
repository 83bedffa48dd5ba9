"""A window in which to pick a vertex and step through its basis functions."""

import numbers
from typing import Any

import numpy as np

from ..parallel import shared_errors
from ..space.space import MultiscaleSpace, offline_of
from ._backend import load
from ._closeup import CloseUp
from ._scene import Scene
from ._sheet import Sheet
from ._vertex_data import VertexData, checked_k, checked_vertex, gather_vertices

_HELP = "Right click, Page Up, Page Down: vertex.  ← →: function."


class Explorer:
    """The result of `explore`. Its methods send no messages, so rank 0 calls them alone.

    Attributes:
        plotter: The ``pyvista.Plotter``.
        vertex: The index of the vertex on display.
        k: The index of the basis function on display.
    """

    def __init__(self, scene: Scene, data: dict[int, VertexData], vertex: int) -> None:
        self._scene = scene
        self._data = data
        self._vertices = np.array(sorted(data))
        self._sheet = Sheet([scene.view], 2, None)
        self.plotter = self._sheet.plotter
        self.select(vertex)
        self.plotter.iren.add_observer("RightButtonPressEvent", self._on_click)
        self.plotter.add_key_event("Right", lambda: self.step(1))
        self.plotter.add_key_event("Left", lambda: self.step(-1))
        self.plotter.add_key_event("Next", lambda: self._move(1))
        self.plotter.add_key_event("Prior", lambda: self._move(-1))

    def select(self, vertex: Any, k: int = 0) -> None:
        """Display a basis function of a vertex, which is an index or a point."""
        index = checked_vertex(self._scene.offline, vertex)
        self.k = checked_k(self._scene.offline, index, k)
        self.vertex = index
        self._close = CloseUp(self._scene, self._data[index])
        self._close.draw_overview(self._sheet).footnote("help", _HELP)
        self.step(0)

    def step(self, by: int = 1) -> None:
        """Move through the vertex's basis functions. The first follows the last."""
        if not isinstance(by, numbers.Integral):
            raise TypeError(f"by must be an integer, not {by!r}.")
        self.k = (self.k + by) % len(self._data[self.vertex].labels)
        self._close.draw_function(self._sheet, 1, self.k)
        self.plotter.render()

    def show(self, **options: Any) -> Any:
        """Open the window or the notebook's view, with the options of ``Plotter.show``."""
        # For a static picture in a notebook, PyVista would use the one that it took last time.
        self.plotter.last_image = None
        return self.plotter.show(**options)

    def _move(self, by: int) -> None:
        """Display the vertex that is some places on among those with functions."""
        place = np.searchsorted(self._vertices, self.vertex) + by
        self.select(self._vertices[place % len(self._vertices)])

    def _on_click(self, *_: Any) -> None:
        """Display the vertex nearest to the point under the mouse."""
        window = self.plotter.iren
        picker = load("vtkmodules.vtkRenderingCore").vtkCellPicker()
        picker.SetTolerance(1e-4)
        renderer = window.get_poked_renderer()
        if picker.Pick(*window.get_event_position(), 0, renderer):
            view = self._close.whole if renderer is self.plotter.renderers[0] else self._close.view
            points = self._scene.grid.points[self._vertices]
            point = view.in_domain(np.array(picker.GetPickPosition()))[: points.shape[1]]
            self.select(self._vertices[np.linalg.norm(points - point, axis=1).argmin()])


def explore(
    space: MultiscaleSpace, vertex: Any = None, *, kappa: Any = None, slices: str = "xyz"
) -> Explorer | None:
    """Make an explorer of the basis functions. Collective.

    Under MPI, this copies the whole basis to rank 0. The other ranks return at once, and take no
    part in what follows.

    Args:
        space: The space.
        vertex: An index or a point to start at. By default, the vertex with most functions.
        kappa, slices: As `dolfinx_gmsfem.plot` describes them.

    Returns:
        On rank 0, an `Explorer`: call its ``show()``. None elsewhere.

    Raises:
        TypeError, ValueError: For a bad argument, such as a vertex with no functions.

    Example:
        >>> space = gms.multiscale_space(a, gms.Subdomains(4), bcs=bcs)
        >>> explorer = gms.plot.explore(space, (0.7, 0.7))
        >>> explorer.step(2)
        >>> explorer.k
        2
        >>> explorer.show()
    """
    offline = offline_of(space)
    first = checked_vertex(offline, space.counts.argmax() if vertex is None else vertex)
    scene = Scene(space, kappa, "xyz" if slices is None else slices, None, None)
    data = gather_vertices(offline, set(np.flatnonzero(space.counts).tolist()))
    with shared_errors(scene.comm):
        return Explorer(scene, data, first) if data else None
