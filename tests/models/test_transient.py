"""TransientModel against DOLFINx's own loop, and against a published value."""

import pickle

import numpy as np
import pytest
import ufl
from cases import WORLD, counted, elasticity
from dolfinx import fem, mesh
from meshes import one_square
from stepping import Heat, fine_loop, largest_error, schedule

import dolfinx_gmsfem as gms
from dolfinx_gmsfem import TransientModel
from dolfinx_gmsfem.models.transient import basis as transient_basis
from dolfinx_gmsfem.models.transient import run as transient_run
from dolfinx_gmsfem.solvers.solver import Solver

serial = pytest.mark.serial
POINTS = [(0.3, 0.4), (0.72, 0.61)]


def field(n=18, contrast=1e4, seed=0):
    return gms.fields.channels((n, n), contrast, seed=seed)


def seeds(count, on_ranks):
    return [pytest.param(k, marks=() if k < on_ranks else serial) for k in range(count)]


def check_random_run(seed, n=18, steps=30):
    generator = np.random.default_rng(seed)
    tol, dt = generator.choice([0.1, 0.01, 0.001]), 10 ** generator.uniform(-6, 0)
    heat = Heat(
        field(n, 10 ** generator.uniform(0, 7), seed),
        storage=10 ** generator.uniform(-1, 1, (n, n)),
        dt=dt,
        scale=generator.choice([1.0, dt, 1e-9, 1e7]),
        robin=generator.choice([0.0, 5.0]),
        offset=generator.choice([0.0, 300.0]),
        held=seed % 2 == 0,
    )
    heat.f.value = generator.choice([0.0, 3.0])
    heat.right.value = heat.right.value + generator.choice([0.0, 1.0])
    points = generator.random((generator.integers(1, 4), 2))
    model = heat.model(points, heat.problem(tol))
    for start in (lambda x: 0 * x[0], lambda x: 1.0 * (x[0] + x[1] > 0.8)):
        added = fem.Function(heat.V)
        added.interpolate(start)
        heat.previous.x.array[:] += added.x.array
        rates = schedule(generator, steps, len(points) + len(heat.conditions), 7)
        rates[:, : len(points)] *= heat.scale.value
        before = heat.previous.x.array.copy()
        outputs = model.solve(rates)
        assert np.array_equal(heat.previous.x.array, before)
        states = heat.fine(rates)
        error = largest_error(model, states, heat.stiffness)
        assert error <= model.error <= tol
        readings = heat.readings(states)
        assert abs(outputs - readings).max() <= tol * max(WORLD.allgather(np.ptp(states)))


@pytest.mark.parametrize("seed", seeds(8, on_ranks=2))
def test_random_runs_keep_tol_at_every_step(seed):
    check_random_run(seed)


@serial
def test_nafems_t3():
    msh = mesh.create_interval(WORLD, 100, [0.0, 0.1])
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, previous, dt = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V), 0.002
    capacity = 7200 * 440.5
    a = (capacity * u * v + dt * 35 * u.dx(0) * v.dx(0)) * ufl.dx
    ends = [fem.locate_dofs_geometrical(V, lambda x, s=s: np.isclose(x[0], s)) for s in (0, 0.1)]
    bcs = [fem.dirichletbc(0.0, dofs, V) for dofs in ends]
    space = gms.multiscale_space(a, bcs=bcs)
    problem = gms.LinearProblem(a, capacity * previous * v * ufl.dx, space, bcs=bcs)
    hot, sensor = fem.dirichletbc(1.0, ends[1], V), gms.point_load(V, [0.08])
    model = TransientModel(problem, previous, [hot], [sensor])
    times = dt * np.arange(1, 16001)
    assert model.solve(100 * np.sin(np.pi * times / 40))[-1, 0] == pytest.approx(36.60, abs=0.015)
    assert model.error <= 0.01
    assert model.dim < 101


@serial
def test_a_later_schedule_needs_no_fine_work_and_a_run_can_be_continued(monkeypatch):
    heat, generator = Heat(field(), dt=1e-3), np.random.default_rng(0)
    model = heat.model(POINTS)
    rates = schedule(generator, 120, 3, 10)
    whole = model.solve(rates)
    solves = counted(monkeypatch, Solver, "two_level_step")
    assert np.array_equal(model.solve(rates), whole)
    later = schedule(generator, 120, 3, 10)
    model.solve(later)
    assert not solves
    assert heat.error(model, later) <= model.error <= 0.01
    model.solve(rates[:70])
    heat.previous.x.array[:] = model.prolong().x.array
    assert model.solve(rates[70:]) == pytest.approx(whole[70:], abs=1e-3 * abs(whole).max())


