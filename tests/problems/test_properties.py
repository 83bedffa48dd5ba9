"""Invariants on random fields and meshes."""

from mpi4py import MPI

import meshes
import numpy as np
import pytest
from cases import assembled, diffusion, gathered, to_scipy
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st

import dolfinx_gmsfem as gms

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("ignore:Lambda")]


@st.composite
def problems(draw):
    generator = np.random.default_rng(draw(st.integers(0, 1000)))
    nx, ny = draw(st.integers(8, 28)), draw(st.integers(8, 28))
    cell = draw(st.sampled_from(["triangle", "quadrilateral"]))
    points, cells = meshes.arrays_of(
        mesh.create_unit_square(MPI.COMM_SELF, nx, ny, mesh.CellType[cell])
    )
    inside = (points > 0) & (points < 1 - 1e-9)
    points += (
        draw(st.sampled_from([0, 0.2])) * generator.uniform(-1, 1, points.shape) * inside / (nx, ny)
    )
    exponents = generator.random((ny, nx))
    if draw(st.booleans()):
        exponents = exponents < draw(st.sampled_from([0.1, 0.4, 0.9]))
    wave, left_only = draw(st.floats(0, 10)), draw(st.booleans())
    case = diffusion(
        meshes.from_arrays(points, cells, cell),
        10.0 ** (draw(st.integers(0, 8)) * exponents),
        degree=draw(st.integers(1, 2)),
        f=draw(st.sampled_from([0.0, 1.0, -100.0])),
        g=lambda x: np.sin(wave * x[0] + 1) + x[1],
        where=lambda x: (x[0] < 1e-9) | (not left_only),
    )
    coarse = (draw(st.integers(1, nx // 3)), draw(st.integers(1, ny // 3)))
    return case, coarse, gms.Method(oversampling=draw(st.integers(1, 4)))


@settings(max_examples=30)
@given(problems(), st.sampled_from([0.2, 0.05, 0.01]))
def test_the_galerkin_solution(problem, tol):
    case, coarse, method = problem
    space = case.space(coarse, tol=tol, method=method)
    uh = case.problem(space).solve(check=False)
    assert case.error(uh) <= tol

    fixed = case.bcs[0].dof_indices()[0]
    assert np.array_equal(uh.x.array[fixed], case.g.x.array[fixed])

    # Each basis function has unit energy.
    residual = fem.assemble_vector(fem.form(case.L)).array - assembled(case.a) @ gathered(uh)
    assert np.abs(to_scipy(space.prolongation).T @ residual).max() <= 1e-7 * np.sqrt(
        case.energy(uh)
    )

    layout = space._offline.decomposition.layout
    sums = np.zeros(len(layout.global_dofs))
    for patch in layout.patches:
        sums[patch.nodes] += layout.chi(patch)
    assert sums == pytest.approx(1, abs=1e-13)


@settings(max_examples=10)
@given(problems())
def test_the_error_never_grows_with_a_nested_space(problem):
    case, coarse, method = problem
    largest = case.space(coarse, modes=9, method=method)
    errors = np.array([case.galerkin_error(largest.truncate(modes=k)) for k in (1, 2, 5, 9)])
    assert np.all(errors[1:] <= errors[:-1] * (1 + 1e-6) + 1e-6)
