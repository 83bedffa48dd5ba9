"""The examples in the docstrings of all public names run, and print what they say."""

import doctest
import inspect
import re
import sys
from importlib.util import find_spec

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_gmsfem as gms

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("error::UserWarning")]
PUBLIC = {
    f"{prefix}{name}": getattr(module, name)
    for prefix, module in {"": gms, "fields.": gms.fields, "plot.": gms.plot}.items()
    for name in module.__all__
    if callable(getattr(module, name))
}
# Users get these from a function, whose example shows them.
RESULTS = {"MultiscaleSpace", "ReducedModel", "fields.Deck", "plot.Explorer"}


def docstrings():
    """Those of the public names and their members. An inherited one counts once."""
    found = {}
    for name, public in PUBLIC.items():
        found[name] = inspect.getdoc(public) or ""
        for member, value in inspect.getmembers(public) if inspect.isclass(public) else ():
            text = inspect.getdoc(value) or ""
            if not member.startswith("_") and text not in found.values():
                found[f"{name}.{member}"] = text
    return found


DOCSTRINGS = docstrings()


def namespace():
    """What an example may use without defining it, as CONTRIBUTING.md lists."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16, mesh.CellType.quadrilateral)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    kappa = gms.fields.on_mesh(msh, gms.fields.channels((16, 16)))
    a, L = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
    return {"gms": gms, "np": np, "ufl": ufl, "fem": fem, **locals()}


@pytest.mark.parametrize("name", [name for name, text in DOCSTRINGS.items() if ">>>" in text])
def test_the_example_runs(name, tmp_path, monkeypatch):
    if name.startswith("plot.") and not find_spec("pyvista"):
        pytest.skip("needs pyvista")
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(DOCSTRINGS[name], namespace(), name, None, None)
    runner = doctest.DocTestRunner(
        verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    )
    report = []
    failed, attempted = runner.run(test, out=report.append)
    if "pyvista" in sys.modules:
        sys.modules["pyvista"].close_all()
    assert attempted and not failed, "".join(report)
    for example in test.examples:
        _, quoted, rest = example.source.partition('path="')
        assert not quoted or (tmp_path / rest.partition('"')[0]).stat().st_size


@pytest.mark.parametrize("name", sorted(set(PUBLIC) - RESULTS))
def test_a_public_name_has_its_arguments_and_an_example(name):
    text = DOCSTRINGS[name]
    assert "\nExample:\n    >>> " in text
    if "The other arguments are those of" not in text:
        arguments = text.partition("\nArgs:\n")[2].partition("\n\n")[0]
        assert set(inspect.signature(PUBLIC[name]).parameters) <= set(re.findall(r"\w+", arguments))
