"""Ranks, communicators, and the state of the process."""

import gc
import resource
import signal
import subprocess

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import threadpoolctl
from cases import WORLD, channels, diffusion, family, free_communicators, wells
from dolfinx import mesh
from meshes import one_square
from programs import command, environment, run

import dolfinx_gmsfem as gms
from dolfinx_gmsfem.space import build

serial = pytest.mark.serial


@pytest.mark.parametrize("ghosts", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
def test_any_communicator_gives_the_result_of_one_rank(ghosts):
    half, results = WORLD.Split(WORLD.rank % 2), []
    for comm in (MPI.COMM_SELF, half, WORLD):
        msh = mesh.create_unit_square(comm, 36, 36, ghost_mode=ghosts)
        case = diffusion(msh, gms.fields.channels((36, 36), 1e6))
        space = case.space((5, 5), tol=0.05)
        results.append((space.dim, case.galerkin_error(space)))
    half.Free()
    assert results[1] == pytest.approx(results[0], rel=1e-3)
    assert results[2] == pytest.approx(results[0], rel=1e-3)


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
def test_no_rank_holds_the_whole_mesh():
    layout = (
        channels(96).space((16, 16), tol=0.2, method=gms.Method(oversampling=2))._offline.layout
    )
    assert len(layout.halo.cells) < (1 / WORLD.size + 0.25) * 96**2
    assert len(layout.patches) < 1.2 * 17**2 / WORLD.size


def test_ranks_without_cells(shared_path):
    case = diffusion(one_square(), 2.0, 3)
    case.space((1, 1)).save(shared_path / "space.npz")
    problem = case.problem(gms.load_space(shared_path / "space.npz", case.a, bcs=case.bcs))
    assert case.error(problem.solve()) <= 0.01
    problem.refine(1e-10)
    assert case.error(problem.u) <= 1e-10
    assert gms.CoarseModel(problem, [case.L], [case.L]).solve([[0.0], [1.0]]).shape == (2, 1)
    space = gms.parametric_space(
        [case.a], lambda mu: [mu], [1.0], (1, 1), bcs=case.bcs, online=True
    )
    online = gms.ParametricProblem(space, case.L, bcs=case.bcs, online=gms.Online())
    assert case.error(online.solve(1.0)) <= 0.01


@serial
def test_a_tiny_mesh_on_six_ranks(tmp_path):
    errors = list(map(float, run("tests/scripts/tiny_mesh.py", tmp_path, ranks=6).split()))
    assert len(errors) == 2
    assert max(errors) <= 0.01


@pytest.mark.parametrize("fault", [ZeroDivisionError, KeyboardInterrupt])
def test_a_fault_on_one_rank_stops_all(monkeypatch, fault):
    calls, build_block = [], build.build_block

    def failing(*args):
        calls.append(1)
        if WORLD.rank == WORLD.size - 1:
            raise fault
        return build_block(*args)

    case = channels(96)
    monkeypatch.setattr(build, "build_block", failing)
    with pytest.raises(fault):
        case.space((24, 24))
    assert len(calls) < 0.7 * 25**2 / WORLD.size


@serial
def test_ctrl_c_stops_a_build():
    process = subprocess.Popen(
        command("tests/scripts/long_build.py"),
        env=environment(),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
    try:
        assert "Patches" in process.stderr.read(12)
        process.send_signal(signal.SIGINT)
        out, bar = process.communicate(timeout=120)
    finally:
        process.kill()
    assert "interrupted" in out
    assert bar.count("Patches") <= 1


def test_the_process_is_left_as_it_was():
    def state():
        threads = [
            (pool["filepath"], pool["num_threads"]) for pool in threadpoolctl.threadpool_info()
        ]
        legacy = np.random.get_state()[1].tolist()  # noqa: NPY002
        return PETSc.Options().getAll(), sorted(threads), legacy

    case = channels(16)
    PETSc.Options()["gmsfem_coarse_pc_type"] = "cholesky"
    with threadpoolctl.threadpool_limits(2):
        before = state()
        problem = case.problem(case.space((2, 2)), petsc_options={"pc_type": "lu", "ksp_rtol": 0.1})
        problem.solve()
        problem.refine()
        after = state()
    del PETSc.Options()["gmsfem_coarse_pc_type"]
    assert after == before


def resident_bytes():
    with open("/proc/self/statm") as statm:
        return int(statm.read().split()[1]) * resource.getpagesize()


@serial
def test_fifty_spaces_and_a_thousand_solves_leak_nothing(own_patches):
    pair = family(16)
    case, L = pair.case, wells(pair.case, [(0.4, 0.4)], [9])[0]
    parametric = pair.problem(pair.space([0.5, 2], (2, 2), tol=0.1))

    def work(count):
        for k in range(count):
            problem = case.problem(case.space((2, 2), tol=0.1), L)
            for step in range(10):
                case.g.x.array[:] *= -1
                problem.solve()
                parametric.solve(1 + 0.001 * (k + step))

    work(3)
    gc.collect()
    gc.disable()
    try:
        communicators, memory = free_communicators(), resident_bytes()
        work(50)
        assert free_communicators() >= communicators - 10
        assert resident_bytes() < memory + 30 * 2**20
    finally:
        gc.enable()
