"""Headers that change the meaning of the numbers: `fields.read` obeys them, or names the format."""

import gzip
import pickle
import re
import struct
from pathlib import Path

import numpy as np
import pytest
from file_variants import VARIANTS
from numpy.testing import assert_array_equal

from dolfinx_gmsfem import fields

pytestmark = pytest.mark.serial

FIELD = np.array([[1.0, 2, 3], [4, 5, 6]])
ESRI = "ncols 3\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 10\n"
GRASS = "north: 20\nsouth: 0\neast: 30\nwest: 0\nrows: 2\ncols: 3\n"
SURFER = "DSAA\n3 2\n0 20\n0 10\n1 6\n"
NORTH_FIRST, ROWS, COLUMN = "4 5 6\n1 2 3\n", "1 2 3\n4 5 6\n", "1\n2\n3\n4\n5\n6\n"
POINTS = "5 5 1\n15 5 2\n25 5 3\n5 15 4\n15 15 5\n25 15 6\n"
BLOCKS = "DIMENS\n3 2 1 /\nDX\n6*10 /\nTOPS\n6*1000 /\n"


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, *args, name="field.dat", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return fields.read(tmp_path / name, *args, **options)

    return write_and_read


@pytest.mark.parametrize(
    "text",
    [
        ESRI + NORTH_FIRST,
        ESRI + "NODATA_value -9999\n4 5\n6 1\n2 3\n",
        ESRI + "NODATA_value nan\n4,0 5,0 6,0\n1,0 2,0 3,0\n",
        "nrows 2\nncols 3\nxllcenter 0,5\nyllcenter 0,5\ndx 1\ndy 2\n" + NORTH_FIRST,
        (ESRI + NORTH_FIRST).replace(" ", ","),
        GRASS + NORTH_FIRST,
        GRASS + "multiplier: 0.5\n8 10 12\n2 4 6\n",
        SURFER + ROWS,
        SURFER.replace("0 10", "10 0") + NORTH_FIRST,
        "3 2 1\n1\npermeability\n" + COLUMN,
        "grid (3x2x1)\n1\nPERMX\n" + COLUMN,
        "Realization\n1 3 2 1 0.5 0.5 0.5 1 1 1 1\nvalue\n" + COLUMN,
        "3 2 1\n2\nporosity\nkx (mD)\n" + "".join(f"0.2 {k}\n" for k in range(1, 7)),
        "RUNSPEC ======\n" + BLOCKS + "GRID    ======\n======\nPERMX ====\n1 2 3 4 5 6 /\n",
    ],
)
def test_formats_that_are_read(read, text):
    for save in VARIANTS.values():
        assert_array_equal(read(save(text)).squeeze(), FIELD, strict=True)
        assert_array_equal(read(save(text), (2, 3)), FIELD, strict=True)
    with pytest.raises(ValueError, match="would scramble"):
        read(text, (3, 2))


