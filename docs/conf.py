"""Sphinx's settings for `make docs`, which builds the manual with a reference of the docstrings."""

from sphinx import addnodes

project = "cmg_spiel"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme = "furo"
html_title = project
html_show_copyright = False
toc_object_entries_show_parents = "hide"

myst_heading_anchors = 3

# A name in backticks is code, and a link if the reference has it.
default_role = "py:obj"
autodoc_default_options = {"members": True, "member-order": "bysource"}
# The annotations name private aliases, so the docstrings say what an argument may be.
autodoc_typehints = "none"
napoleon_numpy_docstring = False
napoleon_attr_annotations = False

_PUBLIC_RESULTS = {"Solution", "Evaluation", "Play"}
_OTHER_RESULTS = {
    *("Record", "Simulation", "Equilibria", "Optimum"),
    *("Sensitivity", "Branch", "Fit", "Design"),
}


def hide_what_is_private(_app, _domain, _kind, content):
    """Drops the constructor of a result, and its module if that is private."""
    heading = content.parent[0]
    name = heading.get("fullname")
    hidden = []
    if name in _PUBLIC_RESULTS | _OTHER_RESULTS:
        hidden += heading.findall(addnodes.desc_parameterlist)
    if name in _OTHER_RESULTS:
        hidden += heading.findall(addnodes.desc_addname)
    for node in hidden:
        node.parent.remove(node)


def setup(app):
    app.connect("object-description-transform", hide_what_is_private)
