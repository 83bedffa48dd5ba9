"""Time steps with wells: a first schedule with the build, and later ones, beside MUMPS.

The rivals are DOLFINx's loop with a kept factor, and our growing basis on MUMPS back-solves.
"""

import statistics
from unittest import mock

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from measure import MUMPS, parser, say, seconds
from problems import CASES, TINY, WORLD, Problem
from threadpoolctl import threadpool_limits

import dolfinx_gmsfem as gms
from dolfinx_gmsfem.solvers.solver import Solver

ORDERINGS = {"AMD": 0, "AMF": 2, "PORD": 4, "METIS": 5}
options = parser(__doc__, "spe10")
options.add_argument("--steps", type=int, default=400)
options.add_argument("--wells", type=int, default=4)
options.add_argument("--period", type=int, default=40, help="steps between changes of the rates")
options.add_argument("--later", type=int, default=5, help="schedules after the first")
options.add_argument("--duration", type=float, default=0.1, help="in units of width^2 / kappa")
options.add_argument("--ordering", choices=ORDERINGS, default="PORD", help="that of MUMPS")
options.add_argument(
    "--fine-steps", type=int, help="run only so many of the loop, and scale its time"
)
options.add_argument("--no-rivals", action="store_true", help="time our side alone")
args = options.parse_args()
threadpool_limits(1)


