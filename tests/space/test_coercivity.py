"""The lower bound on the coercivity constant, against closed forms and dense pencils."""

import numpy as np
import pytest
import ufl
from cases import assembled, channels, square
from scipy import linalg

import dolfinx_gmsfem as gms
from dolfinx_gmsfem.fine.affine_operator import AffineOperator
from dolfinx_gmsfem.fine.compiler import Compiler
from dolfinx_gmsfem.fine.forms import Forms
from dolfinx_gmsfem.space.decomposition import checked_nodes
from dolfinx_gmsfem.space.parametric.coercivity import Coercivity


def coercivity(forms, reference):
    names = [f"forms[{q}]" for q in range(len(forms))]
    fine = checked_nodes(forms, names, Compiler(None, None))
    reference = np.array(reference, dtype=float)
    terms = AffineOperator(fine, Forms(fine.compiler, forms, names), {"a": reference})
    return Coercivity(terms, reference)


def stiffnesses(fields):
    V = square(np.ones(fields[0].shape)).V
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    kappas = [gms.fields.on_mesh(V.mesh, field) for field in fields]
    return [ufl.inner(kappa * ufl.grad(u), ufl.grad(v)) * ufl.dx for kappa in kappas]


@pytest.mark.parametrize("units", [1.0, 1e-15])
def test_scalar_fields_of_both_signs_give_the_least_ratio_of_the_coefficient(units):
    generator = np.random.default_rng(0)
    rock = units * gms.fields.channels((12, 12), 1e8)
    fields = np.array([rock, *rock * generator.uniform(-0.5, 0.5, (3, 12, 12))])
    bounds = coercivity(stiffnesses(fields), [1, 0, 0, 0])
    exact = []
    for mu in generator.uniform(-1, 1, (200, 3)):
        theta = np.array([1, *mu]) * 10 ** generator.uniform(-3, 3)
        exact.append(max((np.tensordot(theta, fields, 1) / rock).min(), 0.0))
        assert 0.49 * exact[-1] <= bounds.lower_bound(theta) <= exact[-1]
    assert 0 < np.count_nonzero(exact) < 200
    assert bounds.passes < 50


@pytest.mark.parametrize("kind", ["blocks", "waves"])
def test_many_terms_seldom_pass_over_the_cells(kind):
    generator = np.random.default_rng(0)
    rock = gms.fields.channels((24, 24), 1e6)
    y, x = np.indices((24, 24))
    if kind == "blocks":
        shapes = [0.99 * (x // 8 + 3 * (y // 8) == k) for k in range(9)]
    else:
        shapes = [
            0.16 * np.cos(i * x / 7) * np.cos(j * y / 7) for i in (1, 2, 3) for j in (1, 2, 3)
        ]
    bounds = coercivity(stiffnesses([rock, *rock * shapes]), [1] + [0] * 9)
    for trial in range(200):
        mu = generator.uniform(-1, 1, 9)
        mu = np.sign(mu) if trial % 2 else mu
        exact = max(1 + np.tensordot(mu, shapes, 1).min(), 0.0)
        assert 0.49 * exact <= bounds.lower_bound(np.array([1, *mu])) <= exact
    assert len(bounds.known.intervals) > 1
    assert bounds.passes <= 20


def test_weights_that_vanish():
    rock = gms.fields.channels((12, 12), 1e4)
    bounds = coercivity(stiffnesses([rock, rock.T * (rock.T > 1)]), [1, 0.5])
    for weight in (0.0, *np.logspace(-12, 6, 40)):
        exact = ((rock + weight * rock.T * (rock.T > 1)) / (rock + rock.T * (rock.T > 1) / 2)).min()
        assert 0.49 * exact <= bounds.lower_bound(np.array([1, weight])) <= exact * (1 + 1e-14)
    assert bounds.lower_bound(np.array([0.0, 1.0])) == 0
    assert bounds.lower_bound(np.array([0.0, 0.0])) == 0
    assert bounds.passes <= 3


@pytest.mark.parametrize("intervals", [False, True])
def test_a_tensor_and_a_mass_against_the_pencil_of_the_whole_matrices(intervals):
    case = channels(12, 1e3)
    u, v = ufl.TrialFunction(case.V), case.v
    cross = case.kappa * (u.dx(0) * v.dx(1) + u.dx(1) * v.dx(0)) * ufl.dx
    forms = [case.a, cross, case.mass]
    matrices = np.array([assembled(form).toarray() for form in forms])
    bounds = coercivity(forms, [1, 0, 1])
    without_mass = coercivity(forms, [1, 0, 0])
    if intervals:
        bounds.find_intervals()
        without_mass.find_intervals()
    for theta in np.array([[1, 0.9, 1], [1, -0.999, 5], [2, 1, 1e-3], [1, 0.3, 1e4]]):
        pencil = np.tensordot(theta, matrices, 1), matrices[0] + matrices[2]
        cellwise = min(theta[0] - abs(theta[1]), theta[2])
        assert 0.49 * cellwise <= bounds.lower_bound(theta) <= linalg.eigvalsh(*pencil)[0]
    # Without the mass, the constants have energy in the reference alone.
    for theta in np.array([[1, 0.5, 0], [1, 1.5, 1], [1, 0, -1]]):
        assert bounds.lower_bound(theta) == 0
    assert 0.24 <= without_mass.lower_bound(np.array([1, 0.5, 7])) <= 0.6
    assert without_mass.lower_bound(np.array([1, 0, -1.0])) == 0
