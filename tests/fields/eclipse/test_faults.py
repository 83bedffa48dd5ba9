"""`fields.read_deck` on faults and pinch-outs: the tetrahedra against the geometry of the cells."""

import contextlib
from pathlib import Path

import numpy as np
import pytest
from deck_meshes import contacts, corners, facets, normals, read_text, summed, tensors, volumes
from dolfinx import mesh
from file_variants import VARIANTS
from grids import Grid, box, lateral_contacts, layered, random_grid, trilinear_volumes
from numpy.testing import assert_allclose

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
serial = pytest.mark.serial
SAMPLES = Path(__file__).with_name("samples")
ROCK = {"PERMX": 100.0, "PERMY": 100.0, "PERMZ": 10.0}
PINCH = "PINCH\n/\n"
FIRST = (0, 0, 0)

# The volume of each cell, and the area between each pair that touches.
TETRAHEDRAL = {
    "wedge": ([200, 100], {(FIRST, (0, 0, 1)): 20}),
    "concave": ([98], {}),
    "pinched_layer": ([200, 200], {(FIRST, (2, 0, 0)): 100}),
    "fault": ([200, 200], {(FIRST, (0, 0, 1)): 10}),
    "scissor_fault": ([200, 200], {(FIRST, (0, 0, 1)): 15}),
    "fault_by_a_layer": (
        [200] * 4,
        {(FIRST, (1, 0, 0)): 100, ((0, 0, 1), (1, 0, 1)): 100, ((0, 0, 1), (1, 0, 0)): 20},
    ),
}
ENCODINGS = [
    pytest.param(encode, id=name, marks=() if encode is str.encode else serial)
    for name, encode in VARIANTS.items()
]


def sample(folder, name, encode):
    return read_text(folder, encode((SAMPLES / f"{name}.grdecl").read_text()))


@pytest.mark.parametrize("encode", ENCODINGS)
def test_the_samples_give_their_right_values(shared_path, encode):
    for name, (sizes, areas) in TETRAHEDRAL.items():
        deck = sample(shared_path, name, encode)
        assert deck.mesh.topology.cell_type == mesh.CellType.tetrahedron
        assert [size for _, size in sorted(volumes(deck).items())] == pytest.approx(sizes), name
        assert contacts(deck) == pytest.approx(areas), name

    found = tensors(sample(shared_path, "net_to_gross", encode))
    assert_allclose(found[FIRST], np.diag([100, 100, 10]))
    assert_allclose(found[0, 0, 1], np.diag([50, 50, 10]))

    deck = sample(shared_path, "barrier", encode)
    assert deck.mesh.topology.cell_type == mesh.CellType.hexahedron
    assert [deck.mesh.topology.index_map(dim).size_global for dim in (3, 0)] == [2, 16]

    assert list(tensors(sample(shared_path, "minpv", encode))) == [FIRST]


def check_conforming(deck, grid):
    """Neighbours lie on opposite sides of their facet, and no crack hides inside the grid."""
    points, elements = facets(deck)
    inner = elements[:, 1] >= 0
    centres = (corners(deck) - grid.pillars[0, 0, 0]).mean(axis=1)[elements[inner]]
    offsets = centres - (points[inner, :1] - grid.pillars[0, 0, 0])
    heights = np.einsum("fsx,fx->fs", offsets, normals(points[inner]))
    assert (heights[:, 0] * heights[:, 1] < 0).all()

    # Seen along the pillars, walls have no area, and a stack of cells has one top and one bottom.
    along = grid.pillars[0, 0, 1] - grid.pillars[0, 0, 0]
    along = along / along[2]
    areas = np.linalg.norm(normals(points), axis=1)
    shadows = abs(normals(points) @ along)
    is_wall = shadows < 1e-4 * areas
    cells = deck.index[elements]
    outer = summed(deck, map(tuple, cells[~inner, 0, 1:].tolist()), shadows[~inner])
    is_void = ~grid.active & (np.ptp(grid.depths, axis=3) > 0).any(axis=(3, 4))
    is_solid = trilinear_volumes(grid) > 1e-6
    for (j, i), shadow in outer.items():
        stacks = len(set(np.cumsum(is_void[:, j, i])[is_solid[:, j, i]]))
        assert shadow <= 2 * stacks * plan_area(grid, j, i) + 1e-5

    # The walls that a cell shares with no other, and its contacts, add up to its four sides.
    bare = summed(deck, map(tuple, cells[~inner, 0].tolist()), (areas * is_wall)[~inner])
    for pair, area in lateral_contacts(grid).items():
        for cell in pair:
            bare[cell] = bare.get(cell, 0.0) + area
    ring = grid.corners()[..., [0, 0, 1, 1], [0, 1, 1, 0], :]
    beside = np.roll(ring, 1, axis=4)
    diagonals = ring[..., 1, :, :] - beside[..., 0, :, :], ring[..., 0, :, :] - beside[..., 1, :, :]
    sides = np.linalg.norm(np.cross(*diagonals), axis=-1).sum(axis=-1) / 2
    assert bare == pytest.approx({cell: sides[cell] for cell in bare}, abs=1e-5)


