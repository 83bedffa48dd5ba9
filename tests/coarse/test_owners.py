"""Which rank builds each subdomain."""

import numpy as np
import pytest

from dolfinx_gmsfem.coarse.owners import _even_out

pytestmark = pytest.mark.serial


@pytest.mark.parametrize(
    ("shared", "expected"),
    [([1, 2], [0, 1, 0, 1, -1]), ([1], [0, 0, 1, 1, -1]), ([], [0, 0, 1, 1, -1])],
)
def test_ranks_swap_only_subdomains_that_both_hold(shared, expected):
    owners = np.array([0, 0, 1, 1, -1])
    holders = [(k, owners[k]) for k in range(4)] + [(k, 1 - owners[k]) for k in shared]
    _even_out(owners, np.array([5.0, 4.0, 1.0, 2.0, 0.0]), np.array(holders), 2)
    assert owners.tolist() == expected
