"""Sphinx's settings. `make docs` builds the site into out/docs."""

import sys
from pathlib import Path

import hubsec

sys.path.insert(0, str(Path(__file__).parent / "tools"))

project = html_title = "hubsec"
release = hubsec.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "site_parts"]
exclude_patterns = ["tools"]
default_role = "code"
highlight_language = "none"  # for blocks that name no language, such as messages and CSV
smartquotes = False  # they would turn a flag's two dashes into one

myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = False  # so that two prices in $/MWh do not enclose a formula
myst_heading_anchors = 3
autodoc_typehints = "none"  # the docstrings give the types in plain words
napoleon_use_ivar = True
napoleon_use_param = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"  # which browsers draw themselves, so the site works offline
html_show_copyright = html_show_sourcelink = html_copy_source = False
html_static_path = ["tools/site.css"]
html_css_files = ["site.css"]
