"""Pictures on the mesh of a deck: which way is up, and which edges are drawn."""

import numpy as np
import pytest
from cases import WORLD
from deck_meshes import darcy_forms, read_text
from dolfinx import fem
from grids import box

import dolfinx_gmsfem as gms
from dolfinx_gmsfem import plot

pytestmark = pytest.mark.two_ranks
pv = pytest.importorskip("pyvista")


@pytest.fixture(scope="module")
def faulted(tmp_path_factory):
    """A space on flat cells of 10 by 10 by 1 with a fault, and depth as a function in it."""
    grid = box((2, 4, 8), 1.0, np.where(np.arange(8) < 4, 0.0, 0.5)[:, None, None])
    folder = WORLD.bcast(tmp_path_factory.mktemp("deck"))
    deck = read_text(folder, grid.text(PERMX=100.0, PERMY=100.0, PERMZ=10.0))
    V = fem.functionspace(deck.mesh, ("Lagrange", 1))
    a, _ = darcy_forms(V, deck.permeability(effective=True))
    depth = fem.Function(V)
    depth.interpolate(lambda x: x[2])
    yield gms.multiscale_space(a, gms.Subdomains(3), tol=0.1), depth
    pv.close_all()


def on_screen(renderer, name):
    """The data of an actor, and the pixel of each of its points."""
    actor = renderer.actors[name]
    actor.mapper.Update()
    pixels = []
    for point in actor.mapper.dataset.points * actor.scale:
        renderer.SetWorldPoint(*point, 1.0)
        renderer.WorldToDisplay()
        pixels.append(renderer.GetDisplayPoint()[:2])
    return actor.mapper.dataset, np.array(pixels)


@pytest.mark.parametrize("options", [{}, {"slices": "y"}, {"origin": (15, 15, 1001.2)}])
def test_depth_grows_downwards_and_is_exaggerated(faulted, options):
    if plotter := plot.solutions(*faulted, **options):
        plotter.screenshot()
        renderer = plotter.renderers[1]
        shown, pixels = on_screen(renderer, "multiscale")
        slopes = np.linalg.lstsq(shown.points - shown.center, pixels - pixels.mean(axis=0))[0]
        assert slopes[2, 1] < -4 * np.linalg.norm(slopes[0])
        assert renderer.actors["caption"].input.endswith("depth stretched by 7")
        assert (pixels >= renderer.GetOrigin()).all()
        assert (pixels <= np.add(renderer.GetOrigin(), renderer.GetSize())).all()


@pytest.mark.parametrize("options", [{}, {"slices": "y", "origin": (15, 13, 1001)}])
def test_lines_follow_the_cells_of_the_deck_and_not_the_tetrahedra(faulted, options):
    if plotter := plot.coarse_grid(faulted[0], **options):
        for name in ("cells", "coarse"):
            lines, _ = on_screen(plotter.renderers[0], name)
            ends = lines.points[lines.lines.reshape(-1, 3)[:, 1:]]
            spans = abs(ends[:, 1] - ends[:, 0])
            assert ((spans > 1e-6).sum(axis=1) <= 1).all()
            assert spans.sum() > 1
            if name == "cells" and options:
                # Three layer lines, eight walls in a block, and the fault with its throw.
                assert spans.sum(axis=0) == pytest.approx([3 * 80, 0, 8 * 2 + 2.5])


@pytest.mark.serial
def test_a_patch_of_a_deck_is_sliced(faulted):
    for plotter in (plot.basis_function(faulted[0], 1, 0), plot.explore(faulted[0]).plotter):
        assert "depth = " in plotter.renderers[1].actors["caption"].input
        assert abs(on_screen(plotter.renderers[1], "values")[0]["values"]).max() > 0
