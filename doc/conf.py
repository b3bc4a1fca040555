"""Sphinx configuration. The manual builds offline, from whatever data are cached."""

import os
import warnings

os.environ["TQDM_DISABLE"] = "1"  # a page would show every redraw of a progress bar

import pooch

import sklearn_vecchia

project = "sklearn-vecchia"
author = "The sklearn-vecchia developers"
copyright = f"2026, {author}"
release = sklearn_vecchia.__version__

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
default_role = "literal"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
templates_path = ["api/templates"]
exclude_patterns = ["api/templates", "tables"]
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"
numpydoc_show_class_members = False

html_theme = "pydata_sphinx_theme"
html_title = project
html_static_path = ["static"]
html_css_files = ["headings.css"]
html_show_sourcelink = False
html_theme_options = {"header_links_before_dropdown": 6, "show_toc_level": 2}
html_sidebars = {
    name: []
    for name in (
        "quickstart",
        "mathematics",
        "performance",
        "accuracy",
        "paper",
        "contributing",
    )
}


def refuse_download(*arguments, **options):
    raise OSError("The manual is built without a network.")


pooch.retrieve = refuse_download
# The warning would print this machine's paths; the examples explain it instead.
warnings.filterwarnings("ignore", ".*noise_level is close to the specified lower")

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "within_subsection_order": "FileNameSortKey",
    "write_computation_times": False,
    "download_all_examples": False,
}


def as_plain_text(app, environment, reference, text):
    """The inherited `score` refers to a section of scikit-learn's own manual."""
    return text if reference["reftarget"] == "accuracy_score" else None


def setup(app):
    app.connect("missing-reference", as_plain_text)
