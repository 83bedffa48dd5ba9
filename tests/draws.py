"""Random problems of the kinds that users bring. estimates.py solves many of them."""

from dataclasses import dataclass

import numpy as np
import ufl
from cases import HEX, QUAD, WORLD, Case, dirichlet
from dolfinx import fem, mesh

import dolfinx_gmsfem as gms


def rough(generator, shape):
    return generator.random(shape)


def binary(generator, shape):
    return 1.0 * (generator.random(shape) < generator.choice([0.1, 0.3, 0.6]))


def _box(generator, shape):
    starts = [generator.integers(0, n // 2) for n in shape]
    return [
        slice(s, generator.integers(s + min(6, n // 2), n + 1))
        for s, n in zip(starts, shape, strict=True)
    ]


def bundle(generator, shape):
    """Parallel fractures, with one or two cells between them."""
    marks, box, across = np.zeros(shape), _box(generator, shape), generator.integers(len(shape))
    box[across] = slice(box[across].start, box[across].stop, generator.integers(2, 4))
    marks[tuple(box)] = 1
    return marks


def loop(generator, shape):
    """A closed fracture that shields others inside it."""
    marks, box = np.zeros(shape), _box(generator, shape)
    marks[tuple(box)] = 1
    marks[tuple(slice(s.start + 1, s.stop - 1) for s in box)] = 0
    inside = [slice(s.start + 2, s.stop - 2) for s in box]
    across = generator.integers(len(shape))
    inside[across] = slice(inside[across].start, inside[across].stop, 2)
    marks[tuple(inside)] = 1
    return marks


def source(generator, kind, shape):
    x = np.meshgrid(*((np.arange(n) + 0.5) / n for n in shape), indexing="ij")
    if kind == "wells":
        density = np.zeros(shape)
        for _ in range(generator.integers(1, 4)):
            density[tuple(generator.integers(shape))] = generator.normal() * density.size
        return density
    if kind == "smooth":
        phase = sum(generator.normal() * 2 * axis for axis in x)
        return 1 + 10 ** generator.uniform(-2, 0.5) * np.sin(phase + generator.uniform(0, 6))
    if kind == "noise":
        return generator.normal(size=shape)
    return np.full(shape, float(kind == "constant"))


@dataclass
class Draw:
    """A problem, the same without its offset, and the terms of its form that have derivatives."""

    case: Case
    centred: Case
    stiffness: ufl.Form
    offset: float
    coarse: object
    options: dict
    label: str
    shape: tuple

    def error(self):
        """That of a checked solve, in the fluxes and in units of tol, and the problem."""
        problem = self.case.problem(self.case.space(self.coarse, **self.options))
        return self._miss(problem), problem

    def _miss(self, problem):
        uh = problem.solve().copy()
        uh.x.array[:] -= self.offset
        return self.centred.error(uh, self.centred.fine(), self.stiffness) / self.options["tol"]

    def change(self, generator):
        """Multiply the coefficient by a random field."""
        (kappa,) = self.stiffness.coefficients()
        pattern = generator.choice([rough, binary, bundle, loop])
        spread = generator.choice([1.0, 1.001, 1.1, 2.0, 5.0, 9.9, 30.0])
        factors = generator.uniform(0.5, 2) * spread ** pattern(generator, self.shape)
        kappa.x.array[:] *= gms.fields.on_mesh(kappa.function_space.mesh, factors).x.array

    def error_after_changes(self, seed):
        """The largest over three changes of the coefficient, each on top of the last."""
        generator, (error, problem) = np.random.default_rng([seed, 1]), self.error()
        for _ in range(3):
            self.change(generator)
            error = max(error, self._miss(problem))
        return error, problem


def draw(seed, subdomains=False, small=False):
    generator = np.random.default_rng(seed)
    choose = generator.choice
    gdim = 3 if generator.random() < 0.12 else 2
    cells = {2: (16, 37), 3: (6, 10)} if small else {2: (24, 73), 3: (9, 15)}
    shape = tuple(generator.integers(*cells[gdim], gdim).tolist())
    if gdim == 2:
        cell = QUAD if generator.random() < 0.7 else mesh.CellType.triangle
        msh = mesh.create_unit_square(WORLD, *shape[::-1], cell)
    else:
        msh = mesh.create_unit_cube(WORLD, *shape[::-1], HEX)
    field, decades = choose([rough, binary, bundle, loop]), choose([2, 4, 6, 8, -4, -6])
    values = 10.0 ** (decades * field(generator, shape))
    least = values.min()
    kind = choose(["none", "constant", "smooth", "smooth", "wells", "wells", "noise"])
    f = gms.fields.on_mesh(msh, least * source(generator, kind, shape))
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stiffness = gms.fields.on_mesh(msh, values) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    terms = choose(["plain", "plain", "reaction", "Robin", "both"])
    reaction = fem.Constant(
        msh, least * 10 ** generator.uniform(-1, 5) * (terms in "reaction both")
    )
    transfer = fem.Constant(msh, least * 10 ** generator.uniform(-1, 9) * (terms in "Robin both"))
    offset, wave = choose([0.0, 293.0, -1e5]), generator.uniform(0, 9)
    drop = 1.0 if kind == "none" else choose([0.0, 0.0, 0.1])
    held = terms == "plain" or generator.random() < 0.5
    # Without a condition, a constant source would give no flux at all.
    drop = 0.1 if kind == "constant" and not held else drop
    everywhere, cases = generator.random() < 0.5, []
    for level in (offset, 0.0):
        bc, g = dirichlet(
            V,
            lambda x, level=level: level + drop * (np.sin(wave * x[1]) + x[0]),
            lambda x: (x[0] < 1e-9) | everywhere,
        )
        a, L = stiffness, f * v * ufl.dx
        if terms != "plain":
            a += reaction * u * v * ufl.dx + transfer * u * v * ufl.ds
            L += reaction * g * v * ufl.dx + transfer * g * v * ufl.ds
        cases.append(Case(V, a, L, [bc] * held, g=g))
    coarse = tuple(int(generator.integers(1, max(n // 4, 2) + 1)) for n in shape[::-1])
    layers = int(generator.integers(1, 5 if gdim == 2 else 3))
    options = {"tol": choose([0.2, 0.1, 0.03, 0.01]), "method": gms.Method(oversampling=layers)}
    if subdomains:
        # Many small pieces let a well reach only some of them.
        pieces = gms.Subdomains(
            int(generator.integers(2, 20 if small else 60)), int(generator.integers(1, 5))
        )
        coarse, layers, options["method"] = choose([None, pieces]), "default", None
    label = (
        f"seed {seed}: {field.__name__} 1e{decades} on {shape}, {terms}, {kind} load, "
        f"offset {offset:g}, coarse {coarse}, {layers} layers, tol {options['tol']}"
    )
    return Draw(*cases, stiffness, offset, coarse, options, label, shape)
