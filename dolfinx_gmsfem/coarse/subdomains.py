"""Subdomains in place of a coarse grid: compact pieces, on which chi is 1 but for a ramp."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from dolfinx import fem, mesh
from scipy import sparse

from ..arguments import whole_number
from ..arrays import by_rows, pairs
from ..fine.nodes import FineNodes
from ..parallel import total
from .bisection import RESOLUTION, bisect, cell_centres, counts_by_axis, subdomain_of
from .grid import Vertices, box_corners, create_linear_mesh
from .halo import Sharing

# By dimension: the nodes along a side of a scalar piece, on a large mesh and at least.
_SIDES = {1: (2000, 16), 2: (56, 14), 3: (13, 7)}
# A small mesh gets smaller pieces, so that there are this many along each axis.
_ALONG_AN_AXIS = {1: 8, 2: 4, 3: 2}


@dataclass(frozen=True)
class Subdomains:
    """Cut the mesh into compact pieces of equal work. Pass it as ``coarse``.

    Args:
        count: About how many pieces. By default, their size follows the dimension, the degree and
            the number of components.
        overlap: Chi falls from 1 to 0 over this many fine cells, astride the rim of a piece. By
            default, about a thirteenth of a piece's side.

    Raises:
        TypeError, ValueError: If an argument is not a whole number of at least 1.

    Example:
        >>> space = gms.multiscale_space(a, gms.Subdomains(count=4, overlap=2), bcs=bcs)
        >>> len(space.vertices)
        4
    """

    count: int | None = None
    overlap: int | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                whole_number(f"{name} of Subdomains", value, 1)


def _default_count(fine: FineNodes) -> int:
    tdim, nodes = fine.V.mesh.topology.dim, fine.index_map.size_global
    usual, least = _SIDES[tdim]
    # A band's work grows with its width, which each component and each degree adds to.
    usual /= (fine.block_size * fine.V.ufl_element().degree) ** 0.25
    side = min(usual, max(nodes ** (1 / tdim) / _ALONG_AN_AXIS[tdim], least))
    return int(counts_by_axis(fine.upper - fine.lower, nodes / side**tdim).prod())


def margin(fine: FineNodes, count: int, tol: float = 1.0) -> int:
    """The layers of cells that suit so many pieces, for the ramp and for the oversampling.

    The roughest values on a cut fall only fourfold with each layer, if cells are flat. Unless that
    takes them below tol, each dof of the cut needs a mode.
    """
    tdim, degree = fine.V.mesh.topology.dim, fine.V.ufl_element().degree
    side = (fine.index_map.size_global / count) ** (1 / tdim) / degree
    least = math.ceil(math.log(1 / max(tol, 1e-4), 4) - 0.8) if degree == 1 else 1
    return int(np.clip(round(side / 13), max(least, 1 if tdim == 3 or degree > 1 else 2), 8))


class SubdomainPartition(Vertices):
    """The pieces of one mesh. Each is a vertex, at its centre. Construction is collective.

    Attributes:
        planes: Those that part the pieces, from `bisect`.
        labels: The piece of each owned cell.
    """

    def __init__(
        self, fine: FineNodes, planes: np.ndarray, overlap: int, centres: np.ndarray | None = None
    ) -> None:
        self._fine, self.planes, self.overlap = fine, planes, overlap
        self.lower, self.upper = fine.lower, fine.upper
        centres = cell_centres(fine) if centres is None else centres
        self.labels, count = subdomain_of(planes, centres), len(planes) // 2 + 1
        sums = [np.bincount(self.labels, weights, count) for weights in (None, *centres)]
        cells, *moments = total(fine.comm, np.array(sums, dtype=np.int64))
        unit = (fine.upper - fine.lower).max() / RESOLUTION
        self.points = fine.lower + unit * np.transpose(moments / cells)

    @classmethod
    def create(cls, fine: FineNodes, wanted: Subdomains) -> "SubdomainPartition":
        """Cut a mesh."""
        centres = cell_centres(fine)
        planes = bisect(fine.comm, centres, wanted.count or _default_count(fine))
        layers = margin(fine, len(planes) // 2 + 1)
        return cls(fine, planes, int(wanted.overlap or layers + layers % 2), centres)

    def oversampling(self, tol: float | None, parametric: bool) -> int:
        """Return the default number of layers of cells by which omega+ exceeds omega."""
        return margin(self._fine, len(self.points), tol or 1.0)

    def _overlap_weights(self) -> sparse.csr_array:
        """Each piece's weight at the corners of the cells: 1 on its own, and less by each layer."""
        fine, count, share = self._fine, len(self.points), Sharing(self._fine)
        corners = fine.cells[:, fine.corner_dofs]
        table = by_rows(np.ones(corners.shape, dtype=bool), corners, fine.count)
        members = by_rows(np.ones((len(corners), 1), dtype=bool), self.labels[:, None], count)
        around = sparse.csr_array(table.T)
        reached = share(around @ members)
        # Only the nodes on a rim have cells of other pieces around them.
        interface = np.flatnonzero(np.diff(reached.indptr) > 1)
        front = reached[interface].tocoo()
        front = pairs(interface[front.row], front.col, reached.shape)
        if self.overlap % 2:
            # The middle of an odd ramp lies in a layer of cells, so each node gets one piece.
            reached.sort_indices()
            nodes = np.flatnonzero(np.diff(reached.indptr))
            reached = pairs(nodes, reached.indices[reached.indptr[nodes]], reached.shape)
            beside = np.flatnonzero(np.diff(share(around @ (table @ front)).indptr))
            front = reached[beside].tocoo()
            front = pairs(beside[front.row], front.col, reached.shape)
        weights = reached.astype(float)
        for layer in range(1, (self.overlap + 1) // 2):
            front = share.spread(front, around, table) > weights.astype(bool)
            # Beside a single neighbour of weight 1, chi is then linear.
            chi = 0.5 - (layer - self.overlap % 2 / 2) / self.overlap
            weights = weights + chi / (1 - chi) * front
        return weights

    def partition(self) -> sparse.csr_array:
        """Chi, by node and piece."""
        fine, chi = self._fine, self._overlap_weights()
        chi.data /= np.repeat(chi.sum(axis=1), np.diff(chi.indptr))
        if len(fine.corner_dofs) < fine.cells.shape[1]:
            # Between the corners, chi is linear.
            places = np.zeros(fine.count, dtype=np.int64)
            places[fine.cells.ravel()] = np.arange(fine.cells.size)
            cells, local = np.divmod(places, fine.cells.shape[1])
            linear = basix.create_element(basix.ElementFamily.P, fine.V.mesh.basix_cell(), 1)
            shares = linear.tabulate(0, fine.V.element.interpolation_points)[0, :, :, 0]
            corners = fine.cells[cells][:, fine.corner_dofs] if len(fine.cells) else local[:, None]
            chi = by_rows((shares * (shares > 1e-12))[local], corners, fine.count) @ chi
            chi.eliminate_zeros()
        chi.sort_indices()
        return chi

    @functools.cached_property
    def mesh(self) -> mesh.Mesh:
        """A box of half the usual size of a piece about each centre."""
        count, gdim = self.points.shape
        sides = self.upper - self.lower
        sides = np.maximum(sides / counts_by_axis(sides, count), 1e-3 * sides.max() / count)
        points = self.points[:, None] + (box_corners(gdim) - 0.5) * sides / 2
        cells = np.arange(count * 2**gdim).reshape(count, -1)
        return create_linear_mesh(self._fine.comm, points.reshape(-1, gdim), cells)

    def function_space(self, width: int) -> tuple[fem.FunctionSpace, np.ndarray]:
        """DG0 on those boxes, and the vertex of each of their dofs."""
        W = fem.functionspace(self.mesh, ("DG", 0, (width,)))
        return W, np.asarray(self.mesh.topology.original_cell_index)[:, None]

    def saved(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """What a file needs to make these again."""
        return {"overlap": self.overlap}, {"planes": self.planes}
