"""A Sphinx extension that links names to their documentation, with no network.

Intersphinx would download an inventory of each manual. The addresses in these manuals follow from
the names, so here an import confirms that a name exists, and a pattern gives its address.
"""

import pkgutil
import re

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx

import dolfinx_gmsfem

DOLFINX = (
    "https://docs.fenicsproject.org/dolfinx/v0.11.0.post0/python/generated/{module}.html#{name}"
)
# The public modules that have a manual, and the address of a member in it.
MANUALS = {
    "dolfinx.fem.petsc": DOLFINX,
    "dolfinx.fem": DOLFINX,
    "dolfinx.mesh": DOLFINX,
    "dolfinx.common": DOLFINX,
    "numpy": "https://numpy.org/doc/stable/reference/generated/{name}.html",
    "petsc4py.PETSc": "https://petsc.org/release/petsc4py/reference/{name}.html",
}
# How pages, docstrings and annotations abbreviate those modules.
PREFIXES = {
    "fem.": "dolfinx.fem.",
    "mesh.": "dolfinx.mesh.",
    "np.": "numpy.",
    "petsc.": "dolfinx.fem.petsc.",
    "PETSc.": "petsc4py.PETSc.",
}
BARE_NAMES = {
    **{name: f"dolfinx.fem.{name}" for name in ("Constant", "DirichletBC", "Function")},
    **{name: f"petsc4py.PETSc.{name}" for name in ("KSP", "Mat", "Vec")},
}
# A name in a page, perhaps with arguments, such as `gms.fields.read(path)`.
CALL = re.compile(r"(?:gms\.)?([A-Za-z][\w.]*)(?:\(.*\))?")


def address(target: str) -> str | None:
    """The URL of a class or function of NumPy, DOLFINx or petsc4py, or None for another name."""
    target = BARE_NAMES.get(target, target)
    for prefix, module in PREFIXES.items():
        if target.startswith(prefix):
            target = module + target.removeprefix(prefix)
    for module, pattern in MANUALS.items():
        if target.startswith(f"{module}."):
            # An annotation names the defining module, such as dolfinx.fem.function.Function.
            name = f"{module}.{target.rpartition('.')[2]}"
            try:
                member = pkgutil.resolve_name(name)
                # NumPy describes its scalar types on one page, and not by this pattern.
                if callable(member) and member is pkgutil.resolve_name(target):
                    is_scalar = module == "numpy" and hasattr(member, "__round__")
                    return None if is_scalar else pattern.format(module=module, name=name)
            except (AttributeError, ImportError):
                pass
            return None
    return None


def is_public(name: str) -> bool:
    """Whether a dotted name, such as fields.read, is a public class or function of the package."""
    parent, _, member = name.rpartition(".")
    module = getattr(dolfinx_gmsfem, parent, None) if parent else dolfinx_gmsfem
    return member in getattr(module, "__all__", ()) and callable(getattr(module, member))


def link_code_spans(app: Sphinx, tree: nodes.document) -> None:
    """Turn each code span that is a documented name into a reference to it."""
    for span in list(tree.findall(nodes.literal)):
        found = CALL.fullmatch(span.astext())
        if not found or isinstance(span.parent, nodes.reference | nodes.title | pending_xref):
            continue
        if is_public(found[1]) or address(found[1]):
            target = f"dolfinx_gmsfem.{found[1]}" if is_public(found[1]) else found[1]
            link = pending_xref("", refdomain="py", reftype="obj", reftarget=target)
            span.replace_self(link)
            link += span


def resolve(app: Sphinx, env: object, node: pending_xref, text: nodes.Element) -> nodes.Node | None:
    """A link into another project's manual, for a reference that the site itself does not hold."""
    url = address(node["reftarget"]) if node.get("refdomain") == "py" else None
    return nodes.reference("", "", text, refuri=url, internal=False) if url else None


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", link_code_spans)
    app.connect("missing-reference", resolve)
