r"""History matching: the permeability of four blocks of rock, from well pressures, by MCMC.

The pattern $\kappa_0$ of the rock is known, but each quarter $\Omega_q$ of the unit square has an
unknown factor $10^{\mu_q}$ from 0.1 to 10. Each of five wells $x_j$ injects in turn, so that

$$
-\nabla \cdot (\kappa(\mu) \nabla u_j) = \delta(x - x_j),
$$

with $u_j = 0$ on the left and right sides. The weak form is affine in the factors:

$$
\sum_{q} 10^{\mu_q} \int_{\Omega_q} \kappa_0 \, \nabla u_j \cdot \nabla v \, dx = v(x_j).
$$

All five wells record their pressure $d_{ij}$, with noise of deviation $s_{ij}$. For a prior that is
uniform in $\mu$, the posterior is

$$
\pi(\mu) \propto \exp \left( -\sum_{i,j} \frac{(u_j(x_i) - d_{ij})^2}{2 s_{ij}^2} \right).
$$

A Markov chain asks 100,000 times what the wells would read for other factors. A reduced model
answers, with no mesh at all.

Pictures:

- `mcmc.png`: The posterior of each block's factor, with its true value and the best sample. The
  panels lie as the blocks do.
"""

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from common import dirichlet, fine_problem, parser, picture, say, say_payoff, timed
from dolfinx import fem, mesh
from dolfinx.fem import petsc

import dolfinx_gmsfem as gms

options = parser(__doc__)
options.add_argument("--cells", type=int, default=200, help="fine cells an axis")
options.add_argument("--queries", type=int, default=100_000, help="steps of the chain")
args = options.parse_args()
n = args.cells
generator = np.random.default_rng(0)

msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
V = fem.functionspace(msh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
bcs = [dirichlet(V, lambda x: 0 * x[0], lambda x: np.isclose(x[0] * (1 - x[0]), 0))]
L = fem.Constant(msh, 0.0) * v * ufl.dx
points = [(0.25, 0.25), (0.75, 0.25), (0.25, 0.75), (0.75, 0.75), (0.45, 0.55)]
wells = [gms.point_load(V, point) for point in points]
# A row of rates for each well test.
tests = np.eye(len(wells))

rock = gms.fields.lognormal((n, n), sigma=2.0, seed=3)
half = 2 * np.arange(n) // n
block = 2 * half[:, None] + half


def stiffness(kappa: np.ndarray) -> ufl.Form:
    return gms.fields.on_mesh(msh, kappa) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


def theta(mu: np.ndarray) -> np.ndarray:
    """The parameters are the logarithms of the factors."""
    return 10**mu


def fine_pressures(mu: np.ndarray) -> np.ndarray:
    """What the wells read in each test, by DOLFINx's own solver."""
    fine = fine_problem(stiffness(rock * theta(mu)[block]), L, bcs)
    petsc.assemble_matrix(fine.A, fine.a, bcs=bcs)
    fine.A.assemble()
    readings = []
    for well in wells:
        fine.solver.solve(well, fine.x)
        readings.append([fine.x.dot(gauge) for gauge in wells])
    return np.array(readings)


# The measurements come from the fine grid, with 3 % of noise.
truth = np.log10([0.3, 4.0, 1.5, 0.6])
exact = fine_pressures(truth)
noise = 0.03 * exact
measured = exact + noise * generator.standard_normal(exact.shape)


def offline_stage() -> gms.ReducedModel:
    box = gms.Box(np.full(4, -1.0), np.full(4, 1.0))
    forms = [stiffness(rock * (block == q)) for q in range(4)]
    space = gms.parametric_space(forms, theta, box, bcs=bcs, tol=0.02)
    problem = gms.ParametricProblem(space, L, bcs=bcs)
    # As a load, a well injects at unit rate. As an output, it reads the pressure.
    return gms.CoarseModel(problem, loads=wells, outputs=wells).reduce(box)


model, offline = timed(offline_stage)
say(str(model))


def misfit(pressures: np.ndarray) -> float:
    return float(np.sum(((pressures - measured) / noise) ** 2)) / 2


def metropolis(queries: int) -> tuple[np.ndarray, np.ndarray]:
    """A chain and its misfits, for a prior that is uniform on the box. Each rank runs the same."""
    chain = np.empty((queries, 4))
    misfits = np.empty(queries)
    mu = np.zeros(4)
    present = np.inf
    step = 0.1
    for k in range(queries):
        # A step out of the box is reflected back into it.
        trial = np.abs((mu + step * generator.standard_normal(4) - 1) % 4 - 2) - 1
        new = misfit(model.solve(tests, trial))
        if accepted := new < present + generator.exponential():
            mu, present = trial, new
        # The first fifth, which is left out, tunes the step until a third of the trials pass.
        if k < queries // 5:
            step *= 1.02 if accepted else 0.99
        chain[k], misfits[k] = mu, present
    return chain[queries // 5 :], misfits[queries // 5 :]


(chain, misfits), online = timed(metropolis, args.queries)
say(f"After {args.queries:,} queries, with 95 % intervals:")
for q, (low, middle, high) in enumerate(theta(np.percentile(chain, [2.5, 50, 97.5], axis=0).T)):
    say(f"Block {q}: {middle:.3f}, from {low:.3f} to {high:.3f}; true {theta(truth)[q]:.3f}")

best = chain[misfits.argmin()]
checked, seconds = timed(fine_pressures, best)
say(f"Misfit of the best sample: {misfits.min():.2f}, and by a fine solve {misfit(checked):.2f}")
say(f"Largest pressure error: {100 * np.abs(model.solve(tests, best) / checked - 1).max():.4f} %")
say(f"Its energy distance to the coarse model: below {model.error_bound(tests, best).max():.2%}")
say_payoff(offline, online / args.queries, seconds)

path = picture(args.output, "mcmc.png")
if msh.comm.rank == 0:
    figure, axes = plt.subplots(2, 2, figsize=(8, 6), layout="constrained")
    # The panels lie as the blocks do.
    for q, panel in enumerate(axes[::-1].flat):
        panel.hist(theta(chain[:, q]), bins=40, density=True, label="posterior")
        panel.axvline(theta(truth)[q], color="black", label="true")
        panel.axvline(theta(best)[q], color="tab:orange", linestyle="--", label="best sample")
        panel.set(xlabel=f"factor on block {q}", yticks=[])
        panel.locator_params(axis="x", nbins=5)
    axes[0, 0].legend()
    figure.savefig(path, dpi=120)
say(f"Picture: {path}")
