"""Panels about one vertex: where its patch lies, and a function on it.

Omega is a subdomain with its overlap, and omega+ is its oversampled patch.
"""

import dataclasses

import numpy as np

from ._gather import as_vtk
from ._panel import Panel, magnitude
from ._scene import Scene
from ._sheet import Sheet
from ._vertex_data import VertexData

_OMEGA = "#009e73"
_OMEGA_PLUS = "#e69f00"
# The share of its sides by which a close-up reaches beyond omega+.
_MARGIN = 0.08


class CloseUp:
    """Draws one vertex, on rank 0.

    Args:
        scene: The gathered domain.
        data: The patch and the basis functions of the vertex.

    Attributes:
        whole: The view of the domain, sliced through the middle of omega.
        view: The view of omega+ and a margin, with the slices of `whole`.
    """

    def __init__(self, scene: Scene, data: VertexData) -> None:
        self._scene = scene
        self._data = data
        self._plus = data.grid()
        self._plus.point_data["node"] = np.arange(self._plus.n_points)
        self._omega = self._plus.extract_cells(np.flatnonzero(self._plus["omega"]))
        # Through the vertex itself, a slice could lie in the Dirichlet boundary and show nothing.
        self.whole = dataclasses.replace(
            scene.view, origin=np.array(self._omega.center), shown=None
        )
        lower, upper = np.reshape(self._plus.bounds, (3, 2)).T
        margin = _MARGIN * (upper - lower)
        points = scene.fine.points
        near = ((points >= lower - margin) & (points <= upper + margin)).all(axis=1)
        self._around = scene.fine.extract_points(np.flatnonzero(near), adjacent_cells=False)
        lower, upper = np.reshape(self._around.bounds, (3, 2)).T
        self.view = dataclasses.replace(self.whole, lower=lower, upper=upper)

    def _outline(self, panel: Panel) -> None:
        """Draw the boundaries of omega+ and of omega."""
        panel.outline(self._plus, "omega+", color=_OMEGA_PLUS, line_width=3)
        panel.outline(self._omega, "omega", layer=4, color=_OMEGA, line_width=3)

    def draw_overview(self, sheet: Sheet) -> Panel:
        """Fill the first panel with the patch's place in the domain, and return that panel."""
        point = self._scene.grid.points[self._data.vertex]
        title = f"Vertex {self._data.vertex} at ({', '.join(f'{x:.4g}' for x in point)})"
        panel = sheet.panel(0, self.whole, title)
        self._scene.draw_domain(panel)
        self._outline(panel)
        panel.key("omega key", "ω", 0.87, _OMEGA)
        panel.key("omega+ key", "ω⁺", 0.94, _OMEGA_PLUS)
        return panel

    def draw_values(
        self, sheet: Sheet, index: int, title: str, rows: np.ndarray, signed: bool
    ) -> None:
        """Fill a panel with a function on omega.

        Args:
            sheet: The panels.
            index: The panel to fill.
            title: The line above it.
            rows: The function's values, of shape (nodes of omega+, components).
            signed: Whether the scale runs from blue to red about zero, and not from zero.
        """
        panel = sheet.panel(index, self.view, title)
        values = as_vtk(rows)
        self._scene.draw_kappa(panel, self._around)
        self._omega.point_data["values"] = values[self._omega["node"]]
        peak = float(np.abs(magnitude(values)).max()) or 1.0
        panel.colours(
            self._omega,
            "values",
            layer=1,
            cmap="RdBu_r" if signed else "Reds",
            clim=(-peak if signed else 0.0, peak),
            opacity=0.75,
        )
        panel.arrows(self._omega, "values", peak, "black")
        self._outline(panel)

    def draw_function(self, sheet: Sheet, index: int, k: int) -> None:
        """Fill a panel with a basis function.

        Args:
            sheet: The panels.
            index: The panel to fill.
            k: The index of the function among those of the vertex.
        """
        rows = self._data.function(k)
        self.draw_values(sheet, index, self._data.labels[k], rows, signed=rows.shape[1] == 1)
