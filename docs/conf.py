"""Sphinx settings. The build uses no network."""

import tgp_top

project = "tgp-top"
release = tgp_top.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path = exclude_patterns = ["_templates"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
# Otherwise each override of a torch or PyG method would be listed, with their docstring.
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
