"""Sphinx settings."""

from mnarstats import __version__

project = "mnarstats"
release = __version__
author = "The mnarstats developers"
copyright = "2026, the mnarstats developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
default_role = "literal"
numpydoc_show_class_members = False
html_theme = "furo"
