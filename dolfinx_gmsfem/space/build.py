"""The offline stage: from a form to a multiscale space."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..coarse.layout import Layout
from ..fine.affine_operator import AffineOperator
from ..fine.cell_checks import check_cells
from ..fine.checks import check_form
from ..fine.compiler import Compiler
from ..fine.forms import Forms
from ..fine.nodes import FineNodes, as_conditions
from ..local.assembly import PatchData
from ..local.block import Block
from ..local.method import (
    Method,
    assembled_names,
    bounds_error,
    eigenproblems,
    matrix_names,
    sampler,
)
from ..local.modes import build_block
from ..local.snapshots import refuse_if_too_large
from ..local.thresholds import patch_limits
from ..local.training import Training
from ..parallel import ranks_on_machine, shared_errors
from ..runtime import timed, warn
from ..selection import Limits, Selection, select
from .decomposition import Decomposition, checked_nodes, create_vertices, term_names
from .energy_noise import EnergyNoise
from .loop import for_each_patch
from .offline import Offline, warn_if_beyond_precision
from .space import MultiscaleSpace

_WITHOUT_COMPRESS = {
    "A/S+": "functions that nearly vanish on omega",
    "A+/A": "boundary layers",
}


def checked_method(method: Any, progress: Any) -> Method:
    """Check the arguments ``method`` and ``progress``."""
    if progress not in (None, True, False):
        raise TypeError(f"progress must be True, False or None, not {progress!r}.")
    if method is not None and not isinstance(method, Method):
        raise TypeError(f"method must be a Method, such as Method(oversampling=2), not {method!r}.")
    return method or Method()


def check_masses(
    fine: FineNodes, masses: Sequence[Any], method: Method, weights: dict, listed: bool
) -> None:
    """Check the argument ``mass`` against the method, and warn of a method that fails.

    Args:
        fine: The fine space.
        masses: The terms of the form S, if any.
        method: The variant of the method.
        weights: The weights of the sums that must be semi-definite, by their names in messages.
        listed: Whether the user gave the terms as a list.
    """
    if not masses and matrix_names(method) & {"S", "S+"}:
        raise ValueError(
            "This method needs the form S. Pass mass=kappa * u * v * dx"
            + (", as a list with one form for each term." if listed else ".")
        )
    if masses:
        names = term_names("mass", len(masses), listed)
        for form, name in zip(masses, names, strict=True):
            check_form(form, name, fine.V)
        check_cells(fine, Forms(fine.compiler, masses, names), weights, may_vanish=True)
    for name in eigenproblems(method):
        if name in _WITHOUT_COMPRESS and not sampler(method).compress and method.oversampling != 0:
            warn(
                f"Without compress, {name} selects {_WITHOUT_COMPRESS[name]}, and errors are "
                "large. Use snapshots such as Harmonic(compress=11)."
            )


def _refuse_large_patches(layout: Layout, method: Method, limits: Limits) -> None:
    kind = sampler(method)
    ranks = ranks_on_machine(layout.comm)
    with shared_errors(layout.comm):
        for patch in layout.patches:
            held = patch.shape.artificial
            if method.classic:
                held = held | layout.nodes["boundary"][patch.nodes]
            dofs, artificial = (layout.block_size * int(n) for n in (len(held), held.sum()))
            refuse_if_too_large(
                dofs, max(kind.count(dofs, artificial, x) for x in limits.values()), ranks
            )


@timed("build: modes")
def build_blocks(
    decomposition: Decomposition,
    selection: Selection,
    indices: Sequence[int],
    names: set[str],
    work: Callable[[int, PatchData, Limits], Block],
    values: np.ndarray,
    progress: bool | None,
) -> list[Block]:
    """Build the basis functions of some patches, and lift Dirichlet values on the way. Collective.

    Args:
        decomposition: The patches.
        selection: Which modes to keep.
        indices: The patches of this rank that are to be built.
        names: The local matrices that ``work`` needs, such as ``"A+"``.
        work: Gives the functions of a patch, from its index, its matrices and its limits on modes.
        values: The present values on the owned Dirichlet dofs.
        progress: Whether to show a bar. None leaves that to the terminal.

    Returns:
        A block for each patch of this rank, or None for those that were not asked for.
    """
    layout = decomposition.layout
    method = decomposition.method
    limits = patch_limits(layout, method, selection, parametric=decomposition.theta is not None)
    patches = decomposition.assembler.patches(indices, assembled_names(method, names))
    lift = decomposition.lift.during_build(decomposition.terms, values)
    # The probes and every well need the factors of the patches again.
    checked = selection.tol is not None and bounds_error(method) and not decomposition.theta
    schwarz = decomposition.schwarz if checked else None

    def build(index: int, data: PatchData) -> Block:
        block = work(index, data, limits[index])
        lift(index, data)
        if schwarz and "interior" in data.factors:
            schwarz.adopt(index, data.factors["interior"][1])
        return block

    return for_each_patch(layout, patches, build, progress)


def build_space(
    decomposition: Decomposition,
    selection: Selection,
    names: set[str],
    work: Callable[[int, PatchData, Limits], Block],
    conditions: list,
    progress: bool | None,
) -> MultiscaleSpace:
    """Check that the patches fit in memory, and build a space on all of them. Collective.

    Args:
        decomposition: The patches.
        selection: Which modes to keep.
        names: The local matrices that ``work`` needs, such as ``"A+"``.
        work: Gives the functions of a patch, from its index, its matrices and its limits on modes.
        conditions: The Dirichlet conditions, whose present values are lifted on the way.
        progress: Whether to show a bar. None leaves that to the terminal.
    """
    layout = decomposition.layout
    method = decomposition.method
    terms = decomposition.terms
    _refuse_large_patches(layout, method, selection.limits(eigenproblems(method)))
    if selection.tol is not None:
        contrast = max(terms.diagonal(theta)[1] for theta in decomposition.training.spanning())
        warn_if_beyond_precision(selection.tol, contrast)
    try:
        values = layout.fine.dirichlet_values(conditions, layout.fixed_dofs)
    except ValueError:
        # The values need be finite only when they are solved for.
        values = np.zeros(len(layout.fixed_dofs))
    everywhere = range(len(layout.patches))
    blocks = build_blocks(decomposition, selection, everywhere, names, work, values, progress)
    offline = Offline(decomposition, selection, blocks)
    offline.left_out.warn()
    return MultiscaleSpace(offline)


@timed("build")
def multiscale_space(
    a: ufl.Form,
    coarse: Any = None,
    *,
    bcs: Sequence[fem.DirichletBC] = (),
    tol: float | None = None,
    modes: int | Sequence[int] | None = None,
    threshold: float | Sequence[float] | None = None,
    mass: ufl.Form | None = None,
    method: Method | None = None,
    progress: bool | None = None,
    form_compiler_options: dict | None = None,
    jit_options: dict | None = None,
) -> MultiscaleSpace:
    """Build a coarse space from local eigenproblems. Collective.

    Args:
        a: A symmetric positive bilinear form on a continuous Lagrange space.
        coarse: By default, `Subdomains` of a size that suits the problem. Or a coarse grid: a
            DOLFINx mesh that covers the domain, or cells per axis of its bounding box.
        bcs: The Dirichlet conditions. Their values may change later, but not their dofs.
        tol: The relative energy error to keep. With no ``modes`` or ``threshold``, 0.01.
        modes: In place of ``tol``, the number of modes on each patch.
        threshold: In place of ``tol``, the eigenvalue below which modes are kept. Infinity keeps
            all snapshots.
        mass: The form S, for methods that use it.
        method: The variant of the method.
        progress: Show a bar on rank 0. By default, on a terminal and for long builds only.
        form_compiler_options: Options of FFCx, as in DOLFINx. Problems inherit them.
        jit_options: Options of the C compiler and its cache. Problems inherit them too.

    Raises:
        TypeError: For an argument of another kind, such as a compiled form.
        ValueError: For a form, element or mesh that is not supported. The message names the
            cause, and the cell where there is one.

    Example:
        >>> space = gms.multiscale_space(a, bcs=bcs, tol=0.01)
        >>> space.dim < V.dofmap.index_map.size_global
        True
    """
    chosen = checked_method(method, progress)
    selection = select(tol, modes, threshold, eigenproblems(chosen))
    conditions = as_conditions(bcs)
    compiler = Compiler(form_compiler_options, jit_options)
    fine = checked_nodes([a], ["a"], compiler)
    one = np.ones(1)
    fixed = fine.dirichlet_dofs(conditions)
    grid = create_vertices(fine, coarse, chosen)
    masses = [] if mass is None else [mass]
    names = matrix_names(chosen)
    check_masses(fine, masses, chosen, {"mass": one}, listed=False)
    # Drawing the probes' random vectors now saves a second pass over the cells.
    noise = EnergyNoise(fine, one) if selection.tol is not None and bounds_error(chosen) else None
    forms = Forms(fine.compiler, [a], ["a"])
    terms = AffineOperator(fine, forms, {"a": one}, observe=noise.add if noise else None)
    training = Training(one[None], one, one, True)
    masses = masses if names & {"S", "S+"} else []
    parts = Decomposition(terms, training, None, grid, fixed, chosen, masses, selection.tol)
    parts.noise = noise

    def work(index: int, data: PatchData, limits: Limits) -> Block:
        return build_block(data, chosen, limits)

    return build_space(parts, selection, names, work, conditions, progress)
