r"""A cube of log-normal rock, on several ranks.

In the unit cube $\Omega$, the pressure $u$ solves

$$
-\nabla \cdot (\kappa \nabla u) = 0,
$$

with $u = 1$ at $x = 0$, $u = 0$ at $x = 1$, and no flow through the other faces. The weak form is

$$
\int_\Omega \kappa \, \nabla u \cdot \nabla v \, dx = 0
$$

for all $v$ that vanish at $x = 0$ and $x = 1$. Run it with `mpiexec -n 2 python demo_3d.py`. The
program is the same as in serial. Each rank solves the eigenproblems of the subdomains near its own
cells, and the prolongation and the coarse system are distributed.

Pictures:

- `cube.png`: The permeability, the fine and multiscale pressures, and their difference. The three
  slices through the centre are moved to the far walls.
- `cube_modes.png`: The first basis functions of one subdomain, with their eigenvalues.
"""

from mpi4py import MPI

import numpy as np
import ufl
from common import coarse_grid, dirichlet, fine_problem, grid_parser, picture, say, timed
from dolfinx import fem, mesh

import dolfinx_gmsfem as gms
from dolfinx_gmsfem import plot

options = grid_parser(__doc__, cells=24)
options.add_argument(
    "--tol", type=float, default=0.1, help="tolerance on the relative energy error"
)
args = options.parse_args()

comm = MPI.COMM_WORLD
shape = (args.cells,) * 3
msh = mesh.create_unit_cube(comm, *shape, mesh.CellType.hexahedron)
V = fem.functionspace(msh, ("Lagrange", 1))
bcs = [dirichlet(V, lambda x: 1 - x[0], lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))]
kappa = gms.fields.on_mesh(msh, gms.fields.lognormal(shape, sigma=2.5, correlation=0.12))
v = ufl.TestFunction(V)
a = kappa * ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(v)) * ufl.dx
L = fem.Constant(msh, 0.0) * v * ufl.dx

coarse = coarse_grid(args.coarse, 1, 1, 1)
space, seconds = timed(gms.multiscale_space, a, coarse, bcs=bcs, tol=args.tol)
uh = gms.LinearProblem(a, L, space, bcs=bcs).solve()
reference = fine_problem(a, L, bcs).solve()

say(f"Ranks: {comm.size}")
say(str(space))
say(f"Coarse unknowns by rank: {comm.gather(space.prolongation.getLocalSize()[1])}")
say(f"Offline time: {seconds:.2f} s")
say(f"Energy error: {100 * gms.relative_errors(uh, reference, a).energy:.3f} %")

# All ranks call these. For a file, each writes its own part; for a picture, rank 0 gathers.
plot.export(args.output / "cube.pvd", {"multiscale": uh, "fine": reference, "kappa": kappa})
plot.solutions(space, uh, reference, path=picture(args.output, "cube.png"))
plot.gallery(space, (0.5, 0.5, 0.5), modes=3, path=picture(args.output, "cube_modes.png"))
say(f"Pictures: {args.output / 'cube*.png'}, and {args.output / 'cube.pvd'} for ParaView")
