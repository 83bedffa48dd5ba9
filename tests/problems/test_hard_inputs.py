"""Inputs that must meet the tolerance, though they break related solvers."""

import functools
import warnings

from mpi4py import MPI

import meshes
import numpy as np
import pytest
import ufl
from cases import QUAD, WORLD, assembled, channels, diffusion, gathered, square
from dolfinx import fem, mesh

import dolfinx_gmsfem as gms

FIELD = gms.fields.channels((32, 32), 1e4)


def assert_keeps(case, coarse, tol=0.03, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        problem = case.problem(case.space(coarse, tol=tol, **options))
        assert case.error(problem.solve(check=False)) <= tol
        assert case.error(problem.solve()) <= tol
        assert problem.estimate_error() <= tol
    return problem


def measured(case):
    """The dimension and the Galerkin error of the default method, and of one with a mass."""
    methods = {"tol": 0.03}, {"modes": 8, "method": gms.Method(gms.Spectral(12), "A/S")}
    spaces = [case.space((4, 4), mass=case.mass, **options) for options in methods]
    return [(space.dim, case.galerkin_error(space)) for space in spaces]


@functools.cache
def plain_units():
    return measured(square(FIELD))


@pytest.mark.parametrize(
    ("factor", "size", "origin"),
    [(1e-15, 1, 0), (1e12, 1, 0), (1, 1e-6, 0), (1, 1e4, 0), (1e-13, 100, 5e6)],
)
@pytest.mark.serial
def test_units_change_nothing(factor, size, origin):
    msh = mesh.create_rectangle(WORLD, [[origin] * 2, [origin + size] * 2], [32, 32], QUAD)
    case = diffusion(msh, factor * FIELD, f=factor / size**2, g=lambda x: (x[0] - origin) / size)
    for (dim, error), (plain_dim, plain_error) in zip(measured(case), plain_units(), strict=True):
        assert dim == plain_dim
        assert error == pytest.approx(plain_error, rel=0.01)


def test_a_small_drop_in_a_large_pressure():
    options = {"f": 0.0, "where": lambda x: np.isclose(x[0] * (1 - x[0]), 0)}
    case = square(1e-13 * FIELD**2, g=lambda x: 2e7 + 1e5 * x[0], **options)
    drop = square(1e-13 * FIELD**2, g=lambda x: 1e5 * x[0], **options)
    problem, difference = case.problem(case.space((4, 4), tol=1e-3)), fem.Function(drop.V)
    difference.x.array[:] = problem.solve().x.array - 2e7
    assert drop.error(difference) <= 1e-3


def touching(contrast):
    kappa = gms.fields.channels((32, 32), contrast)
    kappa[[5, 19], :20] = kappa[12:, 26] = kappa[0, 9:14] = contrast
    return kappa


def barriers():
    kappa = np.ones((32, 32))
    kappa[:, 13] = kappa[9, 3:] = kappa[20:28, [20, 27]] = kappa[[20, 27], 20:28] = 1e-8
    return kappa


@pytest.mark.parametrize(
    "kappa",
    [gms.fields.channels((32, 32), 1e10), barriers(), touching(1e8)],
    ids=["1e10", "barriers", "touching"],
)
@pytest.mark.parametrize("f", [0.0, 1.0])
@pytest.mark.serial
def test_extreme_contrast(kappa, f):
    assert_keeps(square(kappa, f=f, g=lambda x: np.sin(5 * x[1]) + x[0] ** 2), (4, 4), 0.01)


def test_the_limit_of_double_precision_is_reported():
    case = channels(32, 1e10)
    with pytest.warns(UserWarning, match="Double precision"):
        case.problem(case.space((4, 4), tol=1e-8)).solve()
    for contrast in (1e14, 1e22):
        with pytest.warns(UserWarning, match="Double precision"):
            channels(32, contrast).space((4, 4))


@pytest.mark.parametrize("snapshots", [gms.Randomized(), gms.Harmonic(), gms.Spectral(5)])
def test_a_cut_through_a_repeated_eigenvalue_is_the_same_on_any_ranks(snapshots):
    energies = []
    for comm, kappa in ((WORLD, 1.0), (MPI.COMM_SELF, 3.0)):
        case = diffusion(mesh.create_unit_square(comm, 32, 32, QUAD), kappa, f=kappa)
        case.L = case.f * ufl.exp(3 * ufl.SpatialCoordinate(case.V.mesh)[1]) * case.v * ufl.dx
        space = case.space((4, 4), modes=2, mass=case.mass, method=gms.Method(snapshots))
        energies.append(case.galerkin_error(space))
    assert energies[0] == pytest.approx(energies[1], rel=1e-6)


@pytest.mark.parametrize(
    ("coarse", "layers", "tol"),
    [
        ((8, 8), 4, 0.01),
        ((16, 16), 1, 0.01),
        ((1, 1), 4, 0.01),
        ((4, 4), 100, 0.01),
        ((4, 4), gms.CoarseLayers(50), 0.01),
        ((4, 4), 0, 0.05),
        ((4, 4), 2, 0.9),
        ((4, 4), 4, 1e-10),
        ((8, 8), 1, 1e-10),
    ],
)
def test_degenerate_sizes(coarse, layers, tol):
    case = channels(16, 100.0)
    problem = case.problem(case.space(coarse, tol=tol, method=gms.Method(oversampling=layers)))
    assert case.error(problem.solve()) <= tol
    assert case.error(problem.solve(check=False)) <= max(tol, 1e-6)
    assert problem.refine(1e-8) <= 10


@pytest.mark.parametrize("snapshots", [gms.Randomized(), gms.Spectral(1000)])
@pytest.mark.serial
def test_more_modes_than_a_patch_has_dofs(snapshots):
    case = channels(8)
    space = case.space(
        (4, 4), modes=1000, mass=case.mass, method=gms.Method(snapshots, oversampling=1)
    )
    assert case.galerkin_error(space) < 1e-6


def test_a_mesh_with_no_free_dof():
    case = square(np.ones((1, 3)))
    assert case.problem(case.space((1, 1))).solve().x.array == pytest.approx(case.g.x.array)


def graded():
    msh = mesh.create_unit_square(WORLD, 40, 40)
    msh.geometry.x[:] = msh.geometry.x**4
    return msh


def annulus():
    msh = mesh.create_unit_square(WORLD, 40, 20, QUAD)
    angle, radius = 5 * msh.geometry.x[:, 0], 1 + msh.geometry.x[:, 1]
    msh.geometry.x[:, :2] = (radius * np.array([np.cos(angle), np.sin(angle)])).T
    return msh


SHAPES = {
    "cells in a hole": lambda: meshes.without(40, lambda x: np.abs(x - 0.5).max(axis=0) < 0.35),
    "slivers": lambda: meshes.without(40, lambda x: x[0] + x[1] > 1.02),
    "slit": lambda: meshes.slit(40),
    "two pieces": lambda: meshes.without(40, lambda x: abs(x[1] - 0.55) < 0.025),
    "graded": graded,
    "annulus": annulus,
}


@pytest.mark.parametrize("name", SHAPES)
def test_awkward_domains(name):
    case = diffusion(SHAPES[name](), FIELD, where=lambda x: (x[0] < 1e-12) | (x[0] > 1 - 1e-12))
    assert_keeps(case, (6, 6), method=gms.Method(oversampling=2))


def test_a_surface_in_space():
    points, cells = meshes.arrays_of(mesh.create_unit_square(MPI.COMM_SELF, 24, 24))
    points = np.column_stack([points, np.sin(3 * points[:, 0]) * points[:, 1]])
    assert_keeps(diffusion(meshes.from_arrays(points, cells, "triangle"), 1.0), (3, 3, 2))


@pytest.mark.parametrize("element", [("DG", 0), ("Lagrange", 3)])
def test_local_matrices_are_those_of_the_whole_mesh(element):
    msh = meshes.shuffled(mesh.create_unit_cube(MPI.COMM_SELF, 4, 3, 2))
    kappa = fem.Function(fem.functionspace(msh, element))
    kappa.x.array[:] = np.random.default_rng(WORLD.rank).uniform(2, 3, len(kappa.x.array))
    kappa.x.scatter_forward()
    case = diffusion(msh, kappa, 3)
    space = case.space((4, 1, 1), tol=0.1, method=gms.Method(oversampling=0))
    assert case.galerkin_error(space) <= 0.1
    whole, layout = assembled(case.a), space._offline.decomposition.layout
    for index, data in space._offline.decomposition.assembler.patches(
        range(len(layout.patches)), {"A+"}
    ):
        dofs = layout.global_dofs[layout.patches[index].nodes]
        local = data.pattern.matrix(data.values["A+"][0]).toarray()
        expected = whole[dofs][:, dofs].toarray()
        assert np.abs(local - expected)[~data.artificial].max() < 1e-12


@pytest.mark.parametrize("value", [0.0, 3e5])
def test_no_load_and_constant_boundary_values(value):
    case = channels(16, f=0.0, g=lambda x: value + 0 * x[0])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        problem = case.problem(case.space((2, 2)))
        assert gathered(problem.solve()) == pytest.approx(value, rel=1e-13, abs=0)
        assert (problem.estimate_error(), problem.refine(1e-8)) == (0, 0)
        assert not problem.estimate_error_by_patch().any()
        assert problem.enrich() is problem.space
        assert gms.relative_errors(problem.u, problem.u, case.a) == (0, 0)


@pytest.mark.serial
def test_patches_that_are_too_large_for_a_band(monkeypatch):
    monkeypatch.setattr("dolfinx_gmsfem.local.pattern._LARGEST_BAND", 10)
    assert assert_keeps(channels(32, 1e8), (3, 3)).refine(1e-8) <= 10


@pytest.mark.parametrize("change", ["scaled", "new channels", "one cell"])
@pytest.mark.serial
def test_kappa_changed_after_the_build(change):
    case = channels(32, 1e6)
    space = case.space((4, 4), tol=0.02)
    problem = case.problem(space)
    problem.solve()
    if change == "scaled":
        case.kappa.x.array[:] *= 7
    else:
        values = gms.fields.channels((32, 32), 1e6, seed=3 * (change == "new channels"))
        values[15, 15] = 1e7
        case.kappa.x.array[:] = gms.fields.on_mesh(case.V.mesh, values).x.array
    with pytest.warns(UserWarning, match="stale"):
        problem.solve(check=False)
    for solver in (problem, case.problem(space)):
        assert case.error(solver.solve()) <= 0.02


def test_the_same_form_written_again_is_not_stale():
    case = channels(24)
    again = ufl.dot(ufl.grad(ufl.TrialFunction(case.V)), case.kappa * ufl.grad(case.v)) * ufl.dx
    problem = gms.LinearProblem(again, case.L, case.space((3, 3)), bcs=case.bcs)
    assert case.error(problem.solve()) <= 0.01
    assert problem.report.check == "screen"
