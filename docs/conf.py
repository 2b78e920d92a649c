"""Sphinx reads from the project's root, so that the pages' links also work as plain Markdown."""

from pathlib import Path

import pfield

project, release, copyright = "pfield", pfield.__version__, "the pfield developers"
root_doc = "docs/index"
include_patterns = ["README.md", "docs/**", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3
nb_execution_mode = "off"
default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "pydata_sphinx_theme"
html_title = "pfield"
# Only the long reference pages list their sections, so that the guides' code has room.
_LONG_PAGES = ("model-files", "tables", "api", "mathematics")
html_theme_options = {
    "header_links_before_dropdown": 6,
    "secondary_sidebar_items": {"**": []} | {f"docs/{page}": ["page-toc"] for page in _LONG_PAGES},
}
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_show_sourcelink = False
html_sidebars = {page: [] for page in ("README", "docs/index", "docs/tutorial")}


def _public_signature(app, what, name, obj, options, signature, returns):
    """Leave out the private fields of a dataclass, which come last."""
    if signature and ", _" in signature:
        return signature.partition(", _")[0] + ")", returns
    return None


def _is_internal(app, what, name, obj, skip, options):
    """A stage's methods on tensors are for those who extend pfield."""
    is_stage = str(getattr(getattr(obj, "fget", obj), "__module__", "")).startswith("pfield.chain")
    is_public = isinstance(obj, type) or name in ("uniform", "table", "round", "clip", "dist")
    return skip or (is_stage and not is_public)


def _without_module_text(app, what, name, obj, options, lines):
    if what == "module":
        lines.clear()


def _front_door(app, error):
    page = '<meta http-equiv="refresh" content="0; url=docs/index.html">'
    (Path(app.outdir) / "index.html").write_text(page)


def setup(app):
    app.set_html_assets_policy("always")  # a notebook's outputs may need MathJax
    app.connect("autodoc-process-signature", _public_signature)
    app.connect("autodoc-skip-member", _is_internal)
    app.connect("autodoc-process-docstring", _without_module_text)
    app.connect("build-finished", _front_door)
