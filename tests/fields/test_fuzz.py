"""Whatever a file holds, `fields.read` gives a finite array or a ValueError that names the file."""

import io
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy.io import savemat

from dolfinx_gmsfem import fields
from dolfinx_gmsfem.fields.eclipse.reservoir import read_reservoir

pytestmark = pytest.mark.serial

quick = settings(derandomize=True, database=None, deadline=None, max_examples=250)

VALUES = np.arange(1.0, 7).reshape(2, 3)
TOKENS = [
    *'0 1 2.5 1,5 1.234 -3 1D2 1e999 nan 2* 6*1 999999999*1 , ; / -- # " kx x ² \0'.split(),
    *"PERMX PORO DIMENS COPY MULTIPLY BOX ADD TITLE RPTGRID END".split(),
    *["\n", "\n", "\n/\n", "\t", "\xa0", "'"],
]
OPTIONS = st.fixed_dictionaries(
    {
        "shape": st.sampled_from([None, (1,), (2, 3), (1, 2, 3)]),
        "keyword": st.sampled_from([None, None, "kz", ""]),
        "decimal": st.sampled_from([None, None, ".", ","]),
    }
)


def saved(save):
    stream = io.BytesIO()
    save(stream)
    return stream.getvalue()


SAMPLES = [
    saved(lambda file: np.save(file, VALUES)),
    saved(lambda file: np.savez(file, kx=VALUES)),
    saved(lambda file: savemat(file, {"kx": VALUES}, format="4")),
    # The header holds the time, which would make every run different.
    *(
        b"MATLAB".ljust(116)
        + saved(lambda file, z=z: savemat(file, {"kx": VALUES}, do_compression=z))[116:]
        for z in (False, True)
    ),
    b'Title\nkx;ky;kz\n1,5;2;"3"\n4;5;6E1\n',
    "1\t2\t3\r\n4\t5\t6\r\n".encode("utf-16"),
    b"DIMENS\n3 2 1 /\nPERMX\n1 5*2 /\nCOPY\nPERMX PERMZ /\n/\nMULTIPLY\nPERMZ 2 1 2 4* /\n/\n",
]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    # With this suffix every format is considered, since level 4 MAT-files have no signature.
    return tmp_path_factory.mktemp("fuzz") / "field.mat"


def check(path, data, options):
    path.write_bytes(data)
    try:
        array = fields.read(path, **options)
    except ValueError as error:
        assert str(error).startswith(f"{path}: ")
    else:
        assert array.dtype == np.float64
        assert array.size > 0 and np.isfinite(array).all()
        assert options["shape"] in (None, array.shape)


@quick
@given(data=st.binary() | st.text().map(str.encode), options=OPTIONS)
def test_any_bytes(path, data, options):
    check(path, data, options)


@quick
@given(
    tokens=st.lists(st.sampled_from(TOKENS), max_size=25),
    gap=st.sampled_from(["", " ", "\n"]),
    options=OPTIONS,
)
def test_any_order_of_tokens(path, tokens, gap, options):
    check(path, gap.join(tokens).encode(), options)


@pytest.mark.filterwarnings("ignore")  # NumPy and SciPy warn of odd headers.
@quick
@given(sample=st.sampled_from(SAMPLES), source=st.data(), options=OPTIONS)
def test_damaged_files(path, sample, source, options):
    data = bytearray(sample)
    for _ in range(source.draw(st.integers(1, 3))):
        start = source.draw(st.integers(0, len(data)))
        data[start : start + source.draw(st.integers(0, 2))] = source.draw(st.binary(max_size=2))
    check(path, data, options)


DECK = (
    "RUNSPEC\nDIMENS\n2 1 2 /\nGRIDOPTS\nYES 1 /\nPATHS\nA 'b' /\n/\nGRID\nDX\n2*1 /\n"
    "PORO\n.1 .2 2* /\nBOX\n1 2 1 1 1 1 /\nPERMX\n1 2 /\nENDBOX\nZCORN\n32*1 /\n"
    "OPERATE\nPERMY 6* MULTA PORO 2 1 /\n/\nMULTIREG\nPERMX 2 1 M /\n/\nNOVEL\nA 1 /\n/\n"
    "FAULTS\nF 6*1 X /\n/\nMULTFLT\nF 0 /\n/\nMINPV\n1 /\nPINCH\n1 GAP /\n"
    "ADDZCORN\n1 0 1 1 0 1 1 0 1 1 0 /\n/\n"
)


@quick
@given(source=st.data())
def test_damaged_decks(path, source):
    tokens = re.split(r"(\s)", DECK)
    for _ in range(source.draw(st.integers(1, 3))):
        position = source.draw(st.integers(0, len(tokens) - 1))
        tokens[position] = source.draw(st.sampled_from(["", "''", "*", *TOKENS, *tokens]))
    path.write_text("".join(tokens), "utf-8")
    try:
        assert read_reservoir(path).active.any()
    except ValueError as error:
        assert str(error).startswith(f"{path}: ")


@quick
@given(
    values=arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(-1e300, 1e300)),
    marks=st.sampled_from([",.", " .", "\t.", ";.", ";,", "\t,"]),
    exponent=st.sampled_from("eEdD"),
    title=st.sampled_from(["", "Rock, in mD\n", "# 1 2\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_tables_come_back_exactly(path, values, marks, exponent, title, encoding):
    text = "\r\n".join(marks[0].join(f"{value:.17e}" for value in row) for row in values)
    text = text.replace(".", marks[1]).replace("e", exponent)
    path.write_bytes((title + text).encode(encoding))
    np.testing.assert_array_equal(fields.read(path, values.shape), values)
