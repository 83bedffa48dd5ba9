"""The coordinates in a saved space, by which a mesh is known again after a text file rounded it."""

import contextlib
import os
from collections.abc import Iterator

import numpy as np
from dolfinx import mesh
from scipy import spatial

from ...arrays import scramble
from ...parallel import anywhere, shared_errors
from . import archive

# Points are the same if they agree to this share of their size, and of the domain's at least.
_DIGITS, _OF_DOMAIN = 1e-9, 1e-6


def owned_points(msh: mesh.Mesh, points: np.ndarray) -> np.ndarray:
    """The rows of the geometry nodes that this rank owns."""
    return points[: msh.geometry.index_map().size_local]


def checksum(msh: mesh.Mesh, points: np.ndarray) -> str:
    """A fingerprint of every bit of a mesh's points. Collective."""
    hashes = np.zeros(msh.geometry.index_map().size_local, dtype=np.uint64)
    for axis in owned_points(msh, points).T:
        hashes = scramble(hashes + axis.view(np.uint64))
    return f"{msh.comm.allreduce(int(hashes.sum(dtype=np.uint64))) % 2**64:016x}"


def _nearest(path: str | os.PathLike, points: np.ndarray, reach: float) -> np.ndarray:
    """The saved point within reach of each point, or NaN."""
    lower, upper = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
    parts = [np.empty((0, points.shape[1]))]
    with archive.reading(path) as read:
        for saved in map(read, read.ending_in("/points")):
            parts.append(saved[np.all((saved >= lower - reach) & (saved <= upper + reach), axis=1)])
    saved = np.vstack(parts)
    found = spatial.KDTree(saved).query(points, distance_upper_bound=reach)[1]
    return np.vstack([saved, np.full(points.shape[1], np.nan)])[found]


@contextlib.contextmanager
def placed(msh: mesh.Mesh, points: np.ndarray) -> Iterator[None]:
    """Give a mesh other coordinates for a while."""
    live = msh.geometry.x[:, : msh.geometry.dim]
    own, live[:] = live.copy(), points
    try:
        yield
    finally:
        live[:] = own


def as_saved(msh: mesh.Mesh, path: str | os.PathLike, header: dict) -> np.ndarray:
    """The saved coordinates, if a mesh's own are those but for rounding. Collective."""
    own, box = msh.geometry.x[:, : msh.geometry.dim], header["box"]
    exact = checksum(msh, own)
    if header.get("coordinates", exact) == exact or box.shape[1:] != own.shape[1:]:
        return own
    reach = min(_DIGITS * np.abs(box).max(), _OF_DOMAIN * np.ptp(box, axis=0).max())
    with shared_errors(msh.comm):
        saved = _nearest(path, own, reach)
    return own if anywhere(msh.comm, np.isnan(saved).any()) else saved
