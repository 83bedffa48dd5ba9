"""Spaces that are trained on a Box, with many terms of which each patch sees a few."""

import copy
import pickle

import numpy as np
import pytest
from cases import WORLD, Blocks, Family, assembled, counted, family, same, square, to_scipy, wells

import dolfinx_gmsfem as gms
from dolfinx_gmsfem.local import greedy
from dolfinx_gmsfem.space.space import offline_of

pytestmark = pytest.mark.two_ranks
TOL = 0.05


@pytest.fixture(scope="module")
def nine():
    blocks = Blocks(gms.fields.channels((36, 36), 1e6), 3)
    return blocks, blocks.space(gms.Subdomains(4), tol=TOL)


def test_the_galerkin_solution_keeps_tol_at_unseen_points(nine):
    blocks, space = nine
    problem = blocks.problem(space)
    for mu in blocks.unseen(4):
        assert blocks.error(problem.solve(mu, check=False), mu) <= TOL
    problem.solve(mu)
    assert problem.report.check == "screen"
    mu[4] = 1e4
    assert blocks.error(problem.solve(mu), mu) <= TOL
    assert problem.report.check == "estimate"
    # The space for the centre alone is far from enough.
    centre, mu = (
        blocks.space(gms.Subdomains(4), training=[np.ones(9)], tol=TOL),
        blocks.unseen(0)[0],
    )
    assert blocks.error(blocks.problem(centre).solve(mu, check=False), mu) > TOL


@pytest.mark.serial
def test_25_blocks_try_few_weights(monkeypatch):
    blocks = Blocks(gms.fields.lognormal((30, 30), 2.0, 0.1), 5, g=lambda x: 0 * x[0])
    trials, calls = counted(monkeypatch, greedy._GreedySpace, "enrich"), []
    space = blocks.space(gms.Subdomains(9), lambda mu: calls.append(mu) or mu, tol=TOL)
    assert len(trials) <= 25 * len(space.vertices)
    assert len(calls) <= 2000
    problem = blocks.problem(space)
    for mu in blocks.unseen(4):
        assert blocks.error(problem.solve(mu, check=False), mu) <= TOL


@pytest.mark.serial
def test_a_pressure_drop_on_hats():
    """Hats leave the least room: samples that nearly pass can hide an error of 2 tol."""
    field = gms.fields.channels((48, 48), 1e4, seed=4)
    blocks = Blocks(field, 3, f=0.0, where=lambda x: x[0] * (1 - x[0]) == 0)
    problem = blocks.problem(blocks.space((6, 6), tol=0.01))
    for mu in blocks.unseen(3):
        assert blocks.error(problem.solve(mu, check=False), mu) <= 0.01


@pytest.mark.serial
def test_uniform_blocks_at_many_corners():
    """Nothing hides the singularities where four blocks meet, which only some corners have."""
    blocks = Blocks(np.ones((60, 60)), 3, f=0.0, where=lambda x: x[0] * (1 - x[0]) == 0)
    problem = blocks.problem(blocks.space(tol=0.1))
    for mu in blocks.unseen(24)[::2]:
        assert blocks.error(problem.solve(mu, check=False), mu) <= 0.1


def test_a_patch_within_one_block_is_that_of_the_plain_space(monkeypatch):
    blocks, corners = Blocks(gms.fields.channels((32, 32)), 2), [(0, 0), (0, 1), (1, 0), (1, 1)]
    plain = blocks.case.space((4, 4), tol=0.2)
    for training in (blocks.box, [(0.1, 1, 1, 10), (10, 1, 1, 0.1)]):
        space = blocks.space((4, 4), training=training, tol=0.2)
        inside = (space.vertices[:, None] == corners).all(axis=2).any(axis=1)
        assert inside.sum() == 4
        assert np.array_equal(space.counts[inside], plain.counts[inside])
        assert space.dim > plain.dim
    P, stored = to_scipy(space.prolongation), list(map(to_scipy, offline_of(space).projections))
    for form, matrix in zip(blocks.forms, stored, strict=True):
        expected = P.T @ assembled(form) @ P
        assert abs(matrix - expected).max() <= 1e-9 * abs(expected).max()
        assert matrix.nnz < 0.7 * sum(stored).nnz


@pytest.mark.serial
def test_weights_whose_extremes_are_inside_the_box():
    def ratio(mu):
        return 10 ** (3 * np.sin(16 * np.pi * mu) ** 3)

    pair = family(24)
    options = {"bcs": pair.case.bcs, "tol": 0.02}
    space = gms.parametric_space(pair.forms, lambda x: (1, ratio(x)), gms.Box(0, 1), **options)
    problem = pair.problem(space)
    for mu in (1 / 32, 3 / 32, 0.51, 0.95):
        assert pair.error(problem.solve(mu, check=False), ratio(mu)) <= 0.02
        assert pair.error(problem.solve(mu), ratio(mu)) <= problem.report.error <= 0.02


