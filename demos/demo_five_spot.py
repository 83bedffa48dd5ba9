r"""The five-spot pattern: one injector and four producers in a closed reservoir.

With wells of rate $q_i$ at the points $x_i$, the pressure $u$ solves

$$
-\nabla \cdot (\kappa \nabla u) = \sum_i q_i \, \delta(x - x_i) \quad \text{in } \Omega, \qquad
\kappa \, \partial_n u = 0 \quad \text{on } \partial\Omega.
$$

The rates add up to zero, and $u$ is taken with zero mean. The weak form is

$$
\int_\Omega \kappa \, \nabla u \cdot \nabla v \, dx = \sum_i q_i \, v(x_i)
\qquad \text{for all } v.
$$

Wells are the hardest load for a multiscale space, since no local mode has their singularity.
`solve` notices that and corrects the solution. `enrich` then adds these wells to the space.

Pictures:

- `five_spot.png`: The permeability, and the pressure with its peaks at the wells clipped. Water
  flows from the injector at the centre to the producers near the corners.
- `five_spot_error.png`: Before the correction, the error lies in the patches that hold the wells.
"""

from mpi4py import MPI

import numpy as np
import ufl
from common import MUMPS, coarse_grid, grid_parser, picture, say, timed
from dolfinx import fem, mesh
from dolfinx.fem import petsc

import dolfinx_gmsfem as gms
from dolfinx_gmsfem import plot

options = grid_parser(__doc__, cells=120)
args = options.parse_args()
n = args.cells

msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
kappa = gms.fields.on_mesh(msh, gms.fields.lognormal((n, n), sigma=2.5, seed=3))
V = fem.functionspace(msh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx

near, far = 1 / 12, 11 / 12
points = [(0.5, 0.5), (near, near), (near, far), (far, near), (far, far)]
L = gms.point_load(V, points, rates=[4.0, -1.0, -1.0, -1.0, -1.0])

# With no Dirichlet condition the matrix is singular, and MUMPS must be told to expect that.
singular = {**MUMPS, "mat_mumps_icntl_24": 1, "mat_mumps_cntl_3": 1e-12}
# DOLFINx's problem takes a form as its load, so we hand the vector to its solver.
fine = petsc.LinearProblem(a, v * ufl.dx, petsc_options=singular, petsc_options_prefix="fine_")
petsc.assemble_matrix(fine.A, fine.a)
fine.A.assemble()


def show(label: str, uh: fem.Function) -> None:
    fine.solver.solve(L, fine.u.x.petsc_vec)
    say(f"{label:<22} error {100 * gms.relative_errors(uh, fine.u, a).energy:7.3f} %")


# We need no such care: the solution has zero mean, and rates that do not balance are refused.
space = gms.multiscale_space(a, coarse_grid(args.coarse), tol=0.01)
problem = gms.LinearProblem(a, L, space)
show("Plain Galerkin:", problem.solve(check=False))
say(f"Estimated:             error {100 * problem.estimate_error():7.3f} %")
plot.error_by_patch(problem, path=picture(args.output, "five_spot_error.png"))
show("Checked:", problem.solve())
say(f"Correction steps: {problem.report.iterations}")

# The peaks at the wells would take up the whole colour scale, so the picture clips them.
owned = problem.u.x.array[: V.dofmap.index_map.size_local]
low, high = np.percentile(np.concatenate(msh.comm.allgather(owned)), [3, 99])
clipped = fem.Function(V)
clipped.x.array[:] = problem.u.x.array.clip(low, high)
plot.solutions(space, clipped, path=picture(args.output, "five_spot.png"))

# After enrichment, the same wells at other rates need no correction.
say(f"Enrichment adds {problem.enrich().dim - space.dim} functions to {space.dim}")
gms.point_load(V, points, rates=[3.0, -2.0, 0.0, 1.0, -2.0]).copy(L)
show("Other rates:", problem.solve())
say(f"Correction steps then: {problem.report.iterations}")

# A model in the coarse space gives the well pressures for many rates at once.
# As an output, a well of unit rate reads the pressure at its point.
wells = gms.point_loads(V, points)
model = gms.CoarseModel(gms.LinearProblem(a, 0 * L, problem.space), loads=wells, outputs=wells)
shares = np.random.default_rng(0).dirichlet(np.ones(4), size=1000)
pressures, seconds = timed(model.solve, np.column_stack([np.ones(1000), -shares]))
best = (pressures[:, 0] - pressures[:, 1:].min(axis=1)).argmin()
say(f"Of 1000 ways to share production, tried in {1e3 * seconds:.0f} ms, the least drawdown has")
say(f"the shares {shares[best].round(2)}")
say(f"Pictures: {args.output / 'five_spot*.png'}")
