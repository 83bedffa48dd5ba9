"""Timers, memory, and the offline stage as the benchmarks run it."""

import argparse
import gc
import resource
import statistics
import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import threadpoolctl
import ufl
from dolfinx.fem import petsc
from problems import CASES, TINY, WORLD, Problem

import dolfinx_gmsfem as gms
from dolfinx_gmsfem.space.space import offline_of

# With the ordering that is fastest in 2D.
MUMPS = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 0}
MUMPS |= {"ksp_type": "preonly"}


def say(label: str, text: str) -> None:
    """Print a row from rank 0."""
    if WORLD.rank == 0:
        print(f"{label:<52}{text}", flush=True)


def seconds(work: Callable[[], Any]) -> tuple[float, Any]:
    """The time of the slowest rank, and the result."""
    WORLD.barrier()
    start = time.perf_counter()
    result = work()
    return WORLD.allreduce(time.perf_counter() - start, op=MPI.MAX), result


def medians_in_turn(*works: Callable[[], Any], rounds: int = 5) -> list[float]:
    """The median time of some runs of each. They take turns, since a machine's speed drifts."""
    times = [[seconds(work)[0] for work in works] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def peak_gib() -> float:
    """The most memory that any rank has held so far."""
    return WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, op=MPI.MAX) / 2**20


def factor_gb(space: gms.MultiscaleSpace) -> float:
    """The gigabytes of the local factors that a space keeps, on all ranks."""
    parts = offline_of(space).decomposition
    # The first release, which can be run beside this one, has another name for them.
    local = parts.schwarz if hasattr(type(parts), "schwarz") else parts.sweep
    return WORLD.allreduce(local.nbytes) / 1e9


def fine_solver(problem: Problem, options: dict, a: ufl.Form | None = None) -> petsc.LinearProblem:
    """DOLFINx's own solver. Its `solve` assembles, sets up and solves."""
    return petsc.LinearProblem(
        a or problem.a, problem.L, bcs=problem.bcs, petsc_options=options, petsc_options_prefix="f_"
    )


def gamg(threshold: float, rtol: float) -> dict:
    """CG with algebraic multigrid."""
    multigrid = {"ksp_type": "cg", "pc_type": "gamg", "pc_gamg_threshold": threshold}
    return multigrid | {"ksp_rtol": rtol, "ksp_error_if_not_converged": True}


def offline(
    problem: Problem, tol: float = 0.01, coarse: Any = None, **options: Any
) -> tuple[float, gms.LinearProblem]:
    """The time of the offline stage, with the coarse factorization and a first checked solve."""

    def work() -> gms.LinearProblem:
        space = gms.multiscale_space(problem.a, coarse, bcs=problem.bcs, tol=tol, **options)
        solver = gms.LinearProblem(problem.a, problem.L, space, bcs=problem.bcs)
        solver.solve()
        return solver

    gc.collect()
    return seconds(work)


def parser(description: str | None, case: str | None = None) -> argparse.ArgumentParser:
    """A parser with the case and its size."""
    result = argparse.ArgumentParser(description=(description or "").split("\n\n")[0])
    result.add_argument("case", choices=CASES, nargs="?" if case else None, default=case)
    result.add_argument("--size", type=int, help=f"cells along a side, or layers; {TINY} is tiny")
    return result


def prepare(args: argparse.Namespace) -> Problem:
    """Use one BLAS thread, compile all forms, and make the problem."""
    threadpoolctl.threadpool_limits(1)
    offline(CASES[args.case](TINY), 0.1)
    return CASES[args.case](*([args.size] if args.size else []))
