"""An implicit Euler step with every kind of term, and DOLFINx's own loop to judge it by."""

from petsc4py import PETSc

import numpy as np
import ufl
from cases import QUAD, WORLD
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from fine_solve import DIRECT

import dolfinx_gmsfem as gms


def fine_loop(a, L, previous, bcs, steps, before_step=lambda n, b: None):
    """The states of DOLFINx's loop, as rows. ``before_step`` may set data and add to the load."""
    problem = petsc.LinearProblem(a, L, bcs=bcs, petsc_options=DIRECT, petsc_options_prefix="loop_")
    # The first solve leaves the factor that all steps use.
    problem.solve()
    start, states = previous.x.array.copy(), []
    b, extra = problem.b, problem.A.createVecLeft()
    for n in range(steps):
        extra.zeroEntries()
        before_step(n, extra)
        with b.localForm() as local:
            local.set(0.0)
        petsc.assemble_vector(b, problem.L)
        petsc.apply_lifting(b, [problem.a], [bcs])
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        b.axpy(1.0, extra)
        petsc.set_bc(b, bcs)
        problem.solver.solve(b, previous.x.petsc_vec)
        previous.x.scatter_forward()
        states.append(previous.x.array.copy())
    previous.x.array[:] = start
    extra.destroy()
    return np.array(states)


def largest_error(model, states, stiffness):
    """The largest energy error of a model's last run, over the largest norm of the fine states."""
    w = fem.Function(stiffness.arguments()[0].ufl_function_space())
    energy, comm = fem.form(ufl.action(ufl.action(stiffness, w), w)), w.function_space.mesh.comm

    def norm(values):
        w.x.array[:] = values
        return np.sqrt(abs(comm.allreduce(fem.assemble_scalar(energy))))

    errors = [norm(model.prolong(n).x.array - state) for n, state in enumerate(states)]
    return max(errors) / max(map(norm, states))


class Heat:
    """S (u - previous) / dt - div(kappa grad u) = f, with a Robin term, all times ``scale``.

    With ``held``, u is given on the left and on the right, and the rate of one more load adds to
    its values on the left. All numbers are constants, so one set of compiled forms serves.
    """

    def __init__(self, kappa, storage=1.0, dt=0.01, scale=1.0, robin=0.0, offset=0.0, held=True):
        msh = mesh.create_unit_square(WORLD, *kappa.shape, QUAD)
        V = self.V = fem.functionspace(msh, ("Lagrange", 1))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.kappa = gms.fields.on_mesh(msh, kappa)
        self.storage = gms.fields.on_mesh(msh, np.broadcast_to(storage, kappa.shape))
        self.dt, self.f = fem.Constant(msh, dt), fem.Constant(msh, 0.0)
        self.scale, robin, ambient = (fem.Constant(msh, x) for x in (scale, robin, offset))
        self.previous = fem.Function(V)
        self.previous.x.array[:] = offset
        self.stiffness = self.kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        change = self.storage * (u - self.previous) / self.dt - self.f
        residual = change * v * ufl.dx + self.stiffness + robin * (u - ambient) * v * ufl.ds
        self.a, self.L = ufl.system(self.scale * residual)
        self.left, self.right = fem.Constant(msh, offset), fem.Constant(msh, offset)
        sides = [fem.locate_dofs_geometrical(V, lambda x, s=s: np.isclose(x[0], s)) for s in (0, 1)]
        conditions = [(self.left, sides[0]), (self.right, sides[1])] * held
        self.bcs = [fem.dirichletbc(value, dofs, V) for value, dofs in conditions]
        self.conditions = [fem.dirichletbc(1.0, sides[0], V)] * held
        self.wells = []

    def problem(self, tol=0.01, coarse=(3, 3), **options):
        space = gms.multiscale_space(self.a, coarse, bcs=self.bcs, tol=tol)
        return gms.LinearProblem(self.a, self.L, space, bcs=self.bcs, **options)

    def model(self, points, problem=None, **options):
        """A model whose loads are wells and then any condition, and whose outputs are the wells."""
        self.wells = [gms.point_load(self.V, point) for point in points]
        columns = gms.point_loads(self.V, points)
        loads = [columns, *self.conditions]
        return gms.TransientModel(
            problem or self.problem(), self.previous, loads, columns, **options
        )

    def fine(self, rates):
        left = float(self.left.value)

        def before_step(n, b):
            b.maxpy(rates[n, : len(self.wells)], self.wells)
            self.left.value = left + rates[n, len(self.wells) :].sum()

        states = fine_loop(self.a, self.L, self.previous, self.bcs, len(rates), before_step)
        self.left.value = left
        return states

    def readings(self, states):
        wells = np.array([well.array for well in self.wells])
        return WORLD.allreduce(states[:, : wells.shape[1]] @ wells.T)

    def error(self, model, rates):
        return largest_error(model, self.fine(rates), self.stiffness)


def schedule(generator, steps, loads, period):
    """Random rates that change every so many steps."""
    return generator.normal(size=(-(-steps // period), loads)).repeat(period, axis=0)[:steps]
