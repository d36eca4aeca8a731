"""A Sphinx extension that typesets LaTeX as MathML while the site is built, so that pages need no script."""

import shutil
from importlib import resources
from pathlib import Path

from docutils import nodes
from math_core import LatexError, LatexToMathML
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

CONVERTER = LatexToMathML(annotation=True, fancy_error=False)
FONT = "STIXTwoMath-Regular.ttf"  # static/style.css names it too


def typeset(translator: HTML5Translator, node: nodes.Element) -> None:
    displayed = isinstance(node, nodes.math_block)
    try:
        mathml = CONVERTER.convert_with_local_state(node.astext(), displaystyle=displayed)
    except LatexError as error:
        logging.getLogger(__name__).warning("%s, in %s", error, node.astext(), location=node)
    else:
        translator.body.append(f'<div class="equation">{mathml}</div>' if displayed else mathml)
    raise nodes.SkipNode


def copy_font(app: Sphinx, error: Exception | None) -> None:
    """Browsers stretch brackets and roots only with a font for mathematics, which not every system has."""
    if error is None:
        with resources.as_file(resources.files("ziamath.fonts") / FONT) as font:
            shutil.copy(font, Path(app.outdir) / "_static")


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
    app.connect("build-finished", copy_font)
