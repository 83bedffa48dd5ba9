"""A first solve: change two lines of a DOLFINx program, and choose the error.

Water flows from left to right through rock with a log-normal permeability kappa:
-div(kappa grad u) = 0, with u = 1 on the left, u = 0 on the right and no flow elsewhere.
"""

from mpi4py import MPI

import numpy as np
import ufl
from common import dirichlet, fine_problem, grid_parser, picture, say
from dolfinx import fem, mesh

import dolfinx_gmsfem as gms
from dolfinx_gmsfem import plot

options = grid_parser(__doc__, cells=64, coarse=8)
args = options.parse_args()
coarse = (args.coarse, args.coarse)

# The mesh, the forms and the boundary conditions are those of any DOLFINx program.
msh = mesh.create_unit_square(MPI.COMM_WORLD, args.cells, args.cells)
kappa = gms.fields.on_mesh(msh, gms.fields.lognormal((args.cells, args.cells), sigma=2.5))
V = fem.functionspace(msh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a, L = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, fem.Constant(msh, 0.0) * v * ufl.dx
bcs = [dirichlet(V, lambda x: 1 - x[0], lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))]
reference = fine_problem(a, L, bcs).solve()

# These two lines replace DOLFINx's LinearProblem. The solution is a Function in V.
space = gms.multiscale_space(a, coarse, bcs=bcs, tol=0.01)
problem = gms.LinearProblem(a, L, space, bcs=bcs)
uh = problem.solve()
say(str(space))

# The problem can estimate its own error, with no fine solve.
say(f"Estimated error: {100 * problem.estimate_error():.3f} %")
say(f"Energy error:    {100 * gms.relative_errors(uh, reference, a).energy:.3f} %")

# A tighter tolerance keeps more modes at each coarse vertex.
tolerances, dims, errors = [0.1, 0.03, 0.01, 0.003], [], []
for tol in tolerances:
    other = gms.multiscale_space(a, coarse, bcs=bcs, tol=tol)
    solution = gms.LinearProblem(a, L, other, bcs=bcs).solve()
    dims.append(other.dim)
    errors.append(gms.relative_errors(solution, reference, a).energy)
    say(f"tol = {tol:<5}  dimension {other.dim:5}  error {errors[-1]:.2e}")

curves = {"tolerance": (dims, tolerances), "error": (dims, errors)}
plot.convergence(curves, path=picture(args.output, "first_solve_convergence.png"))
plot.solutions(space, uh, reference, path=picture(args.output, "first_solve.png"))
plot.error_by_patch(problem, path=picture(args.output, "first_solve_error.png"))
say(f"Pictures: {args.output / 'first_solve*.png'}")
