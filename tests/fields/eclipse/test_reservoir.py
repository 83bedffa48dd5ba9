"""The values that a deck's keywords give, against hand calculation and against opm."""

import math
from pathlib import Path

import numpy as np
import pytest
from cases import data_file
from file_variants import VARIANTS
from layered_deck import BLOCKS, HEAD, PLAIN, corner_points, flat, read_files
from numpy.testing import assert_allclose, assert_array_equal

from dolfinx_gmsfem.fields.eclipse.reservoir import Pinch, read_reservoir

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("error::UserWarning")]
SAMPLES = Path(__file__).with_name("samples")
SHAPE = (3, 2, 3)


@pytest.fixture
def read(tmp_path):
    def write_and_read(text):
        (tmp_path / "MODEL.DATA").write_text(text)
        return read_reservoir(tmp_path / "MODEL.DATA")

    return write_and_read


def listed(name, values):
    return f"{name}\n{' '.join(map(str, np.ravel(values)))} /\n"


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("from_porosity.grdecl", {"PERMX": [100, 300], "PERMZ": [100, 300], "PORO": [0.1, 0.3]}),
        ("defaulted.DATA", {"PERMX": [100, 100], "PERMY": [100, 100], "PERMZ": [10, 10]}),
        ("celsius.DATA", {"TEMPI": [100, 100]}),
        ("imported.grdecl", {"PERMX": [100, 300], "PERMZ": [10, 30]}),
    ],
)
def test_samples(tmp_path, name, expected, variant):
    if name == "imported.grdecl":
        pytest.importorskip("opm")
    binary = {"imported.bgrdecl": (SAMPLES / "imported.bgrdecl").read_bytes()}
    deck = read_files(tmp_path, VARIANTS[variant]((SAMPLES / name).read_text()), binary)
    order = np.lexsort(deck.index.T)
    for keyword, values in expected.items():
        assert_allclose(deck.field(keyword).x.array[order], values, rtol=1e-14)


@pytest.mark.parametrize("units", ["METRIC", "FIELD", "LAB", "PVT-M"])
@pytest.mark.parametrize("name", ["TEMPI", "PRESSURE", "THCONR", "HEATCR", "PERMY", "DZ"])
def test_arithmetic_is_in_the_units_of_the_deck(read, units, name):
    text = PLAIN.replace("GRID", f"{units}\nGRID") + (
        f"{name}\n18*50 /\nMULTIPLY\n{name} 2 /\n/\nADD\n{name} 44 /\n/\n"
        f"OPERATE\n{name} 6* MULTP {name} 1 0.5 /\n/\nMAXVALUE\n{name} 11 4* 3 3 /\n/\n"
    )
    assert_allclose(read(text).arrays[name][:, 0, 0], [12, 12, 11], rtol=1e-14)


def test_porosity_and_permeability_give_each_other(read):
    text = HEAD + BLOCKS + "PORO\n6*0.1 6*0.2 6*0.3 /\nOPERATE\nPERMX 6* SLOG PORO -1 10 /\n"
    text += "WORK1 6* LOG10 PERMX /\nPORO 6* MULTA WORK1 0.05 0.2 /\n/\n"
    arrays = read(text).arrays
    assert_allclose(arrays["PERMX"][:, 1, 2], [1, 10, 100])
    assert_allclose(arrays["PORO"][:, 1, 2], [0.2, 0.25, 0.3])


@pytest.mark.parametrize("name", ["PERMX", "PERMY", "PERMZ", "PORO", "DX", "DZ"])
@pytest.mark.parametrize("top_layer", ["{}\n1 2 3 4 5 6 12* /", "BOX\n4* 1 1 /\n{}\n1 2 3 4 5 6 /"])
def test_defaulted_layers_take_the_values_above(read, name, top_layer):
    text = HEAD + top_layer.format(name) + "\nENDBOX\n"
    expected = np.broadcast_to(np.arange(1, 7).reshape(2, 3), SHAPE)
    assert_array_equal(read(text).arrays[name], expected)
    assert_array_equal(read(text + f"MULTIPLY\n{name} 2 /\n/\n").arrays[name], 2 * expected)


def test_other_defaults_are_one_or_unset_and_never_zero(read):
    names = ["NTG", "MULTZ", "SATNUM", "THCONR", "YMODULE", "FLUXNUM", "PRESSURE", "TEMPI", "SWAT"]
    arrays = read(HEAD + "".join(f"{name}\n6*2 12* /\n" for name in names)).arrays
    assert_array_equal([arrays[name][2, 0, 0] for name in names], 3 * [1] + 6 * [np.nan])
    assert_array_equal(read(PLAIN + "PERMX\n5 17* /\n").arrays["PERMX"].flat, [5] + 17 * [1])


