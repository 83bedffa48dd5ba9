"""Against the values of an independent code."""

import functools

import numpy as np
import pytest
from cases import REFERENCE, mask, spe10, square

import dolfinx_gmsfem as gms

pytestmark = pytest.mark.two_ranks


@functools.lru_cache(maxsize=1)
def default_case(name):
    field, _, number = name.split()
    if field == "spe10":
        return spe10(int(number)), (6, 22)
    return square(mask(field, float(number))), (10, 10)


def marks(parallel):
    return [] if parallel else [pytest.mark.serial]


ROWS = [
    pytest.param(
        entry, row, id=f"{entry['case']} {row['tol']}", marks=marks(row["tol"] == 0.1 and k == 3)
    )
    for k, entry in enumerate(REFERENCE["default"])
    for row in entry["rows"]
]


@pytest.mark.parametrize(("entry", "row"), ROWS)
def test_default_method(entry, row):
    (case, coarse), tol = default_case(entry["case"]), row["tol"]
    digits = 1e-5 if "1e+08" in entry["case"] else 1e-6
    assert case.energy(case.reference) == pytest.approx(entry["fine_energy"], rel=digits)

    space = case.space(coarse, tol=tol)
    problem = case.problem(space)
    error = case.error(problem.solve(check=False))
    assert error <= tol
    assert space.dim <= 1.3 * row["dimension"]
    assert 0.8 <= problem.estimate_error() / error <= 1.25
    assert problem.refine(1e-8) <= 8

    plain = space.truncate(threshold=1 / tol**2)
    assert plain.dim == pytest.approx(row["dimension"], rel=0.02)
    assert 100 * case.galerkin_error(plain) == pytest.approx(row["energy_percent"], rel=0.05)


@functools.cache
def framed():
    return square(mask("framed_100", 1e4))


CLASSIC = [
    pytest.param(entry, id=f"{k} {entry['eigenproblem']}", marks=marks(k == 7))
    for k, entry in enumerate(REFERENCE["classic"])
]


@pytest.mark.filterwarnings("ignore:Lambda")
@pytest.mark.parametrize("entry", CLASSIC)
def test_classic_method(entry):
    case, cells = framed(), entry["coarse"]
    assert case.energy(case.reference) == pytest.approx(REFERENCE["framed_fine_energy"], rel=1e-6)
    snapshots = gms.Harmonic(entry["compress"])
    if entry["snapshots"] == "spectral":
        snapshots = gms.Spectral(entry["spectral_count"], entry["compress"])
    method = gms.Method(snapshots, entry["eigenproblem"], entry["layers"], "multiscale", True)
    most = entry["rows"][-1]["modes"]
    largest = case.space((cells, cells), modes=most, mass=case.mass, method=method)

    values, expected = largest.eigenvalues((0.5, 0.5)), entry["centre_eigenvalues_2_to_6"]
    assert values[0] < 1e-8
    assert np.all(np.abs(values[1:6] / expected - 1) < np.where(values[1:6] < 1e-2, 1e-3, 1e-4))
    for row in entry["rows"]:
        space = largest.truncate(modes=row["modes"])
        # The paper also counts one function for each boundary vertex.
        assert space.dim + 4 * cells == row["dimension"]
        assert space.lambda_star == pytest.approx(row["lambda_star"] or np.inf, rel=0.03)
        errors = gms.relative_errors(
            case.problem(space).solve(), case.reference, case.a, case.kappa
        )
        assert 100 * errors.energy == pytest.approx(row["energy_percent"], rel=0.03)
        assert 100 * errors.l2 == pytest.approx(row["l2_percent"], rel=0.03)


@pytest.mark.serial
def test_a_rerun_gives_the_same_numbers(own_patches):
    case, coarse = default_case("channels_100 contrast 1e+06")
    first, second = (case.problem(case.space(coarse, tol=0.1)).solve() for _ in range(2))
    assert np.array_equal(first.x.array, second.x.array)
