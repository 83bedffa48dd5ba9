"""Draws the pictures of the README, the tutorial and the method's page into docs/images.

Run it with ./run exec python docs/site/draw_images.py. The first two are drawn by the Python blocks
of those pages, and the output that a page shows under a block is written anew.
"""

import contextlib
import io
import re
import shutil
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

ROOT = Path(__file__).resolve().parents[2]
IMAGES = ROOT / "docs/images"
# A block of Python, and the block of text under it if there is one.
BLOCK = re.compile(r"^```python\n(?P<code>.*?)^```\n(\n```text\n.*?^```\n)?", re.S | re.M)
# The schematic, in fine cells: the side of a subdomain, the width of the overlap astride its
# interface, and the layers of oversampling.
SIDE = 14
OVERLAP = 4
LAYERS = 4
# The colours that dolfinx_gmsfem.plot gives to subdomains, omega and omega+.
BLUE = "#3878c0"
GREEN = "#1b8a3c"
ORANGE = "#e07000"


def draw_subdomain(path: Path) -> None:
    """Draw a subdomain, its overlap and its patch, above a section of the partition of unity."""
    # Both axes span the whole width, so that the section lies exactly under the plan.
    figure = Figure(figsize=(7.5, 5.8))
    plan = figure.add_axes((0, 0.17, 1, 0.82))
    section = figure.add_axes((0, 0.01, 1, 0.14), sharex=plan)
    half = OVERLAP // 2
    margin = half + LAYERS + 3
    low, high = -margin, SIDE + margin

    def square(growth: int, **style: object) -> None:
        plan.add_patch(Rectangle((-growth, -growth), SIDE + 2 * growth, SIDE + 2 * growth, **style))

    square(half + LAYERS, color="#fde6cc")
    square(half, color="#c9ebd0")
    square(-half, color="white")
    for lines in (plan.hlines, plan.vlines):
        lines(np.arange(low, high + 1), low, high, color="#00000022", linewidth=0.5)
        lines([0, SIDE], low, high, color=BLUE, linewidth=1, linestyle="--")
    for growth, colour in ((0, BLUE), (half, GREEN), (half + LAYERS, ORANGE)):
        square(growth, fill=False, edgecolor=colour, linewidth=2.2, zorder=3)

    # Each label, with the point that it names and its colour.
    labels = [
        ("artificial boundary of\nthe patch $\\omega_i^+$", SIDE + half + LAYERS, 18.5, ORANGE),
        ("oversampling", SIDE + half + LAYERS / 2, 12.5, ORANGE),
        ("boundary of $\\omega_i$", SIDE + half, 8.5, GREEN),
        ("overlap: $0 < \\chi_i < 1$", SIDE + half / 2, 5.5, GREEN),
        ("interface of the subdomain", SIDE, 2.5, BLUE),
    ]
    for text, x, y, colour in labels:
        arrow = {"arrowstyle": "-|>", "color": "#303030", "shrinkB": 0}
        plan.annotate(text, (x, y), (high + 1, y), va="center", color=colour, arrowprops=arrow)
    plan.text(SIDE / 2, SIDE / 2, "$\\chi_i = 1$", ha="center", va="center", fontsize="large")
    plan.set(xlim=(low - 3, high + 15.5), ylim=(low, high))

    x = np.arange(low, high + 1)
    chi = np.interp(x, [-half, half, SIDE - half, SIDE + half], [0, 1, 1, 0])
    section.plot(x, 1 - chi, color="#909090", linestyle="--")
    section.plot(x, chi, color="#b2182b", linewidth=2.2)
    section.text(high + 1, 0, "$\\chi_i$", va="center", color="#b2182b")
    section.text(high + 1, 1, "its neighbours", va="center", color="#707070")
    for value in (0, 1):
        section.text(low - 1, value, str(value), ha="right", va="center")
    section.set(ylim=(-0.2, 1.2))
    plan.set_axis_off()
    section.set_axis_off()
    figure.savefig(path, dpi=110)


def run_page(page: Path, prefix: str) -> None:
    """Run a page's Python blocks, renew the output that it shows, and keep their pictures."""
    names: dict[str, object] = {}

    def run_block(block: re.Match) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block["code"], str(page), "exec"), names)
        shown = f"\n```text\n{printed.getvalue()}```\n" if printed.getvalue() else ""
        return f"```python\n{block['code']}```\n{shown}"

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(BLOCK.sub(run_block, page.read_text()))
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, IMAGES / f"{prefix}{picture.name}")


if __name__ == "__main__":
    draw_subdomain(IMAGES / "subdomain.png")
    run_page(ROOT / "README.md", "")
    run_page(ROOT / "docs/tutorial.md", "tutorial_")
