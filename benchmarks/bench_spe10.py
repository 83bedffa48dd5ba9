"""All 85 layers of SPE10 at tol = 0.1, beside hats and CG with GAMG. Run it on two ranks."""

from measure import fine_solver, gamg, offline, parser, peak_gib, prepare, say, seconds

import dolfinx_gmsfem as gms

options = parser(__doc__, "spe10")
options.set_defaults(size=85)
problem = prepare(options.parse_args())
build, solver = offline(problem, 0.1)
say("fine dofs, coarse dofs", f"{problem.dofs:,}, {solver.space.dim:,}")
say("offline stage, peak memory a rank", f"{build:.0f} s, {peak_gib():.2f} GiB")
query, uh = seconds(solver.solve)
say("a checked solve", f"{query:.2f} s")
del solver

taken, reference = seconds(fine_solver(problem, gamg(0.02, 1e-8)).solve)
say("fine solve by GAMG to 1e-8", f"{taken:.0f} s")
say("energy error", f"{gms.relative_errors(uh, reference, problem.a).energy:.2%}")

hats, solver = offline(problem, 0.1, problem.hats)
say(f"hats on {problem.hats}", f"dimension {solver.space.dim:,}, {hats:.0f} s")
say("offline stage as a share of theirs", f"{build / hats:.2f}")