@pytest.mark.two_ranks
def test_a_closed_domain_keeps_its_mass_and_the_digits_of_a_small_drawdown():
    storage = 10 ** np.random.default_rng(0).uniform(-10, -9, (18, 18))
    heat = Heat(1e-13 * field(contrast=1e6), storage, dt=10.0, offset=2e7, held=False)
    model = heat.model(POINTS)
    rates = np.tile([-1e-13, 0.0], (40, 1))
    outputs = model.solve(rates)
    stored = fem.assemble_vector(fem.form(heat.storage * ufl.TestFunction(heat.V) * ufl.dx)).array
    change = WORLD.allreduce(stored @ (model.prolong().x.array - 2e7))
    assert change == pytest.approx(-1e-13 * 400, rel=1e-4)
    # At 2e7 the fine loop loses these digits itself, so it runs without the offset.
    heat.previous.x.array[:] = 0.0
    states = heat.fine(rates)
    assert outputs - 2e7 == pytest.approx(heat.readings(states), abs=0.01 * np.ptp(outputs))
    assert model.error <= 0.01


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("offset", "held", "source"), [(0.0, True, 0.0), (300.0, True, 0.0), (300.0, False, 2.0)]
)
@serial
def test_a_uniform_state_needs_no_functions(offset, held, source):
    heat = Heat(field(), offset=offset, held=held)
    heat.f.value = source
    model = heat.model(POINTS)
    exact = offset + 0.01 * source * np.arange(1, 201)
    assert model.solve(200) == pytest.approx(np.column_stack([exact, exact]), rel=1e-11)
    assert model.error <= 0.01
    assert model.dim <= 3


@serial
def test_rounding_is_not_chased_and_is_reported():
    heat = Heat(field())
    heat.f.value = 0.3
    source = ufl.TestFunction(heat.V) * ufl.dx
    model = TransientModel(heat.problem(), heat.previous, [source, source])
    model.solve(np.tile([-0.1, -0.2], (20, 1)))
    assert abs(model.prolong().x.array).max() < 1e-15
    warm = Heat(field(), offset=300.0)
    model = warm.model(POINTS)
    with pytest.warns(UserWarning, match="Rounding limits the error bound"):
        model.solve(np.full((60, 3), 1e-9))
    assert model.error > 0.01


@pytest.mark.two_ranks
def test_a_full_basis_is_compressed_and_old_states_are_found_again(monkeypatch):
    monkeypatch.setattr(transient_basis, "MOST_FUNCTIONS", 96)
    heat, generator = Heat(field(), dt=1e-4, offset=300.0), np.random.default_rng(0)
    model = heat.model(generator.random((20, 2)))
    compressions = counted(monkeypatch, transient_basis.TransientBasis, "compress")
    rates = schedule(generator, 60, 21, 3)
    outputs = model.solve(rates)
    assert compressions
    states = heat.fine(rates)
    assert outputs == pytest.approx(heat.readings(states), abs=0.01 * np.ptp(outputs))
    assert largest_error(model, states, heat.stiffness) <= model.error <= 0.01
    assert model.dim <= 96 + 2


@serial
def test_a_run_too_long_to_store_gives_any_state(monkeypatch):
    monkeypatch.setattr(transient_run, "MOST_STORED", 100)
    heat = Heat(field(), dt=1e-4)
    model = heat.model(POINTS)
    outputs = model.solve(schedule(np.random.default_rng(0), 1500, 3, 100))
    for step in (-1, 700, 3, 1499):
        found = heat.readings(model.prolong(step).x.array[None])[0]
        assert found == pytest.approx(outputs[step], abs=1e-3 * abs(outputs).max())


