"""The checked solve: improve a solution until its measured error is below the tolerance.

A query is a load and boundary values, with their solution. Probes are random vectors whose products
with a residual measure the energy error.
"""

import numpy as np

from ..local.method import bounds_error
from ..parallel import dot, total
from ..runtime import warn
from ..solvers.iteration import Iteration
from ..space.offline import warn_if_beyond_precision
from .history import History
from .query import Query
from .report import Report
from .sources import concentrated_part, needs_local_solves

# A loop feeds each error into the next solve. So a step of a loop is taken unless the error is
# below tol times this share of the change since the last solution, within the two limits that
# follow. They are fitted with tests/loops.py, where undamped waves set the upper one.
_LOOP_SHARE = 0.3
_LOOP_LIMITS = (1e-3, 0.02)
# The most steps that are taken beyond the tolerance, to get below that upper limit.
_LOOP_STEPS = 3
# A warm start with a larger error is of another load, and the coarse space may do better.
_UNRELATED = 0.3
# Above this relative error from rounding, a solution means nothing.
_SWAMPED = 0.3
# With no probes, a start passes at this share of tol, since the updates understate its error.
_START_SHARE = 0.8


def _cold_start(query: Query, tol: float) -> tuple[Iteration, float | None]:
    """Start from the coarse space, with local solves for any wells.

    Returns:
        The iteration, and if local solves came before it, the energy that they added.
    """
    if needs_local_solves(query, tol):
        wells = concentrated_part(query)
        gain = query.start_from(query.solver.local(query.load if wells is None else wells))
        return query.iteration(), gain
    iteration = query.iteration()
    if iteration.has_reached(tol) or (wells := concentrated_part(query)) is None:
        return iteration, None
    iteration.advance(query.solver.local(wells))
    return iteration, 0.0


def _solve_alone(query: Query, tol: float) -> tuple[Iteration, Report]:
    """Solve with no help from earlier solutions."""
    iteration, gain = _cold_start(query, tol)
    iteration.run(lambda: iteration.has_reached(tol), f"tol = {tol:g}")
    steps = iteration.steps + (gain is not None)
    galerkin_error = np.hypot(iteration.likely_start_error, iteration.relative(gain or 0.0))
    check = "estimate" if steps else "screen"
    return iteration, Report(check, float(galerkin_error), steps, iteration.error)


def _solve_in_loop(query: Query, tol: float, history: History) -> tuple[Iteration, Report]:
    """Solve from the best combination of earlier solutions, and well below the tolerance.

    Args:
        query: The data of this step.
        tol: The relative energy error to keep.
        history: The solutions of the earlier steps. It gets this one too.
    """
    operator = query.operator
    lift = query.rhs.lift
    load = operator.unfixed(query.load - operator.apply(lift)) if query.rhs.has_lift else query.load
    coordinates = history.project(operator, load)
    start = query.solution = history.combine(coordinates) + lift
    iteration = query.iteration()
    change = iteration.relative(history.distance_from_last(coordinates) ** 2)
    goal = tol * float(np.clip(_LOOP_SHARE * change, *_LOOP_LIMITS))
    if iteration.error > _UNRELATED:
        iteration.correct_on_coarse_space()
        query.solution = iteration.solution
        iteration = query.iteration()
    iteration.run(lambda: iteration.has_reached(tol), f"tol = {tol:g}")
    needed = iteration.steps
    if not needed and not iteration.has_reached(goal):
        iteration.step()
    # With lagged factors, further steps would gain too little.
    most = needed + _LOOP_STEPS * (not query.solver.is_approximate)
    while iteration.steps < most and not iteration.has_reached(tol * _LOOP_LIMITS[1]):
        iteration.step()
    unchanged = iteration.solution is start
    history.add(operator, coordinates, None if unchanged else iteration.solution - start)
    check = "estimate" if iteration.steps else "screen"
    return iteration, Report(check, iteration.likely_start_error, needed, iteration.error)


def _solve_without_probes(query: Query, tol: float) -> tuple[Iteration, Report]:
    """Solve by a cautious iteration, which judges the error by its own updates."""
    if bounds_error(query.solver.offline.method):
        warn(
            "The error cannot be measured, since a step of the two-level method does not contract: "
            "the space lacks modes for this coefficient, parameter or mesh. The solve iterates far "
            "below tol instead, which is slow, and report.error is only a guess. Build a new space."
        )
    iteration = query.iteration()

    def start_passes() -> bool:
        return iteration.start_error <= _START_SHARE * tol and iteration.has_settled()

    iteration.run(lambda: start_passes() or iteration.has_reached(tol), f"tol = {tol:g}")
    start_error = iteration.start_error
    if not start_passes():
        return iteration, Report("estimate", start_error, iteration.steps, iteration.error)
    if query.levelled:
        # The steps are kept though they were not needed, so that errors do not pile up in a loop.
        return iteration, Report("estimate", start_error, 0, iteration.error)
    iteration.solution = query.solution
    return iteration, Report("estimate", start_error, 0, start_error)


def _check_rounding(query: Query, energy: float, tol: float) -> float:
    """Warn or raise if rounding the fine matrix can exceed the tolerance, and return that error.

    Args:
        query: The data of the solve.
        energy: The energy of its solution.
        tol: The relative energy error to keep.
    """
    floor = query.rounding(energy)
    if floor > max(tol, _SWAMPED):
        raise RuntimeError(
            f"Double precision cannot deliver tol = {tol:g}: rounding in the fine matrix "
            "swamps the solution. Lower the contrast."
        )
    warn_if_beyond_precision(tol, query.operator.diagonal[1], floor)
    return floor


def _storage_error(query: Query, iteration: Iteration, error: float) -> float:
    """The relative error that adding a large offset puts in the last digits of the solution.

    Args:
        query: The solved query.
        iteration: The iteration that solved it.
        error: The relative error before that. A hundredth of it counts as nothing.
    """
    comm = query.solver.comm
    diagonal = query.operator.diagonal[0]
    offset = query.offset
    most = total(comm, np.einsum("i,i,i->", diagonal, offset, offset)) * np.finfo(float).eps ** 2
    if iteration.relative(float(most)) <= 0.01 * error:
        return 0.0
    lost = (query.solution + offset - offset) - query.solution
    lost[query.solver.fixed_dofs] = 0.0
    energy = abs(dot(comm, lost, query.operator.apply(lost)))
    # A penalty gives the last digit of a boundary value an energy that no flux has.
    return iteration.relative(query.operator.flux_energy(lost, energy))


def enforce_tolerance(query: Query, tol: float, history: History | None = None) -> None:
    """Give a query a solution within a tolerance, and a report. Collective.

    Args:
        query: The data.
        tol: The relative energy error to keep.
        history: If the solve may be a step of a loop, its earlier solutions. It gets this one too.

    Raises:
        RuntimeError: If the tolerance cannot be reached.
    """
    try:
        if query.solver.estimator is None:
            iteration, report = _solve_without_probes(query, tol)
        elif history:
            iteration, report = _solve_in_loop(query, tol, history)
        else:
            iteration, report = _solve_alone(query, tol)
            if history is not None:
                history.add(query.operator, np.empty(0), iteration.solution - query.rhs.lift)
    except RuntimeError:
        # Rounding is the likelier cause, and has its own message.
        _check_rounding(query, query.iteration().energy, tol)
        raise
    query.solution = iteration.solution
    floor = _check_rounding(query, iteration.energy, tol)
    error = max(report.error or 0.0, floor)
    error = float(np.hypot(error, _storage_error(query, iteration, error)))
    query.report = Report(report.check, report.galerkin_error, report.iterations, error)
