"""Pickles of earlier releases load whole, and new ones name nothing private.

The files in tests/saved were written by the commits in their names. Each reduced model is stored
with the answers that it gave then.
"""

import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pytest
from cases import ROOT

import dolfinx_gmsfem as gms
from dolfinx_gmsfem.problems.norms import Errors
from dolfinx_gmsfem.problems.report import Report

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("error::UserWarning")]
SAVED = ROOT / "tests/saved"


def saved(name):
    return pickle.loads((SAVED / f"{name}.pkl").read_bytes())


@pytest.mark.parametrize(
    "name", ["plain_e9adc8e", "parametric_e9adc8e", "closed_e9adc8e", "signed_v1"]
)
def test_a_saved_reduced_model_answers_as_it_did(name):
    record = saved(f"reduced_{name}")
    for model in (record["model"], pickle.loads(pickle.dumps(record["model"]))):
        assert type(model) is gms.ReducedModel
        assert repr(model) == record["repr"]
        for rates, mu, outputs, bounds in record["queries"]:
            assert model.solve(rates, mu) == pytest.approx(outputs, rel=1e-11)
            assert model.solve(rates[1], mu) == pytest.approx(outputs[1], rel=1e-11)
            assert model.error_bound(rates, mu) == pytest.approx(bounds, rel=1e-5, abs=1e-12)


def test_a_saved_reduced_model_keeps_its_guards():
    model = saved("reduced_closed_e9adc8e")["model"]
    with pytest.raises(ValueError, match="does not balance"):
        model.solve([1, 0], (1, 1))
    with pytest.raises(ValueError, match=r"forms\[1\] has the weight -1"):
        model.solve([1, -1], (1, -1))
    model = saved("reduced_parametric_e9adc8e")["model"]
    model.solve([1, -1], (1, 12))
    with pytest.warns(UserWarning, match="outside the (training )?range"):
        model.solve([1, -1], (1, 21))


@pytest.mark.parametrize("commit", ["075e840", "e9adc8e"])
def test_saved_options_and_results(commit):
    snapshots = gms.Spectral(12, 10)
    options = ("A/S", "A+/S+"), gms.CoarseLayers(1), "multiscale", True, "gradient", 2.0, 3, True
    expected = {
        "report": Report("estimate", 0.25, 2, 0.004),
        "method": gms.Method(snapshots, *options),
        "default": gms.Method(),
        "randomized": gms.Randomized(5),
        "harmonic": gms.Harmonic(11),
        "online": gms.Online(modes=4, eigenproblem="A/S"),
    }
    if commit == "e9adc8e":
        expected["box"] = gms.Box([0.1, 1], 10)
        expected["interval"] = gms.Box(0.1, 10)
        expected["subdomains"] = gms.Subdomains(9, 2)
    values = saved(f"values_{commit}")
    errors = values.pop("errors")
    assert type(errors) is Errors
    assert (errors.energy, errors.l2) == pytest.approx((0.25, 0.25))
    assert values == expected
    assert {name: repr(x) for name, x in values.items()} == {
        name: repr(x) for name, x in expected.items()
    }


def test_a_new_pickle_names_only_the_public_class():
    data = pickle.dumps(saved("reduced_parametric_e9adc8e")["model"])
    words = {word for _, word, _ in pickletools.genops(data) if isinstance(word, str)}
    assert {word for word in words if "gmsfem" in word} == {"dolfinx_gmsfem"}
    assert "version" in words


def test_a_newer_format_is_refused(monkeypatch):
    model = saved("reduced_plain_e9adc8e")["model"]
    with monkeypatch.context() as patch:
        patch.setattr(gms.ReducedModel, "__getstate__", lambda _: {"version": 2, "x": np.ones(2)})
        data = pickle.dumps(model)
    with pytest.raises(ValueError, match=r"format 2 by a newer dolfinx-gmsfem.*Upgrade"):
        pickle.loads(data)


def test_a_fresh_process_needs_no_import_of_its_own():
    program = (
        "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))['model']); "
        "from dolfinx_gmsfem.solve.linear import LinearProblem"
    )
    path = SAVED / "reduced_plain_e9adc8e.pkl"
    printed = subprocess.check_output([sys.executable, "-c", program, path], cwd=ROOT, text=True)
    assert printed.strip() == saved("reduced_plain_e9adc8e")["repr"]
