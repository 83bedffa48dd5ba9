"""Spaces for terms and weights that change sign, judged by the plain Galerkin solution."""

import itertools

import numpy as np
import pytest
import ufl
from cases import assembled, gathered, square
from dolfinx import fem, la
from scipy.sparse.linalg import spsolve

import dolfinx_gmsfem as gms

N, TOL = 24, 0.02
IDENTITY, CROSS, SPLIT = np.eye(2), np.array([[0, 1], [1, 0]]), np.diag([1, -1])
ROWS, COLUMNS = np.indices((N, N))


def after_one(mu):
    return (1, *mu)


class Tensors:
    """Terms with a 2 x 2 tensor on each cell. The first has the weight 1."""

    def __init__(self, fields, **options):
        self.case = square(np.ones((N, N)), where=lambda x: x[0] == 0, **options)
        V = self.case.V
        u, v = ufl.TrialFunction(V), self.case.v
        self.forms = []
        for field in fields:
            kappa = fem.Function(fem.functionspace(V.mesh, ("DG", 0, (2, 2))))
            x, y = (N * kappa.function_space.tabulate_dof_coordinates().T[:2]).astype(int)
            kappa.x.array[:] = field[y, x].ravel()
            self.forms.append(ufl.inner(kappa * ufl.grad(u), ufl.grad(v)) * ufl.dx)
        self.matrices = list(map(assembled, self.forms))

    def space(self, training, coarse):
        return gms.parametric_space(
            self.forms, after_one, training, coarse, bcs=self.case.bcs, tol=TOL
        )

    def problem(self, space):
        return gms.ParametricProblem(space, self.case.L, bcs=self.case.bcs)

    def error(self, uh, mu):
        """The relative energy error, against a sparse direct solve."""
        case = self.case
        A = sum(w * matrix for w, matrix in zip(after_one(mu), self.matrices, strict=True))
        marks, load = fem.Function(case.V), fem.Function(case.V)
        marks.interpolate(lambda x: x[0] > 1e-9)
        fem.assemble_vector(load.x.array, fem.form(case.L))
        load.x.scatter_reverse(la.InsertMode.add)
        free, exact = gathered(marks) > 0.5, gathered(case.g)
        exact[free] = 0.0
        exact[free] = spsolve(A[free][:, free].tocsc(), (gathered(load) - A @ exact)[free])
        gap = gathered(uh) - exact
        return np.sqrt(gap @ A @ gap / (exact @ A @ exact))


def tensors(values, shape=IDENTITY):
    return values[:, :, None, None] * shape


def draw_terms(generator):
    """A field, and up to three terms that can together take all but a small share of it."""
    rock = gms.fields.channels((N, N), 10 ** generator.uniform(1, 6), seed=generator.integers(99))
    layer = COLUMNS == generator.integers(3, N - 3)
    rock[layer] = 1e-4
    patterns = [
        layer * (ROWS // 3 % 2),
        np.ones((N, N)),
        np.sin(generator.uniform(0.2, 1) * ROWS) * np.cos(generator.uniform(0.2, 1) * COLUMNS),
        generator.choice([-1, 1], (N // 4, N // 4)).repeat(4, axis=0).repeat(4, axis=1),
    ]
    terms = np.array(
        [
            tensors(
                patterns[k], (IDENTITY, CROSS, SPLIT)[generator.integers(k == 1, 3) if k else 0]
            )
            for k in generator.choice(4, generator.integers(1, 4), replace=False)
        ]
    )
    corners = np.array(list(itertools.product((-1, 1), repeat=len(terms))))
    terms = terms / np.abs(np.linalg.eigvalsh(np.tensordot(corners, terms, 1))).max()
    units = 10 ** generator.uniform(-3, 3, len(terms))
    reach = (1 - 10 ** generator.uniform(-3, -0.5)) / units
    scaled = [unit * rock[:, :, None, None] * term for unit, term in zip(units, terms, strict=True)]
    return [tensors(rock), *scaled], corners, reach


# Each pairing of a box or a list with subdomains or a grid is among these.
@pytest.mark.parametrize(
    "seed", [0, 3, *(pytest.param(seed, marks=pytest.mark.serial) for seed in (1, 4, 6, 7))]
)
def test_random_terms_that_change_sign(seed):
    generator = np.random.default_rng(seed)
    fields, corners, reach = draw_terms(generator)
    family = Tensors(fields, g=lambda x: seed % 3 * x[1])
    training = list(corners * reach) if seed % 4 in (1, 2) else gms.Box(-reach, reach)
    problem = family.problem(family.space(training, (3, 3) if seed % 2 else gms.Subdomains(6)))
    for power in (np.inf, np.inf, 8, 8, 3, 1):
        mu = generator.choice(corners) * reach * (1 - generator.random(len(reach)) ** power)
        assert family.error(problem.solve(mu, check=False), mu) <= TOL
    assert family.error(problem.solve(mu), mu) <= problem.report.error <= TOL


@pytest.mark.serial
@pytest.mark.parametrize("training", [gms.Box([-0.9], 0.9), [[-0.9], [0.9]]])
def test_a_tight_layer_that_is_small_beside_the_rest(training, shared_path):
    rock = np.where(abs(COLUMNS - 11) <= 1, 1e-4, 1.0)
    family = Tensors([tensors(rock), tensors(rock * (rock < 1) * (ROWS // 3 % 2))])
    space = family.space(training, None)
    for mu in ([-0.9], [-0.7], [0.9]):
        assert family.error(family.problem(space).solve(mu, check=False), mu) <= TOL
    centre = family.problem(family.space([[0.0]], None))
    assert family.error(centre.solve([-0.9], check=False), [-0.9]) > TOL
    space.save(shared_path / "signed.npz")
    bcs = family.case.bcs
    loaded = gms.load_space(shared_path / "signed.npz", family.forms, bcs=bcs, theta=after_one)
    model = gms.CoarseModel(family.problem(loaded), outputs=[family.case.L])
    reduced = model.reduce(training)
    assert reduced.solve(mu=[-0.8]) == pytest.approx(model.solve(mu=[-0.8]), rel=1e-4)
    assert family.error(model.prolong(), [-0.8]) <= TOL


def test_a_range_that_makes_the_form_indefinite_is_refused():
    family = Tensors([tensors(np.ones((N, N))), tensors((ROWS == 5) * (COLUMNS == 7), CROSS)])
    with pytest.raises(ValueError, match=r"mu = .*1\.0.* not positive.* at \(0\.3125, 0\.229"):
        family.space(gms.Box([-0.5], 1.01), (2, 2))
