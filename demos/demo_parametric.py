r"""The paper's online spaces, for a coefficient with two parameters.

On the unit square $\Omega$, we solve

$$
-\nabla \cdot ((\mu_1 \kappa_1 + \mu_2 \kappa_2) \nabla u) = 1 \quad \text{in } \Omega, \qquad
u = x \quad \text{on } \partial\Omega,
$$

as in [Efendiev et al. 2013b](../docs/references.md#efendiev-et-al-2013b). The weak form is

$$
\sum_{q=1}^2 \mu_q \int_\Omega \kappa_q \, \nabla u \cdot \nabla v \, dx = \int_\Omega v \, dx
$$

for all $v$ that vanish on the boundary. An offline space is built once from nine training values.
For a new $\mu$, a small eigenproblem at each coarse vertex picks an online space inside it. Tables
carry the paper's numbers, and [the paper's page](../docs/paper.md#online-spaces) compares them.

Pictures:

- `parametric_errors.png`: The two fields, and the energy error against the dimension. The three
  online curves end in the same offline space, and the default method goes below its error.
"""

import itertools
import warnings

from mpi4py import MPI

import numpy as np
import ufl
from common import dirichlet, fine_problem, parser, picture, say
from dolfinx import fem, mesh
from matplotlib import ticker
from matplotlib.figure import Figure

import dolfinx_gmsfem as gms

options = parser(__doc__)
options.add_argument("--coarse", type=int, default=10, help="coarse cells per axis, at least 3")
options.add_argument(
    "--mu", type=float, nargs=2, default=(0.2, 0.8), help="the two weights of the online stage"
)
args = options.parse_args()
if args.coarse < 3 or not all(0 < weight < np.inf for weight in args.mu):
    options.error("--coarse must be at least 3, and --mu must be positive")

# The smallest online spaces leave out needed modes on purpose.
warnings.filterwarnings("ignore", "Lambda\\* = ")

# Two fields of channels. In the paper's set-up a boundary vertex has a single basis function, so
# a frame of one coarse cell stays free of them.

n = 10 * args.coarse
coarse = (args.coarse, args.coarse)
mu = tuple(args.mu)
fields = [
    np.pad(gms.fields.channels((n - 20, n - 20), 1e4, seed=seed), 10, constant_values=1.0)
    for seed in (1, 2)
]
msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
kappas = [gms.fields.on_mesh(msh, field) for field in fields]

# The form is given term by term, with a function that maps a parameter to the terms' weights.

V = fem.functionspace(msh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
forms = [kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx for kappa in kappas]
masses = [kappa * u * v * ufl.dx for kappa in kappas]
L = fem.Constant(msh, 1.0) * v * ufl.dx
bcs = [dirichlet(V, lambda x: x[0])]
training = list(itertools.product((0.1, 0.5, 1.0), repeat=2))


def theta(mu: tuple[float, float]) -> tuple[float, float]:
    """The weights of the two terms."""
    return mu


# The fine solution for the new parameter, to judge by.

kappa = sum(fem.Constant(msh, weight) * term for weight, term in zip(mu, kappas, strict=True))
a = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
u_fine = fine_problem(a, L, bcs).solve()


def percent(uh: fem.Function, reference: fem.Function) -> tuple[float, float]:
    """The weighted L2 error and the energy error."""
    errors = gms.relative_errors(uh, reference, a, kappa)
    return 100 * errors.l2, 100 * errors.energy


# Offline: 20 spectral snapshots for each training value are pooled, and compressed to 16 functions
# with the averaged coefficient. All 16 are kept, so this one space serves the three tables, as one
# offline space does in the paper.

method = gms.Method(
    snapshots=gms.Spectral(20, compress=16),
    eigenproblem="A/S",
    oversampling=gms.CoarseLayers(1),
    partition_of_unity="multiscale",
    classic=True,
    pooled=True,
)
space = gms.parametric_space(
    forms, theta, training, coarse, bcs=bcs, mass=masses, modes=16, method=method
)
u_offline = gms.ParametricProblem(space, L, bcs=bcs).solve(mu)
# The paper also counts the function of each boundary vertex, which is no unknown.
given = np.count_nonzero(space.counts == 0)
say(f"{len(training)} training values, {n} x {n} fine cells, online at mu = {mu}")
say(f"Offline dimension: {space.dim + given}")
say(f"Offline energy error: {percent(u_offline, u_fine)[1]:.2f} %")

# Online: the eigenproblems use small matrices that the offline stage has stored.

curves = {}
for number, name in ((14, "A/S"), (15, "A+/A"), (16, "A/S+")):
    say(f"\nTable {number}: online {name}\n{'against fine':>37} {'against offline':>18}")
    say(f"{'dim':>7} {'Lambda*':>10}" + 2 * f" {'L2 %':>8} {'energy %':>9}")
    curves[f"online {name}"] = curve = []
    for modes in (9, 11, 13, 15, 16):
        online = gms.Online(modes=modes, eigenproblem=name)
        problem = gms.ParametricProblem(space, L, bcs=bcs, online=online)
        uh = problem.solve(mu)
        row = (problem.dim + given, problem.lambda_star, *percent(uh, u_fine))
        say("{:7d} {:10.3g} {:8.3f} {:9.2f} {:8.3f} {:9.2f}".format(*row, *percent(uh, u_offline)))
        curve.append((problem.dim, row[-1]))

# The default method takes a tolerance for the whole training range, and needs no online stage.

say(f"\nDefault method\n{'dim':>7} {'tol':>10} {'L2 %':>8} {'energy %':>9}")
curves["default method"] = curve = []
for tol in (0.1, 0.03, 0.01):
    default = gms.parametric_space(forms, theta, training, coarse, bcs=bcs, tol=tol)
    uh = gms.ParametricProblem(default, L, bcs=bcs).solve(mu, check=False)
    l2, energy = percent(uh, u_fine)
    say(f"{default.dim:7d} {tol:10g} {l2:8.3f} {energy:9.2f}")
    curve.append((default.dim, energy))

if msh.comm.rank == 0:
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    *maps, plot = figure.subplots(1, 3, width_ratios=(3, 3, 4))
    for q, (axes, field) in enumerate(zip(maps, fields, strict=True), start=1):
        axes.imshow(field, origin="lower", extent=(0, 1, 0, 1), cmap="Greys")
        axes.set(title=rf"$\kappa_{q}$: $10^4$ in black, 1 in white", xlabel="x", ylabel="y")
    for (label, curve), marker in zip(curves.items(), "os^D", strict=True):
        plot.semilogy(*np.transpose(curve), marker=marker, label=label)
    plot.set(title=rf"$\mu$ = {mu}", xlabel="coarse unknowns", ylabel="energy error in %")
    plot.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    plot.yaxis.set_major_formatter("{x:g}")
    plot.yaxis.set_minor_formatter(ticker.NullFormatter())
    plot.legend(loc="lower left")
    path = picture(args.output, "parametric_errors.png")
    figure.savefig(path, dpi=100)
    say(f"\nWrote {path}")
