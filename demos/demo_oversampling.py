r"""The paper's study of oversampling, for a coefficient without parameters.

On the unit square $\Omega$, we solve

$$
-\nabla \cdot (\kappa \nabla u) = 1 \quad \text{in } \Omega, \qquad
u = x \quad \text{on } \partial\Omega,
$$

whose weak form is

$$
\int_\Omega \kappa \, \nabla u \cdot \nabla v \, dx = \int_\Omega v \, dx
$$

for all $v$ that vanish on the boundary. We try each choice of snapshots, region and eigenproblem in
[Efendiev et al. 2013b](../docs/references.md#efendiev-et-al-2013b). Tables carry the paper's
numbers. The field is not the paper's, so compare trends rather than digits:
[the paper's page](../docs/paper.md#results) sets them side by side.

Pictures:

- `oversampling_decay.png`: The coefficient, and the decay of $1 / \lambda$ at its centre for five
  local eigenproblems.
- `oversampling_errors.png`: The energy error against $\Lambda_\ast^{-1/2}$, where $\Lambda_\ast$ is
  the least eigenvalue left out. The paper's analysis bounds the first by a multiple of the second.
"""

import dataclasses
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from common import dirichlet, fine_problem, parser, picture, say
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import dolfinx_gmsfem as gms

options = parser(__doc__)
options.add_argument(
    "--cells", type=int, default=100, choices=range(40, 101, 20), help="fine cells per axis"
)
args = options.parse_args()

# The study starts from spaces that are too small, and tries choices that fail, on purpose.
warnings.filterwarnings("ignore", "Lambda\\* = |Without compress")

# The model problem. In the paper's set-up a boundary vertex has a single basis function, which
# cannot follow a channel, so the outer ring of coarse cells holds none.