def plan_area(grid, j, i):
    top = grid.pillars[j : j + 2, i : i + 2, 0]
    return abs(np.cross(top[1, 1] - top[0, 0], top[1, 0] - top[0, 1])[2]) / 2


def check_volumes(deck, grid):
    """Cells keep their volume: exactly with planar faces, and to 5 % if twisted and convex."""
    expected, found = trilinear_volumes(grid), volumes(deck)
    assert sorted(found) == list(map(tuple, np.argwhere(expected > 1e-6).tolist()))
    points = grid.corners()
    for cell, volume in found.items():
        heights = np.ptp(grid.depths[cell], axis=0)[[0, 0, 1, 1], [0, 1, 1, 0]]
        top = grid.pillars[cell[1] + np.array([0, 0, 1, 1]), cell[2] + np.array([0, 1, 1, 0]), 0]
        turns = np.cross(np.roll(top, 1, axis=0) - top, np.roll(top, -1, axis=0) - top)[:, 2] / 2
        # A triangle at each corner, times its mean height. Opposite ones make up the cell.
        prisms = turns * (np.roll(heights, 1) + heights + np.roll(heights, -1)) / 3
        exact = [abs(prisms[::2].sum()), abs(prisms[1::2].sum()), expected[cell]]
        assert min(abs(volume - np.array(exact))) < 1e-6 * np.ptp(points[cell][..., 0]) ** 2
        if abs(np.sign(turns).sum()) == 4 and abs(turns).min() > 0.25 * abs(turns).max():
            assert volume == pytest.approx(expected[cell], rel=0.05 + 1e-6)


def check_contacts(deck, grid):
    """Cells meet across walls where they overlap, and down a column over its whole section."""
    found = contacts(deck)
    lateral = {pair: area for pair, area in found.items() if pair[0][1:] != pair[1][1:]}
    assert lateral == pytest.approx(lateral_contacts(grid), rel=1e-6, abs=1e-7)

    points, elements = facets(deck)
    inner = elements[:, 1] >= 0
    along = grid.pillars[0, 0, 1] - grid.pillars[0, 0, 0]
    pairs = [tuple(sorted(map(tuple, pair))) for pair in deck.index[elements[inner]].tolist()]
    shadows = summed(deck, pairs, abs(normals(points[inner]) @ along / along[2]))
    is_thick = grid.active & ((np.ptp(grid.depths, axis=3) == 0).sum(axis=(3, 4)) < 2)
    for k, j, i in np.argwhere(is_thick[:-1] & is_thick[1:]).tolist():
        assert shadows[(k, j, i), (k + 1, j, i)] == pytest.approx(plan_area(grid, j, i))


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(seed, marks=serial) for seed in range(4, 70))]
)
def test_random_grids_conform_and_keep_their_volumes_and_contacts(shared_path, seed):
    grid = random_grid(seed)
    numbers = np.arange(grid.active.size).reshape(grid.active.shape)
    deck = read_text(shared_path, grid.text(PERMX=numbers) + PINCH)
    assert_allclose(deck.field("PERMX").x.array, numbers[tuple(deck.index.T)])
    if deck.mesh.topology.cell_type == mesh.CellType.tetrahedron:
        check_conforming(deck, grid)
        check_volumes(deck, grid)
    check_contacts(deck, grid)


@serial
@pytest.mark.parametrize("seed", [0, 4, 5, 9, 10, 14])
def test_skew_pillars_keep_the_contacts_and_nearly_the_volume(shared_path, seed):
    grid = random_grid(seed)
    parallel = contacts(read_text(shared_path, grid.text() + PINCH))
    grid.pillars[:, :, 1, :2] += np.random.default_rng(seed).normal(
        0, 5, grid.pillars[..., 0, :2].shape
    )
    deck = read_text(shared_path, grid.text() + PINCH)
    assert sum(volumes(deck).values()) == pytest.approx(trilinear_volumes(grid).sum(), rel=0.03)
    beside = [{p for p in found if p[0][1:] != p[1][1:]} for found in (contacts(deck), parallel)]
    assert beside[0] == beside[1]


