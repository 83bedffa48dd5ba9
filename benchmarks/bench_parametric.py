"""A new parameter for kappa + r transpose(kappa), beside the faster fine solve."""

import argparse
import itertools

import numpy as np
import problems
from dolfinx import fem
from measure import MUMPS, best_gamg, fine_solver, medians_in_turn, peak_gib, prepare, say, seconds

import dolfinx_gmsfem as gms

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=1000, help="cells along a side")
args = parser.parse_args()

prepare(2)
problem = problems.plane(args.cells)
forms = [problem.a, problems.stiffness(problem.V, problem.values.T)]
build, space = seconds(
    lambda: gms.parametric_space(
        forms, lambda r: (1, r), [0.1, 1, 10], problem.coarse, bcs=problem.bcs, tol=0.1
    )
)
say("fine dofs, coarse dofs", f"{problem.dofs:,}, {space.dim:,}")
solver = gms.ParametricProblem(space, problem.L, bcs=problem.bcs)
build += seconds(lambda: solver.solve(1.0))[0]
values = itertools.cycle(np.geomspace(0.12, 9, 5))
model = gms.CoarseModel(solver, outputs=[problem.L])
plain, checked, coarse = medians_in_turn(
    lambda: solver.solve(next(values), check=False),
    lambda: solver.solve(next(values)),
    lambda: model.solve(mu=next(values)),
)
say("offline stage, peak memory", f"{build:.0f} s, {peak_gib():.2f} GiB")
uh = solver.solve(3.0, check=False)

a = forms[0] + fem.Constant(problem.V.mesh, 3.0) * forms[1]
mumps, reference = seconds(fine_solver(problem, MUMPS, a).solve)
multigrid, choice = best_gamg(problem, a)
fine = min(mumps, multigrid)
say("energy error at r = 3", f"{gms.relative_errors(uh, reference, a).energy:.2%}")
say("fine solve: MUMPS, GAMG", f"{mumps:.1f} s, {multigrid:.1f} s ({choice})")
for label, taken in (
    ("new mu", plain),
    ("the same, checked", checked),
    ("new mu on the coarse grid", coarse),
):
    even = f"{build / (fine - taken):.0f}" if taken < fine else "no number of"
    say(label, f"{taken:.2f} s, {fine / taken:.1f} x faster; breaks even after {even} queries")
