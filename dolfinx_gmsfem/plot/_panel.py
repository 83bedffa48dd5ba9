"""Drawing in one panel: colours, arrows, lines and text."""

from pathlib import Path
from typing import Any

import numpy as np

from ._backend import load
from ._lines import borders, boundary
from ._view import View

# Margins in pixels: for the title, for the colour bar, and at either side.
ABOVE = 44
BELOW = 68
BESIDE = 22
_INK = "#202020"
_ARROWS_ACROSS = 11
# An outer surface is shaded a little, to show its relief. Slices keep the colours of the bar.
_SHADED = {"lighting": True, "ambient": 0.55, "diffuse": 0.55}


def magnitude(values: np.ndarray) -> np.ndarray:
    """Return scalars as they are, and the length of each row of vectors."""
    return values if values.ndim == 1 else np.linalg.norm(values, axis=1)


def short(value: float) -> str:
    """Return a number to three digits, with an exponent only where it saves room."""
    rounded = float(f"{value:.3g}")
    if rounded == 0 or 1e-3 <= abs(rounded) < 1e5:
        return f"{rounded:g}"
    return np.format_float_scientific(rounded, trim="-", exp_digits=1).replace("+", "")


def _set_font(text: Any, size: int, colour: str) -> None:
    """Give text a font with Greek letters, which VTK's own fonts lack.

    Args:
        text: The ``vtkTextProperty`` to change.
        size: The size in points.
        colour: The colour, as PyVista names it.
    """
    font = Path(load("matplotlib").get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
    text.SetFontFamily(load("vtkmodules.vtkCommonCore").VTK_FONT_FILE)
    text.SetFontFile(str(font))
    text.SetFontSize(size)
    text.SetColor(load("pyvista").Color(colour).float_rgb)
    text.BoldOff()
    text.ItalicOff()
    text.ShadowOff()


class Panel:
    """The active renderer of a plotter. Each actor has a name, by which users can find it.

    Actors are drawn in numbered layers, of which a higher one lies over a lower one. The methods
    that draw lines take a PyVista ``grid``, the ``name`` of the new actor, its ``layer``, and a
    ``style`` for PyVista's ``add_mesh``, such as ``color="red"``.

    Args:
        plotter: The ``pyvista.Plotter``. Its active renderer is emptied.
        view: What the panel looks at.
        size: The width and height of the panel in pixels.
        title: The line above the picture.
    """

    def __init__(self, plotter: Any, view: View, size: tuple[int, int], title: str) -> None:
        self._plotter = plotter
        self._view = view
        self._width, self._height = size
        plotter.renderer.clear_actors()
        self._aim_camera()
        self._text("title", title, (0.5, self._height - ABOVE / 2), 16)
        if caption := view.caption():
            self._text("caption", caption, (0.5, BELOW - 10), 11)

    def _aim_camera(self) -> None:
        """Fit the view between the margins."""
        _, up, eye = self._view.frame()
        extent = self._view.extent()
        pixel = max(extent[:2] / (self._width - 2 * BESIDE, self._height - ABOVE - BELOW))
        centre = self._view.centre() - up * pixel * (BELOW - ABOVE) / 2
        self._plotter.camera_position = [centre + 3 * extent.max() * eye, centre, up]
        camera = self._plotter.camera
        camera.enable_parallel_projection()
        camera.parallel_scale = pixel * self._height / 2
        camera.clipping_range = (extent.max(), 5 * extent.max())

    def _add(self, name: str, parts: list[Any], **style: Any) -> Any:
        """Add some PolyData as one actor, and return it, or None if they are all empty."""
        parts = [part for part in parts if part.n_cells]
        if not parts:
            return None
        actor = self._plotter.add_mesh(
            parts[0].append_polydata(*parts[1:]) if len(parts) > 1 else parts[0],
            name=name,
            # A click must find the slice itself, not a layer that floats over it.
            pickable=name == "kappa",
            show_scalar_bar=False,
            reset_camera=False,
            render=False,
            **{"lighting": False, **style},
        )
        actor.scale = self._view.scale
        return actor

    def _text(
        self, name: str, text: str, place: tuple[float, float], size: int, colour: str = _INK
    ) -> None:
        """Write one centred line.

        Args:
            name: The name of the actor.
            text: What to write.
            place: Its centre, as a share of the panel's width and in pixels from the bottom.
            size: The size of the font in points.
            colour: The colour of the text.
        """
        actor = load("pyvista").Text(text)
        actor.GetPositionCoordinate().SetCoordinateSystemToNormalizedViewport()
        actor.SetPosition(place[0], place[1] / self._height)
        _set_font(actor.prop, size, colour)
        actor.prop.SetJustificationToCentered()
        actor.prop.SetVerticalJustificationToCentered()
        self._plotter.add_actor(actor, name=name, reset_camera=False, render=False)

    def key(self, name: str, text: str, across: float, colour: str = _INK) -> None:
        """Write a symbol level with the colour bar.

        Args:
            name: The name of the actor.
            text: The symbol.
            across: Its place, as a share of the panel's width.
            colour: Its colour.
        """
        self._text(name, text, (across, 42), 17, colour)

    def footnote(self, name: str, text: str) -> None:
        """Write a line under the colour bar."""
        self._text(name, text, (0.5, 8), 11)

    def colours(
        self, grid: Any, name: str, *, layer: int = 0, ticks: int = 3, **style: Any
    ) -> None:
        """Colour the surfaces of a grid by an array, or by the length of its vectors.

        Args:
            grid: The PyVista grid.
            name: The name of its point or cell array, and of the actor.
            layer: The layer to draw in.
            ticks: The number of labels on the colour bar. With zero, there is no bar.
            **style: Options of PyVista's ``add_mesh``, among them ``clim``.
        """
        surfaces = []
        for surface in self._view.surfaces(grid):
            data = surface.point_data if name in surface.point_data else surface.cell_data
            data[name] = magnitude(data[name])
            surfaces.append(self._view.lifted(surface, layer))
        shading = {} if self._view.normals else _SHADED
        actor = self._add(name, surfaces, scalars=name, **shading, **style)
        if actor is not None and ticks:
            low, high = style["clim"]
            spaced: Any = np.geomspace if style.get("log_scale") else np.linspace
            self._colour_bar(name, actor.mapper.lookup_table, spaced(low, high, ticks))

    def _colour_bar(self, name: str, table: Any, ticks: np.ndarray) -> None:
        """Draw a colour bar. PyVista's own would tie the ranges of all panels with one name.

        Args:
            name: The name of the actor that the bar explains.
            table: That actor's lookup table.
            ticks: The values to write under the bar, evenly spaced from end to end.
        """
        bar = load("vtkmodules.vtkRenderingAnnotation").vtkScalarBarActor()
        bar.SetLookupTable(table)
        bar.SetMaximumNumberOfColors(256)
        bar.SetOrientationToHorizontal()
        bar.SetPosition(0.2, 36 / self._height)
        bar.SetPosition2(0.6, 12 / self._height)
        bar.SetBarRatio(1.0)
        # VTK lays its own labels over the bar when a font comes from a file.
        bar.DrawTickLabelsOff()
        self._plotter.add_actor(bar, name=f"{name} bar", reset_camera=False, render=False)
        if not table.log_scale:
            ticks = np.where(np.abs(ticks) < 1e-9 * np.ptp(ticks), 0.0, ticks)
        for k, across in enumerate(np.linspace(0.2, 0.8, len(ticks))):
            self._text(f"{name} tick {k}", short(ticks[k]), (across, 26), 13)

    def _lines(self, name: str, parts: list[Any], *, layer: int, **style: Any) -> None:
        """Add the lines of some PolyData as one actor."""
        self._add(name, [self._view.lifted(part, layer) for part in parts if part.n_cells], **style)

    def outline(self, grid: Any, name: str, *, layer: int = 3, **style: Any) -> None:
        """Draw the boundary of each slice of a grid, as the actor ``name``."""
        outlines = [boundary(surface) for surface in self._view.surfaces(grid)]
        self._lines(name, outlines, layer=layer, **style)

    def borders(self, grid: Any, name: str, *, labels: str, layer: int = 2, **style: Any) -> None:
        """Draw the borders between the values of the cell array ``labels``, as ``name``."""
        lines = [borders(surface, labels) for surface in self._view.surfaces(grid)]
        self._lines(name, lines, layer=layer, **style)

    def edges(self, grid: Any, name: str, **style: Any) -> None:
        """Draw all edges in the surfaces of a grid, as the actor ``name``."""
        lines = [surface.extract_all_edges() for surface in self._view.surfaces(grid)]
        self._lines(name, lines, layer=2, **style)

    def traces(self, facets: Any, name: str, **style: Any) -> None:
        """Draw the lines in which a grid of facets meets the slices, as the actor ``name``."""
        self._lines(name, self._view.surfaces(facets) if facets.n_cells else [], layer=3, **style)

    def contours(self, grid: Any, name: str, *, levels: np.ndarray) -> None:
        """Draw the lines on which the scalar point array ``name`` of a grid has some values."""
        lines = [surface.contour(levels, name) for surface in self._view.surfaces(grid)]
        self._lines("contours", lines, layer=1, color="white", line_width=1, opacity=0.6)

    def arrows(self, grid: Any, name: str, longest: float, colour: str) -> None:
        """Draw evenly spread arrows of an array, if it holds a vector for each point.

        Args:
            grid: The PyVista grid.
            name: The name of its point array.
            longest: The length of a vector whose arrow reaches the next one.
            colour: The colour of the arrows.
        """
        if grid[name].shape[1:] != (3,) or not longest > 0:
            return
        view = self._view
        if not (surfaces := view.surfaces(grid)):
            return
        points = np.vstack([surface.points for surface in surfaces])
        vectors = np.vstack([surface[name] for surface in surfaces]) * np.sign(view.scale)
        # Each box of a lattice gets one arrow, at the point nearest to its centre.
        spacing = 1.0001 * view.size / _ARROWS_ACROSS
        places = (points - view.lower) * view.stretch / spacing
        boxes = np.floor(places + 1e-5)
        central = np.argsort(np.linalg.norm(places - boxes - 0.5, axis=1), kind="stable")
        chosen = central[np.unique(boxes[central], axis=0, return_index=True)[1]]
        pv = load("pyvista")
        centres = pv.PolyData(points[chosen] * view.scale + spacing * view.frame()[2])
        centres["arrows"] = vectors[chosen] * (0.95 * spacing / longest)
        shape = pv.Arrow(start=(-0.5, 0, 0), tip_length=0.35, tip_radius=0.17, shaft_radius=0.055)
        glyphs = centres.glyph(orient="arrows", scale="arrows", geom=shape)
        # Undo the scale that all actors get, so that arrows keep their shape.
        self._add("arrows", [glyphs.scale(1 / view.scale)], color=colour)
