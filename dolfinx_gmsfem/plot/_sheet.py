"""A plotter that is divided into panels of one size."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ._backend import load
from ._panel import ABOVE, BELOW, BESIDE, Panel
from ._view import View

# In pixels, and chosen by eye: the widest sheet, the narrowest panel, and the side of a square
# picture by the number of panels.
_WIDEST = 1700
_NARROWEST = 300
_SIDES = {1: 560, 2: 440, 3: 380, 4: 340}
_SMALLEST_SIDE = 270
# An oblique view leaves the corners of its picture empty, so it gets more area.
_SOLID_AREA = 1.2


class _Fit:
    """Scales the panels and their text with the window, before each render.

    By itself, VTK fits a view to the height alone, and keeps the size of text.

    Attributes:
        widening: The factor on each camera's field of view, beyond the user's own zoom.
    """

    def __init__(self, window: Any, size: tuple[int, int]) -> None:
        self._size = size
        self._dpi = window.GetDPI()
        self.widening = 1.0
        window.AddObserver("StartEvent", self)

    def __call__(self, window: Any, _: str) -> None:
        across, up = np.divide(window.GetActualSize(), self._size)
        if not min(across, up) > 0:
            return
        widening = max(1.0, up / across)
        if widening != self.widening:
            for renderer in window.GetRenderers():
                camera = renderer.GetActiveCamera()
                camera.SetParallelScale(camera.GetParallelScale() * widening / self.widening)
            self.widening = widening
        window.SetDPI(max(round(self._dpi * min(across, up)), self._dpi // 4))


class Sheet:
    """Panels that are shaped to fit some views.

    Args:
        views: The views that the panels will show.
        count: The number of panels.
        path: The image to save, or None.

    Attributes:
        plotter: Draws off screen if there is a path to save to.
    """

    def __init__(self, views: list[View], count: int, path: Path | None) -> None:
        pv = load("pyvista")
        self._path = path
        width, height = np.prod([view.extent()[:2] for view in views], axis=0) ** (1 / len(views))
        area = _SIDES.get(count, _SMALLEST_SIDE) ** 2 * (_SOLID_AREA if views[0].is_solid else 1)
        shape = np.clip(width / height, 0.5, 5.0)
        self._size = (
            max(round(math.sqrt(area * shape)) + 2 * BESIDE, _NARROWEST),
            round(math.sqrt(area / shape)) + ABOVE + BELOW,
        )
        rows = math.ceil(count / max(1, _WIDEST // self._size[0]))
        self._columns = math.ceil(count / rows)
        size = (self._columns * self._size[0], rows * self._size[1])
        # VTK warns of the missing display before it turns to EGL.
        with pv.vtk_verbosity("error"):
            self.plotter = pv.Plotter(
                shape=(rows, self._columns),
                window_size=list(size),
                off_screen=None if path is None else True,
                border=False,
            )
        self.plotter.set_background("white")
        self._fit = _Fit(self.plotter.render_window, size)

    def panel(self, index: int, view: View, title: str) -> Panel:
        """Return one of the panels, emptied.

        Args:
            index: Its place, counted along the rows.
            view: What it is to look at.
            title: The line above it.
        """
        self.plotter.subplot(*divmod(index, self._columns))
        panel = Panel(self.plotter, view, self._size, title)
        self.plotter.camera.parallel_scale *= self._fit.widening
        return panel

    def finish(self) -> Any:
        """Save the picture if there is a path, and return the plotter."""
        self.plotter.subplot(0, 0)
        if self._path is not None:
            self.plotter.screenshot(self._path, return_img=False)
        return self.plotter
