"""The offline stage on more ranks and on a larger mesh. Each run has its own processes."""

import argparse
import json
import subprocess
import sys
from statistics import mean

# By case, the sizes of a mesh and of one with about ten times the dofs, and the size for ranks.
SIZES = {"plane": (320, 1000, 1000), "balls": (50, 110, 50)}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("case", choices=SIZES, nargs="?", default="plane")
parser.add_argument("--cells", type=int, nargs=2, help="the sizes of the two meshes")
parser.add_argument("--ranks", type=int, nargs="*", default=(2,), help="besides one rank")
parser.add_argument("--ranks-only", action="store_true", help="leave out the other mesh")
parser.add_argument("--rounds", type=int, default=3, help="runs of each case")
parser.add_argument("--worker", type=int, help=argparse.SUPPRESS)
args = parser.parse_args()


def work(cells: int) -> None:
    """MPI starts only here, since a process that has started it may not launch others."""
    from measure import WORLD, offline, peak_gib, prepare

    problem = prepare(argparse.Namespace(case=args.case, size=cells))
    figures = {"seconds": offline(problem)[0], "dofs": problem.dofs, "memory": peak_gib()}
    if WORLD.rank == 0:
        print(json.dumps(figures))


def launch(cells: int, ranks: int) -> dict:
    script = [sys.executable, __file__, args.case, "--worker", str(cells)]
    command = ["mpiexec", "-n", str(ranks), *script]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def averaged(ranks: int, runs: list[dict]) -> tuple[float, float]:
    """Print the figures of one case, and return its mean time and its memory for each dof."""
    times = [run["seconds"] for run in runs]
    memory = max(run["memory"] for run in runs)
    dofs = runs[0]["dofs"]
    spread = f"{min(times):.1f} to {max(times):.1f}"
    print(f"{dofs:,} dofs, {ranks} ranks: {mean(times):.1f} s ({spread}), {memory:.2f} GiB a rank")
    return mean(times) / dofs, memory / dofs


if args.worker:
    work(args.worker)
else:
    small, large, shared = (*args.cells, args.cells[1]) if args.cells else SIZES[args.case]
    sizes = [shared] if args.ranks_only else [small, large]
    cases = list(dict.fromkeys([(n, 1) for n in sizes] + [(shared, n) for n in args.ranks]))
    # The cases take turns, since a machine's speed drifts.
    rounds = [[launch(*case) for case in cases] for _ in range(args.rounds)]
    each = {case: averaged(case[1], [runs[k] for runs in rounds]) for k, case in enumerate(cases)}
    if not args.ranks_only:
        for k, name in enumerate(("time", "peak memory")):
            ratio = each[large, 1][k] / each[small, 1][k]
            print(f"{name} for each dof, large over small mesh: {ratio:.2f}")
    for ranks in args.ranks:
        print(f"speed-up on {ranks} ranks: {each[shared, 1][0] / each[shared, ranks][0]:.2f}")
