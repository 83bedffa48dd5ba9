r"""A cantilever with stiff fibres, under its own weight.

In plane strain on $\Omega = (0, 2) \times (0, 1)$, the displacement $u$ solves

$$
-\nabla \cdot \sigma(u) = f, \qquad
\sigma(u) = 2 \mu \, \varepsilon(u) + \lambda \, (\nabla \cdot u) \, I,
$$

where $\varepsilon(u)$ is the symmetric gradient. The left side is clamped, and the others are free
of traction. The Lamé parameters $\mu$ and $\lambda$ are 1,000 times larger in the fibres than
around them. The weak form is

$$
\int_\Omega \sigma(u) : \varepsilon(v) \, dx = \int_\Omega f \cdot v \, dx
$$

for all $v$ that vanish on the clamp. A vector-valued problem needs nothing new. The local
eigenproblems find the three rigid-body modes of the plane by themselves, and further modes in which
the fibres move against each other.

Pictures:

- `elasticity.png`: Young's modulus with the subdomains, the fine and multiscale displacements, and
  the size of their difference.
- `elasticity_modes.png`: The first basis functions of a subdomain away from the clamp. Three have
  the eigenvalue zero: they are the rigid-body modes.
"""

from mpi4py import MPI

import numpy as np
import ufl
from common import INSTEAD, coarse_grid, dirichlet, fine_problem, parser, picture, say
from dolfinx import fem, mesh

import dolfinx_gmsfem as gms
from dolfinx_gmsfem import plot

options = parser(__doc__)
options.add_argument("--cells", type=int, default=64, help="fine cells across the beam")
options.add_argument("--coarse", type=int, help=f"coarse cells across the beam{INSTEAD}")
options.add_argument(
    "--tol", type=float, default=0.02, help="tolerance on the relative energy error"
)
args = options.parse_args()

n = args.cells
msh = mesh.create_rectangle(
    MPI.COMM_WORLD, [[0, 0], [2, 1]], [2 * n, n], mesh.CellType.quadrilateral
)
V = fem.functionspace(msh, ("Lagrange", 1, (2,)))

# Plane strain. The fibres have 1,000 times the Young's modulus of the material around them.
E = gms.fields.on_mesh(msh, gms.fields.channels((n, 2 * n), contrast=1e3))
nu = 0.3
mu = E / (2 * (1 + nu))
lame = E * nu / ((1 + nu) * (1 - 2 * nu))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
stress = 2 * mu * ufl.sym(ufl.grad(u)) + lame * ufl.div(u) * ufl.Identity(2)
a = ufl.inner(stress, ufl.sym(ufl.grad(v))) * ufl.dx
L = ufl.inner(fem.Constant(msh, (0.0, -0.01)), v) * ufl.dx
bcs = [dirichlet(V, lambda x: 0 * x[:2], lambda x: np.isclose(x[0], 0))]

space = gms.multiscale_space(a, coarse_grid(args.coarse, 2, 1), bcs=bcs, tol=args.tol)
uh = gms.LinearProblem(a, L, space, bcs=bcs).solve()
reference = fine_problem(a, L, bcs).solve()
say(str(space))
say(f"Energy error: {100 * gms.relative_errors(uh, reference, a).energy:.3f} %")
for label, w in {"Multiscale": uh, "Fine": reference}.items():
    lowest = msh.comm.allreduce(w.x.array[1::2].min(initial=0.0), op=MPI.MIN)
    say(f"{label} deflection: {-lowest:.6f}")

# Rigid-body modes have no energy, so away from the clamp three eigenvalues are zero.
vertex = (1.5, 0.5)
say(f"Rigid motions: {np.count_nonzero(space.eigenvalues(vertex) < 1e-7)}")

plot.solutions(space, uh, reference, kappa=E, path=picture(args.output, "elasticity.png"))
plot.gallery(space, vertex, modes=7, kappa=E, path=picture(args.output, "elasticity_modes.png"))
say(f"Pictures: {args.output / 'elasticity*.png'}")
