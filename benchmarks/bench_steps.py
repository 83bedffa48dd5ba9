"""A user's own heat loop with LinearProblem, beside DOLFINx's with a kept MUMPS factor.

Both sides assemble the load in each step. The body starts at 300 K, and a source pulses.
"""

import time

from mpi4py import MPI  # noqa: F401, it must start before PETSc
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from measure import MUMPS, fine_solver, parser, prepare, say

import dolfinx_gmsfem as gms

options = parser(__doc__, "plane")
options.add_argument("--steps", type=int, default=100)
options.add_argument("--ordering", type=int, default=0, help="ICNTL(7) of MUMPS")
args = options.parse_args()

problem = prepare(args)
V = problem.V
v, u = problem.a.arguments()
problem.g.x.array[:] += 300.0
sides = V.mesh.geometry.x.max(axis=0)[: V.mesh.geometry.dim]
# Heat takes about 100 steps to cross the matrix of the rock.
dt = fem.Constant(V.mesh, 1e-3 * sides[0] ** 2 / np.median(problem.values))
rate = fem.Constant(V.mesh, 0.0)
source = fem.Function(V)
source.interpolate(lambda x: np.exp(-50 * ((x[:2].T / sides[:2] - 0.4) ** 2).sum(axis=1)))
a = u * v * ufl.dx + dt * problem.a
states = [fem.Function(V), fem.Function(V)]
loads = [(state + rate * source) * v * ufl.dx for state in states]
for state in states:
    state.x.array[:] = 300.0

space = gms.multiscale_space(a, bcs=problem.bcs)
ours = gms.LinearProblem(a, loads[0], space, bcs=problem.bcs)
rival = fine_solver(problem, MUMPS | {"mat_mumps_icntl_7": args.ordering}, a)
rival.solve()
compiled = fem.form(loads[1])
# The boundary values stay, so their lift is assembled once.
lifted = rival.b.copy()
lifted.set(0.0)
petsc.apply_lifting(lifted, [rival.a], [problem.bcs])
lifted.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)


def our_step() -> None:
    states[0].x.array[:] = ours.solve().x.array


def rival_step() -> None:
    with rival.b.localForm() as local:
        local.set(0.0)
    petsc.assemble_vector(rival.b, compiled)
    rival.b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    rival.b.axpy(1.0, lifted)
    petsc.set_bc(rival.b, problem.bcs)
    rival.solver.solve(rival.b, states[1].x.petsc_vec)
    states[1].x.scatter_forward()


times = np.zeros((args.steps + 1, 2))
worst = 0.0
corrected = 0
for step, row in enumerate(times):
    rate.value = 0.1 * np.sin(step / 8)
    for side, advance in enumerate((our_step, rival_step)):
        start = time.process_time()
        advance()
        row[side] = time.process_time() - start
    corrected += ours.report.check == "estimate"
    if step % 10 == 0:
        worst = max(worst, gms.relative_errors(*states, problem.a).energy)

# The first step makes the probes, and belongs to the offline stage.
mean, theirs = times[1:].mean(axis=0)
say(f"{problem.dofs:,} dofs: a step, and DOLFINx's", f"{1e3 * mean:.1f} ms, {1e3 * theirs:.1f} ms")
say("a step, over DOLFINx's", f"{mean / theirs:.2f}")
say("steps with local solves", f"{corrected} of {len(times)}")
say("largest error of the gradient", f"{worst:.4%}")
