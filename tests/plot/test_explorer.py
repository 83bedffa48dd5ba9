"""The explorer where people use it: in a Jupyter kernel, and in a window on an X server."""

import base64
import io
import os
import shutil
import subprocess
import time

import numpy as np
import pytest
from programs import command, environment
from scipy import ndimage

pytestmark = pytest.mark.serial
pytest.importorskip("pyvista")
Image, ImageGrab = (pytest.importorskip(f"PIL.{name}") for name in ("Image", "ImageGrab"))
PATIENCE = 120


@pytest.fixture
def cell(tmp_path):
    """Runs code in a kernel, and returns the pictures that a notebook would show."""
    pytest.importorskip("ipykernel")
    manager = pytest.importorskip("jupyter_client.manager")
    env = {**environment(), "IPYTHONDIR": str(tmp_path), "PYVISTA_JUPYTER_BACKEND": "static"}
    del env["PYVISTA_OFF_SCREEN"]
    kernel, client = manager.start_new_kernel(PATIENCE, env=env, cwd=tmp_path)

    def run(code):
        messages = []
        reply = client.execute_interactive(code, output_hook=messages.append, timeout=PATIENCE)
        assert reply["content"]["status"] == "ok", reply["content"]
        shown = [message["content"].get("data", {}).get("image/png") for message in messages]
        files = [io.BytesIO(base64.b64decode(data)) for data in shown if data]
        return [np.array(Image.open(file).convert("RGB"), dtype=int) for file in files]

    yield run
    client.stop_channels()
    kernel.shutdown_kernel(now=True)


def differing(one, other):
    """The share of pixels in which two pictures differ."""
    return np.mean(np.abs(one - other).max(axis=2) > 8)


def test_a_notebook_shows_the_present_state(cell):
    cell("import launch; launch.prepare()")
    cell("from cases import channels, gms; space = channels(24).space((4, 4), tol=0.1)")
    (last,) = cell("explorer = gms.plot.explore(space, 12); explorer.show()")
    for change, vertex, k in [("step()", 12, 1), ("select(6, 2)", 6, 2)]:
        (shown,) = cell(f"explorer.{change}; explorer.show()")
        (fresh,) = cell(
            f"new = gms.plot.explore(space, {vertex}); new.step({k}); new.show(); del new"
        )
        assert differing(shown, last) > 0.01
        assert differing(shown, fresh) < 1e-4
        last = shown


@pytest.fixture
def display():
    """The name of an X server of our own."""
    if missing := [name for name in ("Xvfb", "xdotool") if not shutil.which(name)]:
        pytest.skip(f"needs {' and '.join(missing)}: apt-get install xvfb xdotool")
    options = ["-displayfd", "1", "-nolisten", "tcp", "-screen", "0", "1300x800x24"]
    with subprocess.Popen(["Xvfb", *options], stdout=subprocess.PIPE, text=True) as server:
        yield f":{int(server.stdout.readline())}"
        server.terminate()


class Window:
    """The script's window, as its user sees and works it."""

    def __init__(self, program, display):
        self.program, self.display = program, display
        self.size = self.wait(lambda state: True)[:2]
        self.id = self.xdotool("search", "--sync", "--name", "^explorer$").split()[0]
        self.xdotool("windowmove", self.id, 0, 0)

    def xdotool(self, *args):
        env = {**os.environ, "DISPLAY": self.display}
        arguments = ["xdotool", *map(str, args)]
        return subprocess.check_output(arguments, env=env, text=True, timeout=PATIENCE)

    def wait(self, wanted):
        """Read on to a picture whose width, height, vertex and k pass a test."""
        for line in self.program.stdout:
            if line.startswith("state") and wanted(state := tuple(map(int, line.split()[1:]))):
                return state
        pytest.fail("The explorer has ended.")

    def resize(self, width, height):
        self.size = (width, height)
        self.xdotool("windowsize", self.id, width, height)
        self.wait(lambda state: state[:2] == self.size)

    def panels(self):
        """The two panels, once the screen has settled."""
        pictures = []
        while len(pictures) < 2 or differing(*pictures[-2:]):
            time.sleep(0.1)
            picture = ImageGrab.grab((0, 0, *self.size), xdisplay=self.display)
            pictures.append(np.array(picture, dtype=int))
        return np.array_split(pictures[-1], 2, axis=1)


def square_in(panel):
    """The rows and columns of the domain. It must be square, and nothing may touch the edges."""
    ink = panel.min(axis=2) < 245
    assert not ink[:, [0, -1]].any() and not ink[0].any()
    labels = ndimage.label(ink)[0]
    rows, columns = ndimage.find_objects(labels)[np.bincount(labels[ink]).argmax() - 1]
    side = columns.stop - columns.start
    assert rows.stop - rows.start == pytest.approx(side, abs=4)
    assert side > 0.75 * min(ink.shape)
    return rows, columns


@pytest.fixture
def window(display):
    env = {**environment(), "DISPLAY": display, "PYVISTA_OFF_SCREEN": "false"}
    script = command("tests/scripts/explorer.py")
    with subprocess.Popen(script, stdout=subprocess.PIPE, text=True, env=env) as program:
        try:
            yield Window(program, display)
        finally:
            program.kill()


@pytest.mark.timeout(PATIENCE)
def test_a_resized_window_shows_all_of_the_picture_and_still_works(window):
    for size in [(1280, 400), (1200, 760), (520, 700)]:
        window.resize(*size)
        (rows, columns), _ = map(square_in, window.panels())

    # Vertex 8 is at (0.75, 0.25).
    x, y = (round(0.25 * span.start + 0.75 * span.stop) for span in (columns, rows))
    window.xdotool("mousemove", x, y, "click", 3)
    assert window.wait(lambda state: state[2] != 12)[2:] == (8, 0)
    before = window.panels()[1]
    window.xdotool("key", "Right")
    assert window.wait(lambda state: state[3] != 0)[2:] == (8, 1)
    after = window.panels()
    assert differing(before, after[1]) > 0.01
    left, _ = map(square_in, after)
    # The outline of omega+ now lies on the boundary, and is 3 pixels wide.
    assert left[1].start == pytest.approx(columns.start, abs=2)

    window.xdotool("key", "q")
    assert window.program.stdout.read().endswith("closed\n") and window.program.wait() == 0
