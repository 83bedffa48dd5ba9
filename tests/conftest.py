import gc
import os
import re
from pathlib import Path

os.environ.setdefault("PYVISTA_OFF_SCREEN", "true")
os.environ.setdefault("MPLBACKEND", "Agg")
# Forms compile faster, and a process waits for another that compiles the same form.
os.environ["XDG_CONFIG_HOME"] = str(Path(__file__).parent / "config")

from mpi4py import MPI

import pytest

# These hold the longest tests. They start first, so that neither worker ends alone on one of them.
LONGEST = ("demos/test_paper.py", "space/test_parallel.py", "space/test_space.py")
# Tests with these markers are left out of a run on this many ranks.
EXCLUDED = ["serial", "two_ranks"][: MPI.COMM_WORLD.size - 1]
SHARING = pytest.MonkeyPatch()


def pytest_sessionstart(session):
    # The process that only hands tests to workers starts them sooner without these imports.
    if session.config.pluginmanager.has_plugin("dsession"):
        return
    # Looking for garbage would take a third of the time of all imports.
    gc.disable()
    import compilation
    import shared_patches
    from hypothesis import HealthCheck, settings

    compilation.share()
    shared_patches.share(SHARING)
    # Ranks must draw the same examples, and must not shrink them apart.
    settings.register_profile(
        "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=HealthCheck
    )
    settings.load_profile("seeded")


def pytest_ignore_collect(collection_path):
    """Do not import a file that has no test for this run: some load PyVista."""
    if EXCLUDED and collection_path.match("test_*.py"):
        text = collection_path.read_text()
        marked = re.search(rf"^pytestmark = .*mark\.({'|'.join(EXCLUDED)})\b", text, re.M)
        if marked and f"mark.ranks({MPI.COMM_WORLD.size})" not in text:
            return True


def belongs_in_this_run(item):
    if exactly := item.get_closest_marker("ranks"):
        return exactly.args == (MPI.COMM_WORLD.size,)
    return not any(map(item.get_closest_marker, EXCLUDED))


def pytest_collection_modifyitems(config, items):
    left_out = {item for item in items if not belongs_in_this_run(item)}
    if left_out:
        config.hook.pytest_deselected(items=list(left_out))
        items[:] = [item for item in items if item not in left_out]
    if "PYTEST_XDIST_WORKER" in os.environ:
        items.sort(key=lambda item: not item.path.as_posix().endswith(LONGEST))


def pytest_collection_finish():
    # Each collection of garbage would otherwise walk through all imported modules.
    gc.freeze()
    # The tests make many short-lived objects, so the default would look for cycles too often.
    gc.set_threshold(5000)
    gc.enable()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.failed and MPI.COMM_WORLD.size > 1:
        # The other ranks may be waiting for this one.
        os.write(2, f"\nRank {MPI.COMM_WORLD.rank}: {item.nodeid}\n{report.longrepr}\n".encode())
        MPI.COMM_WORLD.Abort(1)
    return report


@pytest.fixture
def own_patches():
    """Builds share nothing, as for a user. A test that counts memory or communicators needs it."""
    import shared_patches

    SHARING.undo()
    yield
    shared_patches.share(SHARING)


@pytest.fixture
def shared_path(tmp_path):
    """A directory that is the same on all ranks."""
    return MPI.COMM_WORLD.bcast(tmp_path)
