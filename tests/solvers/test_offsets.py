"""Forms with a mass or Robin term: constants in the data, and loops in time."""

import numpy as np
import pytest
import ufl
from cases import QUAD, WORLD, Case, channels, dirichlet, elasticity, gathered
from dolfinx import fem, mesh
from loops import euler

import dolfinx_gmsfem as gms

pytestmark = pytest.mark.two_ranks
serial = pytest.mark.serial


def left(x):
    return x[0] < 1e-9


class Heat:
    """A body that exchanges heat with surroundings whose temperature can be shifted."""

    def __init__(self, reaction, transfer, held):
        base = channels(32, 1e6, where=left)
        self.stiffness, self.g, (u, v) = base.a, base.g, base.a.arguments()[::-1]
        self.source = fem.Constant(base.V.mesh, 1.0)
        first, second = (fem.Constant(base.V.mesh, float(x)) for x in (reaction, transfer))
        self.exchange = first * u * v * ufl.dx + second * u * v * ufl.ds
        L = self.source * v * ufl.dx + ufl.action(self.exchange, self.g)
        self.case = Case(base.V, base.a + self.exchange, L, base.bcs * held)
        self.case.reference.x.scatter_forward()

    def error(self, uh, offset):
        uh = uh.copy()
        uh.x.array[:] -= offset
        return self.case.error(uh, a=self.stiffness)


KINDS = {"step": (1e4, 0, True), "Robin": (0, 10, False), "penalty": (0, 1e10, False)}


@pytest.mark.parametrize("kind", ["step", "Robin", pytest.param("penalty", marks=serial)])
@pytest.mark.parametrize("coarse", [pytest.param((4, 4), marks=serial), None])
def test_a_constant_in_all_data_is_added_to_the_answer(kind, coarse):
    heat = Heat(*KINDS[kind])
    space, solutions = heat.case.space(coarse), []
    for offset in (0.0, 293.0):
        heat.g.x.array[:] += offset
        problem = heat.case.problem(space)
        assert heat.error(problem.solve(), offset) <= 0.01
        solutions.append(gathered(problem.u) - offset)
        model = gms.CoarseModel(problem, outputs=[heat.case.v * ufl.dx])
        assert model.solve()[0] == pytest.approx(heat.case.integral(model.prolong() * ufl.dx))
        assert heat.error(model.prolong(), offset) <= 0.01
        plain = problem.solve(check=False)
        rebuilt = space.prolong(problem.coarse_solution).x.array + space.lift(heat.case.bcs).x.array
        assert plain.x.array == pytest.approx(rebuilt)
        problem.refine(1e-5)
        assert heat.error(problem.u, offset) <= 1e-5
    assert solutions[1] == pytest.approx(solutions[0], abs=1e-8)

    heat.source.value, heat.g.x.array[:] = 0.0, 293.0
    assert gathered(problem.solve()) == pytest.approx(293.0, abs=1e-10)


@serial
def test_a_constant_with_a_parameter_on_the_mass_term():
    heat = Heat(1, 0, True)
    forms, case, weight = (
        [heat.stiffness, heat.exchange],
        heat.case,
        fem.Constant(heat.g.function_space.mesh, 30.0),
    )
    space = gms.parametric_space(
        forms, lambda r: (r, 100), [10, 100], (4, 4), bcs=case.bcs, tol=0.03
    )
    L = 100 * case.L
    case.reference = case.fine(L, weight * forms[0] + 100 * forms[1])
    heat.g.x.array[:] += 293
    problem = gms.ParametricProblem(space, L, bcs=case.bcs)
    assert heat.error(problem.solve(30), 293) <= 0.03
    model = gms.CoarseModel(problem)
    model.solve(mu=30)
    assert heat.error(model.prolong(), 293) <= 0.03


def test_a_rigid_motion_of_an_elastic_foundation():
    base = elasticity(mesh.create_unit_square(WORLD, 24, 24, QUAD), gms.fields.channels((24, 24)))
    ground = dirichlet(base.V, lambda x: 0 * x[:2])[1]
    springs = 50 * ufl.inner(ufl.TrialFunction(base.V), base.v) * ufl.ds
    case = Case(base.V, base.a + springs, base.L + ufl.action(springs, ground), [])
    problem, reference = case.problem(case.space((3, 3), tol=0.02)), case.reference
    ground.interpolate(lambda x: np.array([40 - 7 * x[1], 7 * x[0] - 90]))
    uh = problem.solve()
    uh.x.array[:] -= ground.x.array
    assert case.error(uh, reference, base.a) <= 0.02


@pytest.mark.parametrize(("offset", "coarse"), [(0, (4, 4)), (293, None)])
@serial
def test_implicit_euler_stays_within_tol_of_the_fine_loop(offset, coarse):
    assert euler(offset, 200, cells=24, coarse=coarse) <= 1


@serial
def test_refine_improves_the_step_whose_load_holds_the_solution():
    base = channels(24, where=left)
    state, (v, u) = fem.Function(base.V), base.a.arguments()
    case = Case(base.V, u * v * ufl.dx + 0.01 * base.a, (state + 1) * v * ufl.dx, base.bcs)
    problem, reference = case.problem(case.space((3, 3)), u=state), case.reference
    error = case.error(problem.solve(), reference, base.a)
    assert error <= problem.estimate_error() <= 0.01
    problem.refine(1e-8)
    assert case.error(state, reference) <= 1e-8
    following = case.fine()
    assert case.error(problem.solve(), following, base.a) <= 0.01


def test_a_time_step_starts_from_the_steps_before_it():
    base = channels(24, g=lambda x: 294 + 0 * x[0], where=left)
    state, (v, u) = fem.Function(base.V), base.a.arguments()
    state.interpolate(lambda x: 293 + np.exp(-40 * ((x[0] - 0.6) ** 2 + (x[1] - 0.4) ** 2)))
    case = Case(base.V, u * v * ufl.dx + 1e-3 * base.a, state * v * ufl.dx, base.bcs)
    looping = case.problem(space := case.space((4, 4)))
    for _ in range(10):
        state.x.array[:] = looping.solve().x.array
    for problem, steps in ((looping, 0), (case.problem(space), 2)):
        assert case.error(problem.solve(), a=base.a) <= 0.01
        assert problem.report.iterations == steps