@pytest.mark.serial
def test_a_narrow_box_is_trained_at_its_ends():
    field = gms.fields.channels((32, 32), 1e4)
    rough = 5 * field * np.random.default_rng(0).choice([0, 1], field.shape)
    pair = Family(square(field, where=lambda x: x[0] == 0, g=lambda x: 0 * x[0]), rough)
    problem = pair.problem(pair.space(gms.Box(0.72, 1.38), None))
    for r in (0.72, 1.38):
        assert pair.error(problem.solve(r, check=False), r) <= 0.01


def test_a_peak_that_the_samples_missed_is_out_of_range():
    pair = family(24, 1e6)
    space = gms.parametric_space(
        pair.forms, lambda x: (1, 1e5 if x == 0.3 else x), gms.Box(0, 1), (3, 3), bcs=pair.case.bcs
    )
    problem = pair.problem(space)
    for mu, r, check in ((0.3, 1e5, "estimate"), (0.0, 0.0, "screen"), (3e-5, 3e-5, "screen")):
        assert pair.error(problem.solve(mu), r) <= 0.01
        assert problem.report.check == check


def test_negative_weights_and_counts_of_modes():
    pair = Family(family(24).case, np.ones((24, 24)))
    problem = pair.problem(pair.space(gms.Box(-0.9, 5), None, tol=TOL))
    for r in (-0.9, -0.6, 5):
        assert pair.error(problem.solve(r, check=False), r) <= TOL
    with pytest.raises(ValueError, match=r"mu = -[12].* is not positive"):
        pair.space(gms.Box(-2, 5), None)
    assert pair.space(gms.Box(0.1, 10), (2, 2), modes=6).counts.max() == 7


@pytest.mark.parametrize("coarse", [None, (2, 2)])
def test_saving(nine, coarse, shared_path):
    blocks, space = nine
    if coarse:
        blocks = Blocks(gms.fields.lognormal((12, 12)), 2)
        space = blocks.space(coarse, tol=0.2)
    space.save(shared_path / "box.npz")
    loaded = gms.load_space(shared_path / "box.npz", blocks.forms, bcs=blocks.case.bcs, theta=same)
    assert repr(loaded) == repr(space)
    assert f"Box of {blocks.count} parameters, with weights from 0.1 to 10" in repr(loaded)
    inside, outside = np.full(blocks.count, 2.0), blocks.unseen(0)[0] ** 2.5
    for mu, check in ((inside, "screen"), (blocks.unseen(1)[2], None), (outside, "estimate")):
        first, second = blocks.problem(space), blocks.problem(loaded)
        assert blocks.case.error(second.solve(mu), first.solve(mu)) < 1e-6
        assert second.report.check == (check or first.report.check)


def test_a_model_holds_a_well_where_blocks_meet(nine):
    blocks, space = nine
    well = wells(blocks.case, [(0.35, 0.65)], [1])[0]
    model = gms.CoarseModel(blocks.problem(space), [well])
    for mu in blocks.unseen(2):
        model.solve([1e4], mu)
        assert blocks.error(model.prolong(), mu, blocks.case.L + 1e4 * well) <= TOL


def test_bad_boxes(nine):
    for bounds, error, text in (
        ((10, 0.1), ValueError, "must not exceed"),
        (([1, 2], [3, 4, 5]), ValueError, "one shape"),
        ((0, np.inf), ValueError, "upper of Box must be a finite"),
        (([], []), ValueError, "lower of Box"),
        (("0", 1), TypeError, "lower of Box"),
        ((0, 1j), TypeError, "upper of Box"),
    ):
        with pytest.raises(error, match=text):
            gms.Box(*bounds)
    box = gms.Box(1, [2, 3])
    assert {box, copy.deepcopy(box), pickle.loads(pickle.dumps(box))} == {gms.Box([1, 1], (2, 3))}
    assert box != gms.Box(1, 2)
    with pytest.raises(TypeError, match=r"must be 9 real numbers.*arrays as bounds"):
        nine[0].space(training=gms.Box(0.1, 10))
    with pytest.raises(ValueError, match="is zero in the cell"):
        nine[0].space(training=gms.Box(0, np.ones(9)))
    if WORLD.size > 1:
        with pytest.raises(ValueError, match="same on every rank"):
            nine[0].space(training=gms.Box(1, np.full(9, 2 + WORLD.rank)))
