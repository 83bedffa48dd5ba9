"""Lagrange cells of any degree as linear VTK cells, which slice and outline reliably."""

import functools
import itertools
from typing import Any

import basix
import numpy as np

from ._backend import load

_VTK_TYPES = {"interval": 3, "triangle": 5, "quadrilateral": 9, "tetrahedron": 10, "hexahedron": 12}
_VTK_CORNERS = np.array([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])
# For each solid: the corners next to its first one, and its corners in the other handedness.
_EDGES = {"tetrahedron": [1, 2, 3], "hexahedron": [1, 3, 4]}
_MIRRORED = {"tetrahedron": [0, 2, 1, 3], "hexahedron": [0, 3, 2, 1, 4, 7, 6, 5]}


@functools.cache
def subcells(cell_name: str, degree: int) -> np.ndarray:
    """Return the linear cells that fill a Lagrange cell, as rows of its nodes."""
    cell = basix.CellType[cell_name]
    # All variants number their nodes alike, and this one puts them on a lattice.
    variant = basix.LagrangeVariant.equispaced
    points = basix.create_element(basix.ElementFamily.P, cell, degree, variant).points
    lattice = np.rint(points * degree).astype(int)
    dim = points.shape[1]
    if cell_name in ("triangle", "tetrahedron"):
        # In partial sums, the simplex is a union of the Kuhn simplices of the lattice's cubes.
        lattice = lattice.cumsum(axis=1)
        steps = np.array(list(itertools.permutations(np.eye(dim, dtype=int))))
        shapes = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    else:
        shapes = _VTK_CORNERS[None, : 2**dim, :dim]
    nodes = np.full((degree + 1,) * dim, -1)
    nodes[tuple(lattice.T)] = np.arange(len(lattice))
    starts = np.array(list(itertools.product(range(degree), repeat=dim)))
    corners = (starts[:, None, None] + shapes).reshape(-1, *shapes.shape[1:])
    table = nodes[tuple(np.moveaxis(corners, -1, 0))]
    return table[(table >= 0).all(axis=1)]


def in_3d(rows: np.ndarray) -> np.ndarray:
    """Return rows of points or vectors, padded with zeros to three components."""
    return np.pad(rows, ((0, 0), (0, 3 - rows.shape[1])))


def linear_grid(points: np.ndarray, cells: np.ndarray, cell_name: str, degree: int) -> Any:
    """Return a PyVista grid of linear cells, in which the parts of each cell follow each other.

    Args:
        points: The position of each node, of shape (nodes, geometric dimension).
        cells: The nodes of each cell in Basix's order, of shape (cells, nodes of a cell).
        cell_name: The kind of cell, such as ``"triangle"``.
        degree: The degree of the Lagrange element that has those nodes.
    """
    parts = subcells(cell_name, degree)
    table = cells[:, parts].reshape(-1, parts.shape[1]).astype(np.int64)
    if cell_name in _MIRRORED:
        # DOLFINx allows either handedness, but VTK gives a left-handed cell a negative volume.
        edges = points[table[:, _EDGES[cell_name]]] - points[table[:, :1]]
        left = np.linalg.det(edges) < 0
        table[left] = table[left][:, _MIRRORED[cell_name]]
    return load("pyvista").UnstructuredGrid({_VTK_TYPES[cell_name]: table}, in_3d(points))


def on_parts(grid: Any, values: np.ndarray) -> np.ndarray:
    """Return a row for each cell of a `linear_grid`, from a row for each cell that it split."""
    return np.repeat(values, grid.n_cells // len(values), axis=0)
