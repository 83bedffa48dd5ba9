"""Tables with named columns are never taken for a grid of values."""

from pathlib import Path

import numpy as np
import pytest
from file_variants import VARIANTS
from numpy.testing import assert_array_equal

from dolfinx_gmsfem import fields

pytestmark = pytest.mark.serial

SAMPLE = (Path(__file__).with_name("samples") / "core_samples.csv").read_text()
CSV = SAMPLE.split("\n", 1)[1]
SPACED = CSV.replace(",", " ")
TABLE = np.loadtxt(SPACED.splitlines())
PERMEABILITY = [140, 35, 610, 0.4]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "core.csv"


@pytest.mark.parametrize("variant", VARIANTS)
def test_core_samples(path, variant):
    path.write_bytes(VARIANTS[variant](SAMPLE))
    with pytest.raises(ValueError, match=r"(?i)keyword= with one of: Depth.*Porosity, Permeab"):
        fields.read(path)
    assert_array_equal(fields.read(path, keyword="permeability"), PERMEABILITY)


@pytest.mark.parametrize(
    ("text", "keyword"),
    [
        ("Tiefe,Porosität,Durchlässigkeit\n" + CSV, "durchlässigkeit"),
        ("Tiefe Porosität Durchlässigkeit\n" + SPACED, "Durchlässigkeit"),
        ("z,n,k\n" + CSV, "k"),
        ("k1,k2,k3\n" + CSV, "k3"),
        ("Depth (m) Porosity Perm [m D]\n" + SPACED, "perm"),
        ("Core depth   Helium porosity  Air perm\n" + SPACED, "air perm"),
        ('"Core depth" "Poro" "Perm"\n' + SPACED, "perm"),
        ("Plugs\n# depth poro perm\n" + SPACED, "perm"),
        ("Depth,Poro,Perm\nmetre,fraction,millidarcies\nWell A\n" + CSV, "perm"),
        ("Depth,,Perm\n" + CSV, "perm"),
        ("Depth Poro Perm\n" + CSV, "perm"),
        ("Depth;Poro;Perm\n" + CSV.replace(",", ";").replace(".", ","), "perm"),
        ("Depth|Poro|Perm\n---|---|---\n" + CSV.replace(",", "|"), "perm"),
    ],
)
def test_a_column_is_chosen_or_the_names_are_reported(path, text, keyword):
    path.write_text(text, "utf-8")
    assert_array_equal(fields.read(path, keyword=keyword), PERMEABILITY)
    assert_array_equal(fields.read(path, TABLE.shape), TABLE)
    for shape in (None, (2, 2)):
        with pytest.raises(ValueError, match=f"(?i)names columns: .*{keyword}"):
            fields.read(path, shape)


@pytest.mark.parametrize(
    ("text", "shape", "message"),
    [
        ("Core depth Helium porosity Air perm\n" + SPACED, None, "seem to name columns"),
        ("Depth,Poro,Perm,Note\n" + CSV, None, "seem to name columns, but the rows have 3"),
        (SAMPLE, (2, 6), "names columns"),
        ("My wells\n# x y k\n" + SPACED, None, "list of points"),
        ("X_UTME,Y_UTMN,perm\n" + CSV, None, "list of points"),
        ("456123.5 6712345 12\n456223.5 6712145 30\n457123.5 6712349 2\n", None, "list of points"),
    ],
)
def test_columns_that_cannot_be_chosen(path, text, shape, message):
    path.write_text(text)
    with pytest.raises(ValueError, match=message):
        fields.read(path, shape)


@pytest.mark.parametrize(
    "top",
    [
        "V1,V2,V3",
        "Column 1,Column 2,Column 3",
        "A,B,C",
        "Permeability kx",
        "# my own field",
        "Core permeability map",
        "Porosity and permeability",
    ],
)
def test_labels_of_a_grid_and_titles_are_no_names(path, top):
    path.write_text(f"{top}\n{CSV}")
    assert_array_equal(fields.read(path), TABLE)
    if "," not in top:
        path.write_text(f"{top}\n{SPACED}")
        assert_array_equal(fields.read(path), TABLE)
