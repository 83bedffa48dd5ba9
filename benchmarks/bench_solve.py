"""The offline stage and its checked queries, beside each rival at its best.

Iterative rivals stop at our own energy error, and all keep their set-up between loads.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI  # noqa: F401, it must start before DOLFINx

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from measure import factor_gb, offline, parser, peak_gib, prepare, say, seconds
from rivals import SOLVERS

import dolfinx_gmsfem as gms

options = parser(__doc__)
options.add_argument("--tol", type=float, nargs="+", default=(0.01,))
options.add_argument("--rivals", nargs="*", help="names, or their starts; none times us alone")
options.add_argument("--quick", action="store_true", help="one round, and the likely best rivals")
options.add_argument("--python", help="one whose PETSc has hypre and CHOLMOD")
options.add_argument("--rounds", type=int, default=3, help="of the first tol and the best MUMPS")
options.add_argument("--hats", action="store_true", help="also build on the best coarse grid")
args = options.parse_args()

# The rivals of a quick run. Minimum degree suits 2D, and nested dissection 3D.
BEST = {
    "plane": ["MUMPS AMD"],
    "triangles": ["MUMPS AMD"],
    "elastic": ["GAMG wider"],
}
if args.rivals is None:
    in_3d = ["MUMPS METIS", "GAMG 0.02"]
    args.rivals = BEST.get(args.case, in_3d) if args.quick else list(SOLVERS)
if args.quick:
    args.rounds = 1

problem = prepare(args)
V, g, fixed = problem.V, problem.g, problem.bcs[0].dof_indices()[0]
x, bs = V.tabulate_dof_coordinates(), V.dofmap.bs
x = np.repeat(x / x.max(axis=0).clip(1e-300), bs, axis=0).astype(np.float32)
own_load, own_values = fem.assemble_vector(fem.form(problem.L)).array, g.x.array.copy()
generator, form = np.random.default_rng(0), fem.form(problem.a)


def wave() -> np.ndarray:
    return np.sin(x @ generator.uniform(2, 6, 3) + generator.uniform(0, 6))


def wells() -> np.ndarray:
    points = generator.uniform(0.05, 0.95, (3, 3)) * V.mesh.geometry.x.max(axis=0)
    rates = generator.normal(size=(3, bs)).squeeze()
    return gms.point_load(V, points, rates).array.copy()


# Each gives a new load and new boundary values.
KINDS = {
    "its own load, scaled": lambda: (generator.uniform(1, 2) * own_load, own_values),
    "three wells": lambda: (wells(), 0 * own_values),
    "noise": lambda: (generator.normal(size=len(x)), 0 * own_values),
    "new boundary values": lambda: (0 * own_load, wave()),
}
if bs > 1:
    area = fem.assemble_vector(
        fem.form(ufl.inner(ufl.as_vector([1] * bs), problem.L.arguments()[0]) * ufl.ds)
    ).array
    face = area * (x[:, 0] > 1 - 1e-6)
    KINDS = {"a new traction": lambda: (face * wave(), own_values), "noise": KINDS["noise"]}


def ask(space: gms.MultiscaleSpace) -> tuple[dict, dict]:
    """The seconds of the first and of a usual query of each kind, and the last one's data."""
    b, times, last = fem.Function(V), {}, {}
    solver = gms.LinearProblem(problem.a, b.x.petsc_vec, space, bcs=problem.bcs)
    for kind, make in KINDS.items():
        taken = []
        for _ in range(6):
            b.x.array[:], g.x.array[:] = make()
            taken.append(seconds(solver.solve)[0])
        times[kind] = taken[0], statistics.median(taken[1:])
        last[kind] = b.x.array.copy(), g.x.array[fixed], solver.u.x.array.copy()
        say(
            f"  {kind}: first, usual",
            f"{taken[0]:.2f} s, {1e3 * times[kind][1]:.0f} ms, {peak_gib():.2f} GiB",
        )
    for kind, (b.x.array[:], g.x.array[fixed], _) in last.items():
        solver.solve()
        refining, steps = seconds(lambda: solver.refine(1e-8))
        last[kind] += (solver.u.x.array.copy(),)
    say("  refine(1e-8) after the last", f"{steps} steps, {refining:.1f} s")
    g.x.array[:] = own_values
    return times, last


def ours(tol: float) -> dict:
    build, solver = offline(problem, tol)
    space = solver.space
    say(
        f"tol = {tol}: {problem.dofs:,} dofs",
        f"dimension {space.dim:,} on {len(space.vertices)} subdomains",
    )
    say("  offline stage, peak memory so far", f"{build:.1f} s, {peak_gib():.2f} GiB")
    say("  its check", f"{solver.report.check}, reported error {solver.report.error:.2%}")
    del solver
    times, last = ask(space)
    say("  all local factors", f"{factor_gb(space):.2f} GB")
    return {"tol": tol, "build": [build], "times": times, "last": last, "dim": space.dim}


