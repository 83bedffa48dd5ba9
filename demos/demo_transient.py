r"""A well test: drawdown and build-up in a closed reservoir.

A reservoir $\Omega$ of 1 km by 1 km and thickness $h$ is at rest at 20 MPa. A well at $x_w$
produces at a rate $q(t)$, and nothing flows across the boundary. The pressure $p$ solves

$$
\phi c \, \partial_t p - \nabla \cdot \Big( \frac{k}{\mu} \nabla p \Big)
= -\frac{q(t)}{h} \, \delta_{x_w},
$$

with the porosity $\phi$, the compressibility $c$, the permeability $k$ and the viscosity $\mu$.
An implicit Euler step finds $p_n$ such that

$$
\int_\Omega \frac{\phi c}{\Delta t} p_n v + \frac{k}{\mu} \nabla p_n \cdot \nabla v \, dx
= \int_\Omega \frac{\phi c}{\Delta t} p_{n-1} v \, dx - \frac{q_n}{h} v(x_w)
$$

for all $v$. A `TransientModel` takes these steps for any schedule of rates, in a basis that the
first schedule builds. DOLFINx's own loop checks the result.

Pictures:

- `well_test.png`: Two schedules of rates, and the pressures that they cause at the well and at two
  gauges. The dots are DOLFINx's loop. After the well is shut, all pressures tend to one level,
  which is lower than the first by what was produced.
- `transient.png`: The permeability, and the pressure drop in MPa at the end of production on the
  fine grid and in the model. It has spread along the streaks of high permeability.
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from common import MUMPS, coarse_grid, grid_parser, picture, say, say_payoff, timed
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from matplotlib.figure import Figure

import dolfinx_gmsfem as gms
from dolfinx_gmsfem import plot

options = grid_parser(__doc__, cells=200)
options.add_argument("--steps", type=int, default=500, help="time steps in the 20 days")
args = options.parse_args()
if args.steps < 2:
    options.error("--steps must be at least 2")

# Units are SI, but for the permeability, which is in millidarcies.
DAY, MILLIDARCY, MEGAPASCAL = 86400.0, 9.869e-16, 1e6
initial_pressure, thickness, viscosity = 20 * MEGAPASCAL, 10.0, 1e-3
dt = 20 * DAY / args.steps
days = dt / DAY * np.arange(1, args.steps + 1)

n = args.cells
corners = [[0.0, 0.0], [1000.0, 1000.0]]
msh = mesh.create_rectangle(MPI.COMM_WORLD, corners, [n, n], mesh.CellType.quadrilateral)
V = fem.functionspace(msh, ("Lagrange", 1))
# The field has a grid of its own, so that every mesh holds the same reservoir.
field = 50 * gms.fields.lognormal((100, 100), 2.0, (0.03, 0.2))
permeability = gms.fields.on_mesh(msh, field)
storage = fem.Constant(msh, 0.2 * 1e-9 / dt)

# One step, as it is written for DOLFINx.
p, v = ufl.TrialFunction(V), ufl.TestFunction(V)
previous = fem.Function(V)
previous.x.array[:] = initial_pressure
mobility = fem.Constant(msh, MILLIDARCY / viscosity) * permeability
flow = mobility * ufl.inner(ufl.grad(p), ufl.grad(v)) * ufl.dx
a = storage * p * v * ufl.dx + flow
L = storage * previous * v * ufl.dx

# The well's rate is in cubic metres a day. A unit point load, as an output, reads the pressure.
places = {
    "well": (420.0, 480.0),
    "gauge at 130 m": (550.0, 480.0),
    "gauge at 400 m": (660.0, 800.0),
}
well = gms.point_load(V, places["well"], -1 / (DAY * thickness))
gauges = gms.point_loads(V, list(places.values()))
schedules = {
    "Drawdown and build-up": np.where(days <= 10, 100.0, 0.0),
    "Pulse test": np.where((days <= 14) & (np.ceil(days / 2) % 2 == 1), 150.0, 0.0),
}


def create_model() -> tuple[gms.MultiscaleSpace, gms.TransientModel]:
    space = gms.multiscale_space(a, coarse_grid(args.coarse), tol=0.01)
    problem = gms.LinearProblem(a, L, space)
    return space, gms.TransientModel(problem, previous, loads=[well], outputs=gauges)


def fine_loop(rates: np.ndarray, kept_step: int) -> tuple[np.ndarray, fem.Function]:
    """The readings of DOLFINx's loop with a kept factor, and its pressure after one step."""
    forms = [a, storage * p * v * ufl.dx]
    step, mass = (petsc.assemble_matrix(fem.form(form)) for form in forms)
    step.assemble()
    mass.assemble()
    solver = PETSc.KSP().create(msh.comm)
    solver.setOperators(step)
    solver.setType(MUMPS["ksp_type"])
    solver.getPC().setType(MUMPS["pc_type"])
    solver.getPC().setFactorSolverType(MUMPS["pc_factor_mat_solver_type"])
    state, kept, readings = previous.copy(), previous.copy(), []
    load, reading = step.createVecLeft(), gauges.createVecRight()
    for index, rate in enumerate(rates):
        mass.mult(state.x.petsc_vec, load)
        load.axpy(rate, well)
        solver.solve(load, state.x.petsc_vec)
        gauges.multTranspose(state.x.petsc_vec, reading)
        readings.append(np.concatenate(msh.comm.allgather(reading.array)))
        if index == kept_step:
            state.x.scatter_forward()
            kept.x.array[:] = state.x.array
    return np.array(readings), kept


