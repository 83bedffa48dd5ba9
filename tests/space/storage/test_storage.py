"""Saving and loading."""

import json

from mpi4py import MPI

import meshes
import numpy as np
import pytest
from cases import (
    QUAD,
    ROOT,
    WORLD,
    Family,
    diffusion,
    dirichlet,
    elasticity,
    family,
    gathered,
    square,
    wells,
)
from dolfinx import mesh
from hypothesis import given, settings
from hypothesis import strategies as st

import dolfinx_gmsfem as gms

FIXTURES = ROOT / "tests/saved"
KAPPA = 10.0 ** (np.arange(64).reshape(8, 8) * 7 % 5)
# The files of versions 2 and 3 are for this field.
LARGER = 10.0 ** (np.arange(144).reshape(12, 12) * 7 % 5)


def rewritten(source, target, **changes):
    if WORLD.rank == 0:
        arrays = dict(np.load(source))
        header = json.loads(arrays["header"].tobytes()) | changes
        np.savez(
            target, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
        )
    WORLD.barrier()
    return target


def p2(comm, seed):
    msh = meshes.shuffled(mesh.create_unit_square(MPI.COMM_SELF, 16, 16), seed, comm)
    return diffusion(msh, KAPPA, 2), (3, 3)


def p3_solid(comm, seed):
    msh = meshes.shuffled(mesh.create_unit_cube(MPI.COMM_SELF, 3, 3, 3), seed, comm)
    return diffusion(msh, KAPPA.reshape(4, 4, 4), 3), (2, 1, 1)


def vector(comm, seed):
    case = elasticity(mesh.create_unit_square(comm, 16, 16, QUAD), KAPPA)
    case.bcs.append(dirichlet(case.V, lambda x: x[:2] ** 2, lambda x: np.isclose(x[0], 0))[0])
    return case, mesh.create_unit_square(comm, 2, 3)


@pytest.mark.parametrize("make", [p2, p3_solid, vector])
def test_a_file_loads_on_other_ranks(make, shared_path):
    """All ranks save. Each loads alone, and then all load what one has saved."""
    (case, coarse), path = make(WORLD, 0), shared_path / "space.npz"
    space = case.space(coarse, tol=0.1, method=gms.Method(oversampling=1))
    space.save(path)
    expected = case.energy(case.problem(space).solve())
    alone = make(MPI.COMM_SELF, 0)[0]
    loaded = gms.load_space(path, alone.a, bcs=alone.bcs)
    problem = alone.problem(loaded)
    assert alone.energy(problem.solve()) == pytest.approx(expected, rel=1e-9)
    assert problem.report.check == "screen"
    assert (str(loaded), loaded.method) == (str(space), space.method)
    assert np.array_equal(loaded.eigenvalues(1), space.eigenvalues(1))
    WORLD.barrier()
    if WORLD.rank == 0:
        loaded.save(path)
    WORLD.barrier()
    again = gms.load_space(path, case.a, bcs=case.bcs)
    assert case.error(case.problem(again).solve(), case.problem(space).solve()) < 1e-9


def round_trip(comm, folder, save):
    """Saves or loads a P2 space, and writes its solution in an order that any run shares."""
    case = diffusion(mesh.create_unit_square(comm, 24, 24), gms.fields.channels((24, 24)), 2)
    if save:
        space = case.space((4, 4), tol=0.1)
        space.save(folder / "space.npz")
    else:
        space = gms.load_space(folder / "space.npz", case.a, bcs=case.bcs)
    values = gathered(case.problem(space).solve())
    owned = case.V.tabulate_dof_coordinates()[: case.V.dofmap.index_map.size_local]
    order = np.lexsort(np.vstack(comm.allgather(owned)).round(9).T)
    if comm.rank == 0:
        np.save(folder / f"solution{comm.size}.npy", values[order])


