"""TransientModel against DOLFINx's own loop, and against a published value."""


import numpy as np
import pytest
from cases import WORLD
from dolfinx import fem
from stepping import Heat, largest_error, schedule

import dolfinx_gmsfem as gms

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
    return error, model.error, tol, model.dim


@pytest.mark.parametrize("seed", seeds(8, on_ranks=2))
def test_random_runs_keep_tol_at_every_step(seed):
    check_random_run(seed)
