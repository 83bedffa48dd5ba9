"""Many parameters: the space for a Box, and the reduced model, beside plain and fine solvers.

The weights run from 0.1 to 10. They are those of square blocks of the field, or of its transpose,
which is added to it. With --terms signs, a wave that changes sign takes up to 90 % of the field.
Times are CPU seconds, and for queries and fine solves the best of three.
"""

import copy
import gc
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from unittest import mock

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import problems
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from measure import MUMPS, fine_solver, gamg, parser, peak_gib, prepare, say
from problems import WORLD, Problem
from scipy import sparse

import dolfinx_gmsfem as gms
from dolfinx_gmsfem.coarse.layout import Layout
from dolfinx_gmsfem.models.coarse import projected_system
from dolfinx_gmsfem.space.space import offline_of

TERMS = {"fields": 0, "4": 2, "9": 3, "25": 5, "signs": -1}


def cpu(work: Callable[[], Any]) -> tuple[float, Any]:
    """The CPU seconds of the slowest rank, and the result."""
    gc.collect()
    start = time.process_time()
    result = work()
    return WORLD.allreduce(time.process_time() - start, op=MPI.MAX), result


@dataclass
class Family:
    """The terms of a problem, as arrays along the first axis."""

    problem: Problem
    fields: np.ndarray
    theta: Callable[[Any], Any]
    box: gms.Box

    def __post_init__(self) -> None:
        self.forms = [problems.stiffness(self.problem.V, field) for field in self.fields]

    @classmethod
    def create(cls, problem: Problem, side: int) -> "Family":
        values = problem.values
        if side < 0:
            y, x = np.indices(values.shape[-2:]) / values.shape[-1]
            fields = np.array([values, values * np.sin(20 * x) * np.sin(14 * y)])
            return cls(problem, fields, lambda r: (1, 0.9 * np.log10(r)), gms.Box(0.1, 10))
        if not side:
            return cls(problem, np.array([values, values.T]), lambda r: (1, r), gms.Box(0.1, 10))
        rows, columns = (np.arange(n) * side // n for n in values.shape[-2:])
        fields = [values * (rows[:, None] * side + columns == q) for q in range(side**2)]
        return cls(problem, np.array(fields), lambda mu: mu, gms.Box(np.full(side**2, 0.1), 10))

    def form(self, mu: Any) -> ufl.Form:
        """The whole form with one coefficient, which is the fastest to assemble."""
        return problems.stiffness(self.problem.V, np.tensordot(self.theta(mu), self.fields, 1))

    def unseen(self, count: int) -> np.ndarray:
        """Corners and inner points in turn."""
        logs = np.random.default_rng(1).uniform(-1, 1, (count, *np.shape(self.box.lower)))
        logs[::2] = np.sign(logs[::2])
        return 10**logs

    def posed(self, space: gms.MultiscaleSpace, **options: Any) -> gms.ParametricProblem:
        return gms.ParametricProblem(space, self.problem.L, bcs=self.problem.bcs, **options)


class FreeDofs:
    """Stands in for a multiscale basis, so that the same search runs on fine solves."""

    def __init__(self, layout: Layout) -> None:
        self.comm = WORLD
        self.layout = layout
        self.free = ~layout.fixed
        self.owned_size = int(self.free.sum())
        self.dim = WORLD.allreduce(self.owned_size)

    def restrict(self, fine: np.ndarray) -> np.ndarray:
        return fine[self.free]

    def restrict_columns(self, on_halo: sparse.csr_array) -> sparse.csr_array:
        add = self.layout.window.add
        copies = add(np.ones(on_halo.shape[0]))
        columns = [self.restrict(add(x.copy()) / copies) for x in on_halo.toarray().T]
        return sparse.csr_array(np.column_stack(columns))

    def prolong(self, values: np.ndarray) -> np.ndarray:
        fine = np.zeros(len(self.free))
        fine[self.free] = values
        return fine


def fine_search(family: Family, space: gms.MultiscaleSpace) -> tuple[float, gms.ReducedModel]:
    """The seconds to assemble the terms and reduce the fine problem, and the model."""
    offline = copy.copy(offline_of(space))
    offline.basis = FreeDofs(offline.layout)
    matrices = offline.decomposition.terms.matrices
    rows = np.flatnonzero(offline.basis.free) + matrices[0].getOwnershipRange()[0]
    free = PETSc.IS().createGeneral(rows.astype(PETSc.IntType), comm=matrices[0].comm)
    offline.projections = [matrix.createSubMatrix(free, free) for matrix in matrices]
    problem = family.posed(gms.MultiscaleSpace(offline), petsc_options=MUMPS)
    with mock.patch.object(projected_system, "restrict_columns", FreeDofs.restrict_columns):
        model = gms.CoarseModel(problem, outputs=[family.problem.L], check=False)
    compiled = fem.form(family.forms)
    assembly = cpu(lambda: [petsc.assemble_matrix(form).assemble() for form in compiled])[0]
    search, reduced = cpu(lambda: model.reduce(family.box))
    return assembly + search, reduced


def best_fine_solve(family: Family, mu: Any, tol: float) -> tuple[float, str]:
    """Each rival is timed on later solves, when it can keep its ordering or its coarsening."""
    a = family.form(mu)
    rivals = {"MUMPS": fine_solver(family.problem, MUMPS, a)}
    reference = rivals["MUMPS"].solve()
    for threshold in (0.02, 0.05):
        options = gamg(threshold, 0.1) | {"pc_gamg_reuse_interpolation": True}
        rival = fine_solver(family.problem, options, a)
        for rtol in np.geomspace(0.1, 1e-9, 9):
            rival.solver.setTolerances(rtol=rtol)
            if gms.relative_errors(rival.solve(), reference, a).energy <= tol:
                rivals[f"GAMG {threshold}"] = rival
                break
    return min((min(cpu(x.solve)[0] for _ in range(3)), name) for name, x in rivals.items())


def offline_stage(family: Family, coarse: Any, tol: float) -> tuple[float, gms.ParametricProblem]:
    """Each build counts up to its first solve. Plain ones run before and after."""
    problem = family.problem

    def plain() -> int:
        space = gms.multiscale_space(problem.a, coarse, bcs=problem.bcs, tol=tol)
        gms.LinearProblem(problem.a, problem.L, space, bcs=problem.bcs).solve(check=False)
        return space.dim

    def trained() -> gms.ParametricProblem:
        arguments = family.forms, family.theta, family.box, coarse
        solver = family.posed(gms.parametric_space(*arguments, bcs=problem.bcs, tol=tol))
        solver.solve(family.box.lower, check=False)
        return solver

    (before, dim), (build, solver), (after, _) = map(cpu, (plain, trained, plain))
    say("  coarse dofs: for the Box, plain", f"{solver.space.dim:,}, {dim:,}")
    say("  space", f"{build:.1f} s, {2 * build / (before + after):.1f} plain builds")
    errors = []
    for mu in family.unseen(args.checks):
        a = family.form(mu)
        reference = fine_solver(problem, MUMPS, a).solve()
        errors.append(gms.relative_errors(solver.solve(mu, check=False), reference, a).energy)
    say("  largest Galerkin error at unseen points", f"{max(errors) / tol:.2f} tol")
    return build, solver


def queries(family: Family, solver: gms.ParametricProblem, build: float, tol: float) -> None:
    mus = family.unseen(400)
    fine, name = best_fine_solve(family, mus[1], tol)
    say("  best fine solve with assembly", f"{1e3 * fine:.0f} ms, {name}")
    taken, model = cpu(lambda: gms.CoarseModel(solver, outputs=[family.problem.L]))
    search, reduced = cpu(lambda: model.reduce(family.box))
    total = build + taken + search
    say("  reduce", f"{search:.1f} s, {search / fine:.0f} fine solves; {reduced.dim} functions")
    say("  space, model and reduce", f"{total:.1f} s, {total / fine:.0f} fine solves")
    if not args.no_fine_search:
        rival, other = fine_search(family, solver.space)
        say("  the same search on fine solves", f"{rival:.1f} s; {other.dim} functions")
        say("  that over reduce, and over all three", f"{rival / search:.1f}, {rival / total:.2f}")
    checks = [(solver.solve(mu), solver.report.check)[1] for mu in mus[: args.checks]]
    say("  checked solves with no local solve", f"{checks.count('screen')} of {len(checks)}")
    bound = max(reduced.error_bound(mu=mu) for mu in mus)
    say("  largest bound at unseen points", f"{bound / tol:.2f} tol")
    for label, solve, some in (
        ("ParametricProblem", solver.solve, mus[2:5]),
        ("CoarseModel", lambda mu: model.solve(mu=mu), mus[2:5]),
        ("ReducedModel", lambda mu: reduced.solve(mu=mu), mus),
    ):
        rounds = [cpu(lambda f=solve, x=some: list(map(f, x)))[0] / len(some) for _ in range(3)]
        query = min(rounds)
        say(f"  a query of {label}", f"{1e3 * query:.3f} ms, {fine / query:,.1f} x faster")


options = parser(__doc__, "plane")
options.set_defaults(size=250)
options.add_argument("--terms", nargs="+", choices=TERMS, help="default: all, or two if tiny")
options.add_argument("--tol", type=float, default=0.01)
options.add_argument("--checks", type=int, default=6, help="fine solves at unseen points")
options.add_argument("--hats", action="store_true", help="use the case's coarse grid")
options.add_argument("--space-only", action="store_true", help="leave out the reduced model")
options.add_argument("--no-fine-search", action="store_true", help="leave out that baseline")
args = options.parse_args()
if args.case == "elastic":
    options.error("the terms are those of a scalar field")
problem = prepare(args)
say("fine dofs", f"{problem.dofs:,}")
for terms in args.terms or list(TERMS)[: 2 if args.size <= problems.TINY else None]:
    if terms == "fields" and problem.values.shape != problem.values.T.shape:
        continue
    say({"fields": "two fields", "signs": "a wave of both signs"}.get(terms, f"{terms} blocks"), "")
    family = Family.create(problem, TERMS[terms])
    build, solver = offline_stage(family, problem.hats if args.hats else None, args.tol)
    # With 25 blocks the reduction takes minutes, so it runs only if they are asked for.
    if not args.space_only and (args.terms or terms != "25"):
        queries(family, solver, build, args.tol)
say("peak memory", f"{peak_gib():.2f} GiB")
