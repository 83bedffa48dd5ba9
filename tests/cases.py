"""Model problems, and DOLFINx's own fine solve to judge them by."""

import functools
import json
import os
import unittest
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from fine_solve import fine_solution
from scipy import sparse

import dolfinx_gmsfem as gms

WORLD = MPI.COMM_WORLD
ROOT = Path(__file__).parent.parent
REFERENCE = json.loads((ROOT / "tests/reference/values.json").read_text())
QUAD, HEX = mesh.CellType.quadrilateral, mesh.CellType.hexahedron


def data_file(name):
    if "GMSFEM_DATA" not in os.environ:
        # Launched programs import this file, and start sooner without pytest.
        raise unittest.SkipTest("set GMSFEM_DATA to the folder with the SPE10 files")
    return Path(os.environ["GMSFEM_DATA"]) / name


def mask(name, contrast):
    return np.where(np.load(ROOT / "tests/reference/masks.npz")[name], contrast, 1.0)


def everywhere(x):
    return np.ones(x.shape[1], dtype=bool)


def dirichlet(V, values, where=everywhere):
    """A condition, and the function that holds its values."""
    tdim = V.mesh.topology.dim
    facets = mesh.locate_entities_boundary(V.mesh, tdim - 1, where)
    V.mesh.topology.create_connectivity(tdim - 1, tdim)
    g = fem.Function(V)
    g.interpolate(values)
    return fem.dirichletbc(g, fem.locate_dofs_topological(V, tdim - 1, facets)), g


@dataclass
class Case:
    V: fem.FunctionSpace
    a: ufl.Form
    L: ufl.Form
    bcs: list
    kappa: Any = None
    f: Any = None
    g: Any = None
    # The last form whose energy was asked for, a function, and its compiled energy.
    _energy = (None, None, None)

    @property
    def v(self):
        return ufl.TestFunction(self.V)

    @property
    def mass(self):
        return self.kappa * ufl.inner(ufl.TrialFunction(self.V), self.v) * ufl.dx

    def fine(self, L=None, a=None):
        return fine_solution(a or self.a, L or self.L, self.bcs)

    @functools.cached_property
    def reference(self):
        return self.fine()

    def integral(self, form):
        return self.V.mesh.comm.allreduce(fem.assemble_scalar(fem.form(form)))

    def energy(self, w, a=None):
        a = a or self.a
        if self._energy[0] is not a:
            function = fem.Function(w.function_space)
            linear = ufl.action(a, function)
            form = ufl.action(linear, function, derivatives_expanded=True)
            self._energy = a, function, fem.form(form)
        _, function, form = self._energy
        function.x.array[:] = w.x.array
        return self.V.mesh.comm.allreduce(fem.assemble_scalar(form))

    def error(self, uh, reference=None, a=None):
        reference = self.reference if reference is None else reference
        difference = fem.Function(self.V)
        difference.x.array[:] = uh.x.array - reference.x.array
        return np.sqrt(abs(self.energy(difference, a)) / self.energy(reference, a))

    def space(self, coarse, **options):
        return gms.multiscale_space(self.a, coarse, bcs=self.bcs, **options)

    def problem(self, space, L=None, **options):
        return gms.LinearProblem(self.a, L or self.L, space, bcs=self.bcs, **options)

    def galerkin_error(self, space):
        return self.error(self.problem(space).solve(check=False))


def diffusion(msh, kappa, degree=1, f=1.0, g=lambda x: x[0], where=everywhere):
    """-div(kappa grad u) = f, with kappa an array, a UFL expression or a number."""
    V = fem.functionspace(msh, ("Lagrange", degree))
    if isinstance(kappa, np.ndarray):
        kappa = gms.fields.on_mesh(msh, kappa)
    elif isinstance(kappa, float):
        kappa = fem.Constant(msh, kappa)
    u, v, load = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(msh, f)
    a = ufl.inner(kappa * ufl.grad(u), ufl.grad(v)) * ufl.dx
    if where is None:
        return Case(V, a, load * v * ufl.dx, [], kappa, load)
    bc, values = dirichlet(V, g, where)
    return Case(V, a, load * v * ufl.dx, [bc], kappa, load, values)


def square(kappa, comm=WORLD, **options):
    """Q1 on the unit square, with a cell for each entry of kappa."""
    return diffusion(mesh.create_unit_square(comm, *kappa.shape[::-1], QUAD), kappa, **options)


def channels(n=40, contrast=1e4, comm=WORLD, **options):
    return square(gms.fields.channels((n, n), contrast), comm, **options)


def spe10(layer, closed=False):
    kappa = np.load(data_file("spe10_model2_kx.npz"))["kx"][layer - 1]
    msh = mesh.create_rectangle(WORLD, [[0, 0], [1200, 2200]], [60, 220], QUAD)

    def sides(x):
        return np.isclose(x[0], 0) | np.isclose(x[0], 1200)

    return diffusion(
        msh, kappa, f=0.0, g=lambda x: 1 - x[0] / 1200, where=None if closed else sides
    )


