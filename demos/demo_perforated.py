r"""A perforated plate, meshed by gmsh, with quadratic elements on curved triangles.

Heat flows from left to right around insulating holes. In the plate $\Omega$, the temperature solves

$$
-\Delta u = 0,
$$

with $u = 1$ on the left side, $u = 0$ on the right side, and $\partial_n u = 0$ on the rest of the
boundary. The weak form is

$$
\int_\Omega \nabla u \cdot \nabla v \, dx = 0
$$

for all $v$ that vanish on those two sides. The small scale lies in the geometry, and the subdomains
need not follow it: their interfaces run through holes and between them.

Pictures:

- `perforated.png`: The subdomains, the fine and multiscale temperatures, and their difference. The
  isotherms meet the holes at right angles.
- `perforated_modes.png`: The first basis functions of one subdomain, with their eigenvalues.
"""

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from common import INSTEAD, coarse_grid, dirichlet, fine_problem, parser, picture, say
from dolfinx import fem, io, mesh

import dolfinx_gmsfem as gms
from dolfinx_gmsfem import plot

options = parser(__doc__)
options.add_argument("--holes", type=int, default=7, help="holes an axis")
options.add_argument("--coarse", type=int, help=f"coarse cells an axis{INSTEAD}")
options.add_argument(
    "--tol", type=float, default=0.01, help="tolerance on the relative energy error"
)
args = options.parse_args()


def perforated_square(comm: MPI.Intracomm, count: int) -> mesh.Mesh:
    """The unit square, less a disc of random size and place in each of count x count boxes."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    if comm.rank == 0:
        shapes = gmsh.model.occ
        random = np.random.default_rng(0)
        discs = []
        for box in np.ndindex(count, count):
            radius = random.uniform(0.18, 0.4)
            centre = np.add(box, 0.5) + random.uniform(-1, 1, 2) * (0.44 - radius)
            discs.append((2, shapes.addDisk(*centre / count, 0, radius / count, radius / count)))
        plate, _ = shapes.cut([(2, shapes.addRectangle(0, 0, 0, 1, 1))], discs)
        shapes.synchronize()
        gmsh.model.addPhysicalGroup(2, [tag for _, tag in plate])
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.12 / count)
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.setOrder(2)
    result = io.gmsh.model_to_mesh(gmsh.model, comm, 0, gdim=2).mesh
    gmsh.finalize()
    return result


V = fem.functionspace(perforated_square(MPI.COMM_WORLD, args.holes), ("Lagrange", 2))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
L = fem.Constant(V.mesh, 0.0) * v * ufl.dx
# The holes need no term: no flux is the natural condition, in the local problems too.
bcs = [dirichlet(V, lambda x: 1 - x[0], lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))]

space = gms.multiscale_space(a, coarse_grid(args.coarse), bcs=bcs, tol=args.tol)
uh = gms.LinearProblem(a, L, space, bcs=bcs).solve()
reference = fine_problem(a, L, bcs).solve()
say(str(space))
say(f"Energy error: {100 * gms.relative_errors(uh, reference, a).energy:.3f} %")

# With a unit drop across a unit square, the energy is the plate's effective conductivity.
for label, w in {"Multiscale": uh, "Fine": reference}.items():
    conductivity = V.mesh.comm.allreduce(fem.assemble_scalar(fem.form(a(w, w))))
    say(f"{label} conductivity: {conductivity:.6f}")

plot.solutions(space, uh, reference, path=picture(args.output, "perforated.png"))
plot.gallery(space, (0.4, 0.4), modes=3, path=picture(args.output, "perforated_modes.png"))
say(f"Pictures: {args.output / 'perforated*.png'}")
