"""Reading Eclipse (GRDECL) keywords."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dolfinx_gmsfem import fields

pytestmark = pytest.mark.serial

KX = np.array([[[1.0, 2, 2]], [[2, 0.5, 600]]])
GRID = "SPECGRID\n3 1 2 1 F /\n"
PERMX = "PERMX\n1 3*2\n.5 6E2 /\n"
DECK = GRID + PERMX  # Five lines.


@pytest.fixture
def read_deck(tmp_path):
    path = tmp_path / "rock.inc"

    def read(text, shape=None, encoding="utf-8", **options):
        path.write_text(text, encoding, newline="")
        return fields.read(path, shape, **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        DECK,
        DECK.lower(),
        DECK.replace("\n", "\r\n"),
        DECK.replace("\n", " -- it's 7 / 8\n\n"),
        DECK.replace(" /", "/"),
        DECK.replace(" /", "\n/ the end"),
        DECK.replace("6E2", "0.6D+03"),
        "DIMENS 3 1 2 /\nNOECHO\nPERMX 1 3*2 .5 600 /\n/\n",
        "Layer 1\n" + DECK,
        "Model 1 of the study\n" + DECK,
        "RUNSPEC\nTITLE\nADD 1\nGRID\nMAPUNITS\nMETRES /\nGRIDUNIT\n'METRES' /\nPINCH\n/\n" + DECK,
        DECK + "PORO\n6*0.2 /\nACTNUM\n6*1 /\nZCORN\n48*0 /\n",
        DECK + "RPTGRID\nPERMX 'PORO' /\n",
        DECK + "BOX\n1 1 1 1 1 1 /\nEQUALS\nPORO 0.1 /\n/\nENDBOX\n",
        DECK + "FAULTS\nF1 1 1 1 1 1 2 X /\nF2 2 2 1 1 1 2 X /\n/\n",
        DECK + "END\nMULTIPLY\nPERMX 2 /\n/\n",
        GRID + "PERMX\n6*9 /\n" + PERMX,
    ],
)
def test_spellings_of_a_deck(read_deck, text):
    assert_array_equal(read_deck(text), KX, strict=True)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(read_deck, encoding):
    assert_array_equal(read_deck("-- Perméabilité\n" + DECK, encoding=encoding), KX)


def test_shape_stands_in_for_the_grid(read_deck):
    assert_array_equal(read_deck(PERMX, (2, 1, 3)), KX)
    assert_array_equal(read_deck(DECK, (2, 3)), KX[:, 0])
    with pytest.raises(ValueError, match="would scramble"):
        read_deck(DECK, (3, 1, 2))


def test_decimal_commas_need_the_option(read_deck):
    text = DECK.replace(".5", "0,5")
    assert_array_equal(read_deck(text, decimal=","), KX)
    with pytest.raises(ValueError, match="line 5: '0,5' has a comma"):
        read_deck(text)


def test_copy_and_multiply_apply_in_order(read_deck):
    text = DECK + (
        "COPY\n'PERMX' 'PERMY' /\n/\nmultiply\npermx 2 /\n/\n"
        "COPY\nPERMX PERMZ /\n/\nMULTIPLY 'PERMZ ' 0.25 / /\n"
    )
    for keyword, factor in ((None, 2), ("ky", 1), ("permz", 0.5)):
        assert_array_equal(read_deck(text, keyword=keyword), factor * KX)


def test_cell_ranges_carry_over_within_a_keyword(read_deck):
    text = DECK + "MULTIPLY\nPERMX 2 2 3 2* 2 2 /\nPERMX 5 /\n/\nMULTIPLY\nPERMX 3 /\n/\n"
    assert_array_equal(read_deck(text), 3 * KX * [[[1, 1, 1]], [[1, 10, 10]]])


@pytest.mark.parametrize(
    "edit",
    [
        "ADD\nPERMX 1 /\n/",
        "EQUALS\nPORO 0.1 /\n'PERMX' 1 /\n/",
        "MINVALUE\nPERMX 1 /\n/",
        "MAXVALUE\nPERMX 1 /\n/",
        "MULTIREG\nPERMX 2 1 M /\n/",
        "COPYREG\nPORO PERMX 1 /\n/",
        "OPERATE\nPERMX 6* MULTA PORO 2 1 /\n/",
        "BOX\n1 1 1 1 1 1 /\nPERMX\n5 /\nENDBOX",
        "BOX\n1 1 1 1 1 1 /\nMULTIPLY\nPERMX 5 /\n/",
        "INCLUDE\n'more/edits.inc' /",
        "UNHEARD\n'PERMX' 2 /",
        "UNHEARD\nPORO PERMX /\n/",
        "UNHEARD\nPERMX 2 /\n/",
    ],
)
@pytest.mark.parametrize("keyword", ["PERMX", "PERMZ"])
def test_other_edits_are_refused_by_name(read_deck, edit, keyword):
    with pytest.raises(ValueError, match=rf"line [678]: {edit.split()[0]} .*not supported"):
        read_deck(f"{DECK}{edit.lower()}\nCOPY\nPERMX PERMZ /\n/\n", keyword=keyword)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PERMX, "line 2: PERMX has 6 values, .* pass shape="),
        (DECK.replace("3*2", "2*2"), "line 5: PERMX ends after 5 values, .* needs 6"),
        (DECK.replace("3*2", "3*"), r"line 4: '3\*' leaves cells of PERMX empty"),
        (DECK.replace("3*2", "0*2"), "line 4: .* no positive whole repeat count"),
        (DECK.replace("6E2", "6x2"), "line 5: '6x2' is not a number"),
        (DECK[:-2], "line 3: PERMX has no closing /"),
        (DECK[:-2] + "\nPORO\n6*1 /", "line 6: found 'PORO' in the data of PERMX"),
        (DECK + "7 8 /", "line 6: PERMX with data after its closing /"),
        (DECK + "DIMENS\n2 1 3 /", "line 6: DIMENS gives the shape"),
        (DECK + "MULTIPLY\nPERMX 2 /\n", "line 6: MULTIPLY has no closing /"),
        (DECK + "MULTIPLY\nPERMX, 2 /\n/", "line 7: .* 'PERMX,' for the name"),
        (DECK + "MULTIPLY\nPORO 2\nPERMX 2 /\n/", "line 7: .* is a / missing"),
        (DECK + "MULTIPLY\nPORO 2 / PERMX 2 /\n/", "line 7: found a second /"),
        (DECK + "MULTIPLY\nPERMX 2 1 4 /\n/", "line 7: '4' is not a whole number from 1 to 3"),
        (DECK + "MULTIPLY\nPERMX 1e308 /\n/", "line 7: .* too large"),
        (GRID + "COPY\nPORO PERMX /\n/", "line 4: COPY uses 'PORO' before it has values"),
        (GRID + "PORO\n6*1 /\nCOPY\nPORO PERMX 1 1 /\n/", "line 6: PERMX is unset in some cells"),
        (GRID + "PORO\n6*1 /\nNTG\n6*1 /", "several arrays.*PORO, NTG"),
    ],
)
def test_bad_decks_name_the_line_and_the_cause(read_deck, text, message):
    with pytest.raises(ValueError, match=message):
        read_deck(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GRID + "PERMX\n100000001*1 /", "line 4: .* limit of 100,000,000"),
        (f"PERMX\n{'9' * 5000}*1 /", "line 2: .* limit of 100,000,000"),
        (GRID + "PERMX\n90000000*1 /", "line 4: PERMX ends after 90000000 values"),
        ("DIMENS\n999 999 999 /\nPERMX\n1 /", "line 1: .* limit of 100,000,000"),
    ],
    ids=["repeat", "digits", "count", "grid"],
)
def test_huge_counts_are_refused_before_allocation(read_deck, text, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            read_deck(text)
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()
