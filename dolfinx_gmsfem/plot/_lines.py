"""Lines on the surfaces that are drawn: outlines, and borders between labelled regions."""

from typing import Any

import numpy as np

from ._backend import load


def boundary(surface: Any) -> Any:
    """Return the edges that belong to one polygon of a surface only."""
    others = dict.fromkeys(("feature_edges", "manifold_edges", "non_manifold_edges"), False)
    return surface.extract_feature_edges(clear_data=True, **others)


def borders(surface: Any, name: str) -> Any:
    """Return the edges around each region in which a cell array of a surface is constant."""
    triangles = surface.triangulate()
    sides = triangles.regular_faces[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
    edges = np.sort(sides, axis=1).astype(np.int64) @ [triangles.n_points, 1]
    labels = np.repeat(triangles.cell_data[name], 3)
    # An edge inside a region is listed twice with its label.
    order = np.lexsort((labels, edges))
    repeats = (np.diff(edges[order]) == 0) & (np.diff(labels[order]) == 0)
    single = order[~(np.append(repeats, False) | np.append(False, repeats))]
    ends = np.column_stack(np.divmod(np.unique(edges[single]), triangles.n_points))
    used, ends = np.unique(ends, return_inverse=True)
    lines = np.pad(ends.reshape(-1, 2), ((0, 0), (1, 0)), constant_values=2)
    return load("pyvista").PolyData(triangles.points[used], lines=lines.ravel())
