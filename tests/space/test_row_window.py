"""Distributed matrices and columns, against SciPy on the whole arrays."""

import numpy as np
import pytest
from cases import WORLD, to_scipy
from scipy import sparse

from dolfinx_gmsfem.fine.matrices import by_nodes, from_rows
from dolfinx_gmsfem.parallel import multiply
from dolfinx_gmsfem.space.row_window import RowWindow, multiply_columns


@pytest.mark.parametrize("density", [0.0, 0.02, 0.4])
@pytest.mark.parametrize("last_rank_is_empty", [False, True])
def test_products_and_chosen_rows(density, last_rank_is_empty):
    generator = np.random.default_rng(0)
    whole = sparse.random_array((33, 33), density=density, format="csr", rng=generator)
    whole = sparse.csr_array(whole + sparse.eye_array(33)).sorted_indices()
    columns = generator.standard_normal((33, 5))
    parts = np.array_split(np.arange(33).reshape(-1, 3), max(WORLD.size - last_rank_is_empty, 1))
    owned = [*parts, np.arange(0)][WORLD.rank].ravel()
    rows = whole[owned]
    matrix = from_rows(WORLD, rows.indptr, rows.indices, rows.data, adopt=True)
    assert np.array_equal(to_scipy(matrix).toarray(), whole.toarray())
    products = multiply_columns(WORLD, matrix, columns[owned])
    assert products == pytest.approx((whole @ columns)[owned], rel=1e-12)
    product = multiply(by_nodes(WORLD, matrix, 3), columns[owned, 0])
    assert product == pytest.approx(products[:, 0], rel=1e-12)
    chosen = np.random.default_rng(WORLD.rank).integers(0, 33, 20)
    assert np.array_equal(
        RowWindow(WORLD, len(owned), chosen).read(columns[owned]), columns[chosen]
    )
