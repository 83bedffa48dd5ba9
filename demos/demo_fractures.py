r"""Flow through a network of conductive fractures.

This is the regular network of [Flemisch et al. 2018](../docs/references.md#flemisch-et-al-2018).
In the rock $\Omega = (0, 1)^2$ and along the fractures $\Gamma$, the pressure $p$ solves

$$
-\Delta p = 0 \quad \text{in } \Omega \setminus \Gamma, \qquad
-\nabla_\Gamma \cdot (k \nabla_\Gamma p) = [\partial_n p] \quad \text{on } \Gamma.
$$

Here $\nabla_\Gamma$ is the tangential gradient, $k$ is the aperture times the permeability of a
fracture, and $[\partial_n p]$ is the flow into it from both sides. A unit flux enters through the
left side $\Gamma_N$, and $p = 1$ on the right side. The weak form is

$$
\int_\Omega \nabla p \cdot \nabla v \, dx
+ \int_\Gamma k \, \nabla_\Gamma p \cdot \nabla_\Gamma v \, ds
= \int_{\Gamma_N} v \, ds
$$

for all $v$ that vanish on the right side. The fractures lie on facets of the mesh, so their term
is a `dS` integral.

Pictures:

- `fractures.png`: The fractures in magenta, the fine and multiscale pressures, and their
  difference. The pressure has a kink along each fracture.
"""

from mpi4py import MPI

import numpy as np
import ufl
from common import coarse_grid, dirichlet, fine_problem, grid_parser, picture, say
from dolfinx import fem, mesh

import dolfinx_gmsfem as gms
from dolfinx_gmsfem import plot

options = grid_parser(__doc__, cells=128)
args = options.parse_args()
if args.cells % 8:
    options.error("--cells must be a multiple of 8, so that the fractures lie on facets")

msh = mesh.create_unit_square(MPI.COMM_WORLD, args.cells, args.cells, mesh.CellType.quadrilateral)

# Three crosses, each with the place of its two lines, and where they start and end.
fractures = []
for place, start, end in [(0.5, 0.0, 1.0), (0.75, 0.5, 1.0), (0.625, 0.5, 0.75)]:
    for axis in (0, 1):

        def on_line(x, axis=axis, place=place, start=start, end=end):
            along = x[1 - axis]
            return np.isclose(x[axis], place) & (along > start - 1e-9) & (along < end + 1e-9)

        fractures.append(mesh.locate_entities(msh, 1, on_line))
inflow = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 0))
dS = ufl.dS(subdomain_data=mesh.meshtags(msh, 1, np.unique(np.concatenate(fractures)), 1))
ds = ufl.ds(subdomain_data=mesh.meshtags(msh, 1, np.sort(inflow), 1))

V = fem.functionspace(msh, ("Lagrange", 1))
p, v = ufl.TrialFunction(V), ufl.TestFunction(V)
n = ufl.FacetNormal(msh)


def tangential_gradient(w: ufl.Argument) -> ufl.core.expr.Expr:
    """The gradient along a facet. It is the same from both sides, so either will do."""
    return (ufl.grad(w) - ufl.dot(ufl.grad(w), n) * n)("+")


# An aperture of 1e-4, times a permeability of 1e4.
conductivity = fem.Constant(msh, 1.0)
a = ufl.inner(ufl.grad(p), ufl.grad(v)) * ufl.dx
a += conductivity * ufl.inner(tangential_gradient(p), tangential_gradient(v)) * dS(1)
L = v * ds(1)
bcs = [dirichlet(V, lambda x: np.ones(x.shape[1]), lambda x: np.isclose(x[0], 1))]

# The subdomains need not follow the fractures: the local modes find them.
space = gms.multiscale_space(a, coarse_grid(args.coarse), bcs=bcs, tol=0.001)
ph = gms.LinearProblem(a, L, space, bcs=bcs).solve()
reference = fine_problem(a, L, bcs).solve()

say(f"Unknowns: {space.dim}, and {V.dofmap.index_map.size_global} on the fine grid")
for label, pressure in (("Fine", reference), ("Multiscale", ph)):
    greatest = msh.comm.allreduce(pressure.x.array.max(initial=0.0), op=MPI.MAX)
    mean = msh.comm.allreduce(fem.assemble_scalar(fem.form(pressure * ufl.dx)))
    say(f"{label} greatest pressure: {greatest:.5f}")
    say(f"{label} mean pressure: {mean:.5f}")
say(f"Energy error: {100 * gms.relative_errors(ph, reference, a).energy:.2g} %")
plot.solutions(space, ph, reference, path=picture(args.output, "fractures.png"))
say(f"Picture: {args.output / 'fractures.png'}")
