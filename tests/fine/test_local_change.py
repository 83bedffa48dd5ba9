"""Assembly after a local change of a coefficient, against DOLFINx and a fresh assembly."""

import numpy as np
import pytest
from cases import assembled, channels, to_scipy
from form_cases import Wells, operator, penalized, square

from dolfinx_gmsfem.fine.affine_operator import AffineOperator
from dolfinx_gmsfem.fine.change import cell_bounds

POSITIVE = {"a": np.ones(1)}


def set_near(function, centre, value, radius=0.07):
    x = function.function_space.tabulate_dof_coordinates()[:, :2]
    function.x.array[np.abs(x - centre).max(axis=1) < radius] = value
    function.x.scatter_forward()


def updated(terms, observe=None):
    return AffineOperator(terms.fine, terms.forms, POSITIVE, terms, observe)


def assert_same(matrix, expected):
    """Each row to its own digits."""
    errors = abs(to_scipy(matrix) - expected).max(axis=1).toarray()
    assert np.all(errors <= 1e-13 * abs(expected).max(axis=1).toarray())


def fractured():
    case = square()
    return case, [case.kappa, case.k]


def with_wells():
    case = Wells(0)
    return case, [case.kappa, case.index]


@pytest.mark.parametrize("make", [with_wells, pytest.param(fractured, marks=pytest.mark.two_ranks)])
def test_random_changes_lose_no_digits_and_leave_the_old_matrices(make):
    (case, functions), rng = make(), np.random.default_rng(0)
    terms = operator(case.a)
    for step in range(8):
        old, old_values, seen = terms, to_scipy(terms.matrices[0]), []
        if step % 2 == 0:
            centre = 0.5, rng.random()
        set_near(functions[step // 4], centre, 1.0 if step % 2 else 1e8)
        terms = updated(old, lambda cells, _, seen=seen: seen.extend(cells))
        assert seen == terms.change.cells.tolist() and len(seen) <= 36
        assert_same(terms.matrices[0], assembled(case.a))
        assert (to_scipy(old.matrices[0]) != old_values).nnz == 0
    fresh = operator(case.a)
    assert terms.findings.matches(fresh.findings.fingerprint, 17**2)
    assert np.array_equal(terms.findings.signatures[:, 2], fresh.findings.signatures[:, 2])
    assert_same(terms.stiffness_matrices[0], to_scipy(fresh.stiffness_matrices[0]))


def test_entries_that_appear_and_vanish():
    case = Wells(0)
    case.index.x.array[:] = 0.0
    terms = operator(case.wells)
    for centre, value in (((0.3, 0.3), 2.0), ((0.8, 0.6), 3.0), ((0.2, 0.2), 0.0)):
        set_near(case.index, centre, value, radius=0.24)
        terms = AffineOperator(terms.fine, terms.forms, {}, terms)
        assert terms.change is not None
        assert_same(terms.matrices[0], assembled(case.wells))


def test_changed_cells_are_checked_and_a_moved_mesh_is_assembled_whole():
    case = channels(16)
    terms = operator(case.a)
    for value, cause in ((np.nan, "NaN"), (-1.0, "negative"), (0.0, "zero")):
        set_near(case.kappa, (0.28125, 0.78125), value, radius=0.01)
        with pytest.raises(ValueError, match=rf"{cause}.*\(0.28125, 0.78125\)"):
            updated(terms)
    set_near(case.kappa, (0.28125, 0.78125), 5.0, radius=0.01)
    case.V.mesh.geometry.x[:, 0] *= 2
    assert_same(updated(terms).matrices[0], assembled(case.a))


@pytest.mark.serial
def test_a_penalty_does_not_hide_a_change_from_the_bounds():
    case, _ = penalized()
    old = operator(case.a)
    set_near(case.kappa, (0.53125, 0.03125), 100.0, radius=0.01)
    bounds = np.exp(np.vstack(case.V.mesh.comm.allgather(cell_bounds(old, updated(old)))))
    assert (bounds.min(), bounds.max()) == pytest.approx((1, 100))
