"""Pictures of one vertex. The package's docstring describes the arguments that they share."""

from collections.abc import Iterable
from typing import Any

from ..arguments import whole_number
from ..parallel import shared_errors
from ..space.space import MultiscaleSpace, offline_of
from ._closeup import CloseUp
from ._paths import PathLike
from ._scene import Scene
from ._sheet import Sheet
from ._vertex_data import checked_k, checked_vertex, gather_vertices


def _sliced_scene(space: MultiscaleSpace, *, kappa: Any, slices: Any, path: Any) -> Scene:
    """Return a scene with slices even for a deck, as a patch may lie below its surface.

    The arguments are the user's, as `dolfinx_gmsfem.plot` describes them.
    """
    return Scene(space, kappa, "xyz" if slices is None else slices, None, path)


def _draw(scene: Scene, vertex: int, ks: list[int]) -> Any:
    """Draw where a vertex lies and some of its functions, and return the plotter on rank 0.

    Args:
        scene: The gathered domain.
        vertex: The index of the vertex.
        ks: The indices of its basis functions. With none, its partition of unity function is drawn.
    """
    data = gather_vertices(scene.offline, [vertex]).get(vertex)
    with shared_errors(scene.comm):
        if data is None:
            return None
        close = CloseUp(scene, data)
        sheet = Sheet([scene.view, close.view], 1 + max(len(ks), 1), scene.path)
        close.draw_overview(sheet)
        for index, k in enumerate(ks, start=1):
            close.draw_function(sheet, index, k)
        if not ks:
            close.draw_values(sheet, 1, "Partition of unity χ", data.chi[:, :1], signed=False)
        return sheet.finish()


def basis_function(
    space: MultiscaleSpace,
    vertex: Any,
    k: int,
    *,
    kappa: Any = None,
    slices: str = "xyz",
    path: PathLike | None = None,
) -> Any:
    """Draw ``space.basis_function(vertex, k)`` over kappa, with its patch. Collective.

    The outlines are those of its support, omega, and of the oversampled patch, omega+.

    Args:
        space: The space.
        vertex: An index or a point.
        k: The index of the function.
        kappa, slices, path: As `dolfinx_gmsfem.plot` describes them.

    Returns:
        On rank 0, a ``pyvista.Plotter`` with the whole domain and a close-up. None elsewhere.

    Raises:
        TypeError, ValueError: For a bad argument, such as a ``k`` that the vertex lacks.
        RuntimeError: If ``path`` is given, and this machine cannot render.

    Example:
        >>> space = gms.multiscale_space(a, gms.Subdomains(4), bcs=bcs)
        >>> plotter = gms.plot.basis_function(space, (0.7, 0.7), 1, path="mode.png")
    """
    offline = offline_of(space)
    index = checked_vertex(offline, vertex)
    ks = [checked_k(offline, index, k)]
    return _draw(_sliced_scene(space, kappa=kappa, slices=slices, path=path), index, ks)


def gallery(
    space: MultiscaleSpace,
    vertex: Any,
    modes: int | Iterable[int] = 14,
    *,
    kappa: Any = None,
    slices: str = "xyz",
    path: PathLike | None = None,
) -> Any:
    """Draw several basis functions of a vertex, each with its eigenvalue. Collective.

    Args:
        space: The space.
        vertex: An index or a point.
        modes: How many functions to draw at most, or a list of their indices.
        kappa, slices, path: As `dolfinx_gmsfem.plot` describes them.

    Returns:
        On rank 0, a ``pyvista.Plotter`` with the whole domain and a panel for each function.
        None elsewhere.

    Raises:
        TypeError, ValueError: For a bad argument, such as a vertex with no functions.
        RuntimeError: If ``path`` is given, and this machine cannot render.

    Example:
        >>> space = gms.multiscale_space(a, gms.Subdomains(4), bcs=bcs)
        >>> plotter = gms.plot.gallery(space, (0.7, 0.7), modes=[0, 2], path="modes.png")
    """
    offline = offline_of(space)
    index = checked_vertex(offline, vertex)
    if not isinstance(modes, Iterable):
        modes = range(min(offline.basis.sizes[index], whole_number("modes", modes, 1)))
    chosen = [checked_k(offline, index, k, "Each entry of modes") for k in modes]
    if not chosen:
        raise ValueError("modes must hold at least one index.")
    return _draw(_sliced_scene(space, kappa=kappa, slices=slices, path=path), index, chosen)


def partition_of_unity(
    space: MultiscaleSpace,
    vertex: Any,
    *,
    kappa: Any = None,
    slices: str = "xyz",
    path: PathLike | None = None,
) -> Any:
    """Draw a vertex's function chi over kappa: in a vector space, its first component. Collective.

    Args:
        space: The space.
        vertex: An index or a point.
        kappa, slices, path: As `dolfinx_gmsfem.plot` describes them.

    Returns:
        On rank 0, a ``pyvista.Plotter`` with the whole domain and a close-up. None elsewhere.

    Raises:
        TypeError, ValueError: For a bad argument, such as a vertex that does not exist.
        RuntimeError: If ``path`` is given, and this machine cannot render.

    Example:
        >>> space = gms.multiscale_space(a, gms.Subdomains(4), bcs=bcs)
        >>> plotter = gms.plot.partition_of_unity(space, (0.7, 0.7), path="chi.png")
    """
    index = checked_vertex(offline_of(space), vertex, with_functions=False)
    return _draw(_sliced_scene(space, kappa=kappa, slices=slices, path=path), index, [])