def test_gslib_without_a_grid_takes_the_shape(read):
    text = "Two variables\n2\nporosity\nperm\n" + "".join(f"0.2 {k}\n" for k in range(1, 7))
    assert_array_equal(read(text, (2, 3), keyword="PERM"), FIELD)
    with pytest.raises(ValueError, match=r"several arrays.*porosity, perm"):
        read(text, (2, 3))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ESRI + "NODATA_value -1\n4 -1 6\n-1.0 2 3\n", "2 cells hold the NODATA value -1"),
        (ESRI + "4 -9999 6\n1 2 3\n", "1 cell holds the NODATA"),
        (ESRI + "NODATA_value nan\nnan nan nan\n1 2 3\n", "3 cells hold the NODATA"),
        (ESRI + "NODATA_value -3.4028234663853e38\n4 -3.402823e38 6\n1 2 3", "1 cell .* NODATA"),
        (ESRI + "4 5 6\n", "end after 3 values"),
        (GRASS + "4 * 6\n1 2 3\n", "1 cell holds the NODATA"),
        (SURFER + "1 2 3\n4 1.70141e38 6\n", "1 cell .* NODATA"),
        ("3 2 1\n1\nk\n" + COLUMN.replace("4", "-999"), "1 cell .* NODATA"),
        ("3 2 1\n1\nk\n" + 2 * COLUMN, "end after 12 values"),
        ("# missing value: -1\n1 2 -1\n4 5 6\n", "1 cell .* NODATA"),
        ("scale_factor = 0.01\n" + ROWS, "0.01 is not applied"),
        ("# multiplier: 1e-15\n" + ROWS, "is not applied"),
        ("INTERNAL FACTOR 0.5 IPRN 1\n" + ROWS, "MODFLOW .* FACTOR"),
        ("INTERNAL 0.5 (FREE) -1\n" + ROWS, "MODFLOW"),
        ("        11       0.5(3F5.0)    -1\n" + ROWS, "MODFLOW"),
        (POINTS, "list of points"),
        ("east north k\n" + POINTS, "list of points"),
        ("# x y k\n0.3 0.1 5\n0.7 0.9 6\n", "list of points"),
        ("Wells\n3\nXlocation\nYlocation\nk\n0.3 0.1 5\n0.7 0.9 6\n", "list of points"),
        ("".join(f"{n % 2} {n // 2 % 2} {n // 4} 9\n" for n in range(8)), "list of points"),
        ("3 2 1\n" + ROWS, "size of the grid"),
        ("3\n1.5\n2.5\n3.5\n", "size of the grid"),
        ("%%MatrixMarket matrix array real general\n2 1\n1\n2\n", "Matrix Market"),
        ("# vtk DataFile Version 3.0\nk\nASCII\nLOOKUP_TABLE default\n" + ROWS, "VTK"),
        ("# name: k\n# type: matrix\n# ndims: 3\n 1 1 2\n 1\n 2\n", "Octave"),
        ("@k, GRID, 3\n15, 1E30, , 7, 1\n@\n" + ROWS, "ZMAP"),
        ("-996 2 10.0 10.0\n0 20 0 10\n" + ROWS, "IRAP"),
        ("*PERMI *KVAR\n10 20 30\n", "CMG"),
        (BLOCKS + "ACTNUM\n6*1 /\n", "no permeability"),
        ("SPECGRID\n3 2 1 1 F /\nACTNUM\n1 1 0 1 1 1 /\n", "no permeability"),
        (BLOCKS + "INCLUDE\n'rock.inc' /\n", "read_deck"),
        (BLOCKS + "EQUALS\nPERMX 1 /\n/\n", "read_deck"),
    ],
)
def test_text_that_is_refused_by_name(read, text, message):
    for save in VARIANTS.values():
        with pytest.raises(ValueError, match=message):
            read(save(text))


@pytest.mark.parametrize(
    "text",
    [
        (Path(__file__).with_name("samples") / "aquifer.asc").read_text(),
        ESRI + "4 -9999.0 6\n1 2 3\n",
        ESRI + "NODATA_value nan\n4 -nan 6\n1 2 3\n",
        ESRI + "NODATA_value -9999\n4,0 nan 6,0\n1,0 2,0 3,0\n",
        ESRI + "NODATA_value -999.99\n4 -999.989990234375 6\n1 2 3\n",
        ESRI + "NODATA_value -3.4028234663853e38\n4 -3.402823e38 6\n1 2 3",
        GRASS + "multiplier: 0.5\n8 * 12\n2 4 6\n",
        GRASS + "null: -1\nmultiplier: 0.5\n8 -1 12\n2 4 6\n",
        SURFER + "1 2 3\n4 1.70141e38 6\n",
        "3 2 1\n1\nk\n" + COLUMN.replace("5", "-999"),
        "# missing value: -1\n1 2 3\n4 -1 6\n",
    ],
)
@pytest.mark.parametrize("nodata", [0, np.nan])
def test_nodata_fills_the_cells_that_are_marked_empty(read, text, nodata):
    for save in VARIANTS.values():
        assert_array_equal(read(save(text), nodata=nodata).squeeze(), [[1, 2, 3], [4, nodata, 6]])
    with pytest.raises(ValueError, match=r"1 cell holds .*pass nodata="):
        read(text)


