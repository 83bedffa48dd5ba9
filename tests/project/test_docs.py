"""The manual's examples run, and what it says of the interface is true."""

import inspect
import re
import tomllib

import pytest
from cases import ROOT, Case

import dolfinx_gmsfem as gms

pytestmark = pytest.mark.serial
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)


# The tutorial has tests of its own.
EXAMPLES = [page for page in PAGES if blocks(page) and page.name != "tutorial.md"]


@pytest.mark.parametrize("page", EXAMPLES, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile("\n".join(blocks(page)), str(page), "exec"), names)
    assert names["gms"] is gms if "gms" in names else "fields" in names
    if page.name == "README.md":
        errors = re.findall(r"estimated error: ([\d.]+)%", capsys.readouterr().out)
        assert len(errors) == 2
        assert max(map(float, errors)) <= 1
        case = Case(names["V"], names["a"], names["L"], names.get("bcs") or [names["bc"]])
        assert 100 * case.error(names["uh"]) == pytest.approx(float(errors[-1]), rel=0.1, abs=0.01)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_that_the_page_is_listed(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
    assert page.name == "README.md" or f"(docs/{page.name})" in PAGES[0].read_text()


def test_every_demo_is_listed():
    listed = re.findall(r"/demos/(demo_\w+\.py)", (ROOT / "docs/demos.md").read_text())
    assert sorted(listed) == sorted(demo.name for demo in ROOT.glob("demos/demo_*.py"))


def test_the_citation_has_the_present_version():
    assert f"\nversion: {PROJECT['version']}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.parametrize("name", sorted(set(gms.__all__) - {"fields", "plot"}))
def test_the_api_page_names_every_argument_and_member(name):
    page, public = (ROOT / "docs/api.md").read_text(), getattr(gms, name)
    if name not in ("MultiscaleSpace", "ReducedModel"):
        listed = re.search(rf"`{name}\((.*?)\)`", page)[1]
        arguments = re.findall(r"(?:^|, )(\w+)", listed)
        assert arguments == list(inspect.signature(public).parameters)
    for member in vars(public) if inspect.isclass(public) else ():
        assert member.startswith("_") or re.search(rf"\b{member}\b", page), member


def test_install_hints_name_a_dependency_or_a_path():
    """The package itself is in no registry."""
    extras = PROJECT["optional-dependencies"]
    known = {re.match(r"[\w-]+", name)[0] for names in extras.values() for name in names}
    files = [*PAGES, ROOT / "docker/Dockerfile", *ROOT.glob("dolfinx_gmsfem/**/*.py")]
    text = "\n".join(file.read_text() for file in files)
    hints = re.findall(r"pip install (?:--\S+ )*['\"]?([\w.-]+)(?:\[(.*?)\])?( @)?", text)
    assert len(hints) > 5
    for name, wanted, url in hints:
        assert name in known or name == "." or url, name
        assert not wanted or set(wanted.split(",")) <= set(extras), wanted
