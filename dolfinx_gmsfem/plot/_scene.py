"""What all pictures of a space start from: the gathered mesh, kappa and the coarse grid."""

from collections.abc import Sequence
from pathlib import Path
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
from ._decks import DECK_CELL, commonest_in_cells, deck_cell_numbers, is_deck
from ._fractures import gather_fractures, within
from ._gather import gather_grid
from ._panel import Panel, short
from ._paths import output_path
from ._view import create_view

_COARSE = "#4a90d9"
_FRACTURES = "#d81b8c"
_BOUNDARY = "#404040"
_IMAGES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff")
# The number of labels on kappa's bar that puts them at whole decades, by the decades in its range.
_TICKS = {1: 2, 3: 4, 5: 2, 7: 2, 9: 4}


class Scene:
    """The checked arguments of a picture, and on rank 0 the grids. Construction is collective.

    Args:
        space: The multiscale space.
        kappa, slices, origin, path: The user's options, as `dolfinx_gmsfem.plot` describes them.
        functions: Functions in the fine space, to gather under their names.

    Attributes:
        offline: The offline data of the space.
        layout: Its patches, and the ranks that own them.
        grid: Its subdomains or coarse grid.
        comm: Its ranks.
        view: The view of the whole domain.
        path: The image to save, on rank 0. Otherwise None.
        fine: The fine mesh as a PyVista grid, with kappa and the functions. None on other ranks.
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
        self.offline = offline_of(space)
        self.layout = self.offline.layout
        self.grid = self.offline.grid
        fine = self.offline.fine
        self.comm = fine.comm
        self.path: Path | None = None
        with shared_errors(self.comm):
            self.view = create_view(fine, slices, origin)
            if self.comm.rank == 0:
                load("pyvista")
                if path is not None:
                    self.path = output_path(path, _IMAGES)
                    require_opengl()
        functions = [cell_kappa(self.offline.decomposition, kappa), *functions]
        cellwise = functions[0].function_space
        if isinstance(self.grid, SubdomainPartition):
            subdomains = fem.Function(cellwise, name="subdomain")
            subdomains.x.array[: len(fine.cells)] = self.grid.labels
            functions.append(subdomains)
        if is_deck(fine.V.mesh):
            functions.append(deck_cell_numbers(cellwise))
        self.fine = gather_grid(fine.V, functions)
        self._fractures = gather_fractures(self.offline.decomposition.terms)
        if self.fine is not None:
            self._fit_kappa_to_log_scale()
            if is_deck(fine.V.mesh):
                self.view = self.view.fitted_to(self.fine)
            if "subdomain" in self.fine.cell_data:
                self.fine["subdomain"] = self.by_whole_cells(self.fine["subdomain"])

    def _fit_kappa_to_log_scale(self) -> None:
        """Choose the range of kappa's scale, and raise any zeros to its lower end."""
        values = self.fine["kappa"]
        positive = values[values > 0] if values.max() > 0 else np.ones(1)
        low = positive.min()
        high = positive.max()
        self._uniform = high < 1.001 * low
        self._limits = (low, 10 * low if self._uniform else high)
        self.fine["kappa"] = np.maximum(values, low)

    def by_whole_cells(self, labels: np.ndarray) -> np.ndarray:
        """Return labels of the cells of `fine`, made equal throughout each cell of a deck."""
        if DECK_CELL not in self.fine.cell_data:
            return labels
        return commonest_in_cells(labels, self.fine[DECK_CELL])

    def draw_kappa(self, panel: Panel, part: Any = None) -> None:
        """Draw kappa on the whole domain with its scale, or on a part of `fine` with fractures."""
        greys = load("matplotlib.colors").LinearSegmentedColormap.from_list(
            "kappa", ["#ebebeb", "#383838"]
        )
        decades = round(np.log10(self._limits[1] / self._limits[0]), 3)
        panel.colours(
            self.fine if part is None else part,
            "kappa",
            cmap=greys,
            clim=self._limits,
            log_scale=True,
            ticks=_TICKS.get(decades, 3) if part is None and not self._uniform else 0,
        )
        if part is not None:
            self._draw_fractures(panel, part)
        elif self._uniform:
            panel.key("kappa value", f"κ = {short(self._limits[0])}", 0.5)
        else:
            panel.key("kappa key", "κ", 0.13)

    def _draw_fractures(self, panel: Panel, part: Any = None) -> None:
        """Draw the fractures in the whole domain, or in the box around a part of `fine`."""
        if self._fractures is not None:
            shown = self._fractures if part is None else within(self._fractures, part)
            panel.traces(shown, "fractures", color=_FRACTURES, line_width=2.5)

    def draw_border(self, panel: Panel) -> None:
        """Outline the domain, and draw its fractures, and the cells of a deck."""
        self._draw_fractures(panel)
        if DECK_CELL in self.fine.cell_data:
            panel.borders(
                self.fine, "cells", labels=DECK_CELL, layer=1, color="black", opacity=0.25
            )
        panel.outline(self.fine, "boundary", layer=2, color=_BOUNDARY, line_width=1.5)

    def draw_domain(self, panel: Panel) -> None:
        """Draw kappa under the coarse grid, or under the interfaces of the subdomains."""
        self.draw_kappa(panel)
        if isinstance(self.grid, CoarseGrid):
            coarse = linear_grid(self.grid.points, self.grid.cells, self.grid.cell_name, 1)
            panel.edges(coarse, "coarse", color=_COARSE, line_width=1)
        else:
            panel.borders(self.fine, "coarse", labels="subdomain", color=_COARSE, line_width=1.5)
        self.draw_border(panel)
