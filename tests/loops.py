"""Time loops beside the same loops on the fine mesh. Run this file to print their errors."""

import numpy as np
import ufl
from cases import channels
from dolfinx import fem
from dolfinx.fem import petsc
from fine_solve import DIRECT

import dolfinx_gmsfem as gms

TOL = 0.01


def largest_gap(case, a, states, loads, advance, steps, coarse, offset=0.0):
    """The largest error of the gradient in any step, in units of tol.

    The loop ends if the body comes to rest, since the fine gradient is then rounding too.
    """
    space = gms.multiscale_space(a, coarse, bcs=case.bcs, tol=TOL)
    ours = gms.LinearProblem(a, loads[0], space, bcs=case.bcs)
    fine = petsc.LinearProblem(
        a, loads[1], bcs=case.bcs, petsc_options=DIRECT, petsc_options_prefix="loop_"
    )
    w, gap, first = fem.Function(case.V), 0.0, None
    energy = fem.form(ufl.action(ufl.action(case.a, w), w))
    for _ in range(steps):
        uh, reference = ours.solve().x.array, fine.solve().x.array
        sizes = []
        for w.x.array[:] in (uh - reference, reference - offset):
            sizes.append(case.V.mesh.comm.allreduce(fem.assemble_scalar(energy)))
        if sizes[1] < 1e-8 * (first := first or sizes[1]):
            break
        gap = max(gap, np.sqrt(sizes[0] / sizes[1]) / TOL)
        advance(states[0], uh), advance(states[1], reference)
    return gap


def euler(offset, steps, cells=40, dt=1e-4, coarse=(4, 4)):
    """A warm spot spreads, and a wall heats the body."""
    case = channels(cells, g=lambda x: offset + 1 + 0 * x[0], where=lambda x: x[0] < 1e-9)
    (v, u), states = case.a.arguments(), [fem.Function(case.V) for _ in range(2)]
    for state in states:
        state.interpolate(lambda x: offset + np.exp(-40 * ((x[0] - 0.6) ** 2 + (x[1] - 0.4) ** 2)))

    def advance(state, values):
        state.x.array[:] = values

    a, loads = u * v * ufl.dx + dt * case.a, [state * v * ufl.dx for state in states]
    return largest_gap(case, a, states, loads, advance, steps, coarse, offset)


def newmark(steps, cells=40, dt=2e-3, coarse=(4, 4)):
    """A wave with no damping, by the average acceleration."""
    case = channels(cells, g=lambda x: 0 * x[0], where=lambda x: x[0] < 1e-9)
    v, u = case.a.arguments()
    states = [[fem.Function(case.V) for _ in range(3)] for _ in range(2)]
    for state in states:
        state[1].interpolate(lambda x: np.exp(-40 * ((x[0] - 0.6) ** 2 + (x[1] - 0.4) ** 2)))

    def advance(state, values):
        x, speed, acceleration = (function.x.array for function in state)
        new = 4 * (values - x - dt * speed) / dt**2 - acceleration
        speed += dt * (acceleration + new) / 2
        x[:], acceleration[:] = values, new

    a = u * v * ufl.dx + dt**2 / 4 * case.a
    loads = [(x + dt * speed + dt**2 / 4 * pull) * v * ufl.dx for x, speed, pull in states]
    return largest_gap(case, a, states, loads, advance, steps, coarse)


if __name__ == "__main__":
    for coarse in (None, (4, 4)):
        for dt in (1e-5, 1e-4, 1e-3, 1e-2):
            gaps = ", ".join(f"{euler(level, 200, dt=dt, coarse=coarse):.2g}" for level in (0, 293))
            print(f"coarse={coarse}, 200 Euler steps of {dt:g}, at 0 and 293: {gaps} tol")
        for dt in (2e-3, 1e-2, 5e-2):
            gap = newmark(400, dt=dt, coarse=coarse)
            print(f"coarse={coarse}, 400 Newmark steps of {dt:g}: {gap:.2g} tol")
