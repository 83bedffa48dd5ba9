"""The offline stage on more ranks and on a larger grid. Each case runs in its own processes."""

import argparse
import json
import subprocess
import sys

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, nargs=2, default=(320, 1000), help="the two grids")
parser.add_argument("--ranks", type=int, nargs="+", default=(2, 4), help="besides one rank")
parser.add_argument("--worker", type=int, help=argparse.SUPPRESS)
args = parser.parse_args()


def work(cells: int) -> None:
    """MPI starts only here, since a process that has started it may not launch others."""
    import problems
    from measure import WORLD, offline, peak_gib, prepare

    prepare(2)
    problem = problems.plane(cells)
    figures = {"seconds": offline(problem)[0], "dofs": problem.dofs, "memory": peak_gib()}
    if WORLD.rank == 0:
        print(json.dumps(figures))


def launch(cells: int, ranks: int) -> dict:
    command = ["mpiexec", "-n", str(ranks), sys.executable, __file__, "--worker", str(cells)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    figures = json.loads(output.splitlines()[-1])
    taken, memory = figures["seconds"], figures["memory"]
    print(f"{cells} cells, {ranks} ranks: {taken:.1f} s, {memory:.2f} GiB a rank", flush=True)
    return figures


if args.worker:
    work(args.worker)
else:
    small, large = (launch(cells, 1) for cells in args.cells)
    ratio = large["seconds"] / large["dofs"] / (small["seconds"] / small["dofs"])
    print(f"time for each unknown, large over small grid: {ratio:.2f}")
    for ranks in args.ranks:
        speed_up = large["seconds"] / launch(args.cells[1], ranks)["seconds"]
        print(f"speed-up on {ranks} ranks: {speed_up:.2f}")
