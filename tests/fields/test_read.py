"""Reading tables, the SPE10 layout, and NumPy and MATLAB files."""

import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from dolfinx_gmsfem import fields

pytestmark = pytest.mark.serial

TABLE = np.array([[1.5, 0.025, 3000.0], [4.0, 1250.75, 6e-5]])
CSV = "1.5,0.025,3000\n4,1250.75,6e-5\n"
SEMICOLONS = CSV.replace(",", ";").replace(".", ",")
CUBE = np.arange(1.0, 25).reshape(2, 3, 4) / 4


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, *args, name="field.txt", **kwargs):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return fields.read(path, *args, **kwargs)

    return write_and_read


def real_file(name):
    folder = os.environ.get("GMSFEM_DATA")
    if not folder or not (Path(folder) / name).is_file():
        pytest.skip(f"set GMSFEM_DATA to a folder that holds the SPE10 file {name}")
    return Path(folder) / name


def wrapped(values, width=6):
    cells = [f"{value:g}" for value in np.ravel(values)]
    return "".join("\t".join(cells[i : i + width]) + "\t\n" for i in range(0, len(cells), width))


@pytest.mark.parametrize("shape", [None, (2, 3), (1, 2, 3)])
@pytest.mark.parametrize(
    "text",
    [
        CSV,
        CSV.rstrip(),
        CSV + "\x1a",
        *(CSV.replace(",", delimiter) for delimiter in (" ", "   ", "\t", ", ", ";", " | ")),
        *(CSV.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\u2028", "\n\n", ",\n")),
        SEMICOLONS,
        SEMICOLONS.replace(";", "\t"),
        SEMICOLONS.replace(";", " "),
        "sep=;\n" + SEMICOLONS,
        "1,5;0,025;3.000\n4;1.250,75;6E-05\n",
        "1,5;0,025;3\xa0000\n4;1\xa0250,75;6E-05\n",
        '"1,5","0,025",3000\n4,"1250,75",6e-5\n',
        '1.5,0.025,"3,000"\n4,"1,250.75",6e-5\n',
        "0.15D+01 2.5d-2 3.0+003\n+4. 1.25075Q3 .6E-04\n",
        "1.5,0.025,3000,\n4,1250.75,6e-5\n",
        ",,,\n,1.5,0.025,3000\n,,,\n,4,1250.75,6e-5\n",
        "# 1 2 3\n% 4 5 6\n1.5 0.025 3000 ! first\n4 1250.75 6e-5 # second\n",
        "Permeability; layer 3, in mD\n\na,b,c\n" + CSV,
        "2D permeability\n" + CSV,
        "kx,,\n,,\n" + CSV,
        "SPE10 layer 3\n-------\n" + CSV.replace(",", " "),
    ],
)
def test_spellings_of_a_table(read, text, shape):
    assert_array_equal(read(text, shape), TABLE.reshape(shape or TABLE.shape), strict=True)


@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850"],
)
@pytest.mark.parametrize("title", ["", "Perméabilité (µm²)\r\n"])
def test_encodings(read, encoding, title):
    assert_array_equal(read((title + SEMICOLONS).encode(encoding)), TABLE)


