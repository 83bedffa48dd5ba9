"""Times PETSc's own solvers on a stored system, and prints the figures as JSON.

It needs only petsc4py and NumPy, so another Python can run it, with a PETSc that has hypre and
CHOLMOD. Solvers that a PETSc lacks are left out.
"""

import json
import sys
import time

from petsc4py import PETSc

import numpy as np

_MUMPS = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
_BOOMER = {"pc_type": "hypre", "pc_hypre_type": "boomeramg"}
_SPARSER = {"pc_hypre_boomeramg_coarsen_type": "HMIS", "pc_hypre_boomeramg_interp_type": "ext+i"}
# On stiff inclusions in elasticity, the default bound of Chebyshev smoothing makes CG break down.
_WIDER = {"pc_type": "gamg", "mg_levels_ksp_chebyshev_esteig": "0,0.1,0,1.4"}
SOLVERS = {
    "MUMPS default": _MUMPS,
    "MUMPS AMD": _MUMPS | {"mat_mumps_icntl_7": 0},
    "MUMPS AMF": _MUMPS | {"mat_mumps_icntl_7": 2},
    "MUMPS PORD": _MUMPS | {"mat_mumps_icntl_7": 4},
    "MUMPS METIS": _MUMPS | {"mat_mumps_icntl_7": 5},
    "CHOLMOD default": {"pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"},
    **{f"GAMG {x}": {"pc_type": "gamg", "pc_gamg_threshold": x} for x in (0.005, 0.02, 0.05, 0.1)},
    **{f"GAMG wider {x}": _WIDER | {"pc_gamg_threshold": x} for x in (0.02, 0.05)},
    "BoomerAMG default": _BOOMER,
    "BoomerAMG HMIS": _BOOMER | _SPARSER | {"pc_hypre_boomeramg_strong_threshold": 0.7},
}
_PACKAGES = {"MUMPS": "mumps", "METIS": "metis", "CHOLMOD": "suitesparse", "BoomerAMG": "hypre"}
_MOST_ITERATIONS = 400


def _timed(work, *args) -> float:
    start = time.perf_counter()
    work(*args)
    return time.perf_counter() - start


def _history(solver: PETSc.KSP, b: PETSc.Vec, exact: PETSc.Vec, energy: float, goal: float) -> list:
    """The seconds of CG's own work up to each step, and the energy error after it."""
    matrix, rows, gap = solver.getOperators()[0], [], b.duplicate()
    spent, start = 0.0, time.perf_counter()

    def test(ksp: PETSc.KSP, step: int, norm: float) -> int:
        nonlocal spent, start
        spent += time.perf_counter() - start
        gap.waxpy(-1.0, ksp.getSolution(), exact)
        rows.append((spent, (abs(gap.dot(matrix * gap)) / energy) ** 0.5))
        start = time.perf_counter()
        return int(rows[-1][1] <= goal) * PETSc.KSP.ConvergedReason.CONVERGED_RTOL

    solver.setConvergenceTest(test)
    solver.solve(b, b.duplicate())
    return rows


def run(name: str, matrix: PETSc.Mat, stored: dict) -> dict:
    """The seconds of the set-up, and for each load the history of the error."""
    solver, options = PETSc.KSP().create(), PETSc.Options(name.replace(" ", "_"))
    direct = SOLVERS[name]["pc_type"] == "cholesky"
    for key, value in (SOLVERS[name] | {"ksp_type": "preonly" if direct else "cg"}).items():
        options[key] = value
    solver.setOptionsPrefix(options.prefix)
    solver.setOperators(matrix)
    solver.setNormType(PETSc.KSP.NormType.NONE if direct else PETSc.KSP.NormType.NATURAL)
    solver.setTolerances(max_it=_MOST_ITERATIONS)
    solver.setFromOptions()
    figures = {"set-up": _timed(solver.setUp), "loads": []}
    for load, solution, energy, goal in zip(*map(stored.get, ("b", "x", "energy", "goal"))):  # noqa: B905
        b, exact, x = PETSc.Vec().createWithArray(load), PETSc.Vec().createWithArray(solution), None
        if direct:
            x = b.duplicate()
            taken = _timed(solver.solve, b, x)
            figures["loads"].append(
                [(taken, (abs((x - exact).dot(matrix * (x - exact))) / energy) ** 0.5)]
            )
        else:
            figures["loads"].append(_history(solver, b, exact, energy, goal))
    solver.destroy()
    return figures


def main(path: str, names: list[str]) -> None:
    stored = dict(np.load(path))
    size, bs = len(stored["pointers"]) - 1, int(stored["block size"])
    rows = (stored[x].astype(PETSc.IntType) for x in ("pointers", "columns"))
    matrix = PETSc.Mat().createAIJ(size, bs, csr=(*rows, stored["values"]))
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    if bs > 1:
        points = PETSc.Vec().createWithArray(stored["points"].ravel(), bsize=bs)
        matrix.setNearNullSpace(PETSc.NullSpace().createRigidBody(points))
    needs = {name: [_PACKAGES[x] for x in name.split() if x in _PACKAGES] for name in names}
    present = [name for name, x in needs.items() if all(map(PETSc.Sys.hasExternalPackage, x))]
    print(json.dumps({name: run(name, matrix, stored) for name in present}))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])
