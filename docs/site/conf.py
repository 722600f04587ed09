"""Sphinx settings for `make docs`. The sources are the repository's own README, pages and notebooks."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

project = html_title = "shadowdr"
extensions = ["myst_nb", "pages", "reference", "formulas"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/reference/*.md", "notebooks/*.ipynb", "experiments/*.py"]

# Read Markdown as a code host does.
myst_enable_extensions = ["dollarmath"]
myst_dmath_double_inline = True
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
smartquotes = False
nb_execution_mode = "off"

toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = html_css_files = ["site.css"]
html_copy_source = html_show_copyright = False