@pytest.mark.parametrize(
    ("text", "shape", "message"),
    [
        ("", None, "no line that starts with a number"),
        ("1,2,3\n4,,6\n", None, "line 2: the cell in column 2 is empty"),
        ("1,2,3\n4,5,\n", (5,), "line 2: the cell in column 3 is empty"),
        ("1\t2\t3\n\t5\t6\n", None, "line 2: the cell in column 1 is empty"),
        ('1.5\n""\n2.5\n', None, "line 2: the cell in column 1 is empty"),
        ("a,b,c\n1,2,\n4,5,\n", None, "line 2: the cell in column 3 is empty"),
        ("1 2 3\n\n4 5\n", None, "line 3: found 2 values, but line 1 has 3"),
        ("1 2 3\n4 5\n", (2, 3), "line 2: the data end after 5 values, but .* needs 6"),
        ("1 2\n3 4\n5 6\n", (1, 2), "line 3: .* three times"),
        ("1 2 3\n4 5 6\n", (3, 2), "line 1: .* would scramble"),
        ("1 2 3\n4 5 6\n", (2,), "line 1: three values a cell are ambiguous"),
        ("1 2 3\n4 nan 6\n", None, "line 2: 'nan' is not a number"),
        ("NaN NaN NaN\n4 5 6\n", None, "line 1: 'NaN' is not a number"),
        ("#N/A,2,3\n4,5,6\n", None, "line 1: '#N/A' is not a number"),
        ("1.5,?,?\n4,5,6\n", None, r"line 1: '\?' is not a number"),
        ("l.5 2 3\n4 5 6\n", None, "line 1: 'l.5' is not a number"),
        ("1 2\n3 1_0\n", None, "line 2: '1_0' is not a number"),
        ("1 2\n3 1e999\n", None, "line 2: '1e999' is too large"),
        ("1,5\n2,5\n", None, "line 1: '1,5' is ambiguous"),
        ("1,5\n2,5\n", (1, 4), "line 1: '1,5' is ambiguous"),
        ("1 234,5\n2 345,5\n", None, "line 1: '1 234,5' is ambiguous"),
        ("1,234\t5\n6\t7\n", None, "line 1: '1,234' is ambiguous"),
        ("5;6\n1.234;7\n", None, "line 2: '1.234' is ambiguous"),
        ("1,5;2\n3.5;4\n", None, "line 2: '3.5' has another decimal mark"),
        ("0,1,2\n" + CSV, None, "line 1: these may be column numbers"),
        (",a,b\n0,1.5,2.5\n1,3.5,4.5\n", None, "line 1: .* row labels"),
        ('"V1" "V2"\n"1" 5 6\n"2" 7 8\n"3" 9 9\n', None, "line 1: .* row labels"),
        ("x,y,k\n0,0,1\n1,0,2\n", None, "line 1: a list of points"),
        ("kx,ky,kz\n" + CSV, (2, 2), "line 3: the named columns end after 2 values"),
        ("SPE10 kx field\n1 2 3\n4 5 6\n", None, "line 1: .* if the line is a title"),
        ("# Created by Octave\n# name: a\n1 2\n# name: b\n3 4\n", None, "several variables"),
        ("1 2\n3 \0\0\0\n" + 9 * "5 6\n", None, "line 2: found binary data"),
        (CSV.encode("utf-16")[:-1], None, "cut short"),
    ],
)
def test_bad_tables_name_the_line_and_the_cause(read, text, shape, message):
    with pytest.raises(ValueError, match=rf"field\.txt: .*{message}"):
        read(text, shape)


def test_decimal_or_shape_settles_a_lone_comma(read):
    text = "1,5\n2,25\n"
    assert_array_equal(read(text, decimal=","), [1.5, 2.25], strict=True)
    assert_array_equal(read(text, (1, 2)), [[1.5, 2.25]])
    assert_array_equal(read(text, decimal="."), [[1, 5], [2, 25]])
    assert_array_equal(read(text, (2, 2)), [[1, 5], [2, 25]])


@pytest.mark.parametrize("width", [1, 4, 5, 6, 24])
def test_a_run_of_numbers_fills_the_shape_with_x_fastest(read, width):
    assert_array_equal(read(wrapped(CUBE, width), CUBE.shape), CUBE)


@pytest.mark.parametrize("units", ["", ",mD,[mD],-,\n"])
def test_named_columns(read, units):
    text = f"id,kx (mD),PERMY,poro,rock\n{units}" + "".join(
        f"{i},{k},{2 * k},{k / 8},sand\n" for i, k in enumerate(CUBE.flat)
    )
    for keyword, factor in ((None, 1), ("ky", 2), ("Poro", 1 / 8)):
        assert_array_equal(read(text, CUBE.shape, keyword=keyword), factor * CUBE)


def test_a_title_that_mentions_kx_is_not_a_header(read):
    assert_array_equal(read("SPE10 kx field\n" + CSV.replace(",", " "), (2, 3)), TABLE)


def test_spe_layout_on_any_grid(read):
    text = wrapped([CUBE, 2 * CUBE, 3 * CUBE])
    for keyword, factor in ((None, 1), ("ky", 2), ("PERMZ", 3)):
        assert_array_equal(read(text, CUBE.shape, keyword=keyword), factor * CUBE)
    with pytest.raises(ValueError, match=r"line 12: .* pass shape="):
        read(text, name="spe_perm.dat")


def test_spe10_is_known_by_its_length(read):
    layers = [wrapped(np.arange(60) + 100 * block) * (85 * 220) for block in range(3)]
    expected = np.broadcast_to(np.arange(100.0, 160), (85, 220, 60))
    assert_array_equal(read("".join(layers), keyword="ky"), expected, strict=True)
    with pytest.raises(ValueError, match=r"line 2000: .* has 3366000"):
        read(wrapped(np.arange(60)) * 200)


