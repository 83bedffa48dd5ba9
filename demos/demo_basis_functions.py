r"""Inside a multiscale space: patches, eigenvalues and basis functions.

The space is built for the form

$$
a(u, v) = \int_\Omega \kappa \, \nabla u \cdot \nabla v \, dx
$$

of $-\nabla \cdot (\kappa \nabla u) = f$, and needs no load. Each subdomain has a function $\chi$ of
a partition of unity, whose support $\omega$ lies inside an oversampled patch $\omega^+$. Its modes
are the $\kappa$-harmonic functions $\psi$ on $\omega^+$ for which

$$
a_{\omega^+}(\psi, v) = \lambda \, a(\chi \psi, \chi v)
$$

for all $\kappa$-harmonic $v$, and a basis function is $\chi \psi$. Each channel that crosses the
interface adds a small eigenvalue, so subdomains among channels keep more modes.
[The method](../docs/method.md) has the details.

Pictures:

- `basis_counts.png`: The subdomains over the coefficient, and the number of basis functions of
  each.
- `basis_partition.png`: The subdomain with the most functions: $\omega$ in green, $\omega^+$ in
  orange, and $\chi$ in red.
- `basis_gallery.png`: Its first basis functions, with their eigenvalues. The first is $\chi$
  itself, and the next ones give channels and inclusions values of their own.
- `basis_eigenvalues.png`: The decay of $1 / \lambda$ on some patches. Filled marks are the modes
  that the space keeps.
"""

from mpi4py import MPI

import numpy as np
import ufl
from common import coarse_grid, dirichlet, grid_parser, picture, say
from dolfinx import fem, mesh

import dolfinx_gmsfem as gms
from dolfinx_gmsfem import plot

options = grid_parser(__doc__, cells=100)
options.add_argument("--explore", action="store_true", help="end in an interactive window")
args = options.parse_args()

msh = mesh.create_unit_square(MPI.COMM_WORLD, args.cells, args.cells, mesh.CellType.quadrilateral)
V = fem.functionspace(msh, ("Lagrange", 1))
kappa = gms.fields.on_mesh(msh, gms.fields.channels((args.cells, args.cells), contrast=1e6))
a = kappa * ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx

# A space needs no load, and of the boundary conditions only their place.
bcs = [dirichlet(V, lambda x: 0 * x[0])]
space = gms.multiscale_space(a, coarse_grid(args.coarse), bcs=bcs, tol=0.05)
say(str(space))

# A vertex is an index or a point. Take the one with most functions. Lambda* is the least eigenvalue
# that any vertex leaves out.
vertex = int(space.counts.argmax())
eigenvalues = space.eigenvalues(vertex)
say(f"Vertex {vertex} at {space.vertices[vertex]}")
say(f"Functions: {space.counts[vertex]}, first the modes and then the source modes")
say(f"Eigenvalues below Lambda*: {np.count_nonzero(eigenvalues < space.lambda_star)}")
say(f"Eigenvalues: {np.array2string(eigenvalues, precision=2)}")

# Basis functions are ordinary Functions. Those of one vertex are orthonormal in energy.
first, second = space.basis_function(vertex, 0), space.basis_function(vertex, 1)
for label, pair in {"Energy of the first": (first, first), "Coupling": (first, second)}.items():
    say(f"{label}: {msh.comm.allreduce(fem.assemble_scalar(fem.form(a(*pair)))):.6f}")

plot.mode_counts(space, path=picture(args.output, "basis_counts.png"))
plot.partition_of_unity(space, vertex, path=picture(args.output, "basis_partition.png"))
plot.gallery(space, vertex, path=picture(args.output, "basis_gallery.png"))
plot.eigenvalue_decay(space, path=picture(args.output, "basis_eigenvalues.png"))
plot.export_basis(args.output / "basis.pvd", space, vertex)
say(f"Pictures: {args.output / 'basis_*.png'}, and {args.output / 'basis.pvd'} for ParaView")

if args.explore and (explorer := plot.explore(space, vertex)):
    explorer.show()
