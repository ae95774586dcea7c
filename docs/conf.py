"""The site's configuration. Its sources are the README, the pages in docs/, and the notebooks."""

import os
import sys
from pathlib import Path

import ccvreg

sys.path.insert(0, str(Path(__file__).parent / "_site"))
os.environ.pop("MPLBACKEND", None)  # The examples' kernels must draw inline.

project, author, release = "ccvreg", "the ccvreg developers", ccvreg.__version__
copyright = f"2027, {author}"
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx_external_toc",
]
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "notebooks/*.ipynb"]
external_toc_path = "docs/_site/contents.yml"

myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_custom_formats = {".md": "pages.read"}
nb_execution_in_temp = nb_execution_raise_on_error = nb_merge_streams = True
nb_execution_excludepatterns, nb_execution_timeout = ["*.ipynb"], 300
nb_output_stderr = "remove"

default_role, autodoc_typehints, autodoc_member_order = "literal", "none", "bysource"
napoleon_use_ivar, napoleon_use_rtype = True, False
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", f"ccvreg {release}"
html_static_path, html_css_files = ["_site/style.css"], ["style.css"]
html_copy_source = False
