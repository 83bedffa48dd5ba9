"""The next checked solve after a change of the coefficient, beside plain DOLFINx."""

import statistics

import numpy as np
from measure import MUMPS, fine_solver, gamg, offline, parser, prepare, say, seconds
from problems import WORLD

import dolfinx_gmsfem as gms

options = parser(__doc__, "plane")
options.add_argument("--tol", type=float, nargs="+", default=(0.1, 0.01))
options.add_argument("--rounds", type=int, default=3, help="of each change")
options.add_argument("--only", default="", help="a word of the changes to run, such as channel")
args = options.parse_args()

problem = prepare(args)
generator = np.random.default_rng(0)
(kappa,) = problem.a.coefficients()
base = kappa.x.array.copy()
cells = problem.values.shape[::-1]
x = kappa.function_space.tabulate_dof_coordinates()
x = x / np.max(WORLD.allgather(x.max(axis=0, initial=1e-300)), axis=0)


def channel() -> np.ndarray:
    """The coefficient with a new channel, one cell thick and a tenth of the domain long."""
    half = np.array([0.05, *(0.51 / n for n in cells[1:])])
    inside = np.all(np.abs(x[:, : len(half)] - generator.uniform(0.2, 0.8, len(half))) < half, 1)
    return np.where(inside, 1e5, base)


CHANGES = {
    "all scaled by one factor": lambda: generator.uniform(2, 9) * base,
    "5 % noise in each cell": lambda: base * np.exp(0.05 * generator.normal(size=len(base))),
    "a short new channel": channel,
    "a new field": lambda: base * 10 ** generator.uniform(-1, 1, len(base)),
}


def fine_times(error: float) -> tuple[float, float, str]:
    """The best solve with assembly: of a new solver, and of one that keeps its analysis."""
    rivals = {f"MUMPS {x}": MUMPS | {"mat_mumps_icntl_7": k} for x, k in (("AMD", 0), ("AMF", 2))}
    rivals = rivals if len(cells) == 2 else {}
    rivals |= {f"GAMG {x}": gamg(x, error) | {"ksp_norm_type": "natural"} for x in (0.02, 0.05)}
    new: dict[str, float] = {}
    kept: dict[str, float] = {}
    for name, rival in rivals.items():
        solver = fine_solver(problem, rival)
        new[name] = seconds(solver.solve)[0]
        kept[name] = min(seconds(solver.solve)[0] for _ in range(2))
    return min(new.values()), min(kept.values()), min(kept, key=kept.get)


for tol in args.tol:
    kappa.x.array[:] = base
    build, solver = offline(problem, tol)
    build += seconds(solver.solve)[0]
    found = solver.u.copy()
    solver.refine(1e-6)
    error = gms.relative_errors(found, solver.u, problem.a).energy
    new, kept, name = fine_times(error)
    say(f"tol = {tol}: {problem.dofs:,} dofs", f"a build with a solve takes {build:.1f} s")
    say(f"  best fine solve to {error:.2%}: new, kept", f"{new:.2f} s, {kept:.2f} s ({name})")
    # A space of its own, whose local factors are not made yet.
    space = offline(problem, tol)[1].space
    for label, change in CHANGES.items():
        if args.only not in label:
            continue
        times = []
        for _ in range(args.rounds):
            kappa.x.array[:] = base
            solver = gms.LinearProblem(problem.a, problem.L, space, bcs=problem.bcs)
            solver.solve()
            kappa.x.array[:] = change()
            times.append(seconds(solver.solve)[0])
        found = solver.u.copy()
        report = solver.report
        exact = fine_solver(problem, MUMPS if len(cells) == 2 else gamg(0.02, 1e-9)).solve()
        usual = statistics.median(times[1:] or times)
        say(
            f"  {label}",
            f"first {times[0]:.2f} s, then {usual:.2f} s: {usual / new:.2f} new fine solves, "
            f"{usual / kept:.2f} kept ones, {usual / build:.2f} builds; {report.rebuilt} patches, "
            f"error {gms.relative_errors(found, exact, problem.a).energy:.2%}",
        )