def test_a_default_below_layers_that_differ_is_warned_of(read):
    text = HEAD + "PERMZ\n6*10 6*20 6* /\n"
    (warning,) = read(text).warnings
    assert "PERMZ is defaulted below layers that differ in 6 cells" in warning
    assert not read(text + "EQUALS\nPERMZ 30 4* 3 3 /\n/\n").warnings


def test_nan_in_the_file_is_no_default(read):
    text = HEAD + "PERMX\n6*1\nNaN 11*1 /\nMAXVALUE\nPERMX 5 /\n/\n"
    assert np.flatnonzero(~np.isfinite(read(text).arrays["PERMX"])).tolist() == [6]


def test_multipliers_of_arrays_faults_and_both_sections(read):
    reservoir = read(
        PLAIN + "MULTX\n18*0.5 /\nMULTY\n18*1 /\nEQUALS\nMULTZ- 0 4* 3 3 /\n/\n"
        "FAULTS\n'West A' 1 1 1 2 1 3 X+ /\n'West B' 2 2 2 2 1 1 j- /\n"
        "East_fault 2 2 1 1 1 3 I /\nOpen 3 3 1 1 1 3 Y /\n/\n"
        "MULTFLT\n'West*' 0.3 /\n'west a' 0.1 /\nEAST_FAU 0.2 /\nNorth 0 /\n/\n"
        "EDIT\nMULTFLT\nEast_fault 0.5 /\n/\nBOX\n4* 1 1 /\nMULTX\n6*4 /\n"
    )
    expected = {"X": np.full(SHAPE, 0.5), "Y-": np.ones(SHAPE), "Z-": np.ones(SHAPE)}
    expected["X"][:, :, 0] *= 0.1
    expected["X"][:, 0, 1] *= 0.2 * 0.5
    expected["X"][0] *= 4
    expected["Y-"][0, 1, 1] = 0.3
    expected["Z-"][2] = 0
    assert set(reservoir.multipliers) == set(expected)
    for face, values in expected.items():
        assert_allclose(reservoir.multipliers[face], values)
    assert_array_equal(reservoir.arrays["MULTX"], 0.5)
    (warning,) = reservoir.warnings
    assert warning.endswith("that FAULTS does not define: North")


@pytest.mark.parametrize(
    ("system", "grid_unit", "length", "volume"),
    [
        ("METRIC", "METRES", 1, 1),
        ("FIELD", "FEET", 1, 0.158987294928 / 0.3048**3),
        ("FIELD", "METRES", 0.3048, 0.158987294928),
        ("LAB", "CM", 1, 1),
    ],
)
def test_minpv_and_pinch_are_in_the_units_of_the_grid(read, system, grid_unit, length, volume):
    text = PLAIN.replace("GRID", f"{system}\nGRID\nGRIDUNIT\n{grid_unit} /") + "MINPV\n7 / 500 /\n"
    reservoir = read(text + "PINCH\n0.5 nogap 2 1* 'ALL' /\n")
    assert reservoir.minpv == pytest.approx(7 * volume)
    assert reservoir.pinch == pytest.approx(Pinch(0.5 * length, False, 2 * length, True))
    by_cell = read(text + "EQUALS\nMINPVV 3 4* 2 2 /\n/\n").minpv
    assert_allclose(by_cell[:, 0, 0], np.array([7, 3, 7]) * volume)


def test_defaults_of_minpv_and_pinch(read):
    assert (read(PLAIN).minpv, read(PLAIN).pinch) == (0, None)
    for keyword in ("PINCH\n/\n", "PINCHOUT\n"):
        assert read(PLAIN + keyword).pinch == (0.001, True, math.inf, False)


def test_addzcorn_moves_single_edges_and_blocks(read):
    records = "5 0 2 1 0 1 2 0 2 1 0 /\n-1 3 3 1 2 2 2 3 3 1 2 /\n100 1 3 1 2 1 2 /\n"
    expected = flat() + 100
    expected[:, :, 0, 0, 1, 1] += 5
    expected[1, :, :, :, 2] -= 1
    reservoir = read(corner_points(flat()) + f"ADDZCORN\n{records}/\n")
    assert_array_equal(reservoir.geometry["ZCORN"], expected.ravel())