def store(path: Path, runs: list[dict]) -> None:
    """Write the system with zero boundary values, and give each run its errors."""
    whole = fem.assemble_matrix(form).to_scipy().tocsr()
    matrix = fem.assemble_matrix(form, bcs=problem.bcs).to_scipy().tocsr()
    stored = {"b": [], "x": [], "energy": [], "goal": []}
    for run in runs:
        run["errors"] = {}
        for kind, (load, values, found, exact) in run.pop("last").items():
            lift, energy = np.zeros(len(load)), exact @ (whole @ exact)
            lift[fixed] = values
            load = load - whole @ lift
            load[fixed] = 0.0
            error = run["errors"][kind] = (
                (found - exact) @ (whole @ (found - exact)) / energy
            ) ** 0.5
            for name, value in zip(stored, (load, exact - lift, energy, error), strict=True):
                stored[name].append(value)
    arrays = {"pointers": matrix.indptr, "columns": matrix.indices, "values": matrix.data}
    np.savez(path, **stored, **arrays, points=V.tabulate_dof_coordinates(), **{"block size": bs})


def race(path: Path, names: list[str]) -> dict:
    """The figures of some rivals. The other Python runs those that this one lacks."""
    found = {}
    for python in filter(None, (sys.executable, args.python)):
        script = str(Path(__file__).with_name("rivals.py"))
        command = [python, script, str(path), *(name for name in names if name not in found)]
        # The solver wheel finds MPI only through mpi4py.
        start = "import mpi4py.MPI, runpy, sys; runpy.run_path(sys.argv.pop(1), None, '__main__')"
        if python == sys.executable:
            command[1:1] = ["-c", start]
        environment = {k: v for k, v in os.environ.items() if k != "PYTHONPATH"}
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE, env=environment).stdout
        found |= json.loads(output.splitlines()[-1])
    return found


def assembly() -> None:
    petsc.assemble_matrix(form, bcs=problem.bcs).assemble()


def compare(run: dict, first: int, rivals: dict, assembling: float) -> None:
    build = statistics.mean(run["build"])
    say(f"tol = {run['tol']}: offline stage", ", ".join(f"{x:.1f} s" for x in run["build"]))
    loads = {}
    for name, figures in rivals.items():
        histories = figures["loads"][first : first + len(KINDS)]
        reached = [
            rows[-1][1] <= e for rows, e in zip(histories, run["errors"].values(), strict=True)
        ]
        loads[name] = [
            rows[-1][0] if ok else np.inf for rows, ok in zip(histories, reached, strict=True)
        ]
        whole = assembling + figures["set-up"] + loads[name][0]
        each = ", ".join(f"{x:.3f}" if x < np.inf else "fails" for x in loads[name])
        say(
            f"  {name}: set-up; loads; offline in its solves",
            f"{figures['set-up']:.1f}; {each}; " + f"{build / whole:.2f}" * bool(whole < np.inf),
        )
    for k, (kind, (once, usual)) in enumerate(run["times"].items()):
        # The offline stage pays once it has paid against every rival.
        even = max(
            (build + once - assembling - rivals[name]["set-up"]) / (times[k] - usual)
            if times[k] > usual
            else np.inf
            for name, times in loads.items()
        )
        direct = [times[k] for name, times in loads.items() if name.startswith("MUMPS")]
        back_solves = f"; {usual / min(direct):.2f} MUMPS back-solves" if direct else ""
        best = min(loads, key=lambda name: loads[name][k])
        if loads[best][k] == np.inf:
            say(f"  {kind}", f"error {run['errors'][kind]:.2%}, which no rival reached")
            continue
        say(
            f"  {kind}",
            f"error {run['errors'][kind]:.2%}, {1e3 * usual:.0f} ms, {usual / loads[best][k]:.2g} "
            f"loads of {best}, pays after {max(even, 1):.0f}{back_solves}",
        )
        steps = [row for figures in rivals.values() for row in figures["loads"][first + k]]
        at_tol = min(
            taken for taken, error in steps if error <= max(run["tol"], run["errors"][kind])
        )
        say("    over a rival that stops at tol", f"{usual / at_tol:.2g}")


runs = [ours(tol) for tol in args.tol]
if args.hats:
    taken, solver = offline(problem, args.tol[0], problem.hats)
    say(f"hats on {problem.hats}", f"dimension {solver.space.dim:,}, {taken:.1f} s")
    del solver
if not args.rivals:
    raise SystemExit
with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "system.npz")
    store(path, runs)
    rivals = race(path, [name for name in SOLVERS if name.startswith(tuple(args.rivals))])
    assemblies = [seconds(assembly)[0]]
    # The offline stage and its closest rival take turns, since a machine's speed drifts.
    family = "MUMPS" if any(name.startswith("MUMPS") for name in rivals) else "GAMG"
    best = min(
        (name for name in rivals if name.startswith(family)), key=lambda x: rivals[x]["set-up"]
    )
    setups = [rivals[best]["set-up"]]
    for _ in range(args.rounds - 1):
        runs[0]["build"].append(offline(problem, args.tol[0])[0])
        setups.append(race(path, [best])[best]["set-up"])
        assemblies.append(seconds(assembly)[0])
    rivals[best]["set-up"] = statistics.mean(setups)
say(
    f"assembly; set-up of {best}",
    f"{statistics.mean(assemblies):.2f} s; " + ", ".join(f"{x:.1f}" for x in setups),
)
for k, run in enumerate(runs):
    compare(run, k * len(KINDS), rivals, statistics.mean(assemblies))
