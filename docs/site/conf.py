"""Sphinx's settings. `build.py` makes the folder of sources that they apply to."""

import inspect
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
autodoc_preserve_defaults = True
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

    def unless_vague(kind):
        return inspect.Signature.empty if re.search(r"\bAny\b", str(kind)) else kind

    if inspect.isfunction(function):
        signature = inspect.signature(function)
        arguments = signature.parameters.values()
        function.__signature__ = signature.replace(
            parameters=[p.replace(annotation=unless_vague(p.annotation)) for p in arguments],
            return_annotation=unless_vague(signature.return_annotation),
        )


def setup(app):
    app.connect("autodoc-before-process-signature", hide_vague_types)