@serial
def test_pillars_that_meet_at_the_top_leave_no_flat_element(shared_path):
    grid = box((2, 1, 2))
    grid.pillars[:, 2, 0, 0] = 10
    grid.pillars[:, 2, 1] = grid.pillars[:, 2, 0] + [250, 0, 100]
    deck = read_text(shared_path, grid.text())
    assert volumes(deck) == pytest.approx(
        {FIRST: 200, (1, 0, 0): 200, (0, 0, 1): 50, (1, 0, 1): 150}
    )
    points = corners(deck)
    assert abs(np.linalg.det(points[:, 1:] - points[:, :1])).min() > 1


@serial
def test_cells_touch_across_an_active_column_of_no_width(shared_path):
    grid = box((1, 1, 3), throws=np.array([0, 0, 0.5])[:, None, None])
    grid.pillars[:, 2:, :, 0] -= 10
    assert contacts(read_text(shared_path, grid.text())) == pytest.approx({(FIRST, (0, 0, 2)): 15})
    grid.active[0, 0, 1] = False
    assert contacts(read_text(shared_path, grid.text())) == {}


@serial
def test_cells_that_meet_in_an_edge_or_a_point_share_no_node(shared_path):
    throws = np.zeros((1, 3, 2, 2))
    throws[0, 1] = 2
    throws[0, 2] = [[4], [5]]
    deck = read_text(shared_path, box((1, 1, 3), throws=throws).text())
    nodes = [set(deck.mesh.geometry.dofmaps[0][deck.index[:, 2] == i].ravel()) for i in range(3)]
    assert list(map(len, nodes)) == [8, 8, 8]
    assert len(set.union(*nodes)) == 24


@serial
def test_rounding_makes_no_slivers_and_a_thin_layer_is_kept(shared_path):
    grid = box((3, 2, 3), (10, 0.002, 10), np.array([0, 0, 5])[:, None, None])
    exact = read_text(shared_path, grid.text())
    noise = np.random.default_rng(0).uniform(-5e-5, 5e-5, grid.depths.shape)
    deck = read_text(shared_path, grid._replace(depths=grid.depths + noise).text())
    assert len(deck.index) == len(exact.index)
    assert volumes(deck) == pytest.approx(volumes(exact), rel=0.05)
    assert volumes(exact)[1, 0, 0] == pytest.approx(0.2)


@serial
@pytest.mark.parametrize("gap", [1.0, -1.0])
def test_a_gap_between_layers_is_closed_and_the_cells_conduct_as_before(shared_path, gap):
    grid = box((2, 1, 1))
    grid.depths[1] += gap
    with pytest.warns(UserWarning, match=r"gaps and overlaps .* closed at 2 cells.* up to 0\.5"):
        deck = read_text(shared_path, grid.text(**ROCK))
    height = 2 + gap / 2
    assert contacts(deck) == pytest.approx({(FIRST, (1, 0, 0)): 100})
    assert volumes(deck) == pytest.approx({FIRST: 100 * height, (1, 0, 0): 100 * height})
    assert_allclose(np.diag(tensors(deck)[FIRST]) * [height, height, 1 / height], [200, 200, 5])


@serial
def test_a_gap_wider_than_pinch_allows_stays_open(shared_path):
    grid = box((2, 1, 1))
    grid.depths[1] += 1
    deck = read_text(shared_path, grid.text() + "PINCH\n2* 0.5 /\n")
    assert contacts(deck) == {}
    assert list(volumes(deck).values()) == pytest.approx([200, 200])


@serial
def test_an_inverted_corner_is_pinched(shared_path):
    grid = box((1, 1, 1))
    grid.depths[0, 0, 0, 1, :, 1] = 999.5
    with pytest.warns(UserWarning, match=r"moves corners by up to 0\.5"):
        assert volumes(read_text(shared_path, grid.text())) == pytest.approx({FIRST: 100})


