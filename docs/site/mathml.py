"""A Sphinx extension that typesets formulas as MathML while the site is built.

Browsers draw MathML themselves, so the site loads no script from the network. LaTeX that docutils
cannot convert is a warning, and so fails the build.
"""

import re

from docutils import nodes
from docutils.utils.math import MathError
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

BRACKET = re.compile(r'<mo( class="\w+")?>([|‖{}⟨⟩])</mo>')


def write_formula(writer: HTML5Translator, node: nodes.math | nodes.math_block) -> None:
    """Append the MathML of an inline or displayed formula to the page."""
    displayed = isinstance(node, nodes.math_block)
    # docutils knows the sizes of brackets only in their left and right forms.
    latex = re.sub(r"\\([bB]igg?)(?=[(\[])", r"\\\1l", node.astext())
    latex = re.sub(r"\\([bB]igg?)(?=[)\]])", r"\\\1r", latex)
    try:
        markup = tex2mathml(latex, as_block=displayed)
    except MathError as error:
        logging.getLogger(__name__).warning(f"{error} in ${node.astext()}$", location=node)
        raise nodes.SkipNode from None
    # MathML stretches brackets to the height of their formula. LaTeX does so only on request.
    if "\\left" not in latex and "\\begin" not in latex:
        markup = BRACKET.sub(r'<mo stretchy="false">\2</mo>', markup)
    # Common math fonts lack the glyph that docutils takes for a difference of sets.
    markup = markup.replace("\N{REVERSE SOLIDUS OPERATOR}", "\N{SET MINUS}")
    writer.body.append(f'<div class="formula">{markup}</div>' if displayed else markup)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
