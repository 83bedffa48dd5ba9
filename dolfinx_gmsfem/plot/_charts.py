"""Matplotlib charts."""

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from ..arguments import real_array
from ..local.method import eigenproblems
from ..parallel import shared_errors, total
from ..space.space import MultiscaleSpace, offline_of
from ._backend import load
from ._paths import PathLike, output_path
from ._vertex_data import checked_vertex

_FORMATS = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
# Below this share of the largest eigenvalue, one is zero but for rounding.
_ZERO = 1e-13


def _axes(ax: Any, path: Any) -> Any:
    """Check the arguments ``ax`` and ``path``, and return the user's axes or new ones."""
    if path is not None:
        output_path(path, _FORMATS)
    if ax is not None:
        if not isinstance(ax, load("matplotlib.axes").Axes):
            raise TypeError(f"ax must be a Matplotlib Axes, not {type(ax).__name__}.")
        return ax
    # A figure that is only saved stays out of pyplot, which would keep it alive and show it.
    create = load("matplotlib.pyplot").figure if path is None else load("matplotlib.figure").Figure
    return create(figsize=(6.4, 4.4), layout="constrained").subplots()


def _finish(ax: Any, path: Any, xlabel: str, ylabel: str) -> Any:
    """Give a chart its log scale, labels and legend, save it, and return its axes.

    Args:
        ax: The Matplotlib axes.
        path: A file to save the figure to, or None.
        xlabel: The label of the horizontal axis.
        ylabel: The label of the vertical axis.
    """
    ax.set(xlabel=xlabel, ylabel=ylabel, yscale="log")
    ax.grid(True, alpha=0.3)
    ax.legend()
    if path is not None:
        ax.figure.figure.savefig(path, dpi=130)
    return ax


def eigenvalue_decay(
    space: MultiscaleSpace,
    *vertices: Any,
    eigenproblem: str | None = None,
    ax: Any = None,
    path: PathLike | None = None,
) -> Any:
    """Chart 1 / lambda at some vertices, with filled marks for the modes that are kept. Collective.

    An eigenvalue of zero, as of a constant, is a triangle at the upper edge.

    Args:
        space: The space.
        vertices: Indices or points. By default, those with the fewest, a median number and the
            most functions.
        eigenproblem: Which of the method's eigenproblems. By default, the first.
        ax: Axes to draw in.
        path: A file to save the figure to.

    Returns:
        On rank 0, the Matplotlib axes. None elsewhere.

    Raises:
        TypeError, ValueError: For a bad argument, such as an eigenproblem that was not solved.

    Example:
        >>> space = gms.multiscale_space(a, gms.Subdomains(4), bcs=bcs)
        >>> axes = gms.plot.eigenvalue_decay(space, (0.7, 0.7), path="decay.png")
    """
    offline = offline_of(space)
    basis = offline.basis
    names = eigenproblems(space.method)
    if not vertices:
        solved = basis.by_vertex([len(block.eigenvalues[0]) for block in offline.blocks])
        ranked = np.flatnonzero(solved)[np.argsort(space.counts[solved > 0], kind="stable")]
        vertices = tuple(ranked[[0, len(ranked) // 2, -1]]) if len(ranked) else (0,)
    indices = dict.fromkeys(checked_vertex(offline, v, with_functions=False) for v in vertices)
    spectra = {index: space.eigenvalues(index, eigenproblem) for index in indices}
    which = names.index(eigenproblem or names[0])
    kept = basis.by_vertex([block.kept[which] for block in offline.blocks]).astype(int)
    left_out = [block.first_left_out()[which] for block in offline.blocks]
    lambda_star = float(total(basis.comm, [min(left_out, default=np.inf)], MPI.MIN)[0])
    with shared_errors(basis.comm):
        if basis.comm.rank:
            return None
        ax = _axes(ax, path)
        for index, values in spectra.items():
            _draw_spectrum(ax, values, kept[index], f"vertex {index}: {kept[index]} kept")
        if 0 < lambda_star < np.inf:
            ax.axhline(1 / lambda_star, color="grey", linestyle="--", label="1 / Λ*")
        ax.xaxis.get_major_locator().set_params(integer=True)
        return _finish(ax, path, "mode k", f"1 / λ of {names[which]}")


def _draw_spectrum(ax: Any, values: np.ndarray, kept: int, label: str) -> None:
    """Draw the reciprocal eigenvalues of one vertex.

    Args:
        ax: The Matplotlib axes.
        values: The eigenvalues, in ascending order.
        kept: How many of them have their modes in the space.
        label: The entry in the legend.
    """
    zero = values <= _ZERO * values[: kept + 1].max(initial=0.0)
    k = np.flatnonzero(~zero)
    (line,) = ax.plot(k, 1 / values[k], "o-", markerfacecolor="white", linewidth=1, label=label)
    ax.plot(k[k < kept], 1 / values[k[k < kept]], "o", color=line.get_color())
    edge = {"transform": ax.get_xaxis_transform(), "clip_on": False, "color": line.get_color()}
    ax.plot(np.flatnonzero(zero), np.ones(zero.sum()), "^", **edge)


def _checked_curve(label: str, curve: Any) -> np.ndarray:
    """Return an entry of the argument ``curves`` as two rows: the sizes and the errors."""
    wanted = f"curves[{label!r}] must be a pair (sizes, errors) of equally long lists of numbers."
    points = real_array(curve, ValueError(wanted))
    if points.ndim != 2 or len(points) != 2 or not points.size:
        raise ValueError(wanted)
    if not np.isfinite(points).all() or np.any(points[1] < 0):
        raise ValueError(f"curves[{label!r}] must be finite, with no negative errors.")
    return points


def convergence(
    curves: Mapping[str, tuple[Sequence[float], Sequence[float]]],
    *,
    xlabel: str = "coarse unknowns",
    ylabel: str = "relative energy error",
    ax: Any = None,
    path: PathLike | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Any:
    """Chart errors on a log scale against the size of the space. Collective.

    Args:
        curves: For each label, the sizes and the errors. Errors of zero are left out.
        xlabel: What the sizes are.
        ylabel: What the errors are.
        ax: Axes to draw in.
        path: A file to save the figure to.
        comm: The ranks that call.

    Returns:
        On rank 0, the Matplotlib axes. None elsewhere.

    Raises:
        TypeError, ValueError: If a curve is not a pair of equally long lists of finite numbers.

    Example:
        >>> curves = {"channels": ([100, 200, 400], [0.1, 0.01, 0.001])}
        >>> axes = gms.plot.convergence(curves, path="errors.png")
    """
    with shared_errors(comm):
        if not isinstance(curves, Mapping):
            raise TypeError("curves must be a dict such as {'A+/B': (sizes, errors)}.")
        if not curves:
            raise ValueError("curves must hold at least one curve.")
        checked = {label: _checked_curve(label, curve) for label, curve in curves.items()}
        if comm.rank:
            return None
        ax = _axes(ax, path)
        for label, (sizes, errors) in checked.items():
            ax.plot(sizes[errors > 0], errors[errors > 0], "o-", label=label)
        return _finish(ax, path, xlabel, ylabel)