@pytest.mark.parametrize("dtype", ["<f8", ">f4", "i2"])
@pytest.mark.parametrize("order", "CF")
def test_npy(tmp_path, dtype, order):
    np.save(tmp_path / "k.npy", np.array(4 * CUBE, dtype, order=order))
    assert_array_equal(fields.read(str(tmp_path / "k.npy")), 4 * CUBE, strict=True)
    assert_array_equal(fields.read(tmp_path / "k.npy", (6, 4)), 4 * CUBE.reshape(6, 4))
    with pytest.raises(ValueError, match="would scramble"):
        fields.read(tmp_path / "k.npy", (4, 3, 2))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.array([[1, np.nan]]), r"at \[0, 1\] is nan"),
        (np.array([1j]), "real numbers"),
        (np.array([{}]), "allow_pickle"),
        (np.ones((2, 2, 2, 2)), "at most three axes"),
        (np.ones((0, 2)), "with cells"),
    ],
)
def test_bad_arrays(tmp_path, values, message):
    np.save(tmp_path / "k.npy", values)
    with pytest.raises(ValueError, match=message):
        fields.read(tmp_path / "k.npy")


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("k.npz", lambda path, arrays: np.savez_compressed(path, **arrays)),
        ("k.mat", savemat),
        ("k.mat", lambda path, arrays: savemat(path, arrays, do_compression=True)),
    ],
)
def test_choice_among_named_arrays(tmp_path, name, save):
    path = tmp_path / name
    save(path, {"anything": CUBE})
    assert_array_equal(fields.read(path), CUBE, strict=True)
    save(path, {"poro": TABLE, "Kx": CUBE})
    assert_array_equal(fields.read(path), CUBE)
    assert_array_equal(fields.read(path, keyword="PORO"), TABLE)
    with pytest.raises(ValueError, match=r"found no 'kz'.*poro, Kx"):
        fields.read(path, keyword="kz")
    save(path, {"a": TABLE, "b": CUBE})
    with pytest.raises(ValueError, match=r"several arrays.*a, b"):
        fields.read(path)


def test_matlab_versions_and_classes(tmp_path, read):
    path = tmp_path / "k.mat"
    savemat(path, {"k": TABLE}, format="4")
    assert_array_equal(fields.read(path), TABLE)
    for value, message in (({"k": TABLE}, "class struct"), (1j * TABLE, "real numbers")):
        savemat(path, {"rock": value})
        with pytest.raises(ValueError, match=message):
            fields.read(path)
    with pytest.raises(ValueError, match="-v7"):
        read(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(400))


def test_a_spreadsheet_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "k.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    with pytest.raises(ValueError, match="save a spreadsheet as CSV"):
        fields.read(tmp_path / "k.xlsx")


def test_bad_arguments(tmp_path, read):
    with pytest.raises(FileNotFoundError):
        fields.read(tmp_path / "missing.csv")
    with pytest.raises(TypeError, match="shape must be integers"):
        read(CSV, (2.0, 3.0))
    with pytest.raises(TypeError, match="keyword must be a string"):
        read(CSV, keyword=1)
    with pytest.raises(ValueError, match="decimal must be"):
        read(CSV, decimal=";")
    with pytest.raises(ValueError, match="leave out keyword"):
        read(CSV, (2, 3), keyword="ky")


def test_running_out_of_memory_is_reported(tmp_path):
    with (tmp_path / "k.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match="too large for memory"):
        fields.read(tmp_path / "k.npy")


@pytest.mark.parametrize(
    ("module", "name"),
    [("_read", "read"), ("_deck", "Deck"), ("_sampling", "on_mesh"), ("_generators", "channels")],
)
def test_pickles_that_name_the_first_modules_load(module, name):
    pickled = f"cdolfinx_gmsfem.fields.{module}\n{name}\n.".encode()
    assert pickle.loads(pickled) is getattr(fields, name)


def test_spe10_model_2():
    path = real_file("spe10_model2_kx.npz")
    with np.load(path) as arrays:
        assert_array_equal(fields.read(path), arrays["kx"].astype(float), strict=True)


@pytest.mark.parametrize(("block", "keyword"), [(0, None), (1, "PERMY"), (2, "kz")])
def test_spe10_model_1(block, keyword):
    path = real_file("PERM_SPE10MODEL1.INC")
    numbers = np.loadtxt(path, comments=["--", "PERM", "/"]).reshape(3, 20, 1, 100)
    assert_array_equal(fields.read(path, (20, 1, 100), keyword=keyword), numbers[block])
