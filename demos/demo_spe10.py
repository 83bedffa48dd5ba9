r"""The pressure in one layer of SPE10, or of any permeability file.

On a rectangle $\Omega$ with a bilinear cell for each value of the permeability $\kappa$, we solve

$$
-\nabla \cdot (\kappa \nabla u) = 0,
$$

with $u = 1$ on the left, $u = 0$ on the right and no flow elsewhere. The weak form is

$$
\int_\Omega \kappa \, \nabla u \cdot \nabla v \, dx = 0
$$

for all $v$ that vanish on those two sides. The two models of SPE10
([Christie and Blunt 2001](../docs/references.md#christie-and-blunt-2001)) are known by their size:

```sh
python demo_spe10.py spe_perm.dat --layer 85
python demo_spe10.py PERM_SPE10MODEL1.INC
```

Other fields get cells of size one, unless `--size` says otherwise.

Pictures:

- `spe10.png`: The permeability with the subdomains, the fine and multiscale pressures, and their
  difference. The contours bunch where the flow crosses tight rock.
"""

import argparse
import contextlib
import sys
from typing import NoReturn

from mpi4py import MPI

import numpy as np
import ufl
from common import INSTEAD, dirichlet, fine_problem, parser, picture, say, timed
from dolfinx import fem, mesh

import dolfinx_gmsfem as gms
from dolfinx_gmsfem import plot

MODEL_1 = (20, 1, 100)
# The sides in feet of SPE10's model 1 and of a layer of its model 2, by the shape of the array.
SIDES = {(20, 100): (2500.0, 50.0), (220, 60): (1200.0, 2200.0)}


def fail(message: object) -> NoReturn:
    """End all ranks, which meet the same fault, with one line."""
    if MPI.COMM_WORLD.rank == 0:
        print(f"error: {' '.join(str(message).split())}", file=sys.stderr, flush=True)
    MPI.COMM_WORLD.barrier()
    sys.exit(2)


def read(args: argparse.Namespace) -> np.ndarray:
    """The whole array. Model 1's file states no grid, so its shape is tried last."""
    hints = {"keyword": args.keyword, "decimal": args.decimal}
    try:
        values = gms.fields.read(args.path, args.shape, **hints)
        if values.ndim not in (2, 3):
            raise ValueError(f"{args.path} gives shape {values.shape}; pass --shape [NZ] NY NX")
        return values
    except ValueError:
        if args.shape is None:
            with contextlib.suppress(ValueError):
                return gms.fields.read(args.path, MODEL_1, **hints)
        raise


def section(values: np.ndarray, layer: int | None) -> tuple[np.ndarray, str]:
    """The plane field to solve on, and its name."""
    if values.ndim == 3 and len(values) > 1 and 1 in values.shape[1:]:
        if layer not in (None, 1):
            raise ValueError("the field is one vertical section, so leave out --layer")
        # Files list the top layer first.
        return values.reshape(len(values), -1)[::-1], "Vertical section"
    layers = values.reshape(-1, *values.shape[-2:])
    layer = 1 if layer is None else layer
    if not 1 <= layer <= len(layers):
        raise ValueError(f"--layer must be from 1 to {len(layers)}, not {layer}")
    return layers[layer - 1], f"Layer {layer} of {len(layers)}"


options = parser(__doc__)
options.error = fail
options.add_argument("path", help="a file that dolfinx_gmsfem.fields.read takes")
options.add_argument("--layer", type=int, help="counted from 1, the top one (default: 1)")
options.add_argument("--shape", type=int, nargs="+", metavar="N", help="cells as [NZ] NY NX")
options.add_argument("--keyword", help="the array to read, such as PERMX")
options.add_argument("--decimal", help="the decimal mark, if the file leaves it in doubt")
options.add_argument("--size", type=float, nargs=2, metavar=("LX", "LY"), help="the domain's sides")
options.add_argument(
    "--coarse", type=int, nargs=2, metavar=("NX", "NY"), help=f"coarse cells{INSTEAD}"
)
options.add_argument(
    "--tol", type=float, default=0.01, help="tolerance on the relative energy error"
)
args = options.parse_args()

try:
    field, name = section(read(args), args.layer)
    path = picture(args.output, "spe10.png")
except (OSError, ValueError) as error:
    fail(error)
cells = field.shape[::-1]
sides = args.size or SIDES.get(field.shape, cells)
if field.min() <= 0:
    fail(f"the permeability must be positive, but its least value is {field.min():g}")
if not all(0 < side < np.inf for side in sides):
    fail(f"--size must be positive, not {sides}")

msh = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), sides], cells, mesh.CellType.quadrilateral)
kappa = gms.fields.on_mesh(msh, field)
V = fem.functionspace(msh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
L = fem.Constant(msh, 0.0) * v * ufl.dx
bcs = [
    dirichlet(
        V, lambda x: 1 - x[0] / sides[0], lambda x: np.isclose(abs(x[0] / sides[0] - 0.5), 0.5)
    )
]

try:
    space, offline = timed(gms.multiscale_space, a, args.coarse, bcs=bcs, tol=args.tol)
except ValueError as error:
    fail(error)
uh, online = timed(gms.LinearProblem(a, L, space, bcs=bcs).solve)
reference, fine = timed(fine_problem(a, L, bcs).solve)
energy_error = gms.relative_errors(uh, reference, a).energy
# With a unit drop in pressure, the energy is the rate of flow.
rate = msh.comm.allreduce(fem.assemble_scalar(fem.form(a(uh, uh))))

say(f"{name}: {sides[0]:g} x {sides[1]:g}, {cells[0]} x {cells[1]} cells")
if args.coarse:
    say(f"Coarse cells:     {args.coarse[0]} x {args.coarse[1]}")
else:
    say(f"Subdomains:       {len(space.vertices)}")
say(f"Contrast:         {field.max() / field.min():.3g}")
say(f"Coarse dimension: {space.dim:,} for {V.dofmap.index_map.size_global:,} fine unknowns")
say(f"Energy error:     {100 * energy_error:.3f} % (tolerance {100 * args.tol:g} %)")
say(f"Effective kappa:  {rate * sides[0] / sides[1]:.6g}")
say(f"Times:            offline {offline:.2f} s, first solve {online:.2f} s, fine {fine:.2f} s")

if plot.can_render():
    plot.solutions(space, uh, reference, path=path)
    say(f"Picture: {path}")
else:
    plot.export(path.with_suffix(".pvd"), {"multiscale": uh, "fine": reference, "kappa": kappa})
    say(f"PyVista cannot render on this machine. For ParaView: {path.with_suffix('.pvd')}")
