r"""A high-contrast channel field, beside DOLFINx's own solve on the fine mesh.

On the unit square $\Omega$, we solve

$$
-\nabla \cdot (\kappa \nabla u) = f \quad \text{in } \Omega, \qquad
u = 0 \quad \text{on } \partial\Omega.
$$

The coefficient $\kappa$ is 1, except in thin channels and inclusions that no coarse mesh would
resolve. The weak form is: find $u \in V$ such that

$$
\int_\Omega \kappa \, \nabla u \cdot \nabla v \, dx = \int_\Omega f v \, dx
\qquad \text{for all } v \in V,
$$

where $V$ holds the bilinear elements that vanish on the boundary. Two lines of the program differ
from plain DOLFINx. With `--study`, it also shows how the error follows the tolerance, and where it
lies.

Pictures:

- `channels.png`: The coefficient with the subdomains in blue, the fine and multiscale solutions on
  one scale, and their difference. The solution is nearly constant along each channel.
- `channels_convergence.png`: The tolerance and the energy error against the dimension of the
  space, from `--study`.
- `channels_error.png`: Each patch's part of the estimated error, from `--study`.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from common import coarse_grid, dirichlet, fine_problem, grid_parser, picture, say, timed
from dolfinx import fem, mesh

import dolfinx_gmsfem as gms
from dolfinx_gmsfem import plot

options = grid_parser(__doc__, cells=200)
options.add_argument("--contrast", type=float, default=1e4, help="kappa in the channels")
options.add_argument(
    "--tol", type=float, default=0.01, help="tolerance on the relative energy error"
)
options.add_argument("--study", action="store_true", help="also try a range of tolerances")
args = options.parse_args()
coarse = coarse_grid(args.coarse)

# The problem is plain DOLFINx.
msh = mesh.create_unit_square(MPI.COMM_WORLD, args.cells, args.cells, mesh.CellType.quadrilateral)
V = fem.functionspace(msh, ("Lagrange", 1))
kappa = gms.fields.on_mesh(msh, gms.fields.channels((args.cells,) * 2, args.contrast))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
f = fem.Constant(msh, 2.0)
L = f * v * ufl.dx
bcs = [dirichlet(V, lambda x: 0 * x[0])]
say(f"Channels of contrast {args.contrast:g} on {args.cells} x {args.cells} cells")

# These two lines replace DOLFINx's LinearProblem. The space is built once, and every further load
# or boundary value then costs one coarse solve.
space, offline = timed(gms.multiscale_space, a, coarse, bcs=bcs, tol=args.tol)
problem = gms.LinearProblem(a, L, space, bcs=bcs)
_, first = timed(problem.solve)
f.value = 1.0
uh, further = timed(problem.solve)

reference, fine = timed(fine_problem(a, L, bcs).solve)
errors = gms.relative_errors(uh, reference, a, kappa)
say(f"Fine unknowns:    {V.dofmap.index_map.size_global:,}")
say(f"Coarse dimension: {space.dim:,}, on {len(space.vertices)} patches")
say(f"Energy error:     {100 * errors.energy:.3f} % (tolerance {100 * args.tol:g} %)")
say(f"Estimated error:  {100 * problem.estimate_error():.3f} % (with no fine solve)")
say(f"Offline time:     {offline:.3f} s (a first run also compiles forms)")
say(f"First solve:      {first:.3f} s")
say(f"Another load:     {further:.3f} s")
say(f"Fine solve:       {fine:.3f} s")

if args.study:
    # A tighter tolerance keeps more modes on each patch.
    tolerances = [0.1, 0.03, 0.01, 0.003]
    dims = []
    reached = []
    for tol in tolerances:
        other = gms.multiscale_space(a, coarse, bcs=bcs, tol=tol)
        solution = gms.LinearProblem(a, L, other, bcs=bcs).solve()
        dims.append(other.dim)
        reached.append(gms.relative_errors(solution, reference, a).energy)
        say(f"tol = {tol:<5}  dimension {other.dim:5}  error {reached[-1]:.2e}")
    curves = {"tolerance": (dims, tolerances), "error": (dims, reached)}
    plot.convergence(curves, path=picture(args.output, "channels_convergence.png"))
    if plot.can_render():
        plot.error_by_patch(problem, path=picture(args.output, "channels_error.png"))
    say(f"The study's pictures: {args.output / 'channels_*.png'}")


def draw_with_matplotlib(path: Path) -> None:
    """The same panels for a machine without OpenGL, from values that rank 0 collects."""

    def image(function: fem.Function) -> np.ndarray:
        W = function.function_space
        owned = W.dofmap.index_map.size_local
        rows = np.column_stack([W.tabulate_dof_coordinates()[:owned, :2], function.x.array[:owned]])
        x, y, values = np.vstack(msh.comm.allgather(rows)).T
        order = np.lexsort(np.rint(2 * args.cells * np.array([x, y])))
        return values[order].reshape(round(len(values) ** 0.5), -1)

    field, exact, ours = image(kappa), image(reference), image(uh)
    if msh.comm.rank > 0:
        return
    from matplotlib import colors, figure

    panels = {
        "κ": (field, {"cmap": "Greys", "norm": "log"}),
        "Fine solution": (exact, {}),
        "Multiscale solution": (ours, {"clim": (exact.min(), exact.max())}),
        "Difference": (ours - exact, {"cmap": "RdBu_r", "norm": colors.CenteredNorm()}),
    }
    sheet = figure.Figure(figsize=(15, 3.4), layout="constrained")
    for ax, (title, (values, style)) in zip(sheet.subplots(1, 4), panels.items(), strict=True):
        sheet.colorbar(ax.imshow(values, origin="lower", extent=(0, 1, 0, 1), **style))
        ax.set_title(title)
    sheet.savefig(path)


path = picture(args.output, "channels.png")
if plot.can_render():
    plot.solutions(space, uh, reference, path=path)
else:
    say("PyVista cannot render on this machine, so Matplotlib draws the picture.")
    draw_with_matplotlib(path)
say(f"Picture: {path}")