INACTIVE = "ACTNUM\n1 0 1 /\n"
FEW_PORES = "PORO\n0.2 0.001 0.2 /\nMINPV\n1 /\n"
# The thickness of the middle one of three layers, what the deck says, and whether the others join.
BRIDGES = [
    (0.0, INACTIVE, False),
    (0.0, INACTIVE + PINCH, True),
    (0.0, FEW_PORES, False),
    (0.1, INACTIVE + PINCH, False),
    (0.1, INACTIVE + "PINCH\n0.2 /\n", True),
    (1.0, FEW_PORES, False),
    (1.0, FEW_PORES + PINCH, True),
    (1.0, FEW_PORES + "PINCH\n0.2 NOGAP /\n", False),
    (0.0, INACTIVE + "MULTZ\n1 0 1 /\n" + PINCH, True),
    (0.0, INACTIVE + "MULTZ\n1 0 1 /\nPINCH\n4* ALL /\n", False),
    (0.0, INACTIVE + "MULTZ\n0 1 1 /\n" + PINCH, False),
]


@serial
@pytest.mark.parametrize("wedge", [False, True])
@pytest.mark.parametrize(("thickness", "keywords", "joined"), BRIDGES)
def test_pinch_joins_across_thin_and_removed_cells(shared_path, wedge, thickness, keywords, joined):
    grid = box((3, 1, 1), (2, thickness, 2))
    if wedge:
        grid.depths[0, 0, 0, 0, :, 0] += 2
    warns = wedge and joined and thickness > 0
    with pytest.warns(UserWarning, match="gaps") if warns else contextlib.nullcontext():
        deck = read_text(shared_path, grid.text() + keywords)
    assert set(deck.index[:, 0]) == {0, 2}
    assert contacts(deck) == pytest.approx({(FIRST, (2, 0, 0)): 100} if joined else {})


@serial
def test_collapsed_active_cells_are_bridged_with_a_warning_if_there_is_no_pinch(shared_path):
    with pytest.warns(UserWarning, match="A simulator does that only with PINCH"):
        deck = read_text(shared_path, box((3, 1, 1), (2, 0, 2)).text())
    assert contacts(deck) == pytest.approx({(FIRST, (2, 0, 0)): 100})


@serial
def test_hexahedra_stay_where_pinch_would_collapse_them(shared_path):
    grid = box((3, 1, 2), (2, 0.1, 2))
    grid.active[1, 0, 0] = False
    with pytest.warns(UserWarning, match=r"PINCH is not applied under 1 cell, .* \(1, 1, 1\)"):
        deck = read_text(shared_path, grid.text() + "PINCH\n0.2 /\n")
    assert deck.mesh.topology.cell_type == mesh.CellType.hexahedron


@serial
def test_minpv_counts_pores_and_net_rock_in_twisted_cells(shared_path):
    surfaces = np.zeros((2, 2, 4))
    surfaces[1] = [[1, 1, 1, 0], [1, 1, 1, 3]]
    grid = layered(10.0 * np.arange(4), np.array([[0.0], [10]]), surfaces)
    text = grid.text(PORO=0.2, NTG=[1, 0.5, 1])
    for limit, kept in {9.9: {0, 1, 2}, 10.1: {0, 2}, 24.9: {2}}.items():
        assert set(read_text(shared_path, text + f"MINPV\n{limit} /\n").index[:, 2]) == kept
    with pytest.raises(ValueError, match="no active cell has a pore volume of MINPV"):
        read_text(shared_path, text + "MINPV\n25.1 /\n")
    with pytest.warns(UserWarning, match="MINPV is not applied to the 3 cells that have no PORO"):
        read_text(shared_path, grid.text() + "MINPV\n25 /\n")


@serial
def test_a_block_centred_grid_with_a_layer_of_no_thickness(shared_path):
    text = "DIMENS\n2 1 3 /\nDX\n6*10 /\nDY\n6*20 /\nDZ\n2*1 2*0 2*3 /\nTOPS\n2*500 /\n" + PINCH
    deck = read_text(shared_path, text)
    assert sum(volumes(deck).values()) == pytest.approx(1600)
    assert contacts(deck)[FIRST, (2, 0, 0)] == pytest.approx(200)


def test_a_grid_with_no_volume_is_refused_on_every_rank(shared_path):
    flat = box((1, 1, 2))
    for grid in (box((1, 1, 2), 0.0), Grid(flat.pillars * [0, 1, 1], flat.depths, flat.active)):
        with pytest.raises(ValueError, match=r"MODEL\.DATA: no active cell has a volume"):
            read_text(shared_path, grid.text())
