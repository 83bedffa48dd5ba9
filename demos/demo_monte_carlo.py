"""A Monte Carlo study: the effective permeability of rock with two uncertain sets of channels.

kappa = k1 kappa_1 + k2 kappa_2, with k1 and k2 log-uniform. One space serves all samples, and
each sample is solved on the coarse grid alone.
"""

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from common import dirichlet, fine_problem, grid_parser, picture, say, say_payoff, timed
from dolfinx import fem, mesh

import dolfinx_gmsfem as gms

options = grid_parser(__doc__, cells=200, coarse=10)
options.add_argument("--samples", type=int, default=200)
options.add_argument("--checks", type=int, default=10, help="samples to solve on the fine grid too")
args = options.parse_args()
n = args.cells

msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
V = fem.functionspace(msh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
kappas = [gms.fields.on_mesh(msh, gms.fields.channels((n, n), 1e4, seed=seed)) for seed in (0, 1)]
forms = [kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx for kappa in kappas]
L = fem.Constant(msh, 0.0) * v * ufl.dx
bcs = [dirichlet(V, lambda x: 1 - x[0], lambda x: np.isclose(x[0] * (1 - x[0]), 0))]

# The flux through the domain is a(u, w), for any w that is 1 on the left and 0 on the right. Like
# a, it is a weighted sum of terms. This w falls across the first column of cells.
w = fem.Function(V)
w.interpolate(lambda x: np.isclose(x[0], 0).astype(float))
fluxes = [ufl.action(form, w) for form in forms]


def offline_stage() -> gms.CoarseModel:
    # The parameter is the pair of weights itself. Only their ratio shapes the modes.
    training = [(1.0, 0.01), (1.0, 1.0), (0.01, 1.0)]
    space = gms.parametric_space(
        forms, lambda mu: mu, training, (args.coarse,) * 2, bcs=bcs, tol=0.05
    )
    say(str(space))
    return gms.CoarseModel(gms.ParametricProblem(space, L, bcs=bcs), outputs=fluxes)


model, offline = timed(offline_stage)
samples = 10 ** np.random.default_rng(0).uniform(-1, 1, (args.samples, 2))
results, online = timed(lambda: np.array([mu @ model.solve(mu=mu) for mu in samples]))
say(f"Effective permeability over {args.samples} samples")
say(f"Mean: {results.mean():.4g} +- {results.std() / np.sqrt(args.samples):.2g}")

# Check some samples against DOLFINx's own solves.
weights = [fem.Constant(msh, 1.0) for _ in forms]
a = weights[0] * forms[0] + weights[1] * forms[1]
fine = fine_problem(a, L, bcs)
flux = fem.form(ufl.action(ufl.action(a, fine.u), w))
errors, misses, seconds = [], [], []
for mu, result in zip(samples[: args.checks], results, strict=False):
    weights[0].value, weights[1].value = mu
    seconds.append(timed(fine.solve)[1])
    model.solve(mu=mu)
    errors.append(gms.relative_errors(model.prolong(), fine.u, a).energy)
    misses.append(abs(result / msh.comm.allreduce(fem.assemble_scalar(flux)) - 1))
say(f"Largest energy error: {100 * max(errors):.3f} %")
say(f"Largest flux error: {100 * max(misses):.4f} %")
say_payoff(offline, online / args.samples, float(np.mean(seconds)))

path = picture(args.output, "monte_carlo.png")
if msh.comm.rank == 0:
    plt.hist(results, bins=np.geomspace(results.min(), results.max(), 20))
    plt.gca().set(xscale="log", xlabel="effective permeability", ylabel="samples")
    plt.savefig(path, dpi=120)
say(f"Picture: {path}")
