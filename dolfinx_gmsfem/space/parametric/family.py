"""The offline stage of a form with parameters."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ...fine.affine_operator import AffineOperator
from ...fine.cell_checks import check_cells
from ...fine.compiler import Compiler
from ...fine.forms import Forms
from ...fine.nodes import FineNodes, as_conditions
from ...local.assembly import PatchData
from ...local.block import Block
from ...local.greedy import greedy_block
from ...local.method import Method, eigenproblems, matrix_names
from ...local.pooled import pooled_block
from ...local.training import SAMPLES, Training
from ...parallel import shared_errors
from ...runtime import timed
from ...selection import DEFAULT_EIGENPROBLEM, Limits, select
from ..box import Box, Samples, bounds_of
from ..build import build_space, check_masses, checked_method
from ..decomposition import Decomposition, checked_nodes, create_vertices, term_names
from ..space import MultiscaleSpace
from .coercivity import Coercivity
from .parameters import listed, same_on_all_ranks, weights_of, with_midpoints
from .signed_range import create_training, with_mixtures

# For more training values than this, one bound for all is tried before each is checked.
_MOST_CHECKED_ONE_BY_ONE = 16


def _boundary_columns(fine: FineNodes, fixed: np.ndarray, bcs: list) -> np.ndarray:
    """The Dirichlet data whose lifts a space serves for all parameters.

    Args:
        fine: The fine space.
        fixed: Marks the owned Dirichlet dofs.
        bcs: The Dirichlet conditions.

    Returns:
        Columns of owned values: the present data, and then a constant in each component.
    """
    dofs = np.flatnonzero(fixed)
    columns = np.zeros((fine.owned_size, 1 + fine.block_size))
    columns[dofs, 0] = fine.dirichlet_values(bcs, dofs)
    columns[dofs, 1 + dofs % fine.block_size] = 1.0
    return columns


def _checked_terms(fine: FineNodes, forms: Forms, mus: list, thetas: np.ndarray) -> AffineOperator:
    """Assemble the terms, and refuse a training value whose form is not positive.

    Args:
        fine: The fine space.
        forms: The terms.
        mus: The training values, which messages name.
        thetas: Their weights, of shape (values, terms).
    """

    def sums(rows: Iterable[int]) -> dict[str, np.ndarray]:
        return {f"The form at mu = {mus[k]!r}": thetas[k] for k in rows}

    # If no term and no weight is negative, it matters only which weights are zero.
    first = np.sort(np.unique(np.sign(thetas), axis=0, return_index=True)[1])
    first = first[:1] if np.any(thetas < 0) else first
    terms = AffineOperator(fine, forms, sums(first))
    if len(first) == len(mus) or (terms.findings.semidefinite.all() and np.all(thetas >= 0)):
        return terms
    doubtful: Iterable[int] = range(len(mus))
    if len(mus) > _MOST_CHECKED_ONE_BY_ONE and not forms.facets:
        coercivity = Coercivity(terms, thetas[0])
        coercivity.find_intervals()
        bounds = fine.comm.bcast([coercivity.known.direct_bound(theta) for theta in thetas])
        doubtful = [k for k, bound in enumerate(bounds) if not bound > 0]
    if doubtful:
        check_cells(fine, forms, sums(doubtful))
    return terms


def _training(terms: AffineOperator, thetas: np.ndarray, box: Box | None) -> Training:
    """The range of some weights, with the reference at the centre of a box or at their mean.

    Args:
        terms: The terms of the form.
        thetas: The weights of the training values. For a box, the first are those of its centre.
        box: The box that they were drawn from, if any.
    """
    if box is None:
        return create_training(terms, thetas, thetas.mean(axis=0), None)
    training = create_training(terms, thetas, thetas[0], bounds_of(box))
    return training if training.positive else with_mixtures(training)


@timed("build")
def parametric_space(
    forms: Sequence[ufl.Form],
    theta: Callable[[Any], Sequence[float]],
    training: Box | Iterable[Any],
    coarse: Any = None,
    *,
    bcs: Sequence[fem.DirichletBC] = (),
    tol: float | None = None,
    modes: int | Sequence[int] | None = None,
    threshold: float | Sequence[float] | None = None,
    mass: Sequence[ufl.Form] | None = None,
    method: Method | None = None,
    online: bool = False,
    progress: bool | None = None,
    form_compiler_options: dict | None = None,
    jit_options: dict | None = None,
) -> MultiscaleSpace:
    """Build one space for all forms a(mu), the sum of ``theta(mu)[q] * forms[q]``. Collective.

    The other arguments are those of `multiscale_space`.

    Args:
        forms: The symmetric terms. A term or its weight may change sign, if the sum is positive.
        theta: Maps a parameter to a weight for each term.
        training: The range to be served: a `Box`, or a list of parameters that span it.
        mass: The terms of S, with the same weights.
        online: Store the small matrices that `Online` needs. A pooled method always does.

    Returns:
        The space, which a `ParametricProblem` solves in.

    Raises:
        TypeError, ValueError: On every rank, for an argument that is not supported, or a form
            that is not positive for a parameter of the range.

    Example:
        >>> forms = [a, ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx]
        >>> space = gms.parametric_space(forms, lambda r: (1, r), gms.Box(0.1, 10), bcs=bcs)
        >>> uh = gms.ParametricProblem(space, L, bcs=bcs).solve(2.5)
    """
    chosen = checked_method(method, progress)
    selection = select(tol, modes, threshold, eigenproblems(chosen))
    forms = listed("forms", forms)
    given = training if isinstance(training, Box) else listed("training", training)
    masses = [] if mass is None else listed("mass", mass, len(forms))
    if not callable(theta):
        raise TypeError(f"theta must be a function from a parameter to weights, not {theta!r}.")
    labels = term_names("forms", len(forms), True)
    conditions = as_conditions(bcs)
    fine = checked_nodes(forms, labels, Compiler(form_compiler_options, jit_options))
    with shared_errors(fine.comm):
        weigh = functools.partial(weights_of, theta, count=len(forms))
        mus = Samples(given, weigh).draw(SAMPLES) if isinstance(given, Box) else given
        thetas = np.array([weigh(mu) for mu in mus])
    same_on_all_ranks(fine.comm, "training and theta", thetas)
    fixed = fine.dirichlet_dofs(conditions)
    grid = create_vertices(fine, coarse, chosen)
    check_masses(fine, masses, chosen, {"mass": thetas.mean(axis=0)}, listed=True)
    terms = _checked_terms(fine, Forms(fine.compiler, forms, labels), mus, thetas)

    trained = _training(terms, thetas, given if isinstance(given, Box) else None)
    by_threshold = selection.modes is None and selection.threshold != (np.inf,)
    greedy = by_threshold and not chosen.pooled and chosen.eigenproblem == DEFAULT_EIGENPROBLEM
    if greedy and not isinstance(given, Box):
        trained = with_midpoints(trained, mus, theta)
    parts = Decomposition(terms, trained, theta, grid, fixed, chosen, masses, selection.tol)
    stored = ["A+", "B", "A", *(["S", "S+"] if masses else [])] if online or not greedy else []
    boundary = _boundary_columns(fine, fixed, conditions)
    layout = parts.layout
    on_halo = np.column_stack([layout.window.read(column) for column in boundary.T])

    def work(index: int, data: PatchData, limits: Limits) -> Block:
        if not greedy:
            return pooled_block(data, trained, chosen, limits, stored)
        values = on_halo[layout.dofs(layout.patches[index].nodes)]
        return greedy_block(data, trained, chosen, limits, values, stored)

    return build_space(
        parts, selection, matrix_names(chosen) | set(stored), work, conditions, progress
    )
