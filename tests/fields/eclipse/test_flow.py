"""Flow on the mesh of a deck: against resistances in series, two-point fluxes and DOLFINx."""

import numpy as np
import pytest
from cases import data_file
from deck_meshes import (
    contacts,
    darcy_forms,
    end_conditions,
    fine_solution,
    flow,
    read_text,
    tensors,
    volumes,
)
from dolfinx import fem, mesh
from grids import Grid, box, layered, spread, trilinear_volumes, two_point_flow
from numpy.testing import assert_allclose

import dolfinx_gmsfem as gms
from dolfinx_gmsfem.fields.eclipse.reservoir import read_reservoir

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
serial = pytest.mark.serial
ROCK = {"PERMX": 100.0, "PERMY": 100.0, "PERMZ": 10.0}
PINCH = "PINCH\n/\n"
ALONG_J = 1
ALONG_I = 2


def step(throw, columns=4):
    """Throws that lower the second half of the columns along I."""
    return np.where(np.arange(columns) < columns // 2, 0.0, throw)[:, None, None]


@serial
@pytest.mark.parametrize("name", ["MULTX", "MULTX_"])
def test_multipliers_and_net_rock_resist_in_series(shared_path, name):
    grid = box((1, 1, 4))
    k = np.array([100.0, 20, 300, 50])
    ntg = np.array([1, 0.5, 0.8, 1])
    faces = np.array([0.01, 3, 0.4])
    # The multiplier on the grid's outer face has no neighbour to act on.
    given = [*faces, 0.001] if name == "MULTX" else [0.001, *faces]
    deck = read_text(shared_path, grid.text(**ROCK | {"PERMX": k, "NTG": ntg, name: given}))
    halves = 5 / (20 * k * ntg)
    resistance = halves[0] + ((halves[:-1] + halves[1:]) / faces).sum() + halves[-1]
    assert flow(deck, grid, ALONG_I) == pytest.approx(1 / resistance, rel=1e-6)


def test_each_multiplier_acts_along_its_own_direction(shared_path):
    factors = {"MULTX": 0.5, "MULTX_": 0.5, "MULTY": 0.1, "MULTZ": 0.2, "MULTZ_": 0.25}
    deck = read_text(shared_path, box((3, 3, 3)).text(**ROCK, **factors, NTG=0.5))
    assert_allclose(tensors(deck)[1, 1, 1], np.diag([12.5, 5, 0.5]))


@serial
def test_a_fault_s_multiplier_resists_over_the_area_of_contact(shared_path):
    grid = box((1, 1, 4), throws=step(1.5))
    fault = "FAULTS\nF 2 2 1 1 1 1 X /\n/\nMULTFLT\nF 0.001 /\n/\n"
    deck = read_text(shared_path, grid.text(**ROCK) + fault)
    resistance = 30 / (100 * 20) + 10 / (100 * 5) / 0.001
    assert flow(deck, grid, ALONG_I) == pytest.approx(1 / resistance, rel=0.01)


@pytest.mark.two_ranks
@pytest.mark.parametrize("throw", [0.0, 1.0])
def test_a_fault_with_a_multiplier_of_zero_seals_exactly(shared_path, throw):
    """The fault runs in a zigzag, and each side keeps the pressure of its own end."""
    j, i = np.mgrid[:3, :5]
    is_east = i > j
    grid = box((2, 3, 5), throws=throw * is_east[..., None, None])
    records = [f"F {n} {n} {n} {n} 1 2 X /\n" for n in (1, 2, 3)]
    records += [f"F {n} {n} {n} {n} 1 2 Y- /\n" for n in (2, 3)]
    text = grid.text(**ROCK) + f"FAULTS\n{''.join(records)}/\nMULTFLT\nF 0 /\n/\n"
    deck = read_text(shared_path, text)
    V = fem.functionspace(deck.mesh, ("Lagrange", 1))
    a, L = darcy_forms(V, deck.permeability(effective=True))
    uh, _ = fine_solution(a, L, end_conditions(deck, V, grid, ALONG_I))
    pressures = uh.x.array[V.dofmap.list]
    east = is_east[tuple(deck.index[:, 1:].T)]
    assert (pressures[east] == 0).all()
    assert_allclose(pressures[~east], 1, atol=1e-8)
    assert_allclose(list(tensors(deck).values()), [np.diag([100, 100, 10])] * 30)


@serial
@pytest.mark.parametrize("throw", [0.0, 1.0])
def test_a_lone_sealed_face_carries_no_flux(shared_path, throw):
    """Its neighbours hold its corners together, so the tensor has to seal it."""
    grid = box((2, 3, 4), throws=np.array([0, 0, 0, throw])[:, None, None])
    multz = np.ones(grid.active.shape)
    multz[0, 1, 1] = 0
    deck = read_text(shared_path, grid.text(**ROCK, MULTZ=multz))
    assert contacts(deck)[(0, 1, 1), (1, 1, 1)] == pytest.approx(100)
    found = tensors(deck)
    assert_allclose(found.pop((0, 1, 1)), np.diag([100, 100, 0]))
    assert_allclose(list(found.values()), [np.diag([100, 100, 10])] * 23)
    if throw:
        check_tolerance(deck, grid, ALONG_I)


@serial
def test_permx_acts_along_a_dipping_layer(shared_path):
    x = 10.0 * np.arange(5)
    surfaces = np.broadcast_to(np.array([0, 1.0, 3])[:, None, None] + 0.2 * x, (3, 2, 5))
    grid = layered(x, np.array([[0.0], [10]]), 1000 + surfaces)
    deck = read_text(shared_path, grid.text(**ROCK | {"PERMZ": 1.0}))
    along = np.array([1, 0, 0.2]) / np.hypot(1, 0.2)
    assert_allclose(tensors(deck)[0, 0, 0], 100 * np.outer(along, along) + np.diag([0, 100, 1]))
    assert flow(deck, grid, ALONG_I) == pytest.approx(100 * 30 / 40 / 1.04, rel=1e-6)
    with pytest.warns(UserWarning, match="leaves out the directions of the grid, so"):
        plain = deck.permeability()
    assert_allclose(plain.x.array.reshape(-1, 3, 3), [np.diag([100, 100, 1])] * 8)


def test_the_plain_tensor_warns_on_every_rank_of_what_matters(shared_path):
    grid = box((1, 1, 6))
    read_text(shared_path, grid.text(**ROCK, NTG=0.98, MULTX=0.97, MULTZ=0.1)).permeability()
    deck = read_text(shared_path, grid.text(**ROCK, NTG=[0.5] + [1] * 5, MULTX=[0.1] + [1] * 5))
    with pytest.warns(UserWarning, match=r"leaves out NTG and the multipliers.*effective=True"):
        deck.permeability()
    with pytest.raises(TypeError, match="effective must be True or False"):
        deck.permeability("yes")
    deck = read_text(shared_path, grid.text(**ROCK, NTG=[-1] + [1] * 5))
    with pytest.raises(ValueError, match="NTG is negative in 1 cell"):
        deck.permeability(effective=True)


def check_tolerance(deck, grid, axis, tol=0.01):
    """Return the energy error of the multiscale solution for flow between two ends."""
    V = fem.functionspace(deck.mesh, ("Lagrange", 1))
    a, L = darcy_forms(V, deck.permeability(effective=True))
    bcs = end_conditions(deck, V, grid, axis)
    space = gms.multiscale_space(a, bcs=bcs, tol=tol)
    uh = gms.LinearProblem(a, L, space, bcs=bcs).solve()
    error = gms.relative_errors(uh, fine_solution(a, L, bcs)[0], a).energy
    assert error <= tol
    return error


def faulted_model():
    """Layers that fold and pinch out, across a scissor fault, and their PERMX."""
    j, i = np.mgrid[:7, :13]
    k = np.arange(4)[:, None, None]
    thickness = np.maximum(3 + 3.4 * np.sin(0.4 * i + 2 * k) * np.cos(0.3 * j), 0)
    surfaces = np.cumsum([1500 + 8 * np.sin(0.4 * i), *thickness], axis=0)
    throws = (np.arange(12) >= 6)[:, None, None] * (1.5 * j[:-1, :1] + [[0, 1.5]] - 3)[
        :, None, :, None
    ]
    grid = layered(5e5 + 40.0 * i, 7e6 + 50.0 * j, surfaces, throws, (0.3, 0.0))
    permx = 100 * np.exp(np.sin(3 * k + 0.5 * i[:-1, :-1]) + np.cos(0.7 * j[:-1, :-1]))
    return grid, permx


def read_public(path):
    """The grid in a public file, and its arrays."""
    if not (path := data_file(path)).is_file():
        pytest.skip(f"GMSFEM_DATA holds no {path.name}")
    reservoir = read_reservoir(path)
    nz, ny, nx = reservoir.active.shape
    depths = reservoir.geometry["ZCORN"].reshape(nz, 2, ny, 2, nx, 2).transpose(0, 2, 4, 1, 3, 5)
    pillars = reservoir.geometry["COORD"].reshape(ny + 1, nx + 1, 2, 3)
    return Grid(pillars, depths, reservoir.active), reservoir.arrays


def public_model(name):
    """A public grid, and its permeabilities along K, J and I."""
    if name == "dome":
        grid, arrays = read_public("dome/dome.grdecl")
        return grid, [arrays[name] for name in ("PERMZ", "PERMY", "PERMX")]
    grid, _ = read_public("reek/reek_sim.grdecl")
    # Reek comes without permeability. This law spreads it over four decades.
    porosity = gms.fields.read(data_file("reek/reek_sim_poro.grdecl"), grid.active.shape)
    permx = 10 ** (12 * porosity)
    if name == "sector of Reek":
        permx = permx[:, 28:38, 22:36]
        grid = Grid(grid.pillars[28:39, 22:37], *(a[:, 28:38, 22:36] for a in grid[1:]))
    return grid, [permx / 10, permx, permx]


def as_deck(folder, grid, permeability, **arrays):
    rock = dict(zip(("PERMZ", "PERMY", "PERMX"), permeability, strict=True))
    return read_text(folder, grid.text(**rock, **arrays) + PINCH)


def check_two_point(folder, grid, permeability, axis):
    """The two methods close in from both sides, to within the sum of their last steps.

    The finite elements step from degree 1 to 2, and the two-point fluxes to halved cells.
    """
    deck = as_deck(folder, grid, permeability)
    first, second = (flow(deck, grid, axis, degree) for degree in (1, 2))
    coarse = two_point_flow(grid, permeability, axis)
    fine = two_point_flow(grid.refined(2), [spread(k, 2) for k in permeability], axis)
    assert coarse < fine < second < first
    assert second - fine < (first - second) + (fine - coarse)


@serial
def test_flow_across_a_fault_agrees_with_two_point_fluxes(shared_path):
    grid, permx = faulted_model()
    check_two_point(shared_path, grid, [permx / 10, permx, permx], ALONG_I)


@serial
@pytest.mark.parametrize("multiplier", [0.1, 1e-4])
def test_a_tight_scissor_fault_lets_through_what_two_point_fluxes_do(shared_path, multiplier):
    grid, permx = faulted_model()
    permeability = [permx / 10, permx, permx]
    multx = np.where(np.arange(12) == 5, multiplier, 1.0)
    deck = as_deck(shared_path, grid, permeability, MULTX=multx)
    expected = two_point_flow(grid, permeability, ALONG_I, multx)
    assert flow(deck, grid, ALONG_I) == pytest.approx(expected, rel=0.02)


@serial
@pytest.mark.parametrize("throw", [0.0, 3.0])
@pytest.mark.parametrize("rows_a_step", [1, 2, 4])
def test_fluid_finds_no_way_around_a_tight_fault_in_a_zigzag(shared_path, throw, rows_a_step):
    """With only the cells at its contacts made to resist, up to 700 times too much flows."""
    j, i = np.mgrid[:8, :16]
    is_east = i > 3 + j // rows_a_step
    grid = box((4, 8, 16), throws=throw * is_east[..., None, None])
    permx = 100 * np.exp(1.5 * np.sin(2.1 * np.arange(4)[:, None, None] + 0.3 * i + 0.2 * j))
    permeability = [permx / 10, permx, permx]
    multx, multy = (np.where(is_east != np.roll(is_east, -1, axis), 1e-4, 1.0) for axis in (1, 0))
    deck = as_deck(shared_path, grid, permeability, MULTX=multx, MULTY=multy)
    expected = two_point_flow(grid, permeability, ALONG_I, multx, multy)
    assert 0.75 < flow(deck, grid, ALONG_I) / expected < 1.5


@serial
def test_a_lone_multiplier_changes_the_two_cells_beside_it_only(shared_path):
    multx = np.ones((3, 3, 4))
    multx[1, 1, 1] = 0.2
    found = tensors(read_text(shared_path, box(multx.shape).text(**ROCK, MULTX=multx)))
    for cell in ((1, 1, 1), (1, 1, 2)):
        assert_allclose(found.pop(cell), np.diag([100 / 3, 100, 10]))
    assert_allclose(list(found.values()), [np.diag([100, 100, 10])] * 34)


@serial
@pytest.mark.parametrize(("name", "axis"), [("dome", ALONG_I), ("sector of Reek", ALONG_J)])
def test_flow_through_a_field_model_agrees_with_two_point_fluxes(shared_path, name, axis):
    check_two_point(shared_path, *public_model(name), axis)


@pytest.mark.two_ranks
@pytest.mark.parametrize("name", ["dome", "sector of Reek"])
def test_solve_keeps_the_tolerance_on_a_field_model(shared_path, name):
    grid, permeability = public_model(name)
    check_tolerance(as_deck(shared_path, grid, permeability), grid, ALONG_I)


@serial
@pytest.mark.parametrize("path", ["dome/dome.grdecl", "reek/reek_sim.grdecl"])
def test_field_models_keep_their_volumes(path):
    grid, _ = read_public(path)
    deck = gms.fields.read_deck(data_file(path))
    assert deck.mesh.topology.cell_type == mesh.CellType.tetrahedron
    expected = trilinear_volumes(grid)
    found = volumes(deck)
    assert len(found) == np.count_nonzero(expected > 1e-6)
    assert sum(found.values()) == pytest.approx(expected.sum(), rel=2e-4)
    # Up to 5 % comes from the diagonal of a twisted face, and a little from skew pillars.
    assert_allclose(list(found.values()), expected[tuple(np.transpose(list(found)))], rtol=0.06)
