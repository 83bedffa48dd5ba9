r"""Iterations against contrast: the two-level method beside algebraic multigrid.

On the unit square $\Omega$, we solve

$$
-\nabla \cdot (\kappa \nabla u) = 1 \quad \text{in } \Omega, \qquad
u = x \quad \text{on } \partial\Omega,
$$

where $\kappa$ is 1, and up to $10^8$ in channels. The weak form is

$$
\int_\Omega \kappa \, \nabla u \cdot \nabla v \, dx = \int_\Omega v \, dx
$$

for all $v$ that vanish on the boundary, and conjugate gradients solve it on the fine mesh.
`set_preconditioner` puts a multiscale space into DOLFINx's own solver, as the coarse level of a
Schwarz method. The space holds the high-contrast features, so the count of iterations does not grow
with the contrast.

Pictures:

- `preconditioner.png`: Iterations to a relative residual of $10^{-8}$, against the contrast. A
  solver that failed has no mark.
"""

from mpi4py import MPI

import ufl
from common import coarse_grid, dirichlet, fine_problem, grid_parser, picture, say
from dolfinx import fem, mesh
from dolfinx.fem import petsc

import dolfinx_gmsfem as gms
from dolfinx_gmsfem import plot

options = grid_parser(__doc__, cells=200)
args = options.parse_args()
n = args.cells

msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
V = fem.functionspace(msh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
bcs = [dirichlet(V, lambda x: x[0])]

CG = {"ksp_type": "cg", "ksp_rtol": 1e-8, "ksp_max_it": 300}
SOLVERS = {
    "two-level": CG,
    "GAMG, defaults": {**CG, "pc_type": "gamg"},
    "GAMG, threshold 0.02": {**CG, "pc_type": "gamg", "pc_gamg_threshold": 0.02},
}
contrasts = [1e0, 1e2, 1e4, 1e6, 1e8]
counts: dict[str, dict[float, int]] = {name: {} for name in SOLVERS}

say("Iterations of CG, and the energy error that it stopped at. A star marks a failure.")
say(f"{'contrast':<10}" + "".join(f"{name:>24}" for name in SOLVERS))
for contrast in contrasts:
    kappa = gms.fields.on_mesh(msh, gms.fields.channels((n, n), contrast))
    a = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = v * ufl.dx
    reference = fine_problem(a, L, bcs).solve()
    row = f"{contrast:<10.0e}"
    for k, (name, settings) in enumerate(SOLVERS.items()):
        problem = petsc.LinearProblem(
            a, L, bcs=bcs, petsc_options=settings, petsc_options_prefix=f"cg{k}_"
        )
        if name == "two-level":
            # A loose tolerance makes a small space, which is all that a preconditioner needs.
            space = gms.multiscale_space(a, coarse_grid(args.coarse), bcs=bcs, tol=0.1)
            gms.set_preconditioner(problem.solver, space)
        error = gms.relative_errors(problem.solve(), reference, a).energy
        steps = problem.solver.getIterationNumber()
        converged = problem.solver.getConvergedReason() > 0
        row += f"{('' if converged else '*') + str(steps):>16} {error:7.0e}"
        if converged:
            counts[name][contrast] = steps
    say(row)

path = picture(args.output, "preconditioner.png")
curves = {name: (list(steps), list(steps.values())) for name, steps in counts.items()}
axes = plot.convergence(curves, xlabel="contrast", ylabel="iterations, where converged")
if axes is not None:
    axes.set_xscale("log")
    axes.set_yticks([2, 5, 10, 20, 50, 100, 200], labels=[2, 5, 10, 20, 50, 100, 200])
    axes.figure.savefig(path, dpi=120)
say(f"Picture: {path}")
