"""How Sphinx builds the site. It needs no network to build or to read."""

import inspect
import re

from docutils import nodes
from latex2mathml.converter import convert
from scipy.stats import rv_continuous

from specklesim import __version__

project = "specklesim"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["tools", "static"]

myst_enable_extensions = ["colon_fence", "dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # quoted names are typed as they stand

default_role = "code"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_attr_annotations = False
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"specklesim {release}"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False
html_math_renderer = "mathml"


def mathml(node, display):
    """Spaced as TeX would: no room around a slash or a leading minus, and a little around a function's name."""
    text = convert(node.astext(), display=display)
    text = text.replace("<mo>&#x0002F;</mo>", '<mo lspace="0" rspace="0">/</mo>')
    text = re.sub(r"(&#x00028;</mo>)<mo>(&#x02212;|&#x0002B;)", r'\1<mo lspace="0" rspace="0">\2', text)
    return re.sub(r"<mi>([a-z]{2,})</mi>", r'<mo lspace="0.15em" rspace="0.1em">\1</mo>', text)


def inline_formula(writer, node):
    writer.body.append(mathml(node, "inline"))
    raise nodes.SkipNode


def displayed_formula(writer, node):
    writer.body.append(f'<div class="formula">{mathml(node, "block")}</div>')
    raise nodes.SkipNode


def describe_law(_app, _what, _name, thing, _options, lines):
    """SciPy replaces the docstring of a law with one of its own; ours is on its class."""
    if isinstance(thing, rv_continuous):
        lines[:] = inspect.getdoc(type(thing)).splitlines()


def setup(app):
    # Browsers typeset MathML themselves, where MathJax would be fetched.
    app.add_html_math_renderer("mathml", (inline_formula, None), (displayed_formula, None))
    app.connect("autodoc-process-docstring", describe_law, priority=100)