(space, model), offline = timed(create_model)
last_production = args.steps // 2 - 1
figure = Figure(figsize=(10, 5.5), layout="constrained")
axes = figure.subplots(2, 2, sharex=True, sharey="row", height_ratios=[1, 3])
seconds, drops = [], []
for (title, rates), (upper, lower) in zip(schedules.items(), axes.T, strict=True):
    pressures, taken = timed(model.solve, rates)
    (expected, reference), fine = timed(fine_loop, rates, last_production)
    seconds.append(taken)
    drops.append((model.prolong(last_production), reference))
    difference = np.abs(pressures - expected).max() / np.ptp(expected)
    say(f"{title}: {model.dim} functions, {1e3 * taken:.0f} ms")
    say(f"  Error bound: {100 * model.error:.2f} %")
    say(f"  Largest drawdown: {(initial_pressure - pressures.min()) / MEGAPASCAL:.3f} MPa")
    say(f"  Readings differ from DOLFINx's by {100 * difference:.4f} % of their range")

    upper.fill_between([0, *days], [rates[0], *rates], step="pre", color="0.6")
    upper.set_title(title)
    lower.plot(
        [0, *days], np.vstack([[initial_pressure] * 3, pressures]) / MEGAPASCAL, label=list(places)
    )
    dotted = slice(None, None, max(args.steps // 40, 1))
    lower.plot(days[dotted], expected[dotted] / MEGAPASCAL, "k.", markersize=3)
    lower.set_xlabel("time (days)")
axes[0, 0].set_ylabel("rate (m³/day)")
axes[1, 0].set_ylabel("pressure (MPa)")
axes[1, 0].legend()

for pressure in drops[0]:
    pressure.x.array[:] = (initial_pressure - pressure.x.array) / MEGAPASCAL
errors = gms.relative_errors(*drops[0], flow)
say(f"Energy error at the end of production: {100 * errors.energy:.3f} %")
say("The first schedule belongs to the offline stage, and a later one is a query.")
say_payoff(offline + seconds[0], seconds[1], fine)
if msh.comm.rank == 0:
    figure.savefig(picture(args.output, "well_test.png"), dpi=130)
plot.solutions(space, *drops[0], kappa=permeability, path=picture(args.output, "transient.png"))
say(f"Pictures: {args.output / 'well_test.png'}, {args.output / 'transient.png'}")
