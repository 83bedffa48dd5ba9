"""The coarse solver on matrices of large dense blocks, against dense NumPy."""

import itertools

from petsc4py import PETSc

import numpy as np
import pytest
from cases import WORLD
from scipy import sparse

from dolfinx_gmsfem.solvers.block_cholesky import BlockCholesky
from dolfinx_gmsfem.solvers.coarse_solver import DEFAULT_PREFIX, CoarseOptions, CoarseSolver

# One block is large enough to be split.
SIZES = [70, 90, 64, 330, 81, 66]
# A ring, whose factor has fill in any order, and two parts that do not touch.
RING = list(itertools.pairwise([*range(6), 0]))
APART = [(0, 1), (1, 2), (3, 4), (4, 5)]


def block_matrix(links, nullity=0):
    """A semi-definite matrix with dense blocks where links say, and rows of very unequal size."""
    generator = np.random.default_rng(0)
    block_of = np.repeat(np.arange(len(SIZES)), SIZES)
    null = generator.standard_normal((len(block_of), nullity))
    dense = np.zeros((len(block_of),) * 2)
    for link in links:
        dofs = np.flatnonzero(np.isin(block_of, link))
        root = generator.standard_normal((len(dofs), len(dofs)))
        basis = np.linalg.qr(null[dofs])[0]
        root -= root @ basis @ basis.T
        dense[np.ix_(dofs, dofs)] += root.T @ root
    scales = 10.0 ** generator.integers(-3, 3, len(dense))
    return dense * np.outer(scales, scales)


def factorized(dense, options=None, owners=WORLD.size):
    """A solver of a matrix whose blocks are shared by the first ranks, and this rank's rows."""
    shares = [sum(part) for part in np.array_split(SIZES, owners)] + [0] * WORLD.size
    owned = slice(sum(shares[: WORLD.rank]), sum(shares[: WORLD.rank + 1]))
    rows = sparse.csr_array(dense[owned])
    sizes = (rows.shape[0], len(dense))
    entries = rows.indptr, rows.indices, rows.data
    solver = CoarseSolver(WORLD, CoarseOptions(options, DEFAULT_PREFIX))
    solver.factorize(PETSc.Mat().createAIJ((sizes, sizes), csr=entries, comm=WORLD))
    return solver, owned


def energy_error(dense, solver, owned, columns):
    """The relative error of the solutions for some loads in the range of a matrix."""
    exact = np.random.default_rng(1).standard_normal((len(dense), *columns))
    exact = (exact.T / np.sqrt(dense.diagonal())).T
    gap = np.concatenate(WORLD.allgather(solver.solve((dense @ exact)[owned]))) - exact
    return np.sqrt(abs(np.sum(gap * (dense @ gap))) / np.sum(exact * (dense @ exact)))


@pytest.fixture
def block_factors(monkeypatch):
    """Lists the result of each block factorization."""
    create, made = BlockCholesky.create, []
    monkeypatch.setattr(BlockCholesky, "create", lambda *a: made.append(create(*a)) or made[-1])
    return made


@pytest.mark.parametrize(("links", "owners"), [(RING, WORLD.size), (APART, 1)])
def test_dense_blocks_are_solved_to_rounding(links, owners, block_factors):
    dense = block_matrix(links)
    solver, owned = factorized(dense, owners=owners)
    assert len(block_factors) == 1
    for columns in [(), (2,), (7,)]:
        assert energy_error(dense, solver, owned, columns) < 1e-12


def test_a_singular_matrix_is_solved_for_loads_in_its_range(block_factors):
    dense = block_matrix(RING, nullity=2)
    solver, owned = factorized(dense)
    assert len(block_factors) > 1
    assert energy_error(dense, solver, owned, ()) < 1e-7


def test_an_indefinite_matrix_is_refused_on_every_rank():
    dense = block_matrix(RING)
    with pytest.raises(RuntimeError, match="failed to factorize"):
        factorized(dense - 0.9 * np.diag(dense.diagonal()))


def test_options_and_scattered_entries_are_left_to_petsc(block_factors):
    dense = block_matrix(RING)
    assert energy_error(dense, *factorized(dense, {"pc_type": "lu"}), ()) < 1e-9
    holes = np.random.default_rng(2).random(dense.shape) < 0.01
    dense[(holes | holes.T) & ~np.eye(len(dense), dtype=bool)] = 0.0
    dense += np.diag(dense.diagonal())
    assert energy_error(dense, *factorized(dense), ()) < 1e-9
    assert not block_factors
