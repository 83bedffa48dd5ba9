"""The reported error beside the true one, on random problems of five families.

Run this file to try many: estimates.py FIRST END [all]. With "all" it prints each solve.
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
import ufl
from cases import HEX, QUAD, WORLD, Case, dirichlet, elasticity
from dolfinx import fem, mesh
from draws import binary, bundle, draw, loop, rough, source

import dolfinx_gmsfem as gms

# The fine solve itself is no more exact than this, or than this times the contrast.
EXACT, ROUNDING = 1e-9, 1e-13


class Outcome(NamedTuple):
    """One checked solve. It is `sharp` if its form is the one that the space was built for."""

    error: float
    reported: float
    tol: float
    sharp: bool
    floor: float
    label: str

    @property
    def faults(self):
        """The promises that it breaks."""
        broken = {
            "above tol": self.error > max(self.tol, self.floor),
            "understated": self.error > self.reported + self.floor,
            "overstated": self.sharp and self.reported > 4 * (self.error + self.floor),
        }
        return [name for name, fault in broken.items() if fault]


def outcome(problem, uh, case, stiffness, sharp, contrast, label, offset=0.0):
    """Compare with the fine solve: the error in the whole form, over the fluxes."""
    reference, difference = case.fine(), uh.copy()
    difference.x.array[:] -= reference.x.array + offset
    size = case.energy(reference, stiffness)
    error = np.sqrt(abs(case.energy(difference)) / size)
    # No solver can store a solution more exactly than its last digit, nor find its level so.
    difference.x.array[:] = (reference.x.array + offset - offset) - reference.x.array
    stored = 2 * np.sqrt(abs(case.energy(difference)) / size)
    difference.x.array[:] = 4 * np.spacing(offset)
    stored += np.sqrt(abs(case.energy(difference)) / size)
    floor, report = EXACT + ROUNDING * contrast + stored, problem.report
    label = f"{label}: {report.check} {report.iterations}"
    return Outcome(error, report.error, problem.space.tol, sharp, floor, label)


def scalar(seed, changes=0):
    """Offsets, reaction and Robin terms; and then changes of the coefficient."""
    drawn, generator = (
        draw(seed, subdomains=seed % 2, small=seed % 10 > 0),
        np.random.default_rng([seed, 1]),
    )
    problem = drawn.case.problem(drawn.case.space(drawn.coarse, **drawn.options))
    (kappa,) = drawn.stiffness.coefficients()
    for change in range(changes + 1):
        if change:
            drawn.change(generator)
        contrast = WORLD.allreduce(kappa.x.array.max(), max) / WORLD.allreduce(
            kappa.x.array.min(), min
        )
        if not drawn.case.bcs:
            # The fine solver loses digits at any level but zero, which the load can move.
            level = drawn.centred.integral(drawn.centred.fine() * ufl.dx)
            drawn.centred.g.x.array[:] -= level
            drawn.offset += level
        facts = drawn.centred, drawn.stiffness, not change, contrast, drawn.label, drawn.offset
        yield outcome(problem, problem.solve(), *facts)


def changed(seed):
    return scalar(seed, changes=2)


def setting(seed, gdim=2, cells=(20, 41)):
    """A generator, a mesh, a field, the arguments of a build, and their description."""
    generator = np.random.default_rng([seed, 2])
    shape = tuple(generator.integers(*cells, gdim).tolist())
    if gdim == 2:
        msh = mesh.create_unit_square(WORLD, *shape[::-1], [QUAD, mesh.CellType.triangle][seed % 2])
    else:
        msh = mesh.create_unit_cube(WORLD, *shape[::-1], HEX)
    field, decades = (
        generator.choice([rough, binary, bundle, loop]),
        generator.choice([2, 4, 6, -4]),
    )
    coarse = generator.choice(
        np.array([None, gms.Subdomains(int(generator.integers(4, 12))), (3,) * gdim], object)
    )
    options = {"coarse": coarse, "tol": generator.choice([0.2, 0.1, 0.03, 0.01])}
    label = f"seed {seed}: {field.__name__} 1e{decades} on {shape}, {options}"
    return generator, msh, 10.0 ** (decades * field(generator, shape)), options, label


def some_load(generator, msh, shape, kinds=("constant", "smooth", "wells", "noise")):
    return gms.fields.on_mesh(msh, source(generator, generator.choice(kinds), shape))


def left(x):
    return x[0] < 1e-9


def elastic(seed):
    """Body forces and tractions on a clamped composite."""
    gdim, cells = (3, (6, 9)) if seed % 8 == 7 else (2, (14, 29))
    generator, msh, values, options, label = setting(seed, gdim, cells)
    case = elasticity(msh, values)
    case.bcs.append(dirichlet(case.V, lambda x: 0 * x[:gdim], left)[0])
    force, traction = (fem.Constant(msh, generator.normal(size=gdim)) for _ in range(2))
    traction.value *= generator.choice([0, 1])
    case.L = some_load(generator, msh, values.shape) * ufl.inner(force, case.v) * ufl.dx
    case.L += ufl.inner(traction, case.v) * ufl.ds
    problem = case.problem(case.space(**options))
    yield outcome(problem, problem.solve(), case, case.a, True, values.max() / values.min(), label)


def closed(seed):
    """A domain with no Dirichlet condition, and several loads in turn."""
    generator, msh, values, options, label = setting(seed)
    V, f = fem.functionspace(msh, ("Lagrange", 1)), gms.fields.on_mesh(msh, values)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = gms.fields.on_mesh(msh, values) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    problem = gms.LinearProblem(a, f * v * ufl.dx, gms.multiscale_space(a, **options))
    # With a balanced load, one fixed dof changes the fine solution by a constant only.
    corner = fem.locate_dofs_geometrical(V, lambda x: x[0] + x[1] < 1e-9)
    pinned = Case(V, a, f * v * ufl.dx, [fem.dirichletbc(0.0, corner, V)])
    for kind in ("smooth", "wells"):
        f.x.array[:] = some_load(generator, msh, values.shape, [kind]).x.array
        f.x.array[:] -= pinned.integral(f * ufl.dx)
        uh = problem.solve().copy()
        uh.x.array[:] -= WORLD.allreduce(uh.x.array[corner].max(initial=-np.inf), max)
        yield outcome(problem, uh, pinned, a, True, values.max() / values.min(), label)


def signs(seed):
    """A parameter that changes sign, on a part of the field or off the diagonal of the tensor."""
    generator, msh, values, options, label = setting(seed, cells=(16, 29))
    V, mu = fem.functionspace(msh, ("Lagrange", 1)), fem.Constant(msh, 0.0)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    flux = ufl.inner(ufl.grad(u), ufl.grad(v))
    second = generator.choice(np.array([0, 1]))
    second = [flux, u.dx(0) * v.dx(1) + u.dx(1) * v.dx(0)][second]
    part = values * generator.choice([-1, 1]) * binary(generator, values.shape)
    forms = [gms.fields.on_mesh(msh, k) * x * ufl.dx for k, x in ((values, flux), (part, second))]
    bcs = [dirichlet(V, lambda x: 0 * x[0], left)[0]]
    L = some_load(generator, msh, values.shape) * v * ufl.dx
    reach = generator.choice([0.3, 0.9])
    training = [gms.Box(-reach, reach), [-reach, reach]][generator.integers(2)]
    space = gms.parametric_space(forms, lambda m: (1, m), training, bcs=bcs, **options)
    problem, case = (
        gms.ParametricProblem(space, L, bcs=bcs),
        Case(V, forms[0] + mu * forms[1], L, bcs),
    )
    for mu.value in (generator.uniform(-reach, reach), generator.choice([-0.99, -0.9, 0.9, 0.99])):
        uh, contrast = problem.solve(float(mu.value)), 100 * values.max() / values.min()
        yield outcome(problem, uh, case, case.a, False, contrast, f"{label}, mu {mu.value:.2f}")


FAMILIES = [scalar, changed, elastic, closed, scalar, signs, scalar]


def outcomes(seed):
    """Those of the solves of one random problem."""
    return list(FAMILIES[seed % len(FAMILIES)](seed))


if __name__ == "__main__":
    found = {family.__name__: [] for family in FAMILIES}
    for seed in range(*map(int, sys.argv[1:3])):
        name = FAMILIES[seed % len(FAMILIES)].__name__
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always", UserWarning)
            found[name] += (new := outcomes(seed))
        for x in new if WORLD.rank == 0 else ():
            if x.faults or warned or "all" in sys.argv:
                said = [str(warning.message)[:40] for warning in warned]
                print(name, f"{x.error:.2g} {x.reported:.2g}", x.faults, said, x.label, flush=True)
    for name, solves in found.items() if WORLD.rank == 0 else ():
        for sharp in sorted({x.sharp for x in solves}):
            own = [x for x in solves if x.sharp == sharp and x.error > 10 * x.floor]
            ratios = np.percentile([x.reported / x.error for x in own], [0, 5, 50, 95, 100])
            print(
                f"{name}, {'as built' if sharp else 'another form'}: {len(own)} solves above "
                f"rounding, error / tol up to {max(x.error / x.tol for x in own):.2f}, "
                f"reported / error at 0, 5, 50, 95 and 100 %: {ratios.round(2)}"
            )