def random_edits(rng):
    """Keywords that set and edit three arrays, in ways that mean the same in SI units."""
    names = ["NTG", "MULTX", "PORO"]
    regions = "".join(listed(f"{kind}NUM", rng.integers(1, 3, 18)) for kind in ("MULT", "FLUX"))
    text = regions + listed("OPERNUM", rng.permutation(np.arange(18) % 2 + 1))
    text += "".join(listed(name, rng.uniform(0.5, 1, 18).round(3)) for name in names)

    def ranges():
        ends = [sorted(rng.integers(1, n + 1, 2)) for n in SHAPE[::-1]]
        return " ".join(f"{low} {high}" if rng.random() < 0.5 else "2*" for low, high in ends)

    def record(keyword):
        target, source = rng.permutation(names)[:2]
        a, b = rng.uniform(0.5, 1, 2).round(2)
        region = f"{rng.integers(1, 3)} {rng.choice(['M', 'F', 'O', ''])}"
        operation = rng.choice(
            "MULTA POLY MULTIPLY INV MULTX ADDX COPY MAXLIM MINLIM MULTP ABS".split()
        )
        return {
            "COPY": f"{source} {target} {ranges()}",
            "COPYREG": f"{source} {target} {region}",
            "OPERATE": f"{target} {ranges()} {operation} {source} {a} {b}",
            "OPERATER": f"{target} {region[0]} {operation} {source} {a} {b}",
        }.get(keyword, f"{target} {a} {region if keyword.endswith('REG') else ranges()}")

    kinds = "EQUALS ADD MULTIPLY MINVALUE MAXVALUE COPY OPERATE EQUALREG ADDREG MULTIREG COPYREG"
    for keyword in rng.choice([*kinds.split(), "OPERATER", "BOX", "ENDBOX"], 10):
        if keyword.endswith("BOX"):
            text += f"BOX\n{ranges()} /\n" if keyword == "BOX" else "ENDBOX\n"
        else:
            text += f"{keyword}\n{record(keyword)} /\n{record(keyword)} /\n/\n"
    return text, names


def test_random_edits_agree_with_opm(read):
    pytest.importorskip("opm")
    from opm.io.ecl_state import EclipseState
    from opm.io.parser import Parser

    parser = Parser()
    for seed in range(60):
        edits, names = random_edits(np.random.default_rng(seed))
        options = "GRIDOPTS\nYES 2 /\n" if seed % 2 else ""
        text = HEAD.replace("GRID", options + "GRID") + BLOCKS + edits
        state = EclipseState(parser.parse_string(text))
        arrays = read(text).arrays
        for name in names:
            assert_allclose(arrays[name].ravel(), state.field_props()[name], 1e-12, err_msg=text)


@pytest.mark.parametrize("seed", range(4))
def test_long_arrays_with_repeats_comments_and_defaults(read, seed):
    rng = np.random.default_rng(seed)
    counts = rng.choice([1, 1, 2, 13], 20_000)
    values = np.where(rng.random(counts.size) < 0.05, np.nan, rng.normal(size=counts.size).round(4))
    tokens = [
        f"{n}*" if np.isnan(value) else f"{n}*{value}".removeprefix("1*" * (seed % 2))
        for n, value in zip(counts, values, strict=True)
    ]
    gaps = rng.choice([" ", "\t", "\n", " -- 2*7 /\n"], counts.size, p=[0.7, 0.1, 0.199, 0.001])
    body = "".join(token + gap for token, gap in zip(tokens, gaps, strict=True))
    text = f"DIMENS\n{counts.sum()} 1 1 /\nTHCONR\n{body}/\n"
    assert_array_equal(read(text).arrays["THCONR"].ravel(), values.repeat(counts))
    for damage in ("2.0*1", "0*1", "2*3*4", "1e", "1e999", "1,5"):
        start = text.index(" ", len(text) // 2 + 1000 * seed)
        line = text.count("\n", 0, start) + 1
        with pytest.raises(ValueError, match=f"line {line}: "):
            read(f"{text[:start]} {damage}{text[start:]}")


def test_reek_with_its_faults_and_porosity(read):
    folder = data_file("reek")
    if not folder.is_dir():
        pytest.skip("GMSFEM_DATA holds no reek")
    parts = ("reek_sim", "reek_sim_faults", "reek_sim_poro")
    text = "".join(f"INCLUDE\n'{folder / part}.grdecl' /\n" for part in parts)
    reservoir = read(text + "MULTFLT\nF1 0.1 /\n/\n")
    assert reservoir.active.shape == (14, 64, 40)
    assert reservoir.multipliers["X"][0, 40, 35] == 0.1
    assert not reservoir.warnings
    numbers = (folder / "reek_sim.grdecl").read_text().split("ZCORN")[1].split("/")[0].split()
    assert_array_equal(reservoir.geometry["ZCORN"], np.array(numbers, float))
