"""What oversampling and the shape of the coarse cells do to dimension, time and error."""

import argparse
import dataclasses

import problems
from measure import MUMPS, error, fine_solver, offline, prepare, say, seconds

import dolfinx_gmsfem as gms

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("gdim", type=int, choices=(2, 3))
args = parser.parse_args()

prepare(args.gdim)
if args.gdim == 2:
    base = problems.plane(320)
    choices = [((16, 16), layers) for layers in (1, 2, 4, 8)] + [
        ((32, 32), 4),
        ((8, 8), 4),
        ((32, 8), 4),
    ]
else:
    # 30 x 60 x 20 cells of 20 x 10 x 2 feet. The first three grids have cells of equal volume.
    base = problems.solid(problems.spe10()[65:, :60, :30], (1, 1, 1), 2)
    choices = [
        ((6, 12, 1), 2),
        ((3, 6, 4), 2),
        ((8, 9, 1), 2),
        *(((6, 12, 1), n) for n in (1, 3, 4)),
    ]
mumps, reference = seconds(fine_solver(base, MUMPS).solve)
for coarse, layers in choices:
    problem = dataclasses.replace(base, coarse=coarse, method=gms.Method(oversampling=layers))
    taken, solver = offline(problem)
    say(
        f"coarse cells {coarse}, {layers} layers",
        f"dimension {solver.space.dim:>6,}, {taken / mumps:5.1f} MUMPS solves, "
        f"error {error(problem, solver.u, reference):.1%}",
    )
