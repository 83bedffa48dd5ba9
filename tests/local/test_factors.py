"""Local Cholesky factors, against dense NumPy."""

import numpy as np
import pytest
from scipy import sparse

from dolfinx_gmsfem.local.factor import BandFactor, GeneralFactor
from dolfinx_gmsfem.local.mumps import SparseFactor
from dolfinx_gmsfem.local.pattern import Pattern

pytestmark = pytest.mark.serial

# Sizes and bands: too narrow for blocks, whole blocks, a ragged end, and a single block.
SHAPES = [(1, 0), (40, 0), (40, 3), (120, 30), (131, 30), (25, 24)]


def banded(size, band, holes):
    """A definite matrix with a full band, the marks of its kept dofs, and their factor."""
    generator = np.random.default_rng(size)
    lower = np.triu(np.tril(generator.uniform(-1, 1, (size, size)), -1), -band)
    dense = lower + lower.T + (2 * band + 1) * np.eye(size)
    scales = 10.0 ** generator.integers(0, 4, size)
    dense *= np.outer(scales, scales)
    matrix, kept = sparse.csr_array(dense), generator.random(size) >= holes
    return dense, kept, Pattern(matrix.indptr, matrix.indices).factor(matrix.data, kept)


@pytest.fixture(params=[BandFactor, SparseFactor, GeneralFactor])
def kind(request, monkeypatch):
    """Makes all factors of one kind."""
    if request.param is not BandFactor:
        monkeypatch.setattr("dolfinx_gmsfem.local.pattern._LARGEST_BAND", 0)
    if request.param is GeneralFactor:
        monkeypatch.setattr("dolfinx_gmsfem.local.mumps._MOST_ALIVE", 0)
    return request.param


def factor_of(matrix):
    matrix = sparse.csr_array(matrix)
    return Pattern(matrix.indptr, matrix.indices).factor(
        matrix.data, np.ones(matrix.shape[0], bool)
    )


@pytest.mark.parametrize("holes", [0.0, 0.1])
@pytest.mark.parametrize(("size", "band"), SHAPES)
def test_solves(size, band, holes, kind):
    dense, kept, factor = banded(size, band, holes)
    assert isinstance(factor, kind)
    assert factor.nbytes >= 8 * kept.sum()
    generator = np.random.default_rng(0)
    for columns, order in [((), "C"), ((0,), "C"), ((2,), "C"), ((9,), "C"), ((9,), "F")]:
        loads = generator.standard_normal((size, *columns)).copy(order)
        given, expected = loads.copy(), np.zeros(loads.shape)
        expected[kept] = np.linalg.solve(dense[np.ix_(kept, kept)], loads[kept])
        assert factor.solve(loads) == pytest.approx(expected, rel=1e-8, abs=0)
        assert factor.solve_kept(loads[kept]) == pytest.approx(expected[kept], rel=1e-8, abs=0)
        assert np.array_equal(loads, given)


@pytest.mark.parametrize("holes", [0.0, 0.1])
@pytest.mark.parametrize(("size", "band"), SHAPES)
def test_orthonormal_noise_becomes_orthonormal_in_energy(size, band, holes):
    dense, kept, factor = banded(size, band, holes)
    vectors = factor.whiten(np.eye(size, kept.sum()))
    assert vectors.T @ dense @ vectors == pytest.approx(np.eye(kept.sum()), abs=1e-12)
    assert not vectors[~kept].any()


@pytest.mark.parametrize("unit", [1e-15, 1.0, 1e12])
def test_a_floating_chain_is_solved_and_an_indefinite_one_refused(kind, unit):
    generator = np.random.default_rng(0)
    steps = np.diff(np.eye(60), axis=0)
    dense = steps.T @ (unit * 10 ** generator.uniform(0, 4, (59, 1)) * steps)
    exact = generator.standard_normal(60)
    found = factor_of(dense).solve(dense @ exact)
    assert np.diff(found) == pytest.approx(np.diff(exact), abs=1e-6)
    assert np.abs(found).max() < 100
    with pytest.raises(ValueError, match="not positive"):
        factor_of(dense - 1e-3 * np.diag(np.diagonal(dense)))


def test_the_fill_decides_between_a_wide_band_and_mumps():
    size = 400
    arrow = size * np.eye(size)
    arrow[0, 1:] = arrow[1:, 0] = 1.0
    for dense, later in ((arrow, SparseFactor), (arrow + 1, BandFactor)):
        matrix = sparse.csr_array(dense)
        pattern = Pattern(matrix.indptr, matrix.indices)
        with pytest.MonkeyPatch.context() as patch:
            # A full triangle fills half of its band.
            patch.setattr("dolfinx_gmsfem.local.pattern._BAND_ADVANTAGE", 2.0)
            factors = [pattern.factor(matrix.data, np.ones(size, bool)) for _ in range(2)]
        assert [type(factor) for factor in factors] == [SparseFactor, later]


def test_more_factors_than_communicators_can_be_kept(monkeypatch):
    monkeypatch.setattr("dolfinx_gmsfem.local.pattern._LARGEST_BAND", 0)
    matrix = sparse.csr_array([[2.0, 1.0], [1.0, 2.0]])
    pattern = Pattern(matrix.indptr, matrix.indices)
    factors = [pattern.factor(k * matrix.data, np.ones(2, bool)) for k in range(1, 2100)]
    solutions = [factor.solve(np.array([3.0, 3.0]))[0] for factor in factors]
    assert solutions == pytest.approx(1 / np.arange(1, 2100))
    del factors
    assert isinstance(factor_of(matrix), SparseFactor)
