"""The manual's examples run, and what it says of the interface is true."""

import inspect
import re
import subprocess
import sys

import pytest
from cases import ROOT
from programs import environment

import dolfinx_gmsfem as gms

pytestmark = pytest.mark.serial
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile("\n".join(blocks(page)), str(page), "exec"), names)
    assert names["gms"] is gms if "gms" in names else "fields" in names
    if page.name == "README.md":
        errors = re.findall(r"estimated error: ([\d.]+)%", capsys.readouterr().out)
        assert len(errors) == 2
        assert max(map(float, errors)) <= 1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_that_the_page_is_listed(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
    assert page.name == "README.md" or f"(docs/{page.name})" in PAGES[0].read_text()


@pytest.mark.parametrize("name", sorted(set(gms.__all__) - {"fields", "plot"}))
def test_the_api_page_names_every_argument_and_member(name):
    page, public = (ROOT / "docs/api.md").read_text(), getattr(gms, name)
    if name != "MultiscaleSpace":
        listed = re.search(rf"`{name}\((.*?)\)`", page)[1]
        arguments = re.findall(r"(?:^|, )(\w+)", listed)
        assert arguments == list(inspect.signature(public).parameters)
    for member in vars(public) if inspect.isclass(public) else ():
        assert member.startswith("_") or re.search(rf"\b{member}\b", page), member


@pytest.mark.parametrize(
    ("missing", "statement", "remedy"),
    [
        ("dolfinx", "import dolfinx_gmsfem", "dolfinx-gmsfem[solver]"),
        ("slepc4py", "import dolfinx_gmsfem", "dolfinx-gmsfem[solver]"),
        ("pyvista", "from cases import *; gms.plot.dataset(channels(8).g)", "dolfinx-gmsfem[plot]"),
    ],
)
def test_a_missing_library_is_named_with_the_remedy(missing, statement, remedy):
    program = f"import sys; sys.modules[{missing!r}] = None; {statement}"
    result = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, env=environment()
    )
    assert remedy in result.stderr.splitlines()[-1]
