"""One offline stage and its queries, beside MUMPS and GAMG."""

import argparse

import numpy as np
import problems
from dolfinx import fem, la
from measure import (
    MUMPS,
    best_gamg,
    error,
    fine_solver,
    median_seconds,
    offline,
    peak_gib,
    prepare,
    say,
    seconds,
)

import dolfinx_gmsfem as gms

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("gdim", type=int, choices=(2, 3))
parser.add_argument("--cells", type=int, default=1000, help="cells along a side, in 2D")
args = parser.parse_args()

prepare(args.gdim)
if args.gdim == 2:
    problem = problems.plane(args.cells)
else:
    problem = problems.solid(problems.spe10()[65:], (12, 44, 1), 2)


def ours() -> tuple:
    """The multiscale side, whose memory is free again when this returns."""
    build, solver = offline(problem)
    space, galerkin = solver.space, solver.u.copy()
    say("fine dofs, coarse dofs", f"{problem.dofs:,}, {space.dim:,}")
    say("offline stage", f"{build:.1f} s")

    # A load that is already assembled, and that changes before each solve.
    unit, load = fem.Function(problem.V), fem.Function(problem.V)
    fem.assemble_vector(unit.x.array, fem.form(problems.unit_load(problem.V)))
    unit.x.scatter_reverse(la.InsertMode.add)
    queries = gms.LinearProblem(problem.a, load.x.petsc_vec, space, bcs=problem.bcs)
    generator = np.random.default_rng(0)

    def new_load() -> None:
        load.x.array[:] = unit.x.array * generator.uniform(1, 2)

    queries.solve()
    plain = median_seconds(lambda: queries.solve(check=False), new_load)
    checked = median_seconds(queries.solve, new_load)
    say("peak memory, offline stage and plain solves", f"{peak_gib():.2f} GiB")
    # With more loads than queries so far, each query is a coarse solve. After that, it is a sum.
    model = gms.CoarseModel(queries, [unit.x.petsc_vec] * 8, [unit.x.petsc_vec], check=False)
    coarse = median_seconds(lambda: model.solve(generator.random(8)))
    summed = median_seconds(lambda: model.solve(generator.random(8)))
    for f in (1.0 - problem.f.value, 1.0 * problem.f.value):
        problem.f.value = f
        solver.solve()
        ratio = median_seconds(solver.solve) / median_seconds(lambda: solver.solve(check=False))
        say(f"solve() over solve(check=False), f = {problem.f.value:g}", f"{ratio:.2f}")
    first, iterations = seconds(lambda: solver.refine(1e-8))
    solver.solve(check=False)
    again = seconds(lambda: solver.refine(1e-8))[0]
    say("peak memory with refine", f"{peak_gib():.2f} GiB")
    times = {
        "new load, fine vector in and out": plain,
        "the same, checked": checked,
        "new load on the coarse grid": coarse,
        "new rates of loads that were solved for": summed,
    }
    return build, times, (iterations, first, again), (galerkin, solver.u)


def direct() -> tuple[float, float, fem.Function]:
    """The times of a MUMPS solve and of its back-solve, and the solution."""
    fine = fine_solver(problem, MUMPS)
    taken, result = seconds(fine.solve)[0], fine.x.duplicate()
    return taken, median_seconds(lambda: fine.solver.solve(fine.b, result)), fine.u


build, times, (iterations, first, again), solutions = ours()
mumps, back, reference = direct()
errors = [error(problem, uh, reference) for uh in solutions]
multigrid, choice = best_gamg(problem)

say("energy error: Galerkin, refined", f"{errors[0]:.2%}, {errors[1]:.0e}")
say("fine solve by MUMPS, and its back-solve", f"{mumps:.1f} s, {1e3 * back:.0f} ms")
say("fine solve by GAMG", f"{multigrid:.1f} s ({choice})")
say("offline stage in fine solves: MUMPS, GAMG", f"{build / mumps:.2f}, {build / multigrid:.1f}")
for label, taken in times.items():
    say(label, f"{1e3 * taken:.3g} ms, {back / taken:.1f} x faster than a back-solve")
say("refine(1e-8)", f"{iterations} its, {first:.1f} s, {first / multigrid:.2f} GAMG solves")
say("the same, with its factors made", f"{again:.1f} s, {again / multigrid:.2f} GAMG solves")