n = args.cells
inner = slice(60 - n // 2, 40 + n // 2)
channels = np.load(Path(__file__).resolve().parents[1] / "tests/reference/masks.npz")["framed_100"]
field = np.where(np.pad(channels[inner, inner], 10), 1e4, 1.0)

msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
V = fem.functionspace(msh, ("Lagrange", 1))
kappa = gms.fields.on_mesh(msh, field)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
mass = kappa * u * v * ufl.dx
L = fem.Constant(msh, 1.0) * v * ufl.dx
bcs = [dirichlet(V, lambda x: x[0])]
u_fine = fine_problem(a, L, bcs).solve()

# What all of the paper's experiments share. Each table changes one or two of these choices.

PAPER = gms.Method(
    snapshots=gms.Harmonic(),
    eigenproblem="A/S",
    oversampling=gms.CoarseLayers(1),
    partition_of_unity="multiscale",
    classic=True,
)


class Row(NamedTuple):
    """A line of a table, with errors in percent."""

    dim: int
    lambda_star: float
    l2: float
    energy: float


def build(cells: int, selection: dict[str, Any], **changes: Any) -> gms.MultiscaleSpace:
    """The largest space of a table, on a coarse grid with this many cells per axis."""
    method = dataclasses.replace(PAPER, **changes)
    return gms.multiscale_space(a, (cells, cells), bcs=bcs, mass=mass, method=method, **selection)


def solve(space: gms.MultiscaleSpace) -> fem.Function:
    """The plain Galerkin solution."""
    return gms.LinearProblem(a, L, space, bcs=bcs).solve(check=False)


def table(
    title: str, spaces: Iterable[gms.MultiscaleSpace], reference: fem.Function = u_fine
) -> list[Row]:
    """Print the errors of some spaces against a reference solution."""
    say(f"\n{title}\n{'dim':>7} {'Lambda*':>10} {'L2 %':>8} {'energy %':>9}")
    rows = []
    for space in spaces:
        errors = gms.relative_errors(solve(space), reference, a, kappa)
        # The paper also counts the function of each boundary vertex, which is no unknown.
        given = np.count_nonzero(space.counts == 0) if space.method.classic else 0
        rows.append(Row(space.dim + given, space.lambda_star, 100 * errors.l2, 100 * errors.energy))
        say("{:7d} {:10.3g} {:8.3f} {:9.2f}".format(*rows[-1]))
    return rows


def truncated(space: gms.MultiscaleSpace, *counts: int) -> Iterable[gms.MultiscaleSpace]:
    """Subspaces with these numbers of modes a vertex. They need no new local solves."""
    return (space.truncate(modes=count) for count in counts)


def default_spaces(
    space: gms.MultiscaleSpace, rivals: Iterable[gms.MultiscaleSpace]
) -> Iterable[gms.MultiscaleSpace]:
    """The default method's space, truncated to as many unknowns as each rival has."""
    vertices = range(len(space.vertices))
    spectrum = np.sort(np.concatenate([space.eigenvalues(vertex) for vertex in vertices]))
    for rival in rivals:
        # Each vertex has a source mode besides its eigenmodes.
        if 0 < (modes := rival.dim - len(vertices)) and rival.dim <= space.dim:
            yield space.truncate(threshold=max(spectrum[modes], 1e-6))


EVERYTHING = {"threshold": np.inf}
decay, trends = {}, {}

# Ten fine cells to a coarse cell. A/S and A+/S work in the space of all harmonic snapshots.
# A+/A and A/S+ need that space compressed first, as the last tables of this part show.

N = n // 10
grid = f"{N} x {N}"
plain = build(N, EVERYTHING)
table(f"Table 1: A/S, harmonic snapshots, {grid}", truncated(plain, 4, 6, 8, 11))
decay["A/S, harmonic"] = plain

space = build(N, EVERYTHING, snapshots=gms.Harmonic(compress=11), eigenproblem="A+/A")
table(f"Table 2: A+/A, harmonic snapshots, {grid}", truncated(space, 4, 6, 8, 11))
decay["A+/A, harmonic"] = space

harmonic = build(N, EVERYTHING, snapshots=gms.Harmonic(compress=11), eigenproblem="A/S+")
table(f"Table 3: A/S+, harmonic snapshots, {grid}", truncated(harmonic, 4, 6, 8, 11))
decay["A/S+, harmonic"] = harmonic

space = build(
    N, EVERYTHING, snapshots=gms.Harmonic(compress=40), eigenproblem="A/S+", oversampling=1
)
table(f"Table 4: A/S+, harmonic snapshots, one fine layer, {grid}", truncated(space, 6, 10, 30, 40))

# Spectral snapshots are not harmonic, so they also represent the load.
space = build(N, EVERYTHING, snapshots=gms.Spectral(40, compress=20), eigenproblem="A/S+")
trends[f"Table 5: spectral, {grid}"] = table(
    f"Table 5: A/S+, spectral snapshots, {grid}", truncated(space, 4, 8, 12, 20)
)
decay["A/S+, spectral"] = space

trends[f"Table 6: harmonic, {grid}"] = table(
    "Table 6: as Table 3, against its largest space",
    truncated(harmonic, 4, 6, 8, 10),
    solve(harmonic),
)

table(f"All harmonic snapshots, {grid}", [plain])
for name in ("A+/A", "A/S+"):
    space = build(N, {"modes": 11}, eigenproblem=name)
    table(f"Without compress: {name}, {grid}", truncated(space, 4, 11))

default = gms.multiscale_space(a, (N, N), bcs=bcs, threshold=1e7)
table(f"Default method, {grid}", default_spaces(default, truncated(plain, 4, 6, 8, 11, 20)))
decay["A+/B, default method"] = default

# Five fine cells to a coarse cell. The share of the error that comes from the load halves.

N = n // 5
grid = f"{N} x {N}"
harmonic = build(N, EVERYTHING, snapshots=gms.Harmonic(compress=9), eigenproblem="A/S+")
table(f"Table 7: A/S+, harmonic snapshots, {grid}", truncated(harmonic, 4, 6, 7, 9))
trends[f"Table 8: harmonic, {grid}"] = table(
    "Table 8: as Table 7, against its largest space",
    truncated(harmonic, 4, 6, 7, 8),
    solve(harmonic),
)

space = build(
    N, EVERYTHING, snapshots=gms.Harmonic(compress=20), eigenproblem="A/S+", oversampling=1
)
table(f"Table 9: A/S+, harmonic snapshots, one fine layer, {grid}", truncated(space, 4, 7, 10, 20))

space = build(N, EVERYTHING, snapshots=gms.Spectral(20, compress=10), eigenproblem="A/S+")
trends[f"Table 10: spectral, {grid}"] = table(
    f"Table 10: A/S+, spectral snapshots, {grid}", truncated(space, 4, 6, 7, 10)
)

space = build(N, EVERYTHING, snapshots=gms.Harmonic(compress=9), eigenproblem="A/S+", damping=1e4)
table("Table 11: as Table 7, with kappa / 1e4 outside omega", truncated(space, 4, 6, 7, 9))

# Two eigenproblems at once, against A/S alone, at the paper's thresholds.
plain = build(N, EVERYTHING)
union = build(N, {"threshold": 1000}, eigenproblem=("A/S", "A+/S+"))
unions = [union.truncate(threshold=value) for value in (60, 400, 1000)]
singles = [plain.truncate(threshold=value) for value in (100, 1000, 5000)]
for number, name, reference in ((12, "fine", u_fine), (13, "snapshot", solve(plain))):
    table(f"Table {number}, A/S with A+/S+: against the {name} solution, {grid}", unions, reference)
    table(f"Table {number}, A/S alone: against the {name} solution, {grid}", singles, reference)

space = build(N, {"modes": 7}, eigenproblem="A+/S")
table(f"Table 17: A+/S, harmonic snapshots, {grid}", truncated(space, 3, 4, 5, 7))

table(f"All harmonic snapshots, {grid}", [plain])
default = gms.multiscale_space(a, (N, N), bcs=bcs, threshold=1e7)
table(f"Default method, {grid}", default_spaces(default, truncated(plain, 4, 6, 7, 9)))

# The paper's analysis bounds the energy error by a multiple of Lambda*^(-1/2).

say()
errors_figure = Figure(figsize=(8, 6), layout="constrained")
for axes, (label, rows) in zip(errors_figure.subplots(2, 2).flat, trends.items(), strict=True):
    x, y = [row.lambda_star**-0.5 for row in rows], [row.energy for row in rows]
    correlation = np.corrcoef(x, y)[0, 1]
    say(f"Correlation in {label.split(':')[0]}: {correlation:.3f}")
    axes.plot(x, y, "o-")
    axes.set_title(f"{label}, correlation {correlation:.2f}", fontsize="medium")
    axes.set(xlabel=r"$\Lambda_*^{-1/2}$", ylabel="energy error in %", ylim=(0, None))

# The first eigenvalue belongs to the constant and is zero, so the curves start at the second.

decay_figure = Figure(figsize=(9, 4), layout="constrained")
left, right = decay_figure.subplots(1, 2, width_ratios=(4, 5))
left.imshow(field, origin="lower", extent=(0, 1, 0, 1), cmap="Greys")
left.plot(0.5, 0.5, "o", color="tab:red")
left.set(title=r"$\kappa$: $10^4$ in black, 1 in white", xlabel="x", ylabel="y")
for (label, space), marker in zip(decay.items(), "os^vD", strict=True):
    values = space.eigenvalues((0.5, 0.5))[1:15]
    right.semilogy(np.arange(len(values)) + 2, 1 / values, marker=marker, ms=4, label=label)
right.set(title="Eigenvalues at the marked vertex", xlabel="k", ylabel=r"$1 / \lambda_k$")
right.legend(fontsize="small")

if msh.comm.rank == 0:
    for figure, name in ((decay_figure, "decay"), (errors_figure, "errors")):
        path = picture(args.output, f"oversampling_{name}.png")
        figure.savefig(path, dpi=100)
        say(f"Wrote {path}")
