"""The manual's site: `make docs`.

Its source folder is the whole repository, so that the same relative links work on the site and in
a clone. The notebooks are shown with their stored output, and nothing is fetched.
"""

import sys
from pathlib import Path

from qlbayes import __version__

sys.path.append(str(Path(__file__).parent / "site"))

project = "qlbayes"
release = __version__
html_title = f"qlbayes {release}"
html_show_copyright = False

root_doc = "docs/index"
include_patterns = ["README.md", "data/README.md", "docs/**", "notebooks/*.ipynb"]
exclude_patterns = ["**/.ipynb_checkpoints"]
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",  # so that the formulas can be read with no network
    "thumbnails",
]

nb_execution_mode = "off"
myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 4

default_role = "literal"  # docstrings put names in single backticks
add_module_names = False  # the modules are not public
autodoc_typehints = "none"  # the docstrings give the types, in words
autodoc_member_order = "bysource"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_theme_options = {"navbar_align": "left", "show_toc_level": 2}
html_context = {"default_mode": "light"}  # the figures are drawn on white
html_sidebars: dict[str, list[str]] = {"README": [], "docs/gallery": []}
html_static_path = ["site/style.css"]
html_css_files = ["style.css"]
html_extra_path = ["site/index.html"]
html_sourcelink_suffix = ""  # so that a notebook's source link downloads a notebook
