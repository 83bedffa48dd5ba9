"""The offline stage and its queries, beside MUMPS and GAMG."""

import argparse
import gc
from statistics import mean

import numpy as np
import problems
from dolfinx import fem, la
from measure import (
    MUMPS,
    best_gamg,
    error,
    fine_solver,
    medians_in_turn,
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
parser.add_argument("--rounds", type=int, default=5, help="offline stages and MUMPS solves")
args = parser.parse_args()

prepare(args.gdim)
if args.gdim == 2:
    problem = problems.plane(args.cells)
else:
    problem = problems.solid(problems.spe10()[65:], (12, 44, 1), 2)


def new_loads(space: gms.MultiscaleSpace) -> dict:
    """The kinds of query, for loads that are already assembled and change each time."""
    unit, load = fem.Function(problem.V), fem.Function(problem.V)
    fem.assemble_vector(unit.x.array, fem.form(problems.unit_load(problem.V)))
    unit.x.scatter_reverse(la.InsertMode.add)
    solver = gms.LinearProblem(problem.a, load.x.petsc_vec, space, bcs=problem.bcs)
    generator = np.random.default_rng(0)

    def query(check: bool) -> None:
        np.multiply(unit.x.array, generator.uniform(1, 2), out=load.x.array)
        solver.solve(check=check)

    query(True)
    # With more loads than queries so far, each query is a coarse solve. After that, it is a sum.
    fresh, solved = (
        gms.CoarseModel(solver, [unit.x.petsc_vec] * 8, [unit.x.petsc_vec], check=False)
        for _ in range(2)
    )
    solved.solve(np.ones((9, 8)))
    return {
        "new load, fine vector in and out": lambda: query(False),
        "the same, checked": lambda: query(True),
        "new load on the coarse grid": lambda: fresh.solve(generator.random(8)),
        "new rates of loads that were solved for": lambda: solved.solve(generator.random(8)),
    }


def first_round() -> tuple[float, float, float]:
    """Report on one space. Return the times of its offline stage, of MUMPS and of GAMG."""
    build, solver = offline(problem)
    say("fine dofs, coarse dofs", f"{problem.dofs:,}, {solver.space.dim:,}")
    galerkin = solver.u.copy()
    for f in (1.0 - problem.f.value, 1.0 * problem.f.value):
        problem.f.value = f
        solver.solve()
        checked, plain = medians_in_turn(solver.solve, lambda: solver.solve(check=False))
        say(f"solve() over solve(check=False), f = {problem.f.value:g}", f"{checked / plain:.2f}")
    # Memory is read before any fine solver has taken its own.
    say("peak memory, offline stage and plain solves", f"{peak_gib():.2f} GiB")
    first, iterations = seconds(lambda: solver.refine(1e-8))
    solver.solve(check=False)
    again = seconds(lambda: solver.refine(1e-8))[0]
    say("peak memory with refine", f"{peak_gib():.2f} GiB")

    multigrid, choice = best_gamg(problem)
    say("fine solve by GAMG", f"{multigrid:.1f} s ({choice})")
    say("refine(1e-8)", f"{iterations} its, {first:.1f} s, {first / multigrid:.2f} GAMG solves")
    say("the same, with its factors made", f"{again:.1f} s, {again / multigrid:.2f} GAMG solves")

    fine = fine_solver(problem, MUMPS)
    mumps, result = seconds(fine.solve)[0], fine.x.duplicate()
    errors = [error(problem, uh, fine.u) for uh in (galerkin, solver.u)]
    say("energy error: Galerkin, refined", f"{errors[0]:.2%}, {errors[1]:.0e}")
    queries = new_loads(solver.space)
    back, *times = medians_in_turn(lambda: fine.solver.solve(fine.b, result), *queries.values())
    say("MUMPS back-solve", f"{1e3 * back:.0f} ms")
    for label, taken in zip(queries, times, strict=True):
        say(label, f"{1e3 * taken:.3g} ms, {back / taken:.1f} x faster than a back-solve")
    return build, mumps, multigrid


build, mumps, multigrid = first_round()
rounds = [(build, mumps)]
for _ in range(args.rounds - 1):
    gc.collect()
    rounds.append((offline(problem)[0], seconds(fine_solver(problem, MUMPS).solve)[0]))
build, mumps = map(mean, zip(*rounds, strict=True))
say("offline stage, and a fine solve by MUMPS", f"{build:.1f} s, {mumps:.1f} s")
say("offline stage in fine solves: MUMPS, GAMG", f"{build / mumps:.2f}, {build / multigrid:.1f}")
say("the first of these, by round", ", ".join(f"{ours / theirs:.2f}" for ours, theirs in rounds))
