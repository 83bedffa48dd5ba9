"""Distributed matrices and columns, against SciPy on the whole arrays."""

import numpy as np
import pytest
from cases import WORLD, to_scipy
from scipy import sparse

from dolfinx_gmsfem.fine.matrices import from_rows
from dolfinx_gmsfem.space.row_window import RowWindow, multiply_columns


@pytest.mark.parametrize("density", [0.0, 0.02, 0.4])
@pytest.mark.parametrize("last_rank_is_empty", [False, True])
def test_products_and_chosen_rows(density, last_rank_is_empty):
    generator = np.random.default_rng(0)
    whole = sparse.random_array((31, 31), density=density, format="csr", rng=generator)
    whole = sparse.csr_array(whole + sparse.eye_array(31)).sorted_indices()
    columns = generator.standard_normal((31, 5))
    parts = np.array_split(np.arange(31), max(WORLD.size - last_rank_is_empty, 1))
    owned = [*parts, np.arange(0)][WORLD.rank]
    rows = whole[owned]
    matrix = from_rows(WORLD, rows.indptr, rows.indices, rows.data, adopt=True)
    assert np.array_equal(to_scipy(matrix).toarray(), whole.toarray())
    products = multiply_columns(WORLD, matrix, columns[owned])
    assert products == pytest.approx((whole @ columns)[owned], rel=1e-12)
    chosen = np.random.default_rng(WORLD.rank).integers(0, 31, 20)
    assert np.array_equal(
        RowWindow(WORLD, len(owned), chosen).read(columns[owned]), columns[chosen]
    )