def test_nodata_in_a_long_raster_and_its_checks(read):
    values = np.random.default_rng(0).random((400, 50)).round(3)
    values[[0, 200, 399]] = values[100, 7] = np.nan
    header = ESRI.replace("ncols 3", "ncols 50").replace("nrows 2", "nrows 400")
    text = header + "".join(" ".join(map(str, row)) + "\n" for row in values[::-1])
    assert_array_equal(read(text, nodata=np.nan), values)
    assert_array_equal(read(ROWS, nodata=0), FIELD)
    with pytest.raises(TypeError, match="nodata must be a number"):
        read(ROWS, nodata="0")
    with pytest.raises(ValueError, match="nodata must be a finite"):
        read(ROWS, nodata=np.inf)


def test_what_only_looks_like_a_header_is_read(read):
    for title in ("Internal report", "# scale 0.1", "factor 1", "# NODATA -1", "Constant head"):
        assert_array_equal(read(f"{title}\n{ROWS}"), FIELD)
    assert read(ROWS + "7 8 9\n").shape == (3, 3)
    assert read("1 1 1\n1 99 1\n99 1 1\n99 99 1\n").shape == (4, 3)
    assert read(POINTS, (6, 3))[1].tolist() == [15, 5, 2]
    assert read("SPECGRID\n3 1 1 /\nACTNUM\n1 1 0 /", keyword="ACTNUM").tolist() == [[[1, 1, 0]]]


def test_scattered_points_are_known_by_their_suffix(read):
    with pytest.raises(ValueError, match="list of points"):
        read("0.3 0.1 5\n0.7 0.9 6\n", name="wells.XYZ")


@pytest.mark.parametrize("delimiter", ",;\t ")
def test_a_column_of_words_may_come_first(read, delimiter):
    text = "facies,kx\n" + "".join(f"{'sand' if k % 3 else 'shale'},{k}\n" for k in range(1, 7))
    text = text.replace(",", delimiter)
    assert_array_equal(read(text, (2, 3)), FIELD)
    assert_array_equal(read(re.sub(r"\w+", r'"\g<0>"', text), (2, 3)), FIELD)
    assert_array_equal(read(text.replace("kx", "k"), (2, 3), keyword="k"), FIELD)
    with pytest.raises(ValueError, match="keyword= with one of: facies, k"):
        read(text.replace("kx", "k"), (2, 3))
    for k in (1, 3):
        with pytest.raises(ValueError, match=f"line {k + 1}: 'n/a' is not a number"):
            read(text.replace(str(k), "n/a"), (2, 3))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"II*\0" + bytes(99), "TIFF.*tifffile.*on_mesh"),
        (b"MM\0+" + bytes(99), "TIFF.*on_mesh"),
        (b"\x89HDF\r\n\x1a\n" + bytes(99), "HDF5.*h5py.*on_mesh"),
        (bytes(512) + b"\x89HDF\r\n\x1a\n", "HDF5.*on_mesh"),
        (b"CDF\1" + bytes(99), "NetCDF.*on_mesh"),
        (b"P2\n3 2\n255\n" + ROWS.encode(), "image.*on_mesh"),
        (struct.pack(">i8si4s", 16, b"FILEHEAD", 100, b"INTE"), "binary Eclipse"),
        (b"roff-bin\0" + bytes(99), "ROFF.*GRDECL"),
        (pickle.dumps(FIELD), "pickle.*numpy.save"),
        (gzip.compress(ROWS.encode(), mtime=0), "compressed"),
        *((FIELD.astype(kind).tobytes(), "fromfile.*on_mesh") for kind in ("f8", "f4", "i2", "u1")),
        (np.random.default_rng(1).random(6).tobytes(), "fromfile.*on_mesh"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_binary_files_are_told_how_to_load(read, content, message):
    if message == "binary Eclipse":
        pytest.importorskip("opm")
    with pytest.raises(ValueError, match=message):
        read(content)