def elasticity(msh, stiffness, degree=1):
    """A composite without conditions, under gravity."""
    gdim = msh.geometry.dim
    V = fem.functionspace(msh, ("Lagrange", degree, (gdim,)))
    E, u, v = gms.fields.on_mesh(msh, stiffness), ufl.TrialFunction(V), ufl.TestFunction(V)
    strain = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
    f = fem.Constant(msh, -np.eye(gdim)[-1])
    a = E * (2 * strain + 1.5 * ufl.div(u) * ufl.div(v)) * ufl.dx
    return Case(V, a, ufl.inner(f, v) * ufl.dx, [], E, f)


def wells(case, points, rates):
    """A load with each rate spread over the cell nearest to its point, and its function."""
    msh = case.V.mesh
    f = fem.Function(fem.functionspace(msh, ("DG", 0)))
    centres = f.function_space.tabulate_dof_coordinates()[:, : msh.geometry.dim]
    for point, rate in zip(points, rates, strict=True):
        distances = np.linalg.norm(centres - point, axis=1)
        cell = fem.Function(f.function_space)
        cell.x.array[:] = distances == msh.comm.allreduce(distances.min(initial=np.inf), MPI.MIN)
        f.x.array[:] += rate * cell.x.array / case.integral(cell * ufl.dx)
    return f * case.v * ufl.dx, f


def counted(monkeypatch, owner, name):
    """A list that gets the arguments of each call of a function."""
    calls, function = [], getattr(owner, name)

    def counting(*args, **options):
        calls.append(args)
        return function(*args, **options)

    monkeypatch.setattr(owner, name, counting)
    return calls


def free_communicators():
    """MPICH has about 2,000 in all."""
    made = []
    try:
        while len(made) < 2500:
            made.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in made:
        comm.Free()
    return len(made)


def to_scipy(matrix):
    """A whole PETSc matrix, on every rank."""
    pointers, columns, values = matrix.getValuesCSR()
    shape = (len(pointers) - 1, matrix.getSize()[1])
    rows = sparse.csr_array((values, columns, pointers), shape=shape)
    return sparse.vstack(matrix.comm.tompi4py().allgather(rows), format="csr")


def assembled(form):
    matrix = petsc.assemble_matrix(fem.form(form))
    matrix.assemble()
    return to_scipy(matrix)


def gathered(function):
    V = function.function_space
    owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    return np.concatenate(V.mesh.comm.allgather(function.x.array[:owned]))


class Family:
    """kappa_1 + r kappa_2, on a case's space."""

    def __init__(self, case, second):
        self.case, self.r = case, fem.Constant(case.V.mesh, 1.0)
        self.kappas = [case.kappa, gms.fields.on_mesh(case.V.mesh, second)]
        u, v = ufl.TrialFunction(case.V), case.v
        self.forms = [k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx for k in self.kappas]
        self.masses = [k * u * v * ufl.dx for k in self.kappas]
        self.a = self.forms[0] + self.r * self.forms[1]

    @staticmethod
    def theta(r):
        return (1.0, r)

    def space(self, training, coarse, **options):
        return gms.parametric_space(
            self.forms, self.theta, training, coarse, bcs=self.case.bcs, **options
        )

    def problem(self, space, L=None, **options):
        return gms.ParametricProblem(space, L or self.case.L, bcs=self.case.bcs, **options)

    def fine(self, r, L=None):
        self.r.value = r
        return self.case.fine(L, self.a)

    def error(self, uh, r, L=None):
        return self.case.error(uh, self.fine(r, L), self.a)


def family(n=32, contrast=1e4, **options):
    return Family(channels(n, contrast, **options), gms.fields.channels((n, n), contrast, seed=1))


def same(mu):
    return mu


class Blocks:
    """A field times a factor on each of b x b blocks."""

    def __init__(self, values, b, **options):
        self.case, self.values = square(values, **options), values
        along = np.arange(len(values)) * b // len(values)
        self.labels, self.count = along[:, None] * b + along, b * b
        self.forms = [self.form(unit) for unit in np.eye(self.count)]
        self.box = gms.Box(np.full(self.count, 0.1), 10)

    def form(self, mu):
        V, v = self.case.V, self.case.v
        kappa = gms.fields.on_mesh(V.mesh, self.values * np.asarray(mu)[self.labels])
        return ufl.inner(kappa * ufl.grad(ufl.TrialFunction(V)), ufl.grad(v)) * ufl.dx

    def space(self, coarse=None, theta=same, training=None, **options):
        training = self.box if training is None else training
        return gms.parametric_space(
            self.forms, theta, training, coarse, bcs=self.case.bcs, **options
        )

    def problem(self, space, L=None):
        return gms.ParametricProblem(space, L or self.case.L, bcs=self.case.bcs)

    def error(self, uh, mu, L=None):
        a = self.form(mu)
        return self.case.error(uh, self.case.fine(L, a), a)

    def unseen(self, count):
        """The two chequerboards, and then random corners and inner points in turn."""
        generator, b = np.random.default_rng(7), round(self.count**0.5)
        board = 10.0 ** (np.indices((b, b)).sum(axis=0).ravel() % 2 * 2 - 1)
        logs = generator.uniform(-1, 1, (count, self.count))
        logs[::2] = np.sign(logs[::2])
        return [board, 1 / board, *10**logs]