def test_ranks_without_cells_and_a_lumped_step_that_solves_into_previous():
    V = fem.functionspace(one_square(), ("Lagrange", 3))
    u, v, previous = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    previous.interpolate(lambda x: x[0] ** 2)
    lumped = ufl.dx(metadata={"quadrature_rule": "GLL", "quadrature_degree": 5})
    stiffness = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    a, L = u * v * lumped + 0.01 * stiffness, previous * v * lumped
    problem = gms.LinearProblem(a, L, gms.multiscale_space(a, (1, 1)), u=previous)
    model = TransientModel(problem, previous)
    problem.solve()
    assert model.solve(10).shape == (10, 0)
    assert largest_error(model, fine_loop(a, L, previous, [], 10), stiffness) <= 0.01


@serial
def test_a_free_solid_on_triangles():
    solid = elasticity(mesh.create_unit_square(WORLD, 12, 12), field(12, 1e3))
    previous, v = fem.Function(solid.V), solid.v
    a = 100 * ufl.inner(ufl.TrialFunction(solid.V), v) * ufl.dx + solid.a
    L = 100 * ufl.inner(previous, v) * ufl.dx + solid.L
    force = gms.point_load(solid.V, [POINTS[0]], [(1.0, 2.0)])
    problem = gms.LinearProblem(a, L, gms.multiscale_space(a, (2, 2)))
    model = TransientModel(problem, previous, [force])
    rates = np.sin(np.arange(20.0))
    model.solve(rates)
    states = fine_loop(a, L, previous, [], 20, lambda n, b: b.axpy(rates[n], force))
    assert largest_error(model, states, solid.a) <= model.error <= 0.01
    assert model.prolong().x.array == pytest.approx(states[-1], abs=0.01 * abs(states).max())


@serial
def test_a_storage_that_quadrature_does_not_integrate_exactly():
    heat = Heat(field(), dt=1e-3)
    u, v, x = (
        ufl.TrialFunction(heat.V),
        ufl.TestFunction(heat.V),
        ufl.SpatialCoordinate(heat.V.mesh),
    )
    storage = 100 / (1 + x[0])
    heat.a = storage * u * v * ufl.dx + heat.stiffness
    heat.L = (storage * heat.previous + ufl.sin(3 * x[0]) * ufl.exp(x[1])) * v * ufl.dx
    heat.previous.x.array[:] = 300.0
    model, rates = heat.model(POINTS), np.ones((20, 3))
    model.solve(rates)
    assert heat.error(model, rates) <= model.error <= 0.01


@serial
def test_slight_growth_is_bounded_or_refused():
    heat = Heat(field(), dt=1e-3, held=False)
    heat.L = fem.Constant(heat.V.mesh, 1 + 4e-4) * heat.L
    model, rates = heat.model(POINTS), np.ones((300, 2))
    model.solve(rates)
    assert heat.error(model, rates) <= model.error <= 0.01
    with pytest.raises(ValueError, match="errors can grow too far in 20000 steps"):
        model.solve(20000)


@pytest.mark.two_ranks
def test_a_change_is_refused_and_a_new_model_follows_it():
    heat, rates = Heat(field()), np.ones((10, 3))
    problem = heat.problem()
    model = heat.model(POINTS, problem)
    arrays = {
        "constant of a": heat.dt.value,
        "constant of L": heat.f.value,
        r"value of bcs\[1\]": heat.right.value,
        "coefficient .* of a": heat.kappa.x.array[: int(WORLD.rank == 0)],
        "mesh": heat.V.mesh.geometry.x,
    }
    for name, values in arrays.items():
        kept = values.copy()
        values[...] += 0.5
        with pytest.raises(ValueError, match=f"{name} has changed.*new TransientModel"):
            model.solve(rates)
        values[...] = kept
    model.solve(rates)
    heat.dt.value = 1e-4
    heat.kappa.x.array[:] = gms.fields.on_mesh(heat.V.mesh, field(seed=3)).x.array
    model = heat.model(POINTS, problem)
    model.solve(rates)
    assert heat.error(model, rates) <= model.error <= 0.01


@pytest.fixture(scope="module")
def plain():
    heat = Heat(field(12))
    return heat, heat.problem(0.1, (2, 2))


def _diffused(heat, v):
    return heat.kappa * ufl.inner(ufl.grad(heat.previous), ufl.grad(v)) * ufl.dx


def _mass(heat, v):
    return heat.previous / heat.dt * v * ufl.dx


