"""Settings of the rendered manual. `make docs` builds it."""

import re
import sys
from pathlib import Path

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

import vinefuse

project = "vinefuse"
release = vinefuse.__version__

sys.path.insert(0, str(Path(__file__).parent))
extensions = ["_examples", "myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
default_role = "literal"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
numpydoc_show_class_members = False

html_theme = "furo"
html_title = f"vinefuse {release}"
html_static_path = ["_static"]
html_css_files = ["code.css"]
html_show_copyright = False
html_math_renderer = "mathml"


def _write_equation(translator, node):
    """Browsers draw MathML themselves, so the manual needs no network."""
    displayed = isinstance(node, nodes.math_block)
    markup = tex2mathml(node.astext(), displayed)
    translator.body.append(f'<div style="overflow-x: auto; padding: 0.5em 0">{markup}</div>' if displayed else markup)
    raise nodes.SkipNode


def _skip_foreign_members(_app, _what, _name, member, skip, _options):
    """Leave out what comes from tuple or scikit-learn, and the fields of named tuples, which their class describes."""
    source = getattr(getattr(member, "fget", getattr(member, "func", member)), "__module__", None) or ""
    return skip or not source.startswith("vinefuse")


def _hide_private_signature(_app, what, _name, _object, _options, signature, result):
    """A class whose fields are private is made by a call such as `fit`, not by its constructor."""
    return ("", result) if what == "class" and re.search(r"[( ]_", signature or "") else None


def setup(app):
    app.connect("autodoc-process-signature", _hide_private_signature, priority=100)
    app.add_html_math_renderer("mathml", (_write_equation, None), (_write_equation, None))
    app.connect("autodoc-skip-member", _skip_foreign_members)
