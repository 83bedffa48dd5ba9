r"""Wells in a faulted reservoir from an Eclipse deck.

Run `python demo_deck.py MODEL.DATA` for a deck of your own. Without one, it reads a made-up dome
with two faults and two sands that pinch out. `read_deck` gives a conforming mesh $\Omega$ of the
active cells, and the tensor $\kappa$ that the deck means to a simulator. In one long time step
from rest, the change of pressure $p$ solves

$$
s p - \nabla \cdot (\kappa \nabla p) = \sum_w q_w \delta_{x_w} \quad \text{in } \Omega,
$$

with no flow through the boundary. The storage $s$ is small, but it settles the pressure in any
sealed compartment too. The weak form is

$$
\int_\Omega (s p v + \kappa \nabla p \cdot \nabla v) \, dx = \sum_w q_w v(x_w)
$$

for all $v$. One well injects in the middle and four produce near the corners, each through a point
$x_w$ in every cell of its column. The deck's own wells are not read.

Pictures:

- `deck.png`: The reservoir from above, with depth exaggerated: permeability and subdomains, the
  fine and multiscale pressures, and their difference. The western fault resists the flow.
- `deck_section.png`: A vertical section through the injector. The faults offset the layers, and
  the two dark sands thin out to nothing.
"""

from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from common import INSTEAD, parser, picture, say, timed
from dolfinx import fem, mesh
from dolfinx.fem import petsc

import dolfinx_gmsfem as gms
from dolfinx_gmsfem import plot

options = parser(__doc__)
example = Path(__file__).with_name("faulted.DATA")
options.add_argument("path", type=Path, nargs="?", default=example, help="a deck, or a grid file")
options.add_argument("--tol", type=float, default=0.01, help="relative energy error to keep")
options.add_argument("--coarse", type=int, nargs=3, help=f"coarse cells in x, y and z{INSTEAD}")
args = options.parse_args()

comm = MPI.COMM_WORLD
try:
    deck = gms.fields.read_deck(args.path)
except (ImportError, OSError, ValueError) as error:
    raise SystemExit(str(error) if comm.rank == 0 else 1) from None
msh = deck.mesh


def permeability() -> fem.Function:
    """The deck's tensor. Some decks give PERMX alone, and a bare grid gives nothing."""
    try:
        return deck.permeability(effective=True)
    except ValueError as error:
        say(f"No tensor: {error}")
    isotropic = fem.Function(fem.functionspace(msh, ("DG", 0, (3, 3))))
    try:
        values = deck.field("PERMX").x.array
        say("Using PERMX in all directions, with no multipliers.")
    except ValueError:
        values = 100.0
        say("Using 100 mD in all directions, with no multipliers.")
    isotropic.x.array.reshape(-1, 9)[:, ::4] = np.reshape(values, (-1, 1))
    return isotropic


kappa = permeability()
V = fem.functionspace(msh, ("Lagrange", 1))

# `deck.index` gives the deck's cell around each element. Sum over the elements of each cell.
owned = np.arange(msh.topology.index_map(3).size_local, dtype=np.int32)
one = ufl.TestFunction(fem.functionspace(msh, ("DG", 0)))
volumes = fem.assemble_vector(fem.form(one * ufl.dx)).array[owned]
horizontal = kappa.x.array.reshape(-1, 9)[owned][:, [0, 4]].mean(axis=1)
rows = np.column_stack([np.ones(len(owned)), horizontal, mesh.compute_midpoints(msh, 3, owned)])
cells, parents = np.unique(
    np.vstack(comm.allgather(deck.index[owned])), axis=0, return_inverse=True
)
sums = np.zeros((len(cells), 5))
np.add.at(sums, parents, np.vstack(comm.allgather(volumes[:, None] * rows)))
capacities = sums[:, 1]
centres = sums[:, 2:] / sums[:, :1]

# A well is open in all cells of its column, and shares its rate by permeability times volume.
pattern = {(0.5, 0.5): 4.0, (0.1, 0.1): -1.0, (0.1, 0.9): -1.0, (0.9, 0.1): -1.0, (0.9, 0.9): -1.0}
columns = cells[capacities > 0, 1:]
points = []
rates = []
for place, rate in pattern.items():
    target = columns.min(axis=0) + np.ptp(columns, axis=0) * place
    nearest = columns[np.linalg.norm(columns - target, axis=1).argmin()]
    perforated = (cells[:, 1:] == nearest).all(axis=1)
    points.extend(centres[perforated])
    rates.extend(rate * capacities[perforated] / capacities[perforated].sum())
L = gms.point_load(V, points, rates)

mean_kappa = capacities.sum() / sums[:, 0].sum()
storage = fem.Constant(msh, 0.1 * mean_kappa / (np.ptp(centres, axis=0).max() or 1.0) ** 2)
p, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = (ufl.inner(kappa * ufl.grad(p), ufl.grad(v)) + storage * p * v) * ufl.dx

space, seconds = timed(gms.multiscale_space, a, args.coarse, tol=args.tol)
ph = gms.LinearProblem(a, L, space).solve()

# DOLFINx's `LinearProblem` takes no vector for a load, so the fine solve goes to PETSc.
A = petsc.assemble_matrix(fem.form(a))
A.assemble()
fine = PETSc.KSP().create(comm)
fine.setOperators(A)
fine.setType("preonly")
fine.getPC().setType("cholesky")
fine.getPC().setFactorSolverType("mumps")
fine.setErrorIfNotConverged(True)
reference = fem.Function(V)
fine.solve(L, reference.x.petsc_vec)
reference.x.scatter_forward()

say(f"Active cells: {len(cells):,}")
say(f"Elements: {msh.topology.index_map(3).size_global:,}, each a {msh.topology.cell_name()}")
say(str(space))
say(f"Offline time: {seconds:.2f} s")
say(f"Energy error: {100 * gms.relative_errors(ph, reference, a).energy:.2g} %")

plot.export(args.output / "deck.pvd", {"multiscale": ph, "fine": reference, "kappa": kappa})
if plot.can_render():
    plot.solutions(space, ph, reference, path=picture(args.output, "deck.png"))
    section = picture(args.output, "deck_section.png")
    plot.solutions(space, ph, slices="y", origin=points[0], path=section)
    say(f"Pictures: {args.output / 'deck.png'} and {section}")
else:
    say("PyVista cannot render on this machine, so there is no picture.")
say(f"For ParaView: {args.output / 'deck.pvd'}")
