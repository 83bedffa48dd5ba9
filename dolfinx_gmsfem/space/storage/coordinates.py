"""The coordinates in a saved space, by which a mesh is known again after a text file rounded it."""

import contextlib
import os
from collections.abc import Iterator

import numpy as np
import scipy
from dolfinx import mesh

from ...arrays import scramble
from ...parallel import anywhere, shared_errors
from . import archive

# Two points are the same if their distance is below both of these: a share of the largest
# coordinate, which allows for a file with ten digits, and a share of the domain's longest side.
_SHARE_OF_COORDINATE = 1e-9
_SHARE_OF_DOMAIN = 1e-6


def owned_points(msh: mesh.Mesh, points: np.ndarray) -> np.ndarray:
    """The rows of ``points``, which has one for each geometry node, that this rank owns."""
    return points[: msh.geometry.index_map().size_local]


def checksum(msh: mesh.Mesh, points: np.ndarray) -> str:
    """A fingerprint of every bit of a mesh's points. Collective."""
    hashes = np.zeros(msh.geometry.index_map().size_local, dtype=np.uint64)
    for axis in owned_points(msh, points).T:
        hashes = scramble(hashes + axis.view(np.uint64))
    return f"{msh.comm.allreduce(int(hashes.sum(dtype=np.uint64))) % 2**64:016x}"


def _nearest(path: str | os.PathLike, points: np.ndarray, reach: float) -> np.ndarray:
    """The saved point that is nearest to each of some points, of shape (points, gdim).

    Args:
        path: The saved space.
        points: Coordinates, of shape (points, gdim).
        reach: A point with no saved one within this distance gets NaN.
    """
    lower = points.min(axis=0, initial=np.inf)
    upper = points.max(axis=0, initial=-np.inf)
    parts = [np.empty((0, points.shape[1]))]
    with archive.reading(path) as read:
        for saved in map(read, read.ending_in("/points")):
            parts.append(saved[np.all((saved >= lower - reach) & (saved <= upper + reach), axis=1)])
    saved = np.vstack(parts)
    found = scipy.spatial.KDTree(saved).query(points, distance_upper_bound=reach)[1]
    return np.vstack([saved, np.full(points.shape[1], np.nan)])[found]


@contextlib.contextmanager
def placed(msh: mesh.Mesh, points: np.ndarray) -> Iterator[None]:
    """Give a mesh other coordinates, of shape (geometry nodes, gdim), inside a ``with`` block."""
    live = msh.geometry.x[:, : msh.geometry.dim]
    own = live.copy()
    live[:] = points
    try:
        yield
    finally:
        live[:] = own


def as_saved(msh: mesh.Mesh, path: str | os.PathLike, header: dict) -> np.ndarray:
    """The coordinates that a mesh had when a space was saved. Collective.

    Args:
        msh: The mesh.
        path: The saved space.
        header: Its header, with the bounding box and the checksum of the saved coordinates.

    Returns:
        An array of shape (geometry nodes, gdim): the saved coordinates if the mesh's own differ
        from them by rounding only, and otherwise its own.
    """
    own = msh.geometry.x[:, : msh.geometry.dim]
    box = header["box"]
    exact = checksum(msh, own)
    if header.get("coordinates", exact) == exact or box.shape[1:] != own.shape[1:]:
        return own
    reach = min(
        _SHARE_OF_COORDINATE * np.abs(box).max(), _SHARE_OF_DOMAIN * np.ptp(box, axis=0).max()
    )
    with shared_errors(msh.comm):
        saved = _nearest(path, own, reach)
    return own if anywhere(msh.comm, np.isnan(saved).any()) else saved
