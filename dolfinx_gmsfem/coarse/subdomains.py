"""Subdomains in place of a coarse grid: compact parts, with chi = 1 but on the overlap."""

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
from ..selection import local_tolerance
from .bisection import RESOLUTION, bisect, cell_centres, counts_by_axis, subdomain_of
from .grid import Vertices, box_corners, create_linear_mesh
from .halo import Sharing

# These sizes are tuned on the benchmarks, for the least offline time at a small dimension. Those
# in dictionaries go by the dimension of the mesh.
# The nodes along the side of a scalar subdomain of a large mesh.
_USUAL_SIDE = {1: 2000, 2: 56, 3: 15}
# The powers of the number of components, and below 3D of the degree too, that shorten that side.
_COMPONENT_POWER_3D = 0.4
_BAND_POWER = 0.25
# A small mesh gets smaller subdomains, to have so many along each axis, down to the least side.
_FEWEST_ALONG_AN_AXIS = {1: 8, 2: 4, 3: 2}
_LEAST_SIDE = {1: 16, 2: 14, 3: 7}
# The cells along a side, over the layers of the overlap and of the oversampling.
_SIDE_OVER_LAYERS = {1: 13, 2: 10, 3: 13}
_MOST_LAYERS = 8


@dataclass(frozen=True)
class Subdomains:
    """Divide the mesh into compact subdomains of equal work. Pass it as ``coarse``.

    Args:
        count: About how many subdomains. By default, their size follows the dimension, the
            degree and the number of components.
        overlap: The partition of unity falls from 1 to 0 over this many fine cells, astride the
            interface of two subdomains. By default, about a tenth of a subdomain's side.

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
        for name, value in (("count", self.count), ("overlap", self.overlap)):
            if value is not None:
                whole_number(f"{name} of Subdomains", value, 1)


def _default_count(fine: FineNodes) -> int:
    """Return the number of subdomains that suits the mesh, the degree and the components."""
    tdim = fine.V.mesh.topology.dim
    nodes = fine.index_map.size_global
    side = _USUAL_SIDE[tdim]
    # The work of a factorization grows with each component, and that of a band with the degree.
    if tdim == 3:
        side /= fine.block_size**_COMPONENT_POWER_3D
    else:
        side /= (fine.block_size * fine.V.ufl_element().degree) ** _BAND_POWER
    side = min(side, max(nodes ** (1 / tdim) / _FEWEST_ALONG_AN_AXIS[tdim], _LEAST_SIDE[tdim]))
    return int(counts_by_axis(fine.upper - fine.lower, nodes / side**tdim).prod())


def _default_layers(fine: FineNodes, count: int, local_tol: float = 1.0) -> int:
    """Return the layers of cells for the overlap and for the oversampling.

    On flat cells, the most oscillatory values on an artificial boundary fall only fourfold with
    each layer. Unless that takes them below the local tolerance, each dof there needs a mode.

    Args:
        fine: The nodes of the fine space.
        count: The number of subdomains.
        local_tol: The accuracy of the local approximations.
    """
    tdim = fine.V.mesh.topology.dim
    degree = fine.V.ufl_element().degree
    cells_along_side = (fine.index_map.size_global / count) ** (1 / tdim) / degree
    least = 1 if tdim == 3 or degree > 1 else 2
    if degree == 1:
        least = max(least, math.ceil(math.log(1 / max(local_tol, 1e-4), 4) - 0.8))
    return int(np.clip(round(cells_along_side / _SIDE_OVER_LAYERS[tdim]), least, _MOST_LAYERS))


class SubdomainPartition(Vertices):
    """The subdomains of one mesh. Each counts as a vertex, at its centre. Collective.

    Args:
        fine: The nodes of the fine space.
        planes: The planes that part the subdomains, from `bisect`.
        overlap: The layers of cells over which chi falls from 1 to 0.
        centres: The `cell_centres`, if they are at hand.

    Attributes:
        labels: The subdomain of each owned cell.
    """

    def __init__(
        self, fine: FineNodes, planes: np.ndarray, overlap: int, centres: np.ndarray | None = None
    ) -> None:
        self._fine = fine
        self.planes = planes
        self.overlap = overlap
        self.lower = fine.lower
        self.upper = fine.upper
        centres = cell_centres(fine) if centres is None else centres
        self.labels = subdomain_of(planes, centres)
        count = len(planes) // 2 + 1
        sums = [np.bincount(self.labels, weights, count) for weights in (None, *centres)]
        cells, *moments = total(fine.comm, np.array(sums, dtype=np.int64))
        unit = (fine.upper - fine.lower).max() / RESOLUTION
        self.points = fine.lower + unit * np.transpose(moments / cells)

    @classmethod
    def create(cls, fine: FineNodes, wanted: Subdomains) -> "SubdomainPartition":
        """Return the subdomains of a mesh, with defaults for what the user has not chosen."""
        centres = cell_centres(fine)
        planes = bisect(fine.comm, centres, wanted.count or _default_count(fine))
        layers = _default_layers(fine, len(planes) // 2 + 1)
        return cls(fine, planes, int(wanted.overlap or layers + layers % 2), centres)

    def oversampling(self, tol: float | None, parametric: bool) -> int:
        """Return the default number of layers of cells by which omega+ exceeds omega."""
        if tol is None:
            return _default_layers(self._fine, len(self.points))
        local_tol = tol if parametric else local_tolerance(tol, self._fine.block_size)
        return _default_layers(self._fine, len(self.points), local_tol)

    def _overlap_weights(self) -> sparse.csr_array:
        """Return each subdomain's weight at the cells' corners, shape (nodes, subdomains).

        It is 1 on the subdomain's own nodes, and falls with each layer of cells beyond them.
        """
        fine = self._fine
        share = Sharing(fine)
        corners = fine.cells[:, fine.corner_dofs]
        table = by_rows(np.ones(corners.shape, dtype=bool), corners, fine.count)
        around = sparse.csr_array(table.T)
        ones = np.ones((len(corners), 1), dtype=bool)
        reached = share(around @ by_rows(ones, self.labels[:, None], len(self.points)))
        # Only the nodes on an interface have cells of several subdomains around them.
        interface = np.flatnonzero(np.diff(reached.indptr) > 1)
        front = reached[interface].tocoo()
        front = pairs(interface[front.row], front.col, reached.shape)
        if self.overlap % 2:
            # The middle of an odd overlap lies in a layer of cells, so each node gets one owner.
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

    def _linear_interpolation(self) -> sparse.csr_array:
        """Return the matrix that takes values at the cells' corners to all nodes, linearly."""
        fine = self._fine
        places = np.zeros(fine.count, dtype=np.int64)
        places[fine.cells.ravel()] = np.arange(fine.cells.size)
        cells, local = np.divmod(places, fine.cells.shape[1])
        linear = basix.create_element(basix.ElementFamily.P, fine.V.mesh.basix_cell(), 1)
        shares = linear.tabulate(0, fine.V.element.interpolation_points)[0, :, :, 0]
        corners = fine.cells[cells][:, fine.corner_dofs] if len(fine.cells) else local[:, None]
        return by_rows((shares * (shares > 1e-12))[local], corners, fine.count)

    def partition(self) -> sparse.csr_array:
        """Return the partition of unity, shape (owned and ghost nodes, subdomains). Collective."""
        chi = self._overlap_weights()
        chi.data /= np.repeat(chi.sum(axis=1), np.diff(chi.indptr))
        if len(self._fine.corner_dofs) < self._fine.cells.shape[1]:
            chi = self._linear_interpolation() @ chi
            chi.eliminate_zeros()
        chi.sort_indices()
        return chi

    @functools.cached_property
    def mesh(self) -> mesh.Mesh:
        """A box of half the usual size of a subdomain about each centre."""
        count, gdim = self.points.shape
        sides = self.upper - self.lower
        sides = np.maximum(sides / counts_by_axis(sides, count), 1e-3 * sides.max() / count)
        points = self.points[:, None] + (box_corners(gdim) - 0.5) * sides / 2
        cells = np.arange(count * 2**gdim).reshape(count, -1)
        return create_linear_mesh(self._fine.comm, points.reshape(-1, gdim), cells)

    def function_space(self, width: int) -> tuple[fem.FunctionSpace, np.ndarray]:
        """Return DG0 on the boxes of `mesh`, and the subdomain of each box."""
        W = fem.functionspace(self.mesh, ("DG", 0, (width,)))
        return W, np.asarray(self.mesh.topology.original_cell_index)[:, None]

    def saved(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return the header entries and the arrays from which a file restores the subdomains."""
        return {"overlap": self.overlap}, {"planes": self.planes}
