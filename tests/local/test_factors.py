"""Local Cholesky factors, against dense NumPy."""

import numpy as np
import pytest
from scipy import sparse, spatial

from dolfinx_gmsfem.local.factor import BandFactor
from dolfinx_gmsfem.local.multifrontal import MultifrontalFactor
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


@pytest.fixture(params=[BandFactor, MultifrontalFactor])
def kind(request, monkeypatch):
    """Makes all factors of one kind, with many fronts even in a small matrix."""
    if request.param is MultifrontalFactor:
        monkeypatch.setattr("dolfinx_gmsfem.local.pattern._LARGEST_BAND", 0)
        monkeypatch.setattr("dolfinx_gmsfem.local.dissection._LARGEST_LEAF", 4)
        monkeypatch.setattr("dolfinx_gmsfem.local.dissection._FEWEST_LEAF_NODES", 4)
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


def scattered(points, components, contrast, generator):
    """A definite matrix that couples near points, with a few clusters of large weights."""
    ends = spatial.KDTree(points).query_pairs(1.6 / len(points) ** (1 / 3), output_type="ndarray")
    stiff = np.sin(9 * points).sum(axis=1) > 1
    weights = np.where(stiff[ends].all(axis=1), contrast, 1.0) * generator.uniform(1, 2, len(ends))
    links = sparse.csr_array((weights, ends.T), shape=(len(points),) * 2)
    links += links.T
    scalar = sparse.diags_array(links.sum(axis=1) + 0.01) - links
    return sparse.csr_array(sparse.kron(scalar, np.eye(components) + 0.1))


@pytest.mark.parametrize("cloud", ["cube", "two parts", "coincident"])
@pytest.mark.parametrize(("components", "contrast"), [(1, 1e9), (3, 1e4)])
def test_a_wide_band_is_dissected(cloud, components, contrast):
    generator = np.random.default_rng(0)
    points = generator.random((1500 // components, 3))
    if cloud == "two parts":
        points[::2, 0] += 2
    matrix = scattered(points, components, contrast, generator)
    given = points.round(1) if cloud == "coincident" else points
    kept = generator.random(1500) > 0.1
    factor = Pattern(matrix.indptr, matrix.indices, given).factor(matrix.data, kept)
    assert isinstance(factor, MultifrontalFactor)
    assert factor.nbytes < 8 * kept.sum() ** 2 / 3
    # Loads at a few dofs leave most fronts out of the forward solve.
    loads = np.eye(1500, 5)
    part = matrix[kept][:, kept].toarray()
    expected = np.linalg.solve(part, loads[kept])
    for found in (
        factor.solve(loads),
        factor.solve_between(np.arange(5), np.eye(5), np.arange(1500)),
    ):
        gap = found[kept] - expected
        assert np.trace(gap.T @ part @ gap) <= (1e-15 * contrast) ** 2 * np.trace(
            expected.T @ loads[kept]
        )
        assert not found[~kept].any()


def test_a_wide_band_is_kept_if_the_fill_is_no_less():
    assert isinstance(factor_of(400 * np.eye(400) + 1), BandFactor)
