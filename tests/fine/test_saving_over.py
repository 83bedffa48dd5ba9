"""Saving over an existing file."""

import os
import stat

import pytest
from cases import channels

import dolfinx_gmsfem as gms

pytestmark = pytest.mark.serial


@pytest.fixture(scope="module")
def built():
    case = channels(8)
    return case, case.space((2, 2))


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o440])
def test_a_file_behind_a_link_keeps_its_permissions(built, tmp_path, mode):
    (case, space), target, link = built, tmp_path / "data/space.npz", tmp_path / "link.npz"
    target.parent.mkdir()
    target.touch()
    target.chmod(mode)
    os.utime(target, (0, 0))
    link.symlink_to("data/space.npz")
    space.save(link)
    assert link.is_symlink() and os.listdir(target.parent) == ["space.npz"]
    assert stat.S_IMODE(target.stat().st_mode) == mode and target.stat().st_mtime > 0
    assert gms.load_space(target, case.a, bcs=case.bcs).dim == space.dim


def test_a_new_file_behind_a_link_has_the_usual_permissions(built, tmp_path):
    (tmp_path / "link.npz").symlink_to("new.npz")
    (tmp_path / "usual").touch()
    built[1].save(tmp_path / "link.npz")
    assert (tmp_path / "new.npz").stat().st_mode == (tmp_path / "usual").stat().st_mode


def test_a_pipe_is_not_replaced(built, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="not a regular file"):
        built[1].save(tmp_path / "pipe")
    assert (tmp_path / "pipe").is_fifo()
