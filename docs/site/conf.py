"""Sphinx's settings. `build.py` makes the folder of sources that they apply to."""

import re
import sys
from pathlib import Path

# Importing the package first starts MPI before PETSc.
import dolfinx_gmsfem

sys.path.insert(0, str(Path(__file__).parent))

project = "dolfinx-gmsfem"
author = "The dolfinx-gmsfem developers"
release = dolfinx_gmsfem.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "links", "mathml"]
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
# As on GitHub, a dollar sign beside a space starts no formula.
myst_dmath_allow_space = False
myst_heading_anchors = 3
default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_use_ivar = True

html_theme = "furo"
html_title = project
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False


def hide_vague_types(app, function, is_bound):
    """Leave out annotations with Any in them, where the docstring says more."""
    annotations = getattr(function, "__annotations__", {})
    for name in [name for name, kind in annotations.items() if re.search(r"\bAny\b", str(kind))]:
        del annotations[name]


def name_defaults(app, kind, name, member, options, signature, returns):
    """Write out the default values that have no readable repr."""
    if signature:
        signature = re.sub(r"<mpi4py\.MPI\.Intracomm[^>]*>", "MPI.COMM_WORLD", signature)
        return signature.replace("<factory>", "..."), returns


def setup(app):
    app.connect("autodoc-process-signature", name_defaults)
    app.connect("autodoc-before-process-signature", hide_vague_types)
