"""The patch and the basis functions of a vertex, as arrays that can be sent to rank 0.

Omega is a subdomain with its overlap, and omega+ is its oversampled patch.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from mpi4py.util import pkl5

import numpy as np

from ..arguments import whole_number
from ..coarse.patches import Shape
from ..local.block import Block
from ..space.offline import Offline
from ._cells import linear_grid, on_parts
from ._panel import short


@dataclass
class VertexData:
    """The patch and the basis functions of one vertex.

    Attributes:
        vertex: The index of the vertex.
        shape: The cells and the nodes of its patch.
        points: The nodes of omega+.
        element: The name of the cell, and the degree.
        chi: The partition of unity function, by node of omega+ and component.
        functions: The basis functions, by dof of the support and k.
        labels: A title for each basis function.
    """

    vertex: int
    shape: Shape
    points: np.ndarray
    element: tuple[str, int]
    chi: np.ndarray
    functions: np.ndarray
    labels: list[str]

    def function(self, k: int) -> np.ndarray:
        """Return a basis function, of shape (nodes of omega+, components)."""
        values = np.zeros_like(self.chi)
        values[self.shape.support] = self.functions[:, k].reshape(-1, values.shape[1])
        return values

    def grid(self) -> Any:
        """Return omega+ as a PyVista grid, whose cell array ``omega`` marks omega."""
        grid = linear_grid(self.points, self.shape.cells, *self.element)
        grid.cell_data["omega"] = on_parts(grid, self.shape.inner)
        return grid


def _labels(offline: Offline, block: Block) -> list[str]:
    """Return a title for each function of a block, with its eigenvalue or its kind."""
    notes = []
    # The functions of a parametric space mix the modes of several parameters.
    if not offline.parametric:
        for values, kept in zip(block.eigenvalues, block.kept, strict=True):
            notes += [f", λ = {short(value if value > 1e-9 else 0)}" for value in values[:kept]]
        if not offline.method.classic:
            others = block.coordinates.shape[1] - sum(block.kept)
            notes += [", source mode"] * (others - offline.method.dirichlet_modes)
    # Orthonormalization drops dependent functions, so k may stand for a later one.
    origins = [np.flatnonzero(row)[0] for row in block.coordinates]
    return [f"k = {k}{notes[j] if j < len(notes) else ''}" for k, j in enumerate(origins)]


def gather_vertices(offline: Offline, vertices: Collection[int]) -> dict[int, VertexData]:
    """Return the data of some vertices on rank 0, and an empty dict elsewhere. Collective."""
    layout = offline.layout
    V = offline.fine.V
    element = (V.mesh.topology.cell_name(), V.ufl_element().embedded_superdegree)
    mine = [
        VertexData(
            patch.vertex,
            patch.shape,
            layout.nodes["points"][patch.nodes],
            element,
            layout.chi(patch).reshape(-1, layout.block_size),
            block.values,
            _labels(offline, block),
        )
        for patch, block in zip(layout.patches, offline.blocks, strict=True)
        if patch.vertex in vertices
    ]
    parts = [mine] if layout.comm.size == 1 else pkl5.Intracomm(layout.comm).gather(mine)
    return {data.vertex: data for part in parts or () for data in part}


def checked_vertex(offline: Offline, vertex: Any, with_functions: bool = True) -> int:
    """Return the index of a vertex that has something to show.

    Args:
        offline: The offline data of the space.
        vertex: The user's index or point.
        with_functions: Whether the vertex needs basis functions, or only a patch.
    """
    layout = offline.layout
    index = layout.grid.vertex(vertex)
    if layout.owners[index] < 0 or (with_functions and not offline.basis.sizes[index]):
        raise ValueError(
            f"vertex {index} has no basis functions. Pick one where space.counts is not zero."
        )
    return index


def checked_k(offline: Offline, vertex: int, k: Any, name: str = "k") -> int:
    """Return the index of one of a vertex's basis functions.

    Args:
        offline: The offline data of the space.
        vertex: The index of the vertex.
        k: The user's index of the function.
        name: What messages call that argument.
    """
    count = offline.basis.sizes[vertex]
    if whole_number(name, k, 0) >= count:
        raise ValueError(
            f"{name} must be below {count}, as vertex {vertex} has no more functions, not {k}."
        )
    return int(k)
