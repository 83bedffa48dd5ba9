"""solve() keeps tol for random problems, for the worst load, and where errors hide."""

import numpy as np
import pytest
import ufl
from cases import HEX, QUAD, WORLD, diffusion, dirichlet, elasticity, square, wells
from dolfinx import fem, mesh
from draws import draw

import dolfinx_gmsfem as gms
from dolfinx_gmsfem.problems.opening import posed

serial = pytest.mark.serial


def left(x):
    return x[0] < 1e-9


def zero(x):
    return 0 * x[0]


@pytest.mark.parametrize("seed", [pytest.param(k, marks=[serial] * (k > 5)) for k in range(20)])
def test_random_problems(seed):
    drawn = draw(seed, subdomains=seed % 2)
    assert drawn.error()[0] <= 1, drawn.label


def plane():
    return square(gms.fields.channels((48, 48), 1e6), g=zero, where=left), (6, 6)


def many_patches():
    return square(gms.fields.lognormal((60, 60), 3.0, 0.02), g=zero, where=left), (12, 12)


def solid():
    msh = mesh.create_unit_cube(WORLD, 12, 12, 12, HEX)
    return diffusion(msh, gms.fields.channels((12,) * 3, 1e6), g=zero, where=left), (3, 3, 3)


def elastic():
    case = elasticity(mesh.create_unit_square(WORLD, 32, 32, QUAD), gms.fields.channels((32, 32)))
    case.bcs.append(dirichlet(case.V, lambda x: 0 * x[:2], left)[0])
    return case, (5, 5)


def worst_load(case, space, where):
    """That of the solution of which a sweep and a coarse correction leave most, and that share."""
    problem = case.problem(space)
    problem.solve(check=False)
    solver = posed(problem)[0]
    sweep, size = solver.operator.schwarz, solver.operator.fine.owned_size

    def load(error):
        return solver.operator.unfixed(solver.operator.apply(error))

    def norm(error):
        return np.sqrt(WORLD.allreduce(error @ load(error)))

    x = np.repeat(case.V.tabulate_dof_coordinates(), case.V.dofmap.bs, axis=0)[:size].T
    error = solver.operator.unfixed(np.random.default_rng(WORLD.rank).normal(size=size))
    for _ in range(8):
        worst = error = error * where(x) / norm(error * where(x))
        error = error - sweep.weighted(load(error))
        error = error - solver.correction(load(error))
        share = norm(error)
        error = error - sweep.transposed(load(error))
    solution, vector = fem.Function(case.V), fem.Function(case.V)
    solution.x.array[:size], vector.x.array[:size] = worst, load(worst)
    solution.x.scatter_forward()
    return vector, solution, share


@pytest.mark.parametrize("subdomains", [False, True])
@pytest.mark.parametrize(
    ("make", "reach"),
    [
        (plane, 1),
        pytest.param(many_patches, 0.12, marks=serial),
        pytest.param(solid, 1, marks=serial),
        pytest.param(elastic, 1, marks=serial),
    ],
)
def test_the_worst_load(make, reach, subdomains):
    """With a short reach, the load is on a few patches only."""
    case, coarse = make()
    if subdomains:
        space = case.space(gms.Subdomains(49) if reach < 1 else None, tol=0.1)
    else:
        space = case.space(coarse, tol=0.1, method=gms.Method(oversampling=2))
    load, solution, share = worst_load(case, space, lambda x: np.abs(x - 0.5)[:2].max(0) < reach)
    assert (0.04 if reach == 1 else 0.003) < share <= 0.35
    if reach == 1:
        # Both are estimates of one norm from below, from different starts.
        assert 2 / 3 <= posed(case.problem(space))[0].probes.contraction / share <= 1.5
    problem = gms.LinearProblem(case.a, load.x.petsc_vec, space, bcs=case.bcs)
    assert case.error(problem.solve(check=False), solution) > 0.2
    assert case.error(problem.solve(), solution) <= problem.report.error <= 0.1


@serial
def test_a_large_update_beside_a_local_load_calls_for_a_sweep_over_all_patches():
    case = many_patches()[0]
    space = case.space(gms.Subdomains(100, 1), tol=0.1, method=gms.Method(oversampling=0))
    load, solution, share = worst_load(case, space, lambda x: np.abs(x - 0.5)[:2].max(0) < 0.12)
    problem = gms.LinearProblem(case.a, load.x.petsc_vec, space, bcs=case.bcs)
    assert share > 0.05
    assert case.error(problem.solve(), solution) <= problem.report.error < 0.01


def fractures_in_a_loop():
    kappa = np.ones((40, 40))
    kappa[7:25, 7:25], kappa[8:24, 8:24], kappa[9:23, 9:23:2] = 1e8, 1, 1e8
    return kappa


def parallel_fractures():
    kappa = np.ones((40, 40))
    kappa[9:23, 5:35:2] = 1e6
    return kappa


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("field", "reaction"), [(fractures_in_a_loop, 0), (parallel_fractures, 1e4)]
)
@pytest.mark.parametrize("coarse", [(4, 4), None])
def test_a_well_between_fractures(field, reaction, coarse):
    case = square(field(), g=zero, where=left)
    stiffness, case.L = case.a, wells(case, [(15.5 / 40, 16.5 / 40)], [1])[0]
    case.a += reaction * ufl.TrialFunction(case.V) * case.v * ufl.dx if reaction else 0
    problem = case.problem(space := case.space(coarse))
    assert case.error(problem.solve(), a=stiffness) <= 0.01
    plain = case.error(problem.solve(check=False))
    assert reaction or problem.estimate_error() == pytest.approx(plain, rel=0.05)
    assert case.galerkin_error(problem.enrich()) <= 0.01
    model = gms.CoarseModel(case.problem(space))
    model.solve()
    assert case.error(model.prolong(), a=stiffness) <= 0.01


@serial
def test_a_smooth_load_that_shielded_inclusions_lock():
    """It varies little over each patch, but the source modes cannot vary between them."""
    cell = np.ones((8, 8))
    cell[0] = cell[:, 0] = cell[2:7, 2:7:2] = 1e8
    case = square(np.tile(cell, (3, 40)), g=zero)
    case.V.mesh.geometry.x[:, 1] *= 3 / 40
    case.L = (1 + 2 * ufl.SpatialCoordinate(case.V.mesh)[0]) * case.v * ufl.dx
    problem = case.problem(case.space((40, 3), tol=0.15))
    assert case.error(problem.solve(check=False)) > 0.15
    assert case.error(problem.solve()) <= 0.15
