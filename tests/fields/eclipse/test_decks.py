"""`fields.read_deck`: meshes and fields against values worked out by hand."""

import functools
import warnings

from mpi4py import MPI

import numpy as np
import pytest
from cases import data_file
from deck_meshes import corners, volumes
from dolfinx import mesh
from layered_deck import (
    LAYERS,
    PLAIN,
    check_layers,
    corner_points,
    counts,
    flat,
    integral,
    read_files,
)
from numpy.testing import assert_allclose, assert_array_equal

from dolfinx_gmsfem import fields

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
serial = pytest.mark.serial


@pytest.fixture
def read(shared_path):
    return functools.partial(read_files, shared_path)


@pytest.mark.parametrize(("flags", "volume"), [("1 17*0", 200), ("1 0 1 0 1 13*0", 600)])
def test_cells_that_share_no_face(read, flags, volume):
    assert integral(read(PLAIN + f"ACTNUM\n{flags} /\n")) == pytest.approx(volume)


def test_layers_with_an_inactive_cell(read):
    deck = read(LAYERS)
    check_layers(deck)
    assert deck.mesh.topology.cell_type == mesh.CellType.hexahedron
    assert integral(deck) == pytest.approx(23_800)
    assert integral(deck, deck.field("kx")) == pytest.approx(1_523_000)
    deck.field("PERMX").x.array[:] = 0
    check_layers(deck)


def test_a_deck_made_of_arrays(read):
    given = read(LAYERS)
    dofs = given.field("PERMX").function_space.dofmap.list.ravel()
    arrays = {name: given.field(name).x.array[dofs] for name in ("PERMX", "PERMY", "PERMZ")}
    deck = fields.Deck(given.mesh, given.index, arrays, {"PORO": "no PORO in cell 3"})
    assert integral(deck, deck.field("kx")) == pytest.approx(1_523_000)
    assert_array_equal(deck.permeability().x.array, given.permeability().x.array)
    with pytest.raises(ValueError, match="no PORO in cell 3"):
        deck.field("PORO")
    with pytest.raises(ValueError, match="needs the grid of a deck from read_deck"):
        deck.permeability(effective=True)


def test_one_cell_on_any_ranks_and_another_communicator(read):
    text = "DIMENS\n1 1 1 /\nEQUALS\nDX 2 /\nDY 3 /\nDZ 4 /\nTOPS 0 /\nPERMX 5 /\n/\n"
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        deck = read(text, comm=comm)
        assert integral(deck, deck.field("PERMX")) == pytest.approx(120)


def test_errors_and_warnings_reach_every_rank(read, shared_path):
    with pytest.raises(ValueError, match=r"MODEL\.DATA: line 15: found no file 'lost\.inc'"):
        read(LAYERS.replace("rock", "lost"))
    with pytest.raises(FileNotFoundError):
        fields.read_deck(shared_path / "lost.DATA")
    with pytest.warns(UserWarning, match="NNC"):
        deck = read(PLAIN + "NNC\n1 1 1 3 2 3 0.5 /\n/\n")
    with pytest.raises(ValueError, match=r"sets no PERMY.*field\('PERMX'\)"):
        deck.permeability()


@serial
def test_steps_are_averaged(read):
    with pytest.warns(UserWarning, match="depths of shared corners are averaged.* up to 2"):
        deck = read(PLAIN.replace("6*1000", "0 4 8 0 4 8"))
    x = deck.mesh.geometry.x
    assert [x[x[:, 0] == place, 2].min() for place in (0, 10, 20, 30)] == [0, 2, 6, 8]
    assert integral(deck) == pytest.approx(24_000)


@serial
def test_layers_are_stacked_whatever_tops_says_below(read):
    with pytest.warns(UserWarning, match="TOPS leaves a gap or an overlap above 12 cells"):
        check_layers(read(LAYERS.replace("6*1000", "18*1000")))


@serial
@pytest.mark.parametrize("dx", [10, -10])
def test_leaning_pillars_of_either_hand(read, dx):
    deck = read(corner_points(flat(), dx=dx, lean=0.5))
    (k, j, i), points = deck.index.T, corners(deck)
    depth = np.array([2000.5, 2002])[k]
    middle = [5e5 + dx * (i + 0.5) + depth / 2, 7e6 + 20 * (j + 0.5), depth]
    assert_allclose(points.mean(axis=1).T, middle, rtol=0, atol=1e-8)
    assert_allclose(deck.field("PERMX").x.array, 6 * k + 3 * j + i)
    assert_allclose(np.linalg.det(points[:, [1, 2, 4]] - points[:, :1]), 200 * (k + 1))


@serial
def test_inactive_cells_may_hide_faults_and_a_diagonal_of_them_seals(read):
    deck = read(corner_points(flat((0, 0, 0.5)), active=[[1, 1, 0], [0, 0, 1]]))
    assert counts(deck) == (6, 18 + 12)
    assert_array_equal(corners(deck)[deck.index[:, 2] == 2, :, 2] % 1, 0.5)
    assert counts(read(corner_points(flat(), active=[[1, 1, 0], [0, 0, 1]]))) == (6, 18 + 12)


def with_wedge():
    depths = flat()
    depths[1, 1, 1, 1, 2, 1] = 2001
    return depths


# Decks that hexahedra cannot hold, and their volumes.
TETRAHEDRAL = {
    "a fault": (corner_points(flat((0, 0, 0.5))), 3600),
    # Each active cell faces an inactive one, but touches that of another layer.
    "a hidden fault": (corner_points(flat((0, -1)), active=[[[1, 0]], [[0, 1]]]), 1200),
    "a collapsed layer": (corner_points(flat(layers=(0, 1, 1, 2))) + "PINCH\n/\n", 2400),
    "a collapsed corner": (corner_points(with_wedge()), 3500),
}


@serial
@pytest.mark.parametrize("name", TETRAHEDRAL)
def test_faults_and_collapsed_cells_get_tetrahedra(read, name):
    text, volume = TETRAHEDRAL[name]
    deck = read(text)
    assert deck.mesh.topology.cell_type == mesh.CellType.tetrahedron
    assert sum(volumes(deck).values()) == pytest.approx(volume)


@serial
def test_a_block_of_no_thickness_is_averaged_with_its_neighbours(read):
    with pytest.warns(UserWarning, match="depths of shared corners are averaged"):
        deck = read(PLAIN.replace("6*2", "0 5*2"))
    assert sum(volumes(deck).values()) == pytest.approx(24_000 - 400, abs=0.05 * 800)


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("name", "sizes", "volume", "total", "ratio"),
    [
        ("spe9/SPE9.DATA", (9000, 10_400), 1.9386e10, 1.821666e12, 0.01),
        ("spe9/SPE9_CP.DATA", (9000, 10_400), 1.9386e10, 1.821666e12, 0.01),
        ("egg/Egg_Model_ECL.DATA", (18_553, 22_227), 4_749_568, 5.401479e9, 0.1),
    ],
)
def test_public_models(name, sizes, volume, total, ratio):
    if not (path := data_file(name)).is_file():
        pytest.skip(f"GMSFEM_DATA holds no {name}")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        deck = fields.read_deck(path)
    assert ["averaged" in str(w.message) for w in caught] == [True] * (path.stem == "SPE9")
    assert counts(deck) == sizes
    assert integral(deck) == pytest.approx(volume, rel=1e-9)
    assert integral(deck, deck.field("PERMX")) == pytest.approx(total, rel=1e-6)
    assert_allclose(deck.field("PERMZ").x.array, ratio * deck.field("PERMX").x.array)