class WellTest:
    """Wells in a reservoir at rest, whose pressure is held at zero where the case holds it."""

    def __init__(self, case: Problem, steps: int) -> None:
        msh, self.V, self.bcs, self.stiffness = case.V.mesh, case.V, case.bcs, case.a
        case.g.x.array[:] = 0.0
        corner = msh.geometry.x.max(axis=0)[: msh.geometry.dim]
        WORLD.Allreduce(MPI.IN_PLACE, corner, op=MPI.MAX)
        typical = np.exp(np.log(case.values).mean())
        storage = fem.Constant(msh, steps * typical / (args.duration * corner[0] ** 2))
        v, u = case.a.arguments()
        self.previous = fem.Function(self.V)
        self.mass = storage * ufl.inner(u, v) * ufl.dx
        self.a, self.L = self.mass + case.a, storage * ufl.inner(self.previous, v) * ufl.dx
        generator = np.random.default_rng(0)
        self.points = corner * generator.uniform(0.1, 0.9, (args.wells, len(corner)))
        self.wells = gms.point_loads(self.V, self.points)
        shape = (1 + args.later, -(-steps // args.period), self.wells.getSize()[1])
        self.schedules = generator.normal(size=shape).repeat(args.period, axis=1)[:, :steps]

    def build(self) -> gms.LinearProblem:
        space = gms.multiscale_space(self.a, bcs=self.bcs)
        return gms.LinearProblem(self.a, self.L, space, bcs=self.bcs)

    def model(self, problem: gms.LinearProblem) -> gms.TransientModel:
        return gms.TransientModel(problem, self.previous, self.wells, self.wells)

    def factorize(self) -> PETSc.KSP:
        solver = PETSc.KSP().create(WORLD)
        solver.setOperators(assembled(self.a, self.bcs))
        solver.setOptionsPrefix("loop_")
        for name, value in (MUMPS | {"mat_mumps_icntl_7": ORDERINGS[args.ordering]}).items():
            PETSc.Options("loop_")[name] = value
        solver.setFromOptions()
        solver.setUp()
        return solver

    def loop(self, solver: PETSc.KSP, rates: np.ndarray) -> list[PETSc.Vec]:
        """The fine states. The mass matrix is kept, which is faster than assembling L each step."""
        mass, states = assembled(self.mass), []
        state, load = mass.createVecs()
        rate, readings = self.wells.createVecRight(), self.wells.createVecRight()
        for row in rates:
            rate.array[:] = row[slice(*rate.getOwnershipRange())]
            mass.mult(state, load)
            self.wells.multAdd(rate, load, load)
            petsc.set_bc(load, self.bcs)
            state = state.duplicate()
            solver.solve(load, state)
            self.wells.multTranspose(state, readings)
            states.append(state)
        return states

    def assembly_of_a_step(self) -> float:
        """The seconds that a loop spends on each step if it assembles L, as DOLFINx's demos do."""
        L, load = fem.form(self.L), petsc.create_vector(self.V)
        return min(seconds(lambda: petsc.assemble_vector(load, L))[0] for _ in range(3))

    def error(self, model: gms.TransientModel, states: list[PETSc.Vec]) -> float:
        """The largest energy error of the model's last run, over the largest fine norm."""
        stiffness, errors, norms = assembled(self.stiffness), [], []
        for step, state in enumerate(states):
            difference = state.copy()
            difference.array[:] -= model.prolong(step).x.array[: state.getLocalSize()]
            errors.append(difference.dot(stiffness * difference))
            norms.append(state.dot(stiffness * state))
        return (max(errors) / max(norms)) ** 0.5


def assembled(form: ufl.Form, bcs: list | None = None) -> PETSc.Mat:
    matrix = petsc.assemble_matrix(fem.form(form), bcs=bcs)
    matrix.assemble()
    return matrix


def back_solves(solver: PETSc.KSP, columns: np.ndarray) -> np.ndarray:
    """Solve for a block of owned columns with the fine factor."""
    sizes = (len(columns), None), (None, columns.shape[1])
    loads = PETSc.Mat().createDense(sizes, array=np.asfortranarray(columns), comm=WORLD)
    solutions = loads.duplicate()
    solver.matSolve(loads, solutions)
    return np.array(solutions.getDenseArray(), order="C")


def later_runs(test: WellTest, model: gms.TransientModel) -> list[float]:
    return [seconds(lambda rates=rates: model.solve(rates))[0] for rates in test.schedules[1:]]


tiny = WellTest(CASES[args.case](TINY), 2)
tiny.model(tiny.build()).solve(tiny.schedules[0])
tiny.loop(tiny.factorize(), tiny.schedules[0])
case = CASES[args.case](*([args.size] if args.size else []))
test = WellTest(case, args.steps)
say(f"{args.case}: {case.dofs} dofs", f"{args.steps} steps, {args.wells} wells")

build, problem = seconds(test.build)
set_up, model = seconds(lambda: test.model(problem))
run = seconds(lambda: model.solve(test.schedules[0]))[0]
first = build + set_up + run
say("first run", f"{first:.2f} s: build {build:.2f}, model {set_up:.2f}, steps {run:.2f}")
say("  its basis and bound", f"{model.dim} functions, {model.error:.2%}")
if not args.no_rivals:
    factor, solver = seconds(test.factorize)
    loop, states = seconds(lambda: test.loop(solver, test.schedules[0][: args.fine_steps]))
    loop *= args.steps / len(states)
    say("  true error", f"{test.error(model, states):.3%}, at worst among the fine steps")
    say("DOLFINx's loop", f"{factor + loop:.2f} s: factor {factor:.2f}, steps {loop:.2f}")
    say("first run, over that loop", f"{first / (factor + loop):.2f}")
    usual = factor + loop + args.steps * test.assembly_of_a_step()
    say("  over one that assembles L at each step", f"{first / usual:.2f}")
later = later_runs(test, model)
say("later runs", ", ".join(f"{1e3 * x:.1f}" for x in later) + f" ms; {model.dim} functions")
if not args.no_rivals:
    say("  speed-up over the loop's steps", f"{loop / statistics.median(later):.0f} (median)")
    say("  for the second schedule", f"{loop / later[0]:.0f}")
    # The rival is lent our probes, and is charged for the back-solves that would make them.
    with mock.patch.object(Solver, "two_level_step", lambda _, x: back_solves(solver, x)):
        noise = np.random.default_rng(0).random((states[0].getLocalSize(), 32))
        probes = seconds(lambda: back_solves(solver, noise))[0]
        rival = test.model(problem)
        matrices = seconds(lambda: [assembled(test.mass), assembled(test.stiffness)])[0]
        steps = seconds(lambda: rival.solve(test.schedules[0]))[0]
        fair = factor + matrices + probes + steps
        say("the same basis on MUMPS", f"{fair:.2f} s, of which steps {steps:.2f}")
        say("  its basis and bound", f"{rival.dim} functions, {rival.error:.2%}")
        say("  its later runs", f"{1e3 * statistics.median(later_runs(test, rival)):.1f} ms")
    say("first run, over that rival", f"{first / fair:.2f}")
