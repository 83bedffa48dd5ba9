"""IMPORT, GDFILE, EGRID and binary GRDECL, on files that are written here byte by byte."""

import platform
import struct
import sys

import numpy as np
import pytest
from deck_meshes import corners
from layered_deck import PLAIN, counts, flat, integral, read_files
from numpy.testing import assert_allclose, assert_array_equal

from dolfinx_gmsfem import fields

pytest.importorskip("opm")
pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("error::UserWarning")]

TYPES = {"i": ("INTE", ">i4"), "f": ("REAL", ">f4"), "U": ("CHAR", "S8")}
KX = np.arange(1.0, 13).reshape(2, 2, 3)
ACTNUM = np.array([0] + 11 * [1])
ROW, COLUMN = np.mgrid[:3, :4].reshape(2, -1)
COORD = np.column_stack([10.0 * COLUMN, 20 * ROW, 0 * ROW, 10 * COLUMN, 20 * ROW, 0 * ROW + 1])
GRID = {"COORD": COORD, "ZCORN": flat(), "ACTNUM": ACTNUM}
GRDECL = {"SPECGRID": [3, 2, 2, 1, 0], **GRID, "PERMX": KX}
EGRID = {
    "FILEHEAD": [3, 2007] + 98 * [0],
    "MAPAXES": [0.0, 1, 0, 0, 1, 0],
    "GRIDUNIT": ["METRES  ", 8 * " "],
    "GRIDHEAD": [1, 3, 2, 2] + 96 * [0],
    **GRID,
    "ENDGRID": np.empty(0, int),
}
VOLUME = 3600 - 200


def unformatted(arrays):
    """Fortran records: a header for each array, and then its values, of which there are few."""

    def record(data):
        return struct.pack(">i", len(data)) + data + struct.pack(">i", len(data)) if data else b""

    data = b""
    for name, values in arrays.items():
        values = np.ravel(values)
        kind, dtype = TYPES[values.dtype.kind]
        data += record(struct.pack(">8si4s", name.ljust(8).encode(), values.size, kind.encode()))
        data += record(values.astype(dtype).tobytes())
    return data


def formatted(arrays):
    text = ""
    for name, values in arrays.items():
        values = np.ravel(values)
        kind = TYPES[values.dtype.kind][0]
        spec, width = {"INTE": ("{:12d}", 6), "REAL": ("{:17.8E}", 4), "CHAR": (" '{}'", 7)}[kind]
        text += f" '{name:8}' {values.size:11} '{kind}'\n"
        for start in range(0, values.size, width):
            text += "".join(map(spec.format, values[start : start + width])) + "\n"
    return text


@pytest.mark.parametrize(
    "content",
    [unformatted(EGRID), formatted(EGRID).replace("\n", "\r\n"), unformatted(GRDECL)],
    ids=["EGRID", "FEGRID", "binary GRDECL"],
)
def test_a_bare_binary_grid(tmp_path, content):
    deck = read_files(tmp_path, content)
    k, j, i = deck.index.T
    assert counts(deck)[0] == 11
    assert_array_equal(corners(deck).min(axis=1).T, [10 * i, 20 * j, 2000 + k])


def test_gdfile_with_import_in_a_box_and_later_edits(tmp_path):
    text = (
        "RUNSPEC\nDIMENS\n3 2 2 /\nFIELD\nGRID\nGDFILE\ngrid/case 'U' /\nEQUALS\nPERMX 1 /\n/\n"
        "BOX\n4* 2 2 /\nIMPORT\n'layer.bin' UNFORMATTED /\nENDBOX\nMULTIPLY\nPERMX 2 /\n/\n"
    )
    files = {"grid/CASE.EGRID": unformatted(EGRID), "layer.bin": unformatted({"PERMX": KX[1]})}
    deck = read_files(tmp_path, text, files)
    k, j, i = deck.index.T
    assert_allclose(deck.field("PERMX").x.array, 2 * np.where(k, KX[k, j, i], 1))
    assert integral(deck) == pytest.approx(VOLUME / 0.3048**3)


def test_the_actnum_of_a_deck_overrides_that_of_its_gdfile(tmp_path):
    text = "ACTNUM\n10*1 2*0 /\nGDFILE\n'CASE.EGRID' /\n"
    assert counts(read_files(tmp_path, text, {"CASE.EGRID": unformatted(EGRID)}))[0] == 10


def test_a_local_grid_in_an_egrid_is_warned_of(tmp_path):
    local = {"LGR": ["FINE    "], "GRIDHEAD": [1, 1, 1, 1], "ACTNUM": [1]}
    with pytest.warns(UserWarning, match="not applied: CARFIN$"):
        assert counts(read_files(tmp_path, unformatted(EGRID) + unformatted(local)))[0] == 11


def test_read_takes_one_array_of_a_binary_file(tmp_path):
    path = tmp_path / "rock.bgrdecl"
    path.write_bytes(unformatted(GRDECL))
    assert_array_equal(fields.read(path), KX, strict=True)
    path.write_bytes(unformatted({"PORO": KX / 16}))
    assert_array_equal(fields.read(path, KX.shape), KX / 16)
    with pytest.raises(ValueError, match=r"bgrdecl: PORO has 12 values, .* pass shape="):
        fields.read(path)


BAD = {
    "cut short": unformatted(GRDECL)[:-9],
    "no ENDGRID": unformatted(EGRID)[:-24],
    "an INIT or restart file": unformatted({"INTEHEAD": [1], "PERMX": KX}),
    "DUALPORO is not supported": unformatted({**EGRID, "FILEHEAD": [3, 2007, 0, 0, 0, 1]}),
    "PERMX has 6 values, but a grid of 3 x 2 x 2": unformatted({**GRDECL, "PERMX": KX[0]}),
    "IMPORT needs a binary Eclipse file; this is an HDF5": b"\x89HDF\r\n\x1a\n",
    "use INCLUDE for a text file": b"PERMX\n12*1 /\n",
}


@pytest.mark.parametrize("message", BAD)
def test_bad_binary_files_are_named_with_the_cause(tmp_path, message):
    with pytest.raises(ValueError, match=rf"data\.bin: .*{message}"):
        read_files(tmp_path, "IMPORT\n'data.bin' /\n", {"data.bin": BAD[message]})


def test_opm_may_be_missing_or_end_its_process(tmp_path, monkeypatch):
    (tmp_path / "opm.py").write_text("import os\nos._exit(7)\n")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ValueError, match="opm ended with status 7"):
        read_files(tmp_path, unformatted(EGRID))

    monkeypatch.setitem(sys.modules, "opm", None)
    assert counts(read_files(tmp_path, PLAIN))[0] == 18
    remedies = {"x86_64": "pip install opm", "aarch64": "no wheel for linux on aarch64.* as text"}
    for machine, remedy in remedies.items():
        monkeypatch.setattr(platform, "machine", lambda machine=machine: machine)
        with monkeypatch.context() as patch, pytest.raises(ImportError, match=remedy):
            patch.setattr(sys, "platform", "linux")
            read_files(tmp_path, unformatted(EGRID))
