"""The seeded channel and log-normal fields."""

import numpy as np
import pytest
from scipy import ndimage

from dolfinx_gmsfem import fields

pytestmark = pytest.mark.serial


@pytest.mark.parametrize("shape", [(8, 8), (8, 200), (100, 100), (8, 8, 8), (20, 30, 48)])
@pytest.mark.parametrize("seed", range(3))
def test_channels_fill_an_eighth_of_the_cells_away_from_the_boundary(shape, seed):
    kappa = fields.channels(shape, 1e6, seed=seed)
    assert kappa.shape == shape
    assert np.unique(kappa).tolist() == [1, 1e6]
    assert 0.12 <= np.mean(kappa > 1) < 0.18
    assert np.sum(kappa[(slice(1, -1),) * len(shape)] > 1) == np.sum(kappa > 1)


def test_channels_run_along_both_axes_among_inclusions():
    mask = fields.channels((100, 100)) > 1
    for line in (np.ones((1, 30)), np.ones((30, 1))):
        assert ndimage.binary_erosion(mask, line).any()
    areas = np.bincount(ndimage.label(mask)[0].ravel())
    assert np.sum(areas <= 9) > 15


def test_contrast_leaves_the_geometry_alone():
    np.testing.assert_array_equal(fields.channels((30, 30), 5) > 1, fields.channels((30, 30)) > 1)


def test_lognormal_has_the_stated_covariance():
    log = np.log(fields.lognormal((200, 400), 1.5, (0.01, 0.02)))
    assert abs(log.mean()) < 0.15
    assert log.std() == pytest.approx(1.5, rel=0.05)
    for ahead, behind in ((log[2:], log[:-2]), (log[:, 8:], log[:, :-8])):
        assert np.mean(ahead * behind) / log.var() == pytest.approx(np.exp(-1), abs=0.05)


@pytest.mark.parametrize("correlation", [0, 0.3, 5])
def test_lognormal_is_stationary_and_not_periodic(correlation):
    logs = np.log([fields.lognormal((4, 3, 8), 1, correlation, seed=s) for s in range(400)])
    np.testing.assert_allclose(logs.std(axis=0), 1, atol=0.15)
    ends = np.exp(-((7 / 8 / correlation) ** 2)) if correlation else 0
    assert np.mean(logs[..., 0] * logs[..., -1]) == pytest.approx(ends, abs=0.15)


@pytest.mark.parametrize("generate", [fields.channels, fields.lognormal])
def test_the_seed_alone_decides(generate):
    before = np.random.get_state()  # noqa: NPY002
    np.testing.assert_array_equal(generate((16, 16), seed=3), generate((16, 16), seed=3))
    assert np.any(generate((16, 16), seed=3) != generate((16, 16), seed=4))
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


@pytest.mark.parametrize(
    ("generate", "args", "error", "message"),
    [
        (fields.channels, [(7, 8)], ValueError, "at least 8"),
        (fields.channels, [(8.0, 8)], TypeError, "integers"),
        (fields.channels, [(8, 8), 0], ValueError, "contrast"),
        (fields.lognormal, [(8, 0)], ValueError, "positive"),
        (fields.lognormal, [(8, 8), -1], ValueError, "sigma"),
        (fields.lognormal, [(8, 8), 1, (0.1, 0.1, 0.1)], ValueError, "correlation"),
        (fields.lognormal, [(8, 8), 1, np.nan], ValueError, "correlation"),
    ],
)
def test_bad_arguments(generate, args, error, message):
    with pytest.raises(error, match=message):
        generate(*args)