BAD_LOADS = {
    "not implicit Euler.*Crank-Nicolson": lambda h, v: h.L - 0.5 * _diffused(h, v),
    "not implicit Euler.*larger": lambda h, v: h.scale * h.scale * _mass(h, v) + h.L,
    "not implicit Euler.*negative": lambda h, v: -_mass(h, v),
    "not linear in previous": lambda h, v: h.previous**2 * v * ufl.dx,
    "not linear in previous.": lambda h, v: h.L + ufl.sign(h.previous - 1e9) * v * ufl.dx,
    "does not depend on previous": lambda h, v: h.f * v * ufl.dx,
}


@serial
@pytest.mark.parametrize("message", BAD_LOADS)
def test_a_step_of_another_kind_is_refused(plain, message):
    heat, problem = plain
    L = BAD_LOADS[message](heat, ufl.TestFunction(heat.V))
    with pytest.raises(ValueError, match=message):
        TransientModel(gms.LinearProblem(heat.a, L, problem.space, bcs=heat.bcs), heat.previous)


@serial
def test_the_state_may_appear_in_the_mass_term_only(plain):
    heat, problem = plain
    previous, space, v = heat.previous, problem.space, ufl.TestFunction(heat.V)
    with pytest.raises(ValueError, match=r"loads\[0\] depends on previous"):
        TransientModel(problem, previous, [heat.L])
    bcs = [fem.dirichletbc(previous, bc.dof_indices()[0]) for bc in heat.bcs]
    with pytest.raises(ValueError, match="bcs takes its values from previous"):
        TransientModel(gms.LinearProblem(heat.a, heat.L, space, bcs=bcs), previous)
    uh = fem.Function(heat.V)
    lagged = gms.LinearProblem(heat.a, heat.L + uh * v * ufl.dx, space, bcs=heat.bcs, u=uh)
    with pytest.raises(ValueError, match="holds the problem's solution u"):
        TransientModel(lagged, previous)
    a = heat.a + previous**2 * ufl.TrialFunction(heat.V) * v * ufl.dx
    with pytest.raises(ValueError, match=r"a depends on previous.*in a loop"):
        TransientModel(gms.LinearProblem(a, heat.L, space, bcs=heat.bcs), previous)


@pytest.mark.two_ranks
def test_bad_arguments_lose_nothing(plain):
    heat, problem = plain
    with pytest.raises(TypeError, match="problem must be"):
        TransientModel(problem.space, heat.previous)
    with pytest.raises(TypeError, match="previous must be"):
        TransientModel(problem, heat.previous.x.array)
    with pytest.raises(ValueError, match="function space of a"):
        TransientModel(problem, heat.kappa)
    unchecked = gms.multiscale_space(heat.a, (2, 2), bcs=heat.bcs, modes=2)
    with pytest.raises(ValueError, match="with tol="):
        TransientModel(gms.LinearProblem(heat.a, heat.L, unchecked, bcs=heat.bcs), heat.previous)
    model = heat.model(POINTS, problem)
    with pytest.raises(RuntimeError, match="Call solve first"):
        model.prolong()
    assert model.solve(0).shape == (0, 2)
    outputs = model.solve(np.ones((4, 3)))
    only_here = np.full((4, 3), np.nan if WORLD.rank == 0 else 1.0)
    for rates in (np.ones(3), np.ones((4, 2)), only_here, 2.5, -1):
        with pytest.raises(ValueError, match="steps"):
            model.solve(rates)
    for step in (4, -5):
        with pytest.raises(ValueError, match="step must be"):
            model.prolong(step)
    heat.previous.x.array[: int(WORLD.rank == 0)] = np.nan
    with pytest.raises(ValueError, match="previous holds NaN"):
        model.solve(3)
    heat.previous.x.array[:] = 0.0
    with pytest.raises(TypeError, match="cannot be pickled"):
        pickle.dumps(model)
    assert heat.readings(model.prolong(-4).x.array[None])[0] == pytest.approx(outputs[0])
    assert f"dimension {model.dim}" in repr(model)


@serial
def test_progress_is_shown_when_asked_for(plain, capsys):
    heat, problem = plain
    heat.model(POINTS, problem).solve(np.ones((30, 3)))
    assert not capsys.readouterr().err
    heat.model(POINTS, problem, progress=True).solve(np.ones((30, 3)))
    assert "30/30" in capsys.readouterr().err
