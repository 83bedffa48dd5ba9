"""The package keeps the structure that docs/architecture.md shows."""

import ast
import graphlib
import importlib.util
import re

import pytest
from cases import ROOT

pytestmark = pytest.mark.serial
PACKAGE = ROOT / "dolfinx_gmsfem"
FILES = [path for path in PACKAGE.rglob("*.py") if path.name != "__init__.py"]


def module(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts)


MODULES = set(map(module, FILES))


def imported(path):
    """The modules of the package that a file imports, wherever it does so."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            name, parent = "." * node.level + (node.module or ""), module(path.parent)
            base = importlib.util.resolve_name(name, parent)
            yield from MODULES & {base, *(f"{base}.{alias.name}" for alias in node.names)}
        elif isinstance(node, ast.Import):
            yield from MODULES.intersection(alias.name for alias in node.names)


def test_imports_flow_down_the_table():
    table = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text(), re.M)
    rows = {name: k for k, row in enumerate(table) for name in re.findall(r"`(\w+)/?`", row)}
    graph = {module(path): set(imported(path)) for path in FILES}
    assert sum(map(len, graph.values())) > len(FILES)
    for user, used in graph.items():
        for part, other in ((user.split(".")[1], name.split(".")[1]) for name in used):
            assert part == other if "fields" in (part, other) else rows[other] <= rows[part], user
    graphlib.TopologicalSorter(graph).prepare()