@pytest.mark.ranks(3)
def test_saved_on_two_ranks_and_loaded_on_one_and_three(shared_path):
    """The rank that loads alone has had no part in the build."""
    part = WORLD.Split(WORLD.rank == 2)
    for size in (2, 1):
        if part.size == size:
            round_trip(part, shared_path, save=size == 2)
        WORLD.barrier()
    part.Free()
    round_trip(WORLD, shared_path, save=False)
    WORLD.barrier()
    first, *others = (np.load(shared_path / f"solution{ranks}.npy") for ranks in (2, 1, 3))
    assert np.abs(np.array(others) - first).max() < 1e-10


def test_parametric_classic_and_enriched_spaces(shared_path):
    pair, path = family(24), shared_path / "space"
    method = gms.Method(
        gms.Harmonic(8), ("A/S", "A+/A"), gms.CoarseLayers(1), "multiscale", True, pooled=True
    )
    for options in (
        {"tol": 0.05, "online": True},
        {"modes": 8, "method": method, "mass": pair.masses},
    ):
        space = pair.space([0.1, 10], (3, 3), **options)
        space.save(path)
        loaded = gms.load_space(path, pair.forms, bcs=pair.case.bcs, theta=pair.theta)
        for online in (None, gms.Online(modes=7)):
            before, after = (pair.problem(s, online=online) for s in (space, loaded))
            assert pair.case.error(after.solve(2.0), before.solve(2.0)) < 1e-7
            assert after.report.check == before.report.check
    with pytest.raises(ValueError, match="theta="):
        gms.load_space(path, pair.forms, bcs=pair.case.bcs)

    case = pair.case
    problem = case.problem(case.space((3, 3), tol=0.05), wells(case, [(0.4, 0.6)], [50])[0])
    problem.enrich().save(path)
    assert gms.load_space(path, case.a, bcs=case.bcs).dim == problem.space.dim


def test_version_1_files_open():
    case = square(KAPPA)
    space = gms.load_space(FIXTURES / "plain_v1.npz", case.a, bcs=case.bcs)
    assert (space.tol, space.method) == (0.2, gms.Method(oversampling=1))
    assert case.galerkin_error(space) == pytest.approx(
        case.galerkin_error(
            case.space(
                (2, 2), threshold=np.inf, method=gms.Method(gms.Harmonic(), oversampling=1)
            ).truncate(threshold=25.0)
        ),
        rel=0.05,
    )
    pair = Family(case, KAPPA.T)
    space = gms.load_space(
        FIXTURES / "parametric_v1.npz", pair.forms, bcs=case.bcs, theta=pair.theta
    )
    for online in (None, gms.Online()):
        assert pair.error(pair.problem(space, online=online).solve(0.7, check=False), 0.7) <= 0.2


@pytest.mark.parametrize("name", ["plain_v1", "subdomains_v2", "subdomains_v3"])
def test_a_file_of_each_version_gets_probes_when_it_needs_them(name):
    case = square(KAPPA if name.endswith("1") else LARGER)
    space = gms.load_space(FIXTURES / f"{name}.npz", case.a, bcs=case.bcs)
    L = wells(case, [(0.3, 0.4)], [1e4])[0]
    problem = case.problem(space, L)
    error = case.error(problem.solve(), case.fine(L))
    assert error <= problem.report.error <= min(space.tol, 4 * error)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_parametric_file_of_each_version_is_measured(version):
    field = KAPPA if version == 1 else LARGER
    pair = Family(square(field), field.T)
    path = FIXTURES / f"parametric_v{version}.npz"
    space = gms.load_space(path, pair.forms, bcs=pair.case.bcs, theta=pair.theta)
    for online in (None, gms.Online()):
        problem = pair.problem(space, online=online)
        assert pair.error(problem.solve(0.7), 0.7) <= problem.report.error + 1e-10 <= space.tol


def one_cell_changed():
    kappa = KAPPA.copy()
    kappa[3, 4] *= 1.0001
    return square(kappa)


