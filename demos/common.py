"""What several demos share: options, printing from one rank, timing and the fine solve."""

import argparse
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc

MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "ksp_error_if_not_converged": True,
}
# Ends the help of every option --coarse.
INSTEAD = ", for a coarse grid in place of subdomains"


def parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with the option --output."""
    result = argparse.ArgumentParser(description=(description or "").split("\n\n")[0])
    result.add_argument("--output", type=Path, default=Path("output"), help="folder for pictures")
    return result


def grid_parser(
    description: str | None, cells: int, coarse: int | None = None
) -> argparse.ArgumentParser:
    """The `parser`, with --cells and --coarse and these defaults."""
    result = parser(description)
    result.add_argument("--cells", type=int, default=cells, help="fine cells an axis")
    result.add_argument("--coarse", type=int, default=coarse, help=f"coarse cells an axis{INSTEAD}")
    return result


def coarse_grid(count: int | None, *ratios: int) -> tuple[int, ...] | None:
    """The argument ``coarse`` for the option --coarse: None, unless the user asks for a grid."""
    return None if count is None else tuple(count * ratio for ratio in ratios or (1, 1))


def picture(folder: Path, name: str) -> Path:
    """The path of a picture, in a folder that then exists."""
    folder.mkdir(parents=True, exist_ok=True)
    return folder / name


def say(text: str = "") -> None:
    """Print from rank 0 only."""
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def timed[T](work: Callable[..., T], *args: Any, **options: Any) -> tuple[T, float]:
    """The result of a call, and the seconds that the slowest rank took."""
    MPI.COMM_WORLD.barrier()
    start = time.perf_counter()
    result = work(*args, **options)
    return result, MPI.COMM_WORLD.allreduce(time.perf_counter() - start, op=MPI.MAX)


def dirichlet(V: fem.FunctionSpace, values: Callable, where: Callable | None = None) -> Any:
    """A Dirichlet condition on the whole boundary, or on the part that ``where`` marks."""
    msh = V.mesh
    dim = msh.topology.dim - 1
    msh.topology.create_connectivity(dim, dim + 1)
    if where is None:
        facets = mesh.exterior_facet_indices(msh.topology)
    else:
        facets = mesh.locate_entities_boundary(msh, dim, where)
    g = fem.Function(V)
    g.interpolate(values)
    return fem.dirichletbc(g, fem.locate_dofs_topological(V, dim, facets))


def fine_problem(a: ufl.Form, L: ufl.Form, bcs: Sequence[fem.DirichletBC]) -> petsc.LinearProblem:
    """DOLFINx's own problem on the fine mesh, solved by MUMPS."""
    return petsc.LinearProblem(a, L, bcs=bcs, petsc_options=MUMPS, petsc_options_prefix="fine_")


def say_payoff(offline: float, query: float, fine: float) -> None:
    """Print what the seconds of an offline stage buy, against those of a fine solve."""
    say(f"Offline stage: {offline:.2f} s")
    say(f"A query: {1e3 * query:.2f} ms, and on the fine grid {1e3 * fine:.2f} ms")
    say(f"Speed-up: {fine / query:.1f}")
    say(
        f"Breaks even after {offline / (fine - query):.0f} queries"
        if fine > query
        else "Never breaks even"
    )
