"""Pictures of the whole domain. The package's docstring describes the arguments that they share."""

from typing import Any

import numpy as np
import scipy
from dolfinx import fem

from ..coarse.subdomains import SubdomainPartition
from ..parallel import anywhere, shared_errors
from ..problems.problem import Problem
from ..space.space import MultiscaleSpace, offline_of
from ._panel import magnitude
from ._paths import PathLike
from ._scene import Scene
from ._sheet import Sheet

# The number of level lines of a solution.
_LEVELS = 15


def _start(scene: Scene, panels: int) -> Sheet:
    """Return a sheet of some panels, with kappa and the coarse grid in the first."""
    sheet = Sheet([scene.view], panels, scene.path)
    name = "subdomains" if isinstance(scene.grid, SubdomainPartition) else "coarse grid"
    scene.draw_domain(sheet.panel(0, scene.view, f"κ and the {name}"))
    return sheet


def coarse_grid(
    space: MultiscaleSpace,
    *,
    kappa: Any = None,
    slices: str | None = None,
    origin: Any = None,
    path: PathLike | None = None,
) -> Any:
    """Draw the coarse grid, or the subdomains, over kappa. Collective.

    Args:
        space: The space.
        kappa, slices, origin, path: As `dolfinx_gmsfem.plot` describes them.

    Returns:
        On rank 0, a ``pyvista.Plotter``. None elsewhere.

    Raises:
        TypeError, ValueError: For a bad argument, such as a path that is no image's.
        RuntimeError: If ``path`` is given, and this machine cannot render.

    Example:
        >>> space = gms.multiscale_space(a, gms.Subdomains(4), bcs=bcs)
        >>> plotter = gms.plot.coarse_grid(space, path="subdomains.png")
    """
    scene = Scene(space, kappa, slices, origin, path)
    with shared_errors(scene.comm):
        return None if scene.fine is None else _start(scene, 1).finish()


def _by_vertex(scene: Scene, name: str, values: np.ndarray, title: str, **style: Any) -> Any:
    """Draw a value for each vertex beside kappa, and return the plotter on rank 0.

    Each fine cell gets the value of its subdomain or of its nearest vertex, so holes stay open.

    Args:
        scene: The gathered domain.
        name: The name of the actor.
        values: A number for each vertex.
        title: The line above the panel.
        **style: Options of PyVista's ``add_mesh``, among them ``clim``.
    """
    with shared_errors(scene.comm):
        if scene.fine is None:
            return None
        present = np.flatnonzero(scene.layout.owners >= 0)
        points = scene.grid.points[present]
        centres = scene.fine.cell_centers().points[:, : points.shape[1]]
        # The nudge sends a centre midway between vertices to one side, whatever the round-off.
        nearest = scipy.spatial.KDTree(points).query(centres + 1e-7 * np.ptp(points, axis=0))[1]
        vertices = scene.by_whole_cells(scene.fine.cell_data.get("subdomain", present[nearest]))
        scene.fine.cell_data[name] = values[vertices.astype(int)]
        sheet = _start(scene, 2)
        panel = sheet.panel(1, scene.view, title)
        panel.colours(scene.fine, name, **style)
        scene.draw_border(panel)
        return sheet.finish()


def mode_counts(
    space: MultiscaleSpace,
    *,
    kappa: Any = None,
    slices: str | None = None,
    origin: Any = None,
    path: PathLike | None = None,
) -> Any:
    """Draw ``space.counts``, the basis functions of each vertex, beside kappa. Collective.

    Args:
        space: The space.
        kappa, slices, origin, path: As `dolfinx_gmsfem.plot` describes them.

    Returns:
        On rank 0, a ``pyvista.Plotter``. None elsewhere.

    Raises:
        TypeError, ValueError: For a bad argument, such as a path that is no image's.
        RuntimeError: If ``path`` is given, and this machine cannot render.

    Example:
        >>> space = gms.multiscale_space(a, gms.Subdomains(4), bcs=bcs)
        >>> plotter = gms.plot.mode_counts(space, path="counts.png")
    """
    scene = Scene(space, kappa, slices, origin, path)
    counts = space.counts[scene.layout.owners >= 0]
    # An even range puts a whole number at the middle of the scale.
    limits = (counts.min(), counts.min() + max(2, np.ptp(counts) + np.ptp(counts) % 2))
    title = f"Functions a vertex, {space.dim:,} in all"
    return _by_vertex(scene, "counts", space.counts, title, cmap="YlGnBu", clim=limits)


