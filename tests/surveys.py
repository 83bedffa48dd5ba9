"""Random surveys with many sources, and SciPy's solutions on DOLFINx's matrices.

Run this file to try many: surveys.py FIRST END
"""

import sys

import numpy as np
import ufl
from cases import HEX, QUAD, WORLD, assembled, dirichlet, gathered, same, to_scipy
from dolfinx import fem, la, mesh
from draws import binary, bundle, loop, rough
from scipy import sparse
from scipy.sparse.linalg import splu

import dolfinx_gmsfem as gms

KINDS = ("held", "closed", "storage", "Robin", "elastic", "free body", "parameter", "cube")


def joined(values, V):
    """The owned entries of all ranks."""
    return np.concatenate(WORLD.allgather(values[: V.dofmap.index_map.size_local * V.dofmap.bs]))


def vector_of(L, V):
    vector = fem.assemble_vector(fem.form(L))
    vector.scatter_reverse(la.InsertMode.add)
    return joined(vector.array, V)


def values_of(bcs, V):
    """The values that some conditions set, with NaN on the other dofs."""
    values = np.full(len(fem.Function(V).x.array), np.nan)
    for bc in bcs:
        bc.set(values)
    return joined(values, V)


def rigid_modes(V):
    if not V.value_shape:
        return np.ones((V.dofmap.index_map.size_global, 1))
    modes = []
    for values in (
        lambda x: [1 + 0 * x[0], 0 * x[0]],
        lambda x: [0 * x[0], 1 + 0 * x[0]],
        lambda x: [-x[1], x[0]],
    ):
        mode = fem.Function(V)
        mode.interpolate(lambda x, values=values: np.array(values(x)))
        modes.append(gathered(mode))
    return np.transpose(modes)


def solved(A, loads, boundary, V, singular=False):
    """Solutions for columns of loads and boundary values. Singular ones have zero mean."""
    if singular:
        v = ufl.TestFunction(V)
        volumes = vector_of((sum(v) if V.value_shape else v) * ufl.dx, V)
        means = sparse.csr_array(volumes[:, None] * rigid_modes(V))
        system = sparse.block_array([[A, means], [means.T, None]], format="csc")
        return splu(system).solve(np.pad(loads, ((0, means.shape[1]), (0, 0))))[: len(loads)]
    free = np.isnan(boundary[:, 0])
    solutions = np.nan_to_num(boundary)
    solutions[free] = splu(A[free][:, free].tocsc()).solve((loads - A @ solutions)[free])
    return solutions


