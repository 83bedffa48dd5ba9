"""Many wells, each read at all others: a CoarseModel against MUMPS with all wells as one block.

Times are CPU seconds. Both sides start from the matrix of `point_loads`, and end with the dense
response matrix. MUMPS also gets the wells as a sparse block, which spares it most of its forward
substitution.
"""

import gc
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from measure import parser, peak_gib, prepare, say
from problems import WORLD, Problem

import dolfinx_gmsfem as gms

ORDERINGS = {"AMD": 0, "AMF": 2, "PORD": 4, "default": 7}
# MUMPS's ICNTL(27): how many right-hand sides it takes at a time. Its default is 32.
BLOCK_SIZES = (32, 256)


@dataclass
class Rival:
    """The CPU seconds of MUMPS with one ordering, and its response matrix."""

    ordering: str
    factorization: float
    dense: float
    sparse: float
    responses: np.ndarray


def cpu(work: Callable[[], Any]) -> tuple[float, Any]:
    """The CPU seconds of the slowest rank, and the result."""
    gc.collect()
    start = time.process_time()
    result = work()
    return WORLD.allreduce(time.process_time() - start, op=MPI.MAX), result


def random_wells(problem: Problem, count: int) -> PETSc.Mat:
    """Unit sources at points that are uniform in the inner nine tenths of the domain."""
    msh = problem.V.mesh
    nodes = msh.geometry.x[:, : msh.geometry.dim]
    upper = np.max(WORLD.allgather(nodes.max(axis=0, initial=0.0)), axis=0)
    shares = np.random.default_rng(0).uniform(0.05, 0.95, (count, len(upper)))
    return gms.point_loads(problem.V, shares * upper)


def mumps(problem: Problem, wells: PETSc.Mat, ordering: str) -> Rival:
    """Assemble and factorize, and then solve for all wells at each block size."""
    form = fem.form(problem.a)

    def factorize() -> PETSc.Mat:
        matrix = petsc.assemble_matrix(form, problem.bcs)
        matrix.assemble()
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        solver = PETSc.PC().create(WORLD)
        solver.setOperators(matrix)
        solver.setType("cholesky")
        solver.setFactorSolverType("mumps")
        solver.setFactorSetUpSolverType()
        solver.getFactorMatrix().setMumpsIcntl(7, ORDERINGS[ordering])
        solver.setUp()
        return solver.getFactorMatrix()

    def respond(loads: PETSc.Mat) -> np.ndarray:
        solutions = PETSc.Mat().createDense(wells.getSizes(), comm=WORLD).setUp()
        factor.matSolve(loads, solutions)
        readings = wells.transposeMatMult(solutions)
        solutions.destroy()
        return np.vstack(WORLD.allgather(readings.getDenseArray().copy()))

    factorization, factor = cpu(factorize)
    free = wells.copy()
    fixed = np.concatenate([bc.dof_indices()[0][: bc.dof_indices()[1]] for bc in problem.bcs])
    free.zeroRows(fixed + wells.getOwnershipRange()[0], diag=0.0)
    dense = free.convert("dense", PETSc.Mat())
    dense_times, sparse_times = [], []
    for size in BLOCK_SIZES:
        factor.setMumpsIcntl(27, size)
        seconds, responses = cpu(lambda: respond(dense))
        dense_times.append(seconds)
    # PETSc takes a sparse block as the transpose of a matrix that lies on one rank.
    for size in BLOCK_SIZES * (WORLD.size == 1):
        factor.setMumpsIcntl(27, size)
        block = PETSc.Mat().createTranspose(free.transpose(PETSc.Mat()))
        sparse_times.append(cpu(lambda block=block: respond(block))[0])
    dense.destroy()
    factor.destroy()
    sparse = min(sparse_times, default=np.inf)
    return Rival(ordering, factorization, min(dense_times), sparse, responses)


def survey(problem: Problem, wells: PETSc.Mat) -> tuple[float, float, np.ndarray]:
    """The seconds of the offline stage and of the survey, and the response matrix."""

    def build() -> gms.LinearProblem:
        space = gms.multiscale_space(problem.a, bcs=problem.bcs, tol=args.tol)
        solver = gms.LinearProblem(problem.a, problem.L, space, bcs=problem.bcs)
        solver.solve()
        return solver

    def respond() -> tuple[int, np.ndarray]:
        model = gms.CoarseModel(solver, loads=wells, outputs=wells)
        return model.dim, model.solve(np.eye(wells.getSize()[1]))

    offline, solver = cpu(build)
    seconds, (dim, responses) = cpu(respond)
    say("  coarse dofs: of the space, with the wells", f"{solver.space.dim:,}, {dim:,}")
    say("  offline stage, survey", f"{offline:.2f} s, {seconds:.2f} s")
    say("  peak memory", f"{peak_gib():.2f} GiB")
    return offline, seconds, responses


def worst_entry(responses: np.ndarray, exact: np.ndarray) -> tuple[float, int]:
    """The largest relative error of the entries above a hundredth of the diagonal, and their count.

    An entry counts if it is above a hundredth of the smaller of its two diagonal entries.
    """
    diagonal = exact.diagonal()
    counted = np.abs(exact) > 0.01 * np.minimum.outer(diagonal, diagonal)
    return np.abs(responses[counted] / exact[counted] - 1).max(), np.count_nonzero(counted)


options = parser(__doc__, "spe10")
options.add_argument("--wells", type=int, default=200)
options.add_argument("--tol", type=float, default=0.01)
options.add_argument("--orderings", nargs="+", choices=ORDERINGS, default=list(ORDERINGS))
args = options.parse_args()

case = prepare(args)
case.g.x.array[:] = 0.0
case = replace(case, L=ufl.ZeroBaseForm((ufl.TestFunction(case.V),)))
placing, sources = cpu(lambda: random_wells(case, args.wells))
columns = sources.getSize()[1]
say(f"{args.case}: {case.dofs:,} dofs", f"{columns} sources, placed in {placing:.2f} s")
offline, ours, found = survey(case, sources)

rivals = [mumps(case, sources, ordering) for ordering in args.orderings]
for rival in rivals:
    times = f"{rival.factorization:.2f} s, {rival.dense:.2f} s, {rival.sparse:.2f} s"
    say(f"  MUMPS {rival.ordering}: factor, dense block, sparse block", times)
for kind in ("dense", "sparse")[: 1 + (WORLD.size == 1)]:
    block = min(getattr(rival, kind) for rival in rivals)
    whole = min(rival.factorization + getattr(rival, kind) for rival in rivals)
    each = f"{1e3 * ours / columns:.1f} ms over {1e3 * block / columns:.1f} ms"
    say(f"  a well, over MUMPS with a {kind} block", f"{ours / block:.2f} ({each})")
    say("  the same with our build and its factorization", f"{(offline + ours) / whole:.2f}")
error, count = worst_entry(found, rivals[0].responses)
say("  worst entry, in %", f"{100 * error:.4f}, of {count:,} above a hundredth of the diagonal")
