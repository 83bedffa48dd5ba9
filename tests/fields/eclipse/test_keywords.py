"""`fields.read_deck`: the spellings of a deck, its files, and the messages for bad ones."""

import functools
import resource

import numpy as np
import pytest
from layered_deck import (
    BLOCKS,
    HEAD,
    LAYERS,
    PLAIN,
    ROCK,
    check_layers,
    corner_points,
    flat,
    integral,
    read_files,
)
from numpy.testing import assert_allclose

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("error::UserWarning")]


@pytest.fixture
def read(tmp_path):
    return functools.partial(read_files, tmp_path)


SPELLINGS = {
    "small letters": LAYERS.lower(),
    "Windows": ("-- Modèle\n" + LAYERS).replace("\n", "\r\n").encode("utf-16"),
    "field units": LAYERS.replace("GRID", "FIELD\nTITLE\nGrid of a field\nGRID  ====== \n/"),
    "no sections": LAYERS.replace(HEAD, "Grid of the model\nLAB\nSPECGRID 3 2 3 1 F /\n"),
    "vectors": LAYERS.replace(
        BLOCKS, "DXV\n3*10 /\nDYV\n20 20 /\nDZV\n1 2 17 /\nDEPTHZ\n12*1E3 /\n"
    ),
    "edited sizes": LAYERS.replace(
        BLOCKS,
        "DX\n6*10 /\nCOPY\nDX DY /\n/\nEQUALS\n'DY' 10 /\n'DZ' 17 /\n'DZ' 1 4* 1 1 /\n"
        "TOPS 900 / in the same layer\nDZ 2 4* 2 2 /\n/\nADD\nTOPS 100 /\nDY 10 /\n/\n",
    ),
    "as typed": LAYERS.replace("0 17*1", "0.0 17*1.0e+00").replace("TOPS", "TOPS  6 values"),
    "no pores": LAYERS.replace("ACTNUM\n0 17*1", "PORO\n0 17*0.2"),
    "commas": LAYERS.replace("6*1 6*2 6*17", "6*1, 6*2, 6*17").replace("PERMZ 0.1", "PERMZ, 0.1"),
    "skipped and later parts": LAYERS
    + "SKIP\nPERMX\n18*0 /\nENDSKIP\nPROPS\nNOVEL\nYES 1 /\nSCHEDULE\nINCLUDE\n'lost.inc' /\n",
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_of_a_deck(read, name):
    check_layers(read(SPELLINGS[name]))


def test_includes_are_found_as_on_windows(read):
    text = LAYERS.replace("'rock.inc'", r"'$DIR\Outer.INC'").replace(
        "GRID", "PATHS\nDIR 'SUB' /\n/\nGRID"
    )
    files = {
        "sub/outer.inc": "INCLUDE\n./sub/my/../Middle.inc/\nENDINC\nPERMX\n18*0 /\n",
        "sub/middle.inc": "include 'my/the rock.inc'\n/\n",
        "sub/my/the rock.inc": ("-- µm²\n" + ROCK).replace("\n", "\r").encode("cp1252"),
    }
    check_layers(read(text, files))


def test_fields_of_other_sections_and_regions(read):
    deck = read(
        PLAIN.replace("GRID", "FIELD\nGRID")
        + "MULTNUM\n9*1 9*2 /\nMULTIREG\nPERMX 3 2 M /\n/\nOPERATE\nPERMY 6* MULTA PERMX 2 1 /\n/\n"
        + "PROPS\nEQUALS\nSWL 0.1 4* 3 3 /\n/\nREGIONS\nSATNUM\n12*1 6*4 /\n"
        + "SOLUTION\nRPTSOL\nPRESSURE /\nPRESSURE\n18*3000 /\n"
    )
    for name, mean in {"PERMX": 2.8, "permy": 6.6, "SATNUM": 3.55, "PRESSURE": 3000}.items():
        assert integral(deck, deck.field(name)) == pytest.approx(24_000 * mean)
    with pytest.raises(ValueError, match="SWL is not read"):
        deck.field("SWL")


def test_only_what_changes_the_flow_is_warned_of(read):
    text = PLAIN + "FAULTS\nF 1 1 1 2 1 3 X /\n/\nMULTX\n18*1 /\nMAPUNITS\nMETRES /\n"
    text += "EQUALS\nNTG 0.5 4* 2 2 /\nMULTY- 0 /\n/\nMULTFLT\nF 0.1 /\n/\nMULTIPYL\n"
    with pytest.warns(UserWarning, match="not applied: MULTIPYL, TRANX$"):
        read(text + "EDIT\nMULTIPLY\nTRANX 2 /\n/\n")


def test_a_local_grid_is_left_out(read):
    with pytest.warns(UserWarning, match="CARFIN"):
        check_layers(read(LAYERS + "CARFIN\nL 2 2 1 1 1 1 2 1 1 /\nPERMX\n9 9 /\nENDFIN\n"))


def test_gridunit_is_converted_to_the_units_of_a_deck_only(read):
    grid = "GRIDUNIT\n'FEET  ' /\n" + corner_points(flat())
    assert integral(read(grid)) == pytest.approx(3600)
    assert integral(read("RUNSPEC\nGRID\n" + grid)) == pytest.approx(3600 * 0.3048**3)


BAD = {
    "found no TOPS": PLAIN.replace("TOPS\n6*1000 /\n", ""),
    "no cell is active": PLAIN + "ACTNUM\n18*0 /\n",
    "line 13: .*PERMX.* '1x'": PLAIN.replace("18*1 ", "17*1 1x "),
    "line 15: EQUALS has the range 1 to 4 in I": PLAIN + "EQUALS\nDZ 2 1 4 /\n/\n",
    "no DIMENS": BLOCKS,
    "limit of 100,000,000": PLAIN.replace("3 2 3", "3000 2000 3000"),
    "line 13: PERMX has 9000000000 values.* needs 18": PLAIN.replace("18*1 ", "9000000000*1 "),
    "PERMX leaves value 2 out": PLAIN.replace("18*1 ", "1 1* 16*1 "),
    "ZCORN leaves value": corner_points(flat()).replace("2003.0 /", "1* /"),
    "'6.1000,5' in TOPS has a comma": PLAIN.replace("1000", "1000,5"),
    "'0,5' in MULTIPLY has a comma": PLAIN + "MULTIPLY\nPERMX 0,5 /\n/\n",
    "line 15: found '7' after the closing / of PERMX": PLAIN + "7 8 /\n",
    "line 15: found 'PORO' in the data of PERMX": PLAIN[:-2] + "\nPORO\n18*1 /",
    "MULTIPLY has no closing /": PLAIN + "MULTIPLY\nPERMX 2 /\n",
    "line 16: found a second /": PLAIN + "MULTIPLY\nPERMX 2 / PERMX 2 /\n/\n",
    "MULTIPLY uses DZ before": HEAD + "MULTIPLY\nDZ 2 /\n/\n" + BLOCKS,
    "COPY from PERMX to MULTZ": PLAIN + "COPY\nPERMX MULTZ /\n/\n",
    "COPYBOX is not supported": PLAIN + "COPYBOX\nPERMX 6*1 6*2 /\n/\n",
    "line 15: COPY takes PERMX from SWL": PLAIN + "COPY\nSWL PERMX /\n/\n",
    "line 16: .* unknown operation 'SQRT'": PLAIN + "OPERATE\nPERMY 6* SQRT PERMX /\n/\n",
    "line 16: .* regions of FLUXNUM": PLAIN + "EQUALREG\nPERMX 2 1 F /\n/\n",
    "line 17: PORO has 3 values, but a BOX of 1 x 2 x 1": PLAIN + "BOX\n1 1 1 2 1 1 /\nPORO\n3*1 /",
    "ACTNUM .* not a whole number": PLAIN + "ACTNUM\n18*0.5 /\n",
    r"MULTZ is negative .* 1 cell, at .*\(2, 1, 1\)": PLAIN + "MULTZ\n1 -1 16*1 /\n",
    "line 16: FAULTS has 'Q' for a face": PLAIN + "FAULTS\nF 6*1 Q /\n/\nMULTFLT\nF 0 /\n/\n",
    "PINCH has 'NOGAPS' where it takes GAP or NOGAP": PLAIN + "PINCH\n1 NOGAPS /\n",
    "ADDZCORN is supported only": corner_points(flat()) + "ADDZCORN\n1 2 2 1 1 1 2 /\n/\n",
    "line 15: found no file 'lost' to IMPORT": PLAIN + "IMPORT\nlost /\n",
    "this is a TIFF image, and no Eclipse deck": b"II*\0" + bytes(99),
    "this is a NumPy array": b"\x93NUMPY" + bytes(99),
    "found binary data, but this is no EGRID": np.arange(9.0).tobytes(),
    "RADIAL is not supported": PLAIN.replace("GRID", "RADIAL\nGRID"),
    "line 15: SKIP has no ENDSKIP": PLAIN + "SKIP\nPERMX\n18*2 /\n",
    "line 16: .* where a keyword should be": PLAIN + "INIT\n'PERMX'\n18*2 /\n",
    "includes itself": PLAIN + "INCLUDE\nmodel.data /\n",
    "one file name": PLAIN + "INCLUDE\n'rock.inc' 'more.inc' /\n",
}


@pytest.mark.parametrize("message", BAD)
def test_bad_decks_name_the_place_and_the_cause(read, message):
    with pytest.raises(ValueError, match=rf"MODEL\.DATA: .*{message}"):
        read(BAD[message])


def test_an_array_may_be_unset_in_inactive_cells_only(read):
    deck = read(
        HEAD + BLOCKS + "EQUALS\nACTNUM 0 1 1 /\nPERMY 2 2 3 /\nPERMX 1 2 2 /\n/\n"
        "PERMZ\n17*1 -999 /\n"
    )
    assert_allclose(deck.field("PERMY").x.array, np.full(12, 2.0))
    with pytest.raises(ValueError, match="PERMX is not set in every active cell"):
        deck.field("PERMX")
    with pytest.raises(ValueError, match=r"PERMZ is negative in 1 cell, .* \(3, 2, 3\)"):
        deck.field("PERMZ")


def test_a_grid_that_does_not_fit_in_memory_is_refused_before_it_is_made(read, monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (2**31, 2**31))
    text = "DIMENS\n400 400 400 /\nEQUALS\nDX 1 /\nDY 1 /\nDZ 1 /\nTOPS 0 /\n/\n"
    with pytest.raises(ValueError, match=r"64,000,000 cells is too large for memory.* have 2 GiB"):
        read(text)


def test_a_missing_file_of_a_later_section_is_only_warned_of(read):
    with pytest.warns(UserWarning, match="found no file 'pvt.inc'.* left out"):
        check_layers(read(LAYERS + "PROPS\nINCLUDE\n'pvt.inc' /\n"))
