"""All 85 layers of SPE10, against CG with GAMG run to convergence."""

import argparse

import problems
from measure import error, fine_solver, gamg, offline, peak_gib, prepare, say, seconds

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--coarse", type=int, nargs=3, default=(12, 44, 2))
parser.add_argument("--oversampling", type=int, default=2)
parser.add_argument("--layers", type=int, default=85, help="use only the first layers")
args = parser.parse_args()

prepare(3)
problem = problems.solid(problems.spe10()[: args.layers], tuple(args.coarse), args.oversampling)
build, solver = offline(problem)
say("fine dofs, coarse dofs", f"{problem.dofs:,}, {solver.space.dim:,}")
say("offline stage, peak memory a rank", f"{build:.0f} s, {peak_gib():.2f} GiB")
query, uh = seconds(solver.solve)
say("a checked solve", f"{query:.2f} s")
del solver

fine = fine_solver(
    problem, {**gamg(0.02, 1e-10), "ksp_max_it": 2000, "ksp_error_if_not_converged": True}
)
taken, reference = seconds(fine.solve)
say("fine solve by GAMG to 1e-10", f"{taken:.0f} s, {fine.solver.getIterationNumber()} its")
say("offline stage in fine solves", f"{build / taken:.1f}")
say("energy error", f"{error(problem, uh, reference):.2%}")
