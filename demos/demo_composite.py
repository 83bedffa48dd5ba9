r"""The effective conductivity of a composite, meshed by gmsh.

The unit cube $\Omega$ holds balls that conduct $10^4$ times as well as the matrix around them.
For each axis $j$, the temperature $u_j$ solves

$$
-\nabla \cdot (\kappa \nabla u_j) = 0 \quad \text{in } \Omega, \qquad
u_j = x_j \quad \text{on } \partial \Omega.
$$

The weak form, for all $v$ that vanish on the boundary, and the effective conductivity are

$$
a(u_j, v) = \int_\Omega \kappa \, \nabla u_j \cdot \nabla v \, dx = 0, \qquad
K_{ij} = a(u_i, u_j).
$$

One space serves all three loads. The error of $K$ is the product of two solutions' errors, so a
tolerance of 1 % gives four digits. With balls in a share $\phi$ of the volume, the mean of the
diagonal of $K$ must lie above Maxwell's formula, about $(1 + 2 \phi) / (1 - \phi)$, and below the
mean of $\kappa$.

Pictures:

- `composite.png`: The conductivity, the fine and multiscale temperatures for the last load, and
  their difference. The temperature is flat in each ball. The three slices near the centre are
  moved to the far walls.
"""

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from common import fine_problem, parser, picture, say
from dolfinx import fem, io, mesh

import dolfinx_gmsfem as gms
from dolfinx_gmsfem import plot

options = parser(__doc__)
options.add_argument("--balls", type=int, default=20, choices=range(1, 31), metavar="1..30")
options.add_argument("--cells", type=int, default=24, help="tetrahedra along an edge of the cube")
options.add_argument("--tol", type=float, default=0.01, help="on the relative energy error")
args = options.parse_args()

MATRIX, BALLS = 1, 2
CONTRAST = 1e4
comm = MPI.COMM_WORLD

# Random balls, each as its centre and radius, that touch neither each other nor the boundary.
generator = np.random.default_rng(0)
balls = np.array([[0.5, 0.5, 0.5, 0.16]])
while len(balls) < args.balls:
    radius = generator.uniform(0.08, 0.13)
    centre = generator.uniform(radius + 0.04, 0.96 - radius, 3)
    if np.all(np.linalg.norm(balls[:, :3] - centre, axis=1) > balls[:, 3] + radius + 0.03):
        balls = np.vstack([balls, [*centre, radius]])

gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
if comm.rank == 0:
    shapes = gmsh.model.occ
    cube = shapes.addBox(0, 0, 0, 1, 1, 1)
    volumes, parts = shapes.fragment([(3, cube)], [(3, shapes.addSphere(*ball)) for ball in balls])
    shapes.synchronize()
    inclusions = [part[0][1] for part in parts[1:]]
    gmsh.model.addPhysicalGroup(3, [tag for _, tag in volumes if tag not in inclusions], MATRIX)
    gmsh.model.addPhysicalGroup(3, inclusions, BALLS)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 1 / args.cells)
    gmsh.model.mesh.generate(3)
meshed = io.gmsh.model_to_mesh(gmsh.model, comm, 0)
gmsh.finalize()
msh = meshed.mesh

kappa = fem.Function(fem.functionspace(msh, ("DG", 0)))
kappa.x.array[:] = 1.0
kappa.x.array[meshed.cell_tags.find(BALLS)] = CONTRAST
kappa.x.scatter_forward()

V = fem.functionspace(msh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
L = fem.Constant(msh, 0.0) * v * ufl.dx
msh.topology.create_connectivity(2, 3)
g = fem.Function(V)
boundary = fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(msh.topology))
bcs = [fem.dirichletbc(g, boundary)]


def integral(form: ufl.Form) -> float:
    """The value of a functional, summed over the ranks."""
    return comm.allreduce(fem.assemble_scalar(fem.form(form)))


def effective_conductivity(problem) -> tuple[np.ndarray, fem.Function]:
    """The tensor K from the three loads, and the last temperature."""
    temperatures = []
    for axis in range(3):
        g.interpolate(lambda x, axis=axis: x[axis])
        temperatures.append(problem.solve().copy())
    rows = [[integral(a(first, second)) for first in temperatures] for second in temperatures]
    return np.array(rows), temperatures[-1]


space = gms.multiscale_space(a, bcs=bcs, tol=args.tol)
K, uh = effective_conductivity(gms.LinearProblem(a, L, space, bcs=bcs))
K_fine, reference = effective_conductivity(fine_problem(a, L, bcs))

upper = integral(kappa * ufl.dx)
share = (upper - 1) / (CONTRAST - 1)
lower = 1 + share / (1 / (CONTRAST - 1) + (1 - share) / 3)

say(f"Unknowns: {space.dim}, and {V.dofmap.index_map.size_global} on the fine mesh")
say(f"Volume share of the balls: {share:.4f}")
say(f"Effective conductivity:\n{np.array2string(K, precision=5, suppress_small=True)}")
say(f"Mean of its diagonal: {K.trace() / 3:.5f}")
say(f"Lower bound: {lower:.5f}")
say(f"Upper bound: {upper:.1f}")
say(f"Largest difference from the fine tensor: {np.abs(K - K_fine).max() / K_fine.max():.1e}")
say(f"Energy error: {100 * gms.relative_errors(uh, reference, a).energy:.2g} %")
plot.solutions(space, uh, reference, origin=(0.42,) * 3, path=picture(args.output, "composite.png"))
say(f"Picture: {args.output / 'composite.png'}")
