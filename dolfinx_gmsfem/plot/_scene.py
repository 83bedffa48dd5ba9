"""What all pictures of a space start from."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from ..coarse.grid import CoarseGrid
from ..coarse.subdomains import SubdomainPartition
from ..parallel import shared_errors
from ..space.space import offline_of
from ._backend import load, require_opengl
from ._cells import linear_grid
from ._coefficient import cell_kappa
from ._fractures import gather_fractures, within
from ._gather import gather_grid
from ._panel import Panel, short
from ._paths import output_path
from ._view import create_view

_COARSE = "#4a90d9"
_IMAGES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff")


class Scene:
    """The checked arguments of a picture, and on rank 0 the grids. Construction is collective.

    Attributes:
        fine: The fine mesh, with kappa and some functions. None on other ranks.
    """

    def __init__(
        self,
        space: Any,
        kappa: Any,
        slices: Any,
        origin: Any,
        path: Any,
        functions: Sequence[fem.Function] = (),
    ) -> None:
        offline = self.offline = offline_of(space)
        fine, self.layout, self.grid = offline.fine, offline.layout, offline.grid
        self.comm, self.path = fine.comm, None
        with shared_errors(self.comm):
            self.view = create_view(fine, slices, origin)
            if self.comm.rank == 0:
                load("pyvista")
                if path is not None:
                    self.path = output_path(path, _IMAGES)
                    require_opengl()
        functions = [cell_kappa(offline.decomposition, kappa), *functions]
        if isinstance(self.grid, SubdomainPartition):
            pieces = fem.Function(functions[0].function_space, name="subdomain")
            pieces.x.array[: len(fine.cells)] = self.grid.labels
            functions.append(pieces)
        self.fine = gather_grid(fine.V, functions)
        self._fractures = gather_fractures(offline.decomposition.terms)
        if self.fine is not None:
            values = self.fine["kappa"]
            positive = values[values > 0] if values.max() > 0 else np.ones(1)
            low, high = positive.min(), positive.max()
            self._uniform = high < 1.001 * low
            self._limits = (low, 10 * low if self._uniform else high)
            self.fine["kappa"] = np.maximum(values, low)

    def draw_kappa(self, panel: Panel, part: Any = None) -> None:
        """Draw kappa on the whole domain with its scale, or on a part of `fine` with fractures."""
        greys = load("matplotlib.colors").LinearSegmentedColormap.from_list(
            "kappa", ["#ebebeb", "#383838"]
        )
        # Ticks stand at whole decades where the range allows it.
        decades = round(np.log10(self._limits[1] / self._limits[0]), 3)
        ticks = {1: 2, 3: 4, 5: 2, 7: 2, 9: 4}.get(decades, 3)
        panel.colours(
            self.fine if part is None else part,
            "kappa",
            cmap=greys,
            clim=self._limits,
            log_scale=True,
            ticks=ticks if part is None and not self._uniform else 0,
        )
        if part is None and self._uniform:
            panel.key("kappa value", f"κ = {short(self._limits[0])}", 0.5)
        elif part is None:
            panel.key("kappa key", "κ", 0.13)
        if part is not None:
            self._draw_fractures(panel, part)

    def _draw_fractures(self, panel: Panel, part: Any = None) -> None:
        if self._fractures is not None:
            shown = self._fractures if part is None else within(self._fractures, part)
            panel.traces(shown, "fractures", "#d81b8c", 2.5)

    def draw_border(self, panel: Panel) -> None:
        """Outline the domain, and draw its fractures."""
        self._draw_fractures(panel)
        panel.outline(self.fine, "boundary", "#404040", 1.5, layer=2)

    def draw_domain(self, panel: Panel) -> None:
        """Draw kappa under the coarse grid, or the rims of the subdomains."""
        grid = self.grid
        self.draw_kappa(panel)
        if isinstance(grid, CoarseGrid):
            panel.edges(linear_grid(grid.points, grid.cells, grid.cell_name, 1), "coarse", _COARSE)
        else:
            panel.rims(self.fine, "subdomain", "coarse", _COARSE)
        self.draw_border(panel)
