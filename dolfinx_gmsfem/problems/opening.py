"""What a model needs of the problem that it is made from.

Public members are supported for good, so a model opens its problem through these functions.
"""

import numpy as np

from ..solvers.operator import Operator
from ..solvers.solver import Solver
from ..space.renew import Change, can_renew
from .problem import Problem, Written


def written(problem: Problem) -> Written:
    """The load and the conditions that a problem was made with."""
    return problem._written  # noqa: SLF001


def posed(problem: Problem) -> tuple[Solver, np.ndarray, np.ndarray]:
    """A problem's solver, and its present load and boundary values. Collective."""
    return problem._solver, *problem._data()  # noqa: SLF001


def own_solver(problem: Problem) -> Solver:
    """A new, exact solver for the present coefficients of a problem without parameters.

    If they have changed, the patches that the change reaches are built again. Collective.
    """
    solver, _, boundary = posed(problem)
    operator = solver.operator.as_now()
    offline = solver.offline
    if operator.stale and can_renew(offline, operator.terms):
        offline = Change(offline, operator.terms).renewed(boundary)
        operator = Operator.as_built(offline.decomposition)
    return Solver(offline, operator, solver.options).exact(operator)
