"""Local Cholesky factors, against dense NumPy."""

import numpy as np
import pytest
from scipy import sparse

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


@pytest.mark.parametrize("largest_band", [1e9, 0], ids=["LAPACK", "MUMPS"])
@pytest.mark.parametrize("holes", [0.0, 0.1])
@pytest.mark.parametrize(("size", "band"), SHAPES)
def test_solves(size, band, holes, largest_band, monkeypatch):
    monkeypatch.setattr("dolfinx_gmsfem.local.pattern._LARGEST_BAND", largest_band)
    dense, kept, factor = banded(size, band, holes)
    assert factor.nbytes >= 8 * kept.sum()
    generator = np.random.default_rng(0)
    for columns, order in [((), "C"), ((0,), "C"), ((2,), "C"), ((9,), "C"), ((9,), "F")]:
        loads = generator.standard_normal((size, *columns)).copy(order)
        given, expected = loads.copy(), np.zeros(loads.shape)
        expected[kept] = np.linalg.solve(dense[np.ix_(kept, kept)], loads[kept])
        assert factor.solve(loads) == pytest.approx(expected, rel=1e-8, abs=0)
        assert np.array_equal(loads, given)


@pytest.mark.parametrize("holes", [0.0, 0.1])
@pytest.mark.parametrize(("size", "band"), SHAPES)
def test_orthonormal_noise_becomes_orthonormal_in_energy(size, band, holes):
    dense, kept, factor = banded(size, band, holes)
    vectors = factor.whiten(np.eye(size, kept.sum()))
    assert vectors.T @ dense @ vectors == pytest.approx(np.eye(kept.sum()), abs=1e-12)
    assert not vectors[~kept].any()
