"""Timers, memory, and the fine solvers that a DOLFINx user would run instead."""

import os
import resource
import statistics
import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import threadpoolctl
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from problems import Problem, tiny

import dolfinx_gmsfem as gms

WORLD = MPI.COMM_WORLD
MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
GAMG_THRESHOLDS = (0.005, 0.02, 0.05, 0.1)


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


def medians_in_turn(*works: Callable[[], Any]) -> list[float]:
    """The median time of seven runs of each. They take turns, since a machine's speed drifts."""
    rounds = [[seconds(work)[0] for work in works] for _ in range(7)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def peak_gib() -> float:
    """The most memory that any rank has held so far."""
    return WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, op=MPI.MAX) / 2**20


def fine_solver(problem: Problem, options: dict, a: ufl.Form | None = None) -> petsc.LinearProblem:
    """DOLFINx's own solver. Its `solve` assembles, sets up and solves."""
    return petsc.LinearProblem(
        a or problem.a, problem.L, bcs=problem.bcs, petsc_options=options, petsc_options_prefix="f_"
    )


def gamg(threshold: float, rtol: float = 1e-8) -> dict:
    """CG with algebraic multigrid."""
    return {
        "ksp_type": "cg",
        "pc_type": "gamg",
        "pc_gamg_threshold": threshold,
        "ksp_rtol": rtol,
        "ksp_max_it": 150,
    }


def best_gamg(problem: Problem, a: ufl.Form | None = None) -> tuple[float, str]:
    """The least time of a converged solve over some thresholds, and which one that was."""
    runs = [(float("inf"), "no threshold converged")]
    for threshold in GAMG_THRESHOLDS:
        solver = fine_solver(problem, gamg(threshold), a)
        taken = seconds(solver.solve)[0]
        if solver.solver.getConvergedReason() > 0:
            runs.append((taken, f"threshold {threshold}, {solver.solver.getIterationNumber()} its"))
    return min(runs)


def offline(problem: Problem, tol: float = 0.1) -> tuple[float, gms.LinearProblem]:
    """The time of the offline stage, up to and with the coarse factorization and a first solve."""

    def work() -> gms.LinearProblem:
        space = gms.multiscale_space(
            problem.a, problem.coarse, bcs=problem.bcs, tol=tol, method=problem.method
        )
        solver = gms.LinearProblem(problem.a, problem.L, space, bcs=problem.bcs)
        solver.solve(check=False)
        return solver

    return seconds(work)


def error(problem: Problem, uh: fem.Function, reference: fem.Function) -> float:
    """The relative energy error."""
    return gms.relative_errors(uh, reference, problem.a).energy


def prepare(gdim: int) -> None:
    """Use one BLAS thread, and compile all forms."""
    threadpoolctl.threadpool_limits(1)
    problem = tiny(gdim)
    offline(problem)[1].solve()
    fine_solver(problem, MUMPS).solve()
    say("ranks, cores", f"{WORLD.size}, {os.cpu_count()}")
