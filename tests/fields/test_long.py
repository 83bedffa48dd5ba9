"""Long files: NumPy converts most of their lines, and that must not change what is read."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from dolfinx_gmsfem import fields
from dolfinx_gmsfem.fields.text import decoding

pytestmark = pytest.mark.serial

VALUES = np.random.default_rng(0).lognormal(3, 2, (300, 200)).round(3)
ESRI = "ncols 200\nnrows 300\nxllcorner 0\nyllcorner 0\ncellsize 1\n"


def lines(values, width=1, delimiter=" ", end="\n"):
    cells = list(map(repr, np.ravel(values).tolist()))
    return "".join(delimiter.join(cells[i : i + width]) + end for i in range(0, len(cells), width))


COLUMN = lines(VALUES)
LAYOUTS = {
    "column": lambda: COLUMN,
    "Windows": lambda: "\ufeffPerméabilité\r\n" + COLUMN.replace("\n", "\r\n"),
    "decimal commas": lambda: COLUMN.replace(".", ","),
    "Fortran": lambda: COLUMN.replace("\n", "D+00\n"),
    "CSV": lambda: lines(VALUES, 200, ","),
    "semicolons": lambda: lines(VALUES, 200, ";").replace(".", ","),
    "SPE": lambda: lines(VALUES, 6, "\t", "\t\n"),
    "wrapped rows": lambda: "".join(lines(row, 7) for row in VALUES),
    "comments": lambda: "# Layer\n".join(map(lines, VALUES.reshape(30, -1))),
    "named": lambda: (
        "poro,kx\n" + lines(np.column_stack([VALUES.ravel() / 8, VALUES.flat]), 2, ",")
    ),
    "GRDECL": lambda: f"PERMX\n{COLUMN}/\n",
    "GSLIB": lambda: f"200 300 1\n1\nk\n{COLUMN}",
    "ESRI": lambda: ESRI + lines(VALUES[::-1], 200),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_values_and_that_memory_is_in_proportion(tmp_path, layout):
    path = tmp_path / "k.txt"
    path.write_bytes(LAYOUTS[layout]().encode())
    tracemalloc.start()
    try:
        values = fields.read(path, VALUES.shape)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_array_equal(values, VALUES, strict=True)
    # A string for each number would alone take seven times as much as the array.
    assert peak < 3 * VALUES.nbytes + 1.5e6


@pytest.mark.parametrize(
    ("cell", "message"),
    [("nan", "'nan' is not a number"), ("1e999", "'1e999' is too large"), ("1 2", "found 2 val")],
)
def test_errors_name_the_true_line(tmp_path, cell, message):
    cells = COLUMN.split()
    cells[41_233] = cell
    (tmp_path / "k.txt").write_text("\n".join(cells))
    with pytest.raises(ValueError, match=f"line 41234: {message}"):
        fields.read(tmp_path / "k.txt")


def outcome(path, piece, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(decoding, "_FIRST_PIECE", piece)
        patch.setattr(decoding, "_PIECE", piece)
        patch.setattr(decoding, "_PIECE_LINES", 0)
        try:
            return fields.read(path, **options).tolist()
        except ValueError:
            return None


@settings(max_examples=150)
@given(
    width=st.sampled_from([1, 2, 3]),
    delimiter=st.sampled_from([" ", "\t", ",", ", ", ";"]),
    mark=st.sampled_from(".,"),
    frame=st.sampled_from(["{}", "Rock\n{}", "PERMX\n{}/\n", "t\n1\nk\n{}"]),
    closed=st.booleans(),
    damage=st.sampled_from(["", "\n", "\t", " ", ",", ";", ".", "-", "e", "\n# 1\n", "\n7\n", "*"]),
    where=st.integers(0, 500),
    shape=st.sampled_from([None, (120,), (10, 12)]),
    decimal=st.sampled_from([None, None, ".", ","]),
)
def test_leaving_out_runs_changes_nothing(
    tmp_path_factory, width, delimiter, mark, frame, closed, damage, where, shape, decimal
):
    cells = [f"{value:g}".replace(".", mark) for value in (VALUES[0, :120] // 1 / 4)]
    rows = (delimiter.join(cells[i : i + width]) for i in range(0, 120, width))
    text = "".join(row + closed * delimiter + "\n" for row in rows)
    path = tmp_path_factory.getbasetemp() / "cut.txt"
    path.write_text(frame.format(text[:where] + damage + text[where:]))
    whole, short = (outcome(path, size, shape=shape, decimal=decimal) for size in (10_000, 90))
    assert short == whole
