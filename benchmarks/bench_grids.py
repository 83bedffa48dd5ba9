"""What subdomain size, overlap and a coarse grid do to dimension, time and error, at tol = 0.1."""

from measure import offline, parser, prepare, say

import dolfinx_gmsfem as gms

problem = prepare(parser(__doc__).parse_args())
usual, solver = offline(problem, 0.1)
count, layers = len(solver.space.vertices), solver.space.method.oversampling
solver.refine(1e-6)
reference = solver.u.copy()
del solver
for coarse, oversampling in (
    (None, None),
    (gms.Subdomains(4 * count), None),
    (gms.Subdomains(max(count // 4, 1)), None),
    (gms.Subdomains(count, max(layers // 2, 1)), max(layers // 2, 1)),
    (gms.Subdomains(count, 2 * layers), 2 * layers),
    (problem.hats, None),
):
    taken, solver = offline(problem, 0.1, coarse, method=gms.Method(oversampling=oversampling))
    space, error = solver.space, gms.relative_errors(solver.u, reference, problem.a).energy
    say(
        f"{coarse}, {space.method.oversampling} layers",
        f"{len(space.vertices)} vertices, dimension {space.dim:,}, "
        f"{taken / usual:.2f} of the default's time, error {error:.1%}",
    )
