"""The manual as a site: `make docs`."""

from redpsm3d import __version__

project, release, copyright = "redpsm3d", __version__, "2026, the redpsm3d developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxarg.ext"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"
highlight_language = "text"
html_theme_options = {"page_width": "1200px", "body_max_width": "960px"}