def stretched():
    return diffusion(mesh.create_rectangle(WORLD, [[0, 0], [2, 2]], [8, 8], QUAD), KAPPA)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: square(np.ones((9, 8))), "different mesh"),
        (stretched, "different mesh"),
        (lambda: diffusion(mesh.create_unit_square(WORLD, 8, 8), KAPPA), "different mesh"),
        (lambda: square(KAPPA, degree=2), "different element"),
        (one_cell_changed, "different coefficient"),
        (lambda: square(KAPPA.T), "different coefficient"),
        (lambda: square(2 * KAPPA), "different coefficient"),
        (lambda: square(KAPPA, where=lambda x: np.isclose(x[0], 0)), "different Dirichlet"),
    ],
)
def test_another_problem_is_refused(make, cause):
    case = make()
    with pytest.raises(ValueError, match=cause):
        gms.load_space(FIXTURES / "plain_v1.npz", case.a, bcs=case.bcs)


def test_newer_truncated_and_missing_files(shared_path):
    case, source = square(KAPPA), FIXTURES / "plain_v1.npz"
    if WORLD.rank == 0:
        (shared_path / "cut.npz").write_bytes(source.read_bytes()[:-900])
    newer = rewritten(source, shared_path / "newer.npz", version=4)
    for path, error, cause in (
        (newer, ValueError, "version 4, which is newer"),
        (shared_path / "cut.npz", ValueError, "truncated"),
        (ROOT / "tests/reference/masks.npz", ValueError, "not a saved multiscale space"),
        (shared_path / "absent.npz", FileNotFoundError, "absent"),
    ):
        with pytest.raises(error, match=cause):
            gms.load_space(path, case.a, bcs=case.bcs)


@pytest.mark.parametrize("fault", [KeyboardInterrupt, OSError])
def test_an_interrupted_save_leaves_the_earlier_file(shared_path, monkeypatch, fault):
    case, path = square(KAPPA), shared_path / "space.npz"
    case.space((2, 2), tol=0.2).save(path)
    before, space, write = path.read_bytes(), case.space((1, 1)), np.lib.format.write_array

    def failing(stream, array, **options):
        if "values" in stream._zinfo.filename:
            raise fault
        write(stream, array, **options)

    monkeypatch.setattr(np.lib.format, "write_array", failing)
    with pytest.raises(fault):
        space.save(path)
    assert path.read_bytes() == before
    assert list(shared_path.iterdir()) == [path]
    with pytest.raises(FileNotFoundError, match=r"absent/space\.npz"):
        space.save(shared_path / "absent" / "space.npz")


@pytest.fixture(scope="module")
def intact():
    case = square(KAPPA)
    return case, case.problem(
        gms.load_space(FIXTURES / "plain_v1.npz", case.a, bcs=case.bcs)
    ).solve()


@pytest.mark.serial
@settings(max_examples=150)
@given(place=st.floats(0, 1, exclude_max=True), noise=st.binary(max_size=6), cut=st.integers(0, 6))
def test_damaged_bytes_are_refused_or_harmless(intact, tmp_path_factory, place, noise, cut):
    (case, expected), content = intact, (FIXTURES / "plain_v1.npz").read_bytes()
    at, path = int(place * len(content)), tmp_path_factory.getbasetemp() / "damaged.npz"
    path.write_bytes(content[:at] + noise + content[at + (cut or len(noise)) :])
    try:
        space = gms.load_space(path, case.a, bcs=case.bcs)
    except ValueError as error:
        assert "damaged" in str(error)
    else:
        assert np.array_equal(case.problem(space).solve().x.array, expected.x.array)


@pytest.mark.serial
@pytest.mark.parametrize("junk", [None, "text", -3, [1, 2], {}])
def test_a_malformed_header_or_array_gives_only_value_errors(intact, tmp_path, junk):
    (case, expected), source = intact, FIXTURES / "plain_v1.npz"
    arrays, path = dict(np.load(source)), tmp_path / "odd.npz"
    replacement = np.zeros(2) if junk is None else np.array(junk if junk != {} else np.nan)

    def variants():
        for key in json.loads(arrays["header"].tobytes()):
            yield rewritten(source, path, **{key: junk})
        for name in arrays:
            np.savez(path, **arrays | {name: replacement})
            yield path

    for variant in variants():
        try:
            space = gms.load_space(variant, case.a, bcs=case.bcs)
        except ValueError as error:
            assert "odd.npz" in str(error)
        else:
            assert case.error(case.problem(space).solve(), expected) < 1e-9
