r"""A pumping test between all pairs of wells, and the sensitivity of one reading.

An aquifer $\Omega$ of transmissivity $T$ lies between two rivers $\Gamma_D$, on the left and on
the right. While well $i$ at $x_i$ is pumped at a unit rate, the steady drawdown $s_i$ solves

$$
-\nabla \cdot (T \nabla s_i) = \delta(x - x_i) \quad \text{in } \Omega, \qquad
s_i = 0 \quad \text{on } \Gamma_D,
$$

with no flow through the other two sides. The weak form is

$$
\int_\Omega T \, \nabla s_i \cdot \nabla v \, dx = v(x_i)
\qquad \text{for all } v \text{ that vanish on } \Gamma_D.
$$

The survey is the response matrix $G_{ij} = s_i(x_j)$, which one `CoarseModel` gives for all wells.
Hydraulic tomography fits $T$ to it, and for that needs its derivatives. If $\ln T$ changes by a
small function $m$, a reading changes by

$$
\delta G_{ij} = -\int_\Omega m \, T \, \nabla s_i \cdot \nabla s_j \, dx.
$$

So the sensitivity takes two fields that the model has already. The demo checks it against a central
difference, for a disc between the two wells.

Pictures:

- `survey.png`: The transmissivity with the wells, and the response matrix. Wells are numbered row
  by row, so the bands beside the diagonal are neighbours. The dark lines are wells near a river.
- `survey_sensitivity.png`: How the reading between the two marked wells depends on $\ln T$. A more
  permeable path between them raises it (red), and a more permeable way to a river lowers it (blue).
  The circle is the disc of the finite difference.
"""

from mpi4py import MPI

import numpy as np
import ufl
from common import coarse_grid, dirichlet, fine_problem, grid_parser, picture, say, timed
from dolfinx import fem, mesh
from matplotlib import colors, patches
from matplotlib.figure import Figure

import dolfinx_gmsfem as gms

options = grid_parser(__doc__, cells=200)
options.add_argument("--wells", type=int, default=8, help="wells along a side")
args = options.parse_args()
if args.wells < 3:
    options.error("--wells must be at least 3")

# A square kilometre, with transmissivities around 100 m^2 a day.
side = 1000.0
n = args.cells
msh = mesh.create_rectangle(
    MPI.COMM_WORLD, [[0, 0], [side, side]], [n, n], mesh.CellType.quadrilateral
)
field = 100.0 * gms.fields.lognormal((n, n), sigma=2.0, correlation=0.06, seed=4)
T = gms.fields.on_mesh(msh, field)

V = fem.functionspace(msh, ("Lagrange", 1))
s, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = T * ufl.inner(ufl.grad(s), ufl.grad(v)) * ufl.dx
no_recharge = fem.Constant(msh, 0.0) * v * ufl.dx
bcs = [dirichlet(V, lambda x: 0 * x[0], lambda x: np.isclose(x[0], 0) | np.isclose(x[0], side))]

# Each column of `wells` is a unit source. As an output, it reads the drawdown at its point.
places = (np.arange(args.wells) + 0.5) * side / args.wells
points = np.array([(x, y) for y in places for x in places])
wells = gms.point_loads(V, points)
space = gms.multiscale_space(a, coarse_grid(args.coarse), bcs=bcs)
problem = gms.LinearProblem(a, no_recharge, space, bcs=bcs)


def survey() -> tuple[gms.CoarseModel, np.ndarray]:
    """A model for the present transmissivity, and its response matrix."""
    model = gms.CoarseModel(problem, loads=wells, outputs=wells)
    return model, model.solve(np.eye(len(points)))


(model, G), seconds = timed(survey)
say(f"Unknowns: {model.dim}, and {V.dofmap.index_map.size_global} on the fine grid")
say(f"Survey of {len(points)} wells: {seconds:.2f} s")

# Two wells of one row, on either side of the middle. DOLFINx checks all readings of the first.
i = args.wells * (args.wells // 2) + args.wells // 4
j = i + args.wells - 1 - 2 * (args.wells // 4)
exact = fine_problem(a, no_recharge, bcs)
exact.solve()
drawdown, readings = exact.b.duplicate(), wells.createVecRight()
exact.solver.solve(wells.getColumnVector(i), drawdown)
wells.multTranspose(drawdown, readings)
error = np.abs(G[i] / np.concatenate(msh.comm.allgather(readings.array)) - 1).max()
say(f"Worst reading of well {i}, against the fine solve: {100 * error:.2g} %")

# The derivative of the reading by ln T in each cell.
cells = T.function_space
density = -T * ufl.inner(ufl.grad(model.prolong(i)), ufl.grad(model.prolong(j)))
owned = cells.dofmap.index_map.size_local
sensitivity = fem.assemble_vector(fem.form(density * ufl.TestFunction(cells) * ufl.dx)).array[
    :owned
]

# The finite difference. A new model follows the change, and builds only the changed patches again.
centre, radius, step = (points[i] + points[j]) / 2, 0.12 * side, 0.05
centres = cells.tabulate_dof_coordinates()[:, :2]
in_disc = np.linalg.norm(centres - centre, axis=1) < radius
original, changed = T.x.array.copy(), []
for change in (step, -step):
    T.x.array[:] = original * np.exp(change * in_disc)
    changed.append(survey()[1][i, j])
T.x.array[:] = original
say(f"Reading: {1e3 * G[i, j]:.4f} m in well {j}, for 1000 m^3 a day from well {i}")
predicted = msh.comm.allreduce(sensitivity[in_disc[:owned]].sum())
say(f"Derivative by ln T in the disc, from the fields: {1e3 * predicted:.5f} m")
say(f"Derivative by a finite difference: {1e3 * (changed[0] - changed[1]) / (2 * step):.5f} m")

image = np.zeros((n, n))
columns, rows = (centres[:owned] * n / side).astype(int).T
image[rows, columns] = sensitivity / G[i, j] * n**2
image = msh.comm.reduce(image)
if msh.comm.rank == 0:
    on_map = {"origin": "lower", "extent": (0, side, 0, side)}
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    shown = left.imshow(field, norm="log", cmap="cividis", **on_map)
    left.scatter(*points.T, c="white", edgecolors="black", s=22)
    left.set(title="Transmissivity and wells", xlabel="x (m)", ylabel="y (m)")
    figure.colorbar(shown, label="m$^2$ a day")
    shown = right.imshow(1e3 * G, norm="log", cmap="magma")
    right.set(title="Response matrix", xlabel="observed well", ylabel="pumped well")
    figure.colorbar(shown, label="drawdown (m) at 1000 m$^3$ a day")
    figure.savefig(picture(args.output, "survey.png"), dpi=130)

    figure = Figure(figsize=(6, 4.8), layout="constrained")
    axes = figure.subplots()
    norm = colors.SymLogNorm(1.0, vmin=-20, vmax=20)
    shown = axes.imshow(image, norm=norm, cmap="RdBu_r", **on_map)
    axes.scatter(*points[[i, j]].T, c="white", edgecolors="black", s=40)
    axes.add_patch(patches.Circle(centre, radius, fill=False))
    axes.set(title=f"Sensitivity of the reading from {i} to {j}", xlabel="x (m)", ylabel="y (m)")
    figure.colorbar(shown, label=r"change of $\ln G$ by $\ln T$, for each km$^2$")
    figure.savefig(picture(args.output, "survey_sensitivity.png"), dpi=130)
say(f"Pictures: {args.output / 'survey*.png'}")
