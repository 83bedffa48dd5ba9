"""The offline stage."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ..coarse.grid import create_grid
from ..fine.checks import check_integrals, check_space
from ..fine.forms import Forms
from ..fine.nodes import FineNodes, as_conditions
from ..fine.terms import Terms
from ..local.assembly import PatchData
from ..local.block import Block
from ..local.modes import build_block
from ..local.snapshots import refuse_if_too_large
from ..local.training import Training, greedy_block, pooled_block
from ..method import (
    DEFAULT_EIGENPROBLEM,
    Harmonic,
    Method,
    Spectral,
    assembled_names,
    compression,
    eigenproblems,
    matrix_names,
)
from ..parallel import shared_errors
from ..runtime import warn
from ..selection import Selection, select
from .lift import Lift
from .loop import for_each_patch
from .offline import Offline, warn_if_beyond_precision
from .parameters import central, weights_of, with_midpoints
from .records import halo_columns
from .setting import Setting, checked_nodes, create_setting, survey_all, term_names
from .space import MultiscaleSpace

_WITHOUT_COMPRESS = {
    "A/S+": "functions that nearly vanish on omega",
    "A+/A": "boundary layers",
}


def _checked_method(method: Any, progress: Any) -> Method:
    if progress not in (None, True, False):
        raise TypeError(f"progress must be True, False or None, not {progress!r}.")
    if method is not None and not isinstance(method, Method):
        raise TypeError(f"method must be a Method, such as Method(oversampling=2), not {method!r}.")
    return method or Method()


def _checked_masses(
    fine: FineNodes, masses: Sequence[Any], method: Method, weights: dict, listed: bool
) -> None:
    if not masses and matrix_names(method) & {"S", "S+"}:
        raise ValueError(
            "This method needs the form S. Pass mass=kappa * u * v * dx"
            + (", as a list with one form for each term." if listed else ".")
        )
    if masses:
        names = term_names("mass", len(masses), listed)
        for form, name in zip(masses, names, strict=True):
            check_space(form, name, fine.V)
            check_integrals(form, name, fine.V)
        survey_all(fine, Forms(fine.V.mesh, masses, names), weights, may_vanish=True)
    for name in eigenproblems(method):
        if name in _WITHOUT_COMPRESS and compression(method) is None and method.oversampling != 0:
            warn(
                f"Without compress, {name} selects {_WITHOUT_COMPRESS[name]}, and errors are "
                "large. Use snapshots such as Harmonic(compress=11)."
            )


def _refuse_large_patches(setting: Setting, selection: Selection) -> None:
    layout, kind = setting.layout, setting.method.snapshots
    machine = layout.comm.Split_type(MPI.COMM_TYPE_SHARED)
    ranks = machine.size
    machine.Free()
    everything = isinstance(kind, Harmonic) or selection.cuts(1.0)[0].threshold > 2e7
    with shared_errors(layout.comm):
        for patch in layout.patches:
            held = patch.shape.cut
            if setting.method.classic:
                held = held | layout.nodes["boundary"][patch.nodes]
            dofs, count = (layout.block_size * int(n) for n in (len(held), held.sum()))
            if isinstance(kind, Spectral):
                count = min(kind.count, dofs)
            elif selection.modes is not None and not isinstance(kind, Harmonic):
                count = min(count, max(selection.modes))
            elif not everything:
                return
            refuse_if_too_large(dofs, count, ranks)


def _run(
    setting: Setting,
    selection: Selection,
    names: set[str],
    work: Callable[[int, PatchData, list], Block],
    boundary: np.ndarray,
    progress: bool | None,
) -> MultiscaleSpace:
    layout = setting.layout
    _refuse_large_patches(setting, selection)
    if selection.tol is not None:
        contrast = max(setting.terms.diagonal(theta)[1] for theta in setting.training.thetas)
        warn_if_beyond_precision(selection.tol, contrast)
    overlap = layout.overlap if selection.tol is not None else [1.0] * len(layout.patches)
    patches = setting.assembler.patches(range(len(overlap)), assembled_names(setting.method, names))
    blocks = for_each_patch(
        layout, patches, lambda i, data: work(i, data, selection.cuts(overlap[i])), progress
    )
    offline = Offline(setting, selection, blocks, Lift(setting), boundary)
    offline.warn_if_short()
    return MultiscaleSpace(offline)


def multiscale_space(
    a: ufl.Form,
    coarse: Any,
    *,
    bcs: Sequence[fem.DirichletBC] = (),
    tol: float | None = None,
    modes: int | Sequence[int] | None = None,
    threshold: float | Sequence[float] | None = None,
    mass: ufl.Form | None = None,
    method: Method | None = None,
    progress: bool | None = None,
) -> MultiscaleSpace:
    """Build a coarse space from local eigenproblems. Collective.

    Args:
        a: A symmetric positive bilinear form on a continuous Lagrange space.
        coarse: A DOLFINx mesh that covers the domain, or cells per axis of its bounding box.
        bcs: The Dirichlet conditions. Their values may change later, but not their dofs.
        tol: The relative energy error to keep. With no ``modes`` or ``threshold``, 0.01.
        modes: Or the number of modes a vertex.
        threshold: Or the eigenvalue below which modes are kept. Infinity keeps all snapshots.
        mass: The form S, for methods that use it.
        method: The variant of the method.
        progress: Show a bar on rank 0. By default, on a terminal and for long builds only.

    Raises:
        TypeError, ValueError: On every rank, for an argument that is not supported.
    """
    chosen = _checked_method(method, progress)
    selection = select(tol, modes, threshold, eigenproblems(chosen))
    conditions, fine, one = as_conditions(bcs), checked_nodes([a], ["a"]), np.ones(1)
    fixed, grid = fine.dirichlet_dofs(conditions), create_grid(fine, coarse)
    masses, names = [] if mass is None else [mass], matrix_names(chosen)
    _checked_masses(fine, masses, chosen, {"mass": one}, listed=False)
    forms = Forms(fine.V.mesh, [a], ["a"])
    cells = survey_all(fine, forms, {"a": one})
    training = Training(one[None], one, one, True)
    masses = masses if names & {"S", "S+"} else []
    setting = create_setting(Terms(fine, forms), cells, training, None, grid, fixed, chosen, masses)
    return _run(
        setting,
        selection,
        names,
        lambda _, data, cuts: build_block(data, chosen, cuts),
        np.empty((fine.owned_size, 0)),
        progress,
    )


def _listed(name: str, values: Any, count: int | None = None) -> list:
    if isinstance(values, ufl.Form | str) or not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a list, not {type(values).__name__}.")
    values = list(values)
    if not values or count not in (None, len(values)):
        wanted = "at least one entry" if count is None else f"{count} forms, one for each term"
        raise ValueError(f"{name} must hold {wanted}, not {len(values)}.")
    return values


def _boundary_columns(fine: FineNodes, fixed: np.ndarray, bcs: list) -> np.ndarray:
    """The present Dirichlet values, and a constant in each component."""
    dofs, bs = np.flatnonzero(fixed), fine.block_size
    columns = np.zeros((fine.owned_size, 1 + bs))
    columns[dofs, 0] = fine.dirichlet_values(bcs, dofs)
    columns[dofs, 1 + dofs % bs] = 1.0
    return columns


def parametric_space(
    forms: Sequence[ufl.Form],
    theta: Callable[[Any], Sequence[float]],
    training: Iterable[Any],
    coarse: Any,
    *,
    bcs: Sequence[fem.DirichletBC] = (),
    tol: float | None = None,
    modes: int | Sequence[int] | None = None,
    threshold: float | Sequence[float] | None = None,
    mass: Sequence[ufl.Form] | None = None,
    method: Method | None = None,
    online: bool = False,
    progress: bool | None = None,
) -> MultiscaleSpace:
    """Build one space for all forms a(mu), the sum of ``theta(mu)[q] * forms[q]``. Collective.

    The other arguments are those of `multiscale_space`.

    Args:
        forms: The symmetric terms.
        theta: Maps a parameter to a weight for each term.
        training: Parameters that span the range to be served.
        mass: The terms of S, with the same weights.
        online: Store the small matrices that `Online` needs. A pooled method always does.
    """
    chosen = _checked_method(method, progress)
    selection = select(tol, modes, threshold, eigenproblems(chosen))
    listed, mus, conditions = (
        _listed("forms", forms),
        _listed("training", training),
        as_conditions(bcs),
    )
    masses = [] if mass is None else _listed("mass", mass, len(listed))
    if not callable(theta):
        raise TypeError(f"theta must be a function from a parameter to weights, not {theta!r}.")
    labels = term_names("forms", len(listed), True)
    fine = checked_nodes(listed, labels)
    with shared_errors(fine.comm):
        thetas = np.array([weights_of(theta, mu, len(listed)) for mu in mus])
    fixed, grid = fine.dirichlet_dofs(conditions), create_grid(fine, coarse)
    _checked_masses(fine, masses, chosen, {"mass": thetas.mean(axis=0)}, listed=True)
    compiled = Forms(fine.V.mesh, listed, labels)
    sums = {f"The form at mu = {mu!r}": row for mu, row in zip(mus, thetas, strict=True)}
    cells, terms = survey_all(fine, compiled, sums), Terms(fine, compiled)
    positive = bool(cells.semidefinite.all() and np.all(thetas >= 0))
    trained = Training(thetas, thetas.mean(axis=0), terms.sizes, positive)
    by_threshold = selection.modes is None and selection.cuts(1.0)[0].threshold < np.inf
    greedy = by_threshold and not chosen.pooled and chosen.eigenproblem == DEFAULT_EIGENPROBLEM
    if greedy:
        thetas = with_midpoints(trained, mus, theta)
        trained = dataclasses.replace(trained, thetas=thetas, reference=central(trained))
    setting = create_setting(terms, cells, trained, theta, grid, fixed, chosen, masses)
    stored = ["A+", "B", "A", *(["S", "S+"] if masses else [])] if online or not greedy else []
    boundary = _boundary_columns(fine, fixed, conditions)
    layout = setting.layout
    on_halo = halo_columns(layout, boundary)

    def work(index: int, data: PatchData, cuts: list) -> Block:
        if not greedy:
            return pooled_block(data, trained, chosen, cuts, stored)
        values = on_halo[layout.dofs(layout.patches[index].nodes)]
        return greedy_block(data, trained, chosen, cuts[0], values, stored)

    return _run(setting, selection, matrix_names(chosen) | set(stored), work, boundary, progress)
