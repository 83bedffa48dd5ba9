"""Bad input is refused on every rank, with the cause."""

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import HEX, QUAD, WORLD, channels, diffusion, dirichlet
from dolfinx import fem, mesh

import dolfinx_gmsfem as gms

pytestmark = pytest.mark.two_ranks


@pytest.fixture(scope="module")
def case():
    return channels(16)


@pytest.mark.parametrize(
    ("value", "cause"),
    [(np.nan, "NaN"), (np.inf, "infinite"), (-1e-3, "negative"), (0.0, "zero.*create_submesh")],
)
def test_bad_coefficients_are_named_with_their_place(value, cause):
    case = channels(16)
    space = case.space((2, 2))
    centres = case.kappa.function_space.tabulate_dof_coordinates()[:, :2]
    case.kappa.x.array[np.linalg.norm(centres - (0.28125, 0.78125), axis=1) < 1e-6] = value
    for attempt in (lambda: case.space((2, 2)), case.problem(space).solve):
        with pytest.raises(ValueError, match=cause) as caught:
            attempt()
        assert "(0.28125, 0.78125)" in str(caught.value)


def laplace(V):
    return ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx


def on(element):
    return lambda case, u, v: laplace(fem.functionspace(case.V.mesh, element))


def single_precision(case, u, v):
    msh = mesh.create_unit_square(WORLD, 4, 4, dtype=np.float32)
    return laplace(fem.functionspace(msh, ("Lagrange", 1)))


Q1 = basix.ufl.element("Lagrange", "quadrilateral", 1)
FORMS = {
    "not symmetric": lambda case, u, v: case.a + u.dx(0) * v * ufl.dx,
    "not positive": lambda case, u, v: case.a - 100 * u * v * ufl.dx,
    "custom terms": lambda case, u, v: case.a + u * v * ufl.Measure("dc"),
    "discontinuous": on(("DG", 1)),
    "mixed": on(basix.ufl.mixed_element([Q1, Q1])),
    "H.div.": on(("RTCF", 1)),
    "H.curl.": on(("RTCE", 1)),
    "complex": lambda case, u, v: case.a + 1j * u * v * ufl.dx,
    "single-precision": single_precision,
    "float32": lambda case, u, v: fem.Constant(case.V.mesh, np.float32(1)) * case.a,
    "another mesh": lambda case, u, v: case.a + channels(8).kappa * u * v * ufl.dx(case.V.mesh),
    "bilinear": lambda case, u, v: case.L,
    "without fem.form": lambda case, u, v: fem.form(case.a),
    "subdomain_data": lambda case, u, v: case.a + u * v * ufl.ds(4),
}


@pytest.mark.parametrize("cause", FORMS)
def test_unsupported_forms(case, cause):
    form = FORMS[cause](case, ufl.TrialFunction(case.V), case.v)
    with pytest.raises((ValueError, TypeError), match=cause):
        gms.multiscale_space(form, (2, 2))


@pytest.mark.parametrize(
    ("coarse", "cause"),
    [
        (lambda: mesh.create_rectangle(WORLD, [[0, 0], [1, 0.9]], [2, 2]), "does not cover.*point"),
        (lambda: mesh.create_unit_square(WORLD, 20, 20, QUAD), "finer"),
        (lambda: (2, 17), "finer than the fine mesh along y"),
        (lambda: mesh.create_unit_cube(WORLD, 2, 2, 2), "dimension 2"),
        (lambda: (2, 2, 2), "2 axes"),
        (lambda: (2, 0), "at least 1"),
        (lambda: (2, 2.5), "integer"),
        (lambda: 4, "cells per axis"),
    ],
)
def test_bad_coarse_grids(case, coarse, cause):
    with pytest.raises((ValueError, TypeError), match="coarse") as caught:
        case.space(coarse())
    caught.match(cause)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tol": 0.1, "modes": 3}, "only one of tol, modes"),
        ({"tol": 0}, "tol must be"),
        ({"tol": 5}, "tol must be"),
        ({"tol": np.nan}, "tol must be"),
        ({"tol": "0.1"}, "tol must be"),
        ({"modes": 0}, "modes must be"),
        ({"modes": 2.5}, "modes must be"),
        ({"modes": (2, 3)}, "modes has 2 entries"),
        ({"threshold": -1}, "threshold must be"),
        ({"method": "A/S"}, "method must be"),
        ({"progress": "yes"}, "progress must be"),
        ({"method": gms.Method(eigenproblem="A/S"), "modes": 3}, "mass="),
        ({"method": gms.Method(eigenproblem="A/S")}, "tol needs"),
        ({"mass": 1.0}, "mass must be"),
    ],
)
def test_bad_arguments(case, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        case.space((2, 2), **options)


@pytest.mark.parametrize(
    "options",
    [
        {"snapshots": "harmonic"},
        {"eigenproblem": "A/B"},
        {"oversampling": -1},
        {"partition_of_unity": "cubic"},
        {"weight": None},
        {"damping": 1e-4},
        {"classic": "yes"},
    ],
)
def test_bad_methods(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        gms.Method(**options)


def test_a_space_with_another_problem(case):
    space, other = case.space((2, 2)), channels(16)
    left = dirichlet(case.V, lambda x: x[0], lambda x: np.isclose(x[0], 0))[0]
    for cause, (a, L, bcs) in {
        "a is written on another function space": (other.a, case.L, case.bcs),
        "L is written on another function space": (case.a, other.L, case.bcs),
        "condition on another function space": (case.a, case.L, other.bcs),
        "other Dirichlet dofs .17.": (case.a, case.L, [left]),
        "other Dirichlet dofs .0.": (case.a, case.L, []),
        "bcs must be a list": (case.a, case.L, left),
    }.items():
        with pytest.raises((ValueError, TypeError), match=cause):
            gms.LinearProblem(a, L, space, bcs=bcs)
    with pytest.raises(TypeError, match="LinearProblem"):
        gms.ParametricProblem(space, case.L, bcs=case.bcs)
    with pytest.raises(RuntimeError, match="Call solve first"):
        case.problem(space).estimate_error()
    with pytest.raises(ValueError, match="coarse_space"):
        space.prolong(fem.Function(case.V))
    for vertex, k in ((9, 0), ((3.0, 0.0), 0), (0, 99)):
        with pytest.raises(ValueError, match="vertex"):
            space.basis_function(vertex, k)


def test_data_that_is_not_finite():
    case = channels(16)
    problem = case.problem(case.space((2, 2)))
    case.f.value = np.nan
    with pytest.raises(ValueError, match="L is NaN"):
        problem.solve(check=False)
    case.f.value = 1.0
    case.g.interpolate(lambda x: np.where(x[0] + x[1] < 1e-9, np.inf, x[0]))
    with pytest.raises(ValueError, match="bcs holds NaN or infinite"):
        problem.solve(check=False)
    case.g.interpolate(lambda x: x[0])
    assert case.error(problem.solve()) <= 0.01


def test_dense_arrays_that_cannot_fit(monkeypatch):
    monkeypatch.setattr("dolfinx_gmsfem.local.snapshots.machine_memory", lambda: 2**28)
    monkeypatch.delattr("dolfinx_gmsfem.space.build.for_each_patch")
    case = diffusion(mesh.create_unit_cube(WORLD, 24, 24, 24, HEX), 1.0)
    with pytest.raises(ValueError, match=r"need about \d+\.\d GiB.*Randomized"):
        case.space((3, 3, 3), method=gms.Method(gms.Harmonic(), oversampling=2))
