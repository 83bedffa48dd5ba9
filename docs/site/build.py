"""Builds the manual as a site. Run it with ./run docs.

The pages hold no markup for Sphinx, so that they read well as they are. This script copies them to
a folder of the same layout, and adds the contents, the docstrings and a page for each demo.
"""

import argparse
import importlib
import inspect
import re
import shutil
import sys
from pathlib import Path

import demo_pages
import demo_runs

ROOT = Path(__file__).resolve().parents[2]
BUILD = ROOT / "build/docs"
MODULES = ["dolfinx_gmsfem", "dolfinx_gmsfem.fields", "dolfinx_gmsfem.plot"]
EXAMPLES = """
The examples use ``gms`` for the package, and ``msh``, ``V``, ``u``, ``v``, ``kappa``, ``a``, ``L``
and ``bcs`` for a problem like that of the :doc:`tutorial </docs/tutorial>`, on 16 x 16 cells.
"""
LINK = re.compile(r"(?<=\]\()(?!http)[^)#]+")
# A public name that links to its source file, as in docs/api.md.
SOURCE_LINK = re.compile(r"\[(`[\w.]+`)\]\(\.\./dolfinx_gmsfem/\S+?\.py\)")


def contents(entries: list[str]) -> str:
    """Pages for the sidebar."""
    return "\n```{toctree}\n:hidden:\n\n" + "\n".join(dict.fromkeys(entries)) + "\n```\n"


def on_site(target: str) -> str:
    """The README is the front page, and a demo's page stands for its script."""
    return re.sub(r"(demos/demo_\w+)\.py$", r"\1.md", target).replace("README.md", "index.md")


def write_page(page: Path, text: str, source: Path) -> None:
    """Write a page for the site, and copy the pictures and other files that it links to.

    Args:
        page: The page's path in the repository, to which its links are relative.
        text: Its Markdown.
        source: The folder of the site's sources.
    """
    # On the site, links.py leads from a bare name to its docstring.
    text = SOURCE_LINK.sub(r"\1", text)
    text = LINK.sub(lambda link: on_site(link[0]), text)
    copy = source / on_site(page.relative_to(ROOT).as_posix())
    copy.parent.mkdir(parents=True, exist_ok=True)
    copy.write_text(text)
    for target in LINK.findall(text):
        if not target.endswith(".md") and (page.parent / target).is_file():
            (copy.parent / target).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(page.parent / target, copy.parent / target)


def docstring_page(name: str) -> str:
    """All public functions and classes of a module."""
    module = importlib.import_module(name)
    parts = [f"{name}\n{'=' * len(name)}", f".. automodule:: {name}", EXAMPLES]
    for public in module.__all__:
        value = getattr(module, public)
        if inspect.isclass(value):
            # A class with no arguments to describe is only ever returned, so hide its own.
            title = public if "Args:" in value.__doc__ else f"{public}()"
            parts.append(f".. autoclass:: {title}\n   :members:\n   :inherited-members:")
        elif callable(value):
            parts.append(f".. autofunction:: {public}")
    return "\n\n".join(parts) + "\n"


def stage(source: Path) -> None:
    """Write the pages. The sidebar has the order of the tables that list them."""
    readme = ROOT / "README.md"
    manual = readme.read_text().partition("\n## Manual\n")[2]
    rows = "\n".join(re.findall(r"^\| \[.*?\)", manual, re.M))
    listed = re.findall(r"\[(.*?)\]\(\.\./demos/(demo_\w+)", (ROOT / "docs/demos.md").read_text())
    children = {
        readme: [target for target in LINK.findall(rows) if target.endswith(".md")],
        ROOT / "docs/api.md": [f"/api/{name}" for name in MODULES],
        ROOT / "docs/demos.md": [f"{label} </demos/{name}>" for label, name in listed],
    }
    for page in [readme, ROOT / "CONTRIBUTING.md", *ROOT.glob("docs/*.md")]:
        sidebar = contents(children[page]) if page in children else ""
        write_page(page, page.read_text() + sidebar, source)
    (source / "api").mkdir()
    for name in MODULES:
        (source / f"api/{name}.rst").write_text(docstring_page(name))


def main() -> int:
    parser = argparse.ArgumentParser(description="Build the manual in build/docs/html.")
    parser.add_argument("--jobs", type=int, default=2, help="demos to run at once")
    parser.add_argument(
        "--reuse-runs",
        action="store_true",
        help="run only the demos whose own code has changed, even if the package has",
    )
    args = parser.parse_args()

    source = BUILD / "source"
    site = BUILD / "html"
    runs = BUILD / "runs"
    for folder in (source, site):
        shutil.rmtree(folder, ignore_errors=True)
    demos = sorted(ROOT.glob("demos/demo_*.py"))
    faults = demo_runs.update(demos, runs, args.jobs, args.reuse_runs)
    for demo in demos:
        write_page(demo, demo_pages.page(demo, runs / demo.stem), source)
        faults += demo_pages.copy_pictures(demo, runs / demo.stem, source / "demos" / demo.stem)
    stage(source)
    for fault in faults:
        print(fault, file=sys.stderr)

    from sphinx.cmd.build import build_main

    options = ["--fail-on-warning", "--quiet", "--fresh-env", "--conf-dir", Path(__file__).parent]
    status = build_main([*map(str, [*options, "--doctree-dir", BUILD / "trees", source, site])])
    if status or faults:
        print("The manual has warnings or errors.")
        return 1
    print(f"The manual: {site / 'index.html'}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