class Survey:
    """A random medium with sources and receivers at points, and one condition as a load."""

    def __init__(self, seed, kind=None, cells=(20, 33), sources=12):
        self.generator = generator = np.random.default_rng(seed)
        self.kind = kind = kind or KINDS[seed % len(KINDS)]
        if kind == "cube":
            shape = tuple(generator.integers(cells[0] // 3 + 2, cells[1] // 3 + 2, 3).tolist())
            msh = mesh.create_unit_cube(WORLD, *shape[::-1], HEX)
        else:
            shape = tuple(generator.integers(*cells, 2).tolist())
            msh = mesh.create_unit_square(WORLD, *shape[::-1], QUAD)
        is_vector = kind in ("elastic", "free body")
        self.V = V = fem.functionspace(msh, ("Lagrange", 1, (2,) * is_vector))
        field = generator.choice([rough, binary, bundle, loop])
        decades = generator.choice([2, 4, 6, -4])
        unit = generator.choice([1.0, 1e-13])
        values = unit * 10.0 ** (decades * field(generator, shape))
        least = values.min()
        self.singular = kind in ("closed", "free body")
        self.offset = 0.0 if is_vector or self.singular else generator.choice([0.0, 293.0])

        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        gradient = (lambda w: ufl.sym(ufl.grad(w))) if is_vector else ufl.grad
        half = np.indices(shape)[-1] < shape[-1] // 2
        parts = [values * half, values * ~half] if kind == "parameter" else [values]
        self.fluxes = [
            gms.fields.on_mesh(msh, part) * ufl.inner(gradient(u), gradient(v)) * ufl.dx
            for part in parts
        ]
        self.forms = list(self.fluxes)
        self.L = ufl.ZeroBaseForm((v,))
        if kind in ("storage", "Robin"):
            size = fem.Constant(msh, least * 10 ** generator.uniform(-3, 4))
            measure = ufl.dx if kind == "storage" else ufl.ds
            self.forms[0] += size * u * v * measure
            self.L = size * fem.Constant(msh, self.offset) * v * measure

        def level(x):
            return np.full((2, x.shape[1]) if is_vector else x.shape[1], self.offset)

        def wave(x):
            return np.sin(7 * x[:2]) if is_vector else 1 + np.sin(7 * x[1])

        self.bcs, self.conditions = [], []
        if not (self.singular or kind == "Robin" or (kind == "storage" and seed % 16 < 8)):
            self.bcs = [dirichlet(V, level, lambda x: np.abs(x[0] - 0.5) > 0.499)[0]]
            self.conditions = [dirichlet(V, wave, lambda x: x[0] < 0.001)[0]]
        self.points = generator.random((sources + sources // 2, len(shape)))
        self.sources = gms.point_loads(V, self.points[:sources])
        self.receivers = gms.point_loads(V, self.points[sources // 2 :])
        self.rate = least

        self.tol = generator.choice([0.01, 0.01, 0.03])
        subdomains = gms.Subdomains(int(generator.integers(2, 20)))
        coarse = [None, subdomains, subdomains, (3,) * len(shape)][generator.integers(4)]
        self.label = (
            f"seed {seed}: {kind}, {field.__name__} {unit:g} to 1e{decades} on {shape}, "
            f"offset {self.offset:g}, {coarse}, tol {self.tol}"
        )
        options = {"bcs": self.bcs, "tol": self.tol}
        if kind == "parameter":
            box = gms.Box([0.1, 0.1], 10)
            self.space = gms.parametric_space(self.forms, same, box, coarse, **options)
            self.problem = gms.ParametricProblem(self.space, self.L, bcs=self.bcs)
        else:
            self.space = gms.multiscale_space(self.forms[0], coarse, **options)
            self.problem = gms.LinearProblem(self.forms[0], self.L, self.space, bcs=self.bcs)

    def model(self, **options):
        loads = [self.sources, *self.conditions]
        return gms.CoarseModel(self.problem, loads, self.receivers, **options)

    def rates(self):
        """Each load on its own, or as nearly so as balance allows, and then two mixtures."""
        count = self.sources.getSize()[1]
        rows = np.vstack([np.eye(count), self.generator.normal(size=(2, count))])
        if self.singular:
            works = to_scipy(self.sources).T @ rigid_modes(self.V)
            rows -= rows @ np.linalg.pinv(works).T @ works.T
        rows = np.pad(self.rate * rows, ((0, 0), (0, len(self.conditions))))
        for k in range(len(self.conditions)):
            rows[-1, count + k] = 0.3
            rows = np.vstack([np.eye(1, rows.shape[1], count + k), rows])
        return rows

    def errors(self, model, mu=None):
        """The worst error of a solution over tol, and that of a reading over tol squared.

        A reading's error is relative to the energy norms of the solution and the dual solution.
        """
        V, rates, count = self.V, self.rates(), self.sources.getSize()[1]
        weights = [1.0] if mu is None else mu
        A = sum(x * assembled(form) for x, form in zip(weights, self.forms, strict=True))
        K = sum(x * assembled(form) for x, form in zip(weights, self.fluxes, strict=True))
        receivers = to_scipy(self.receivers).toarray()
        # The offset is in all data, so the solution is that without it, plus the offset.
        zero = 0 * values_of(self.bcs, V)[:, None]
        values = np.nan_to_num([values_of([bc], V) for bc in self.conditions])
        boundary = zero + values.reshape(-1, len(zero)).T @ rates[:, count:].T
        exact = solved(A, to_scipy(self.sources) @ rates[:, :count].T, boundary, V, self.singular)
        duals = solved(A, receivers, zero + 0 * receivers, V, self.singular)

        def norms(matrix, columns):
            if matrix is K and not V.value_shape:
                columns = columns - columns.mean(axis=0)
            return np.sqrt(np.abs(np.sum(columns * (matrix @ columns), axis=0)))

        readings = model.solve(rates, mu) - self.offset
        found = np.transpose([gathered(model.prolong(k)) for k in range(len(rates))]) - self.offset
        scales = np.outer(norms(A, exact), norms(A, duals)) + 1e-300
        rounding = 1e-12 * self.offset
        gaps = np.maximum(np.abs(readings - exact.T @ receivers) - rounding, 0.0) / scales
        worst = (norms(K, found - exact) / norms(K, exact)).max()
        return worst / self.tol, gaps.max() / self.tol**2

    def parameters(self):
        return [None] if self.kind != "parameter" else 10 ** self.generator.uniform(-1, 1, (3, 2))


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:3])):
        survey = Survey(seed, cells=(24, 60), sources=16)
        model = survey.model()
        dim = model.dim
        errors = np.max([survey.errors(model, mu) for mu in survey.parameters()], axis=0)
        if WORLD.rank == 0:
            dims = f"{survey.space.dim}, {dim}, {model.dim}"
            print(f"{errors[0]:.3f} tol, {errors[1]:.3f} tol^2, dims {dims}; {survey.label}")
