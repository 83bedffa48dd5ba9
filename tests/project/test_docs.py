"""The manual's examples run, and what it says of the interface is true."""

import ast
import re
import tomllib

import pytest
from cases import ROOT, Case

import dolfinx_gmsfem as gms

pytestmark = pytest.mark.serial
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
DEMOS = sorted(ROOT.glob("demos/demo_*.py"))
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)


def prose(file):
    """The Markdown of a page, or of a demo's docstring, without its blocks of code."""
    text = file.read_text()
    text = ast.get_docstring(ast.parse(text)) if file.suffix == ".py" else text
    return re.sub(r"^```.*?^```", "", text, flags=re.S | re.M)


def slug(heading):
    """The anchor that GitHub gives a heading."""
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


# The tutorial has tests of its own.
EXAMPLES = [page for page in PAGES if blocks(page) and page.name != "tutorial.md"]


@pytest.mark.parametrize("page", EXAMPLES, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile("\n".join(blocks(page)), str(page), "exec"), names)
    assert names["gms"] is gms if "gms" in names else "fields" in names
    if page.name == "README.md":
        case = Case(names["V"], names["a"], names["L"], names["bcs"])
        assert 0 < case.error(names["uh"]) <= 0.01
        # The picture under the program is the one that it draws.
        image = pytest.importorskip("matplotlib.image")
        drawn = image.imread("solution.png")
        shown = image.imread(ROOT / "docs/images/solution.png")
        assert drawn.shape == shown.shape and abs(drawn - shown).mean() < 0.02


@pytest.mark.parametrize("file", [*PAGES, ROOT / "CONTRIBUTING.md", *DEMOS], ids=lambda f: f.name)
def test_links_lead_to_a_file_and_a_heading(file):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(file)):
        path = file.parent / target if target else file
        assert path.exists(), target
        if anchor:
            assert anchor in map(slug, re.findall(r"^#+ (.*)", prose(path), re.M)), (target, anchor)


def test_every_page_is_listed():
    listed = re.findall(r"\(docs/(\S+\.md)\)", PAGES[0].read_text().partition("\n## Manual\n")[2])
    assert sorted(listed) == sorted(page.name for page in PAGES[1:])


def test_every_demo_is_listed():
    listed = re.findall(r"/demos/(demo_\w+\.py)", (ROOT / "docs/demos.md").read_text())
    assert sorted(listed) == [demo.name for demo in DEMOS]


def test_the_citation_has_the_present_version():
    assert f"\nversion: {PROJECT['version']}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_api_page_links_each_public_name_to_its_source():
    links = re.findall(r"\[`(\w+)`\]\(\.\./(\S+?)\.py\)", (ROOT / "docs/api.md").read_text())
    assert {name for name, _ in links} == set(gms.__all__) - {"fields", "plot"}
    for name, path in links:
        assert re.search(rf"^(class|def) {name}\b", (ROOT / f"{path}.py").read_text(), re.M), name


def test_every_reference_is_cited():
    bibliography = ROOT / "docs/references.md"
    others = [*PAGES, ROOT / "CONTRIBUTING.md", *DEMOS]
    text = "".join(file.read_text() for file in others if file != bibliography)
    cited = set(re.findall(r"references\.md#([^)]+)", text))
    assert {
        slug(title) for title in re.findall(r"^### (.*)", bibliography.read_text(), re.M)
    } <= cited


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_formulas_survive_markdown(page):
    """GitHub reads a page as plain Markdown first, and only then looks for dollar signs."""
    parser = pytest.importorskip("markdown_it").MarkdownIt().enable("table")
    spans = [span for token in parser.parse(prose(page)) for span in token.children or ()]
    texts = [span.content for span in spans if span.type == "text"]
    source = re.sub(r"`[^`]*`", "code", prose(page))
    assert "$$" not in source, "display a formula in a block of code of the language math"
    assert "\\operatorname" not in page.read_text(), "GitHub refuses it"
    for before, formula, after in re.findall(r"(.?)(\$[^$]*\$)(?=(.?))", source):
        assert before in ("", " ", "(") and not after.isalnum(), formula
        assert any(formula in text for text in texts), formula


@pytest.mark.parametrize("demo", DEMOS, ids=lambda demo: demo.name)
def test_a_demo_has_an_equation_and_a_caption_for_each_picture(demo):
    description, _, pictures = ast.get_docstring(ast.parse(demo.read_text())).partition(
        "\nPictures:\n"
    )
    assert re.search(r"^(\$\$|```math)$", description, re.M)
    captioned = set(re.findall(r"^- `(\w+\.png)`: \w", pictures, re.M))
    assert captioned and captioned >= set(re.findall(r'"(\w+\.png)"', demo.read_text()))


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