def error_by_patch(
    problem: Problem,
    *,
    kappa: Any = None,
    slices: str | None = None,
    origin: Any = None,
    path: PathLike | None = None,
) -> Any:
    """Draw ``problem.estimate_error_by_patch()`` of the last solution beside kappa. Collective.

    Args:
        problem: A `LinearProblem` or `ParametricProblem` that has been solved.
        kappa, slices, origin, path: As `dolfinx_gmsfem.plot` describes them.

    Returns:
        On rank 0, a ``pyvista.Plotter``. None elsewhere.

    Raises:
        TypeError, ValueError: For a bad argument, such as DOLFINx's own problem.
        RuntimeError: If the problem has no present solution, or this machine cannot render.

    Example:
        >>> space = gms.multiscale_space(a, gms.Subdomains(4), bcs=bcs)
        >>> problem = gms.LinearProblem(a, gms.point_load(V, (0.8, 0.2)), space, bcs=bcs)
        >>> uh = problem.solve(check=False)
        >>> plotter = gms.plot.error_by_patch(problem, path="error.png")
    """
    if not isinstance(problem, Problem):
        raise TypeError(
            "problem must be a LinearProblem or ParametricProblem of dolfinx_gmsfem, "
            f"not {type(problem).__name__}."
        )
    scene = Scene(problem.space, kappa, slices, origin, path)
    errors = problem.estimate_error_by_patch()
    title = f"Error by patch, {100 * np.linalg.norm(errors):.2g} % in all"
    limits = (0.0, errors.max() or 1.0)
    return _by_vertex(scene, "error", errors, title, cmap="YlOrRd", clim=limits)


def _renamed(V: fem.FunctionSpace, argument: str, function: Any, name: str) -> fem.Function:
    """Check a user's solution, and return a function of another name with the same vector.

    Args:
        V: The fine space.
        argument: The name of the user's argument, for messages.
        function: Its value.
        name: The name of the result.
    """
    if not isinstance(function, fem.Function):
        raise TypeError(f"{argument} must be a Function, not {type(function).__name__}.")
    if function.function_space != V:
        raise ValueError(f"{argument} must be in the fine function space of space.")
    if anywhere(V.mesh.comm, not np.isfinite(function.x.array).all()):
        raise ValueError(f"{argument} holds NaN or infinite values.")
    return fem.Function(V, function.x, name=name)


def _draw_solution(scene: Scene, sheet: Sheet, index: int, name: str, limits: tuple) -> None:
    """Fill a panel with a solution, and its level lines or arrows.

    Args:
        scene: The gathered domain.
        sheet: The panels.
        index: The panel to fill.
        name: The name of the solution's array.
        limits: The ends of the colour scale.
    """
    panel = sheet.panel(index, scene.view, f"{name.capitalize()} solution")
    panel.colours(scene.fine, name, cmap="viridis", clim=limits)
    if scene.fine[name].ndim == 1:
        panel.contours(
            scene.fine, name, levels=np.linspace(limits[0], limits[1], _LEVELS + 2)[1:-1]
        )
    panel.arrows(scene.fine, name, limits[1], "white")
    scene.draw_border(panel)


def _draw_difference(scene: Scene, sheet: Sheet) -> None:
    """Fill the fourth panel with the multiscale solution less the fine one."""
    values = scene.fine["multiscale"] - scene.fine["fine"]
    scene.fine.point_data["difference"] = values
    peak = np.abs(magnitude(values)).max() or 1.0
    signed = values.ndim == 1
    panel = sheet.panel(3, scene.view, "Difference" if signed else "Size of the difference")
    limits = (-peak if signed else 0.0, peak)
    panel.colours(scene.fine, "difference", cmap="RdBu_r" if signed else "Reds", clim=limits)
    scene.draw_border(panel)


def solutions(
    space: MultiscaleSpace,
    uh: fem.Function,
    reference: fem.Function | None = None,
    *,
    kappa: Any = None,
    slices: str | None = None,
    origin: Any = None,
    path: PathLike | None = None,
) -> Any:
    """Draw kappa, the fine and multiscale solutions on one scale, and their difference. Collective.

    Args:
        space: The space that was solved in.
        uh: The multiscale solution.
        reference: The fine solution. Without it, only kappa and ``uh`` are drawn.
        kappa, slices, origin, path: As `dolfinx_gmsfem.plot` describes them.

    Returns:
        On rank 0, a ``pyvista.Plotter``. None elsewhere.

    Raises:
        TypeError, ValueError: For a bad argument, such as a function in another space.
        RuntimeError: If ``path`` is given, and this machine cannot render.

    Example:
        >>> space = gms.multiscale_space(a, gms.Subdomains(4), bcs=bcs)
        >>> uh = gms.LinearProblem(a, L, space, bcs=bcs).solve()
        >>> plotter = gms.plot.solutions(space, uh, path="solution.png")
    """
    V = offline_of(space).fine.V
    functions = [_renamed(V, "uh", uh, "multiscale")]
    if reference is not None:
        functions.insert(0, _renamed(V, "reference", reference, "fine"))
    scene = Scene(space, kappa, slices, origin, path, functions)
    with shared_errors(scene.comm):
        if scene.fine is None:
            return None
        values = np.concatenate([magnitude(scene.fine[f.name]) for f in functions])
        low = values.min()
        high = values.max()
        limits = (low, high if high - low > 1e-12 * abs(high) else low + (abs(low) or 1.0))
        sheet = _start(scene, 2 * len(functions))
        for index, function in enumerate(functions, start=1):
            _draw_solution(scene, sheet, index, function.name, limits)
        if reference is not None:
            _draw_difference(scene, sheet)
        return sheet.finish()
