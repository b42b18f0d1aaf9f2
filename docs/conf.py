"""The documentation site. Build it with `sphinx-build -W docs build/site`, where geograd is installed."""

from importlib.metadata import version as installed

project = "geograd"
release = installed("geograd")
author = copyright = "The geograd developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"
autodoc_default_options = {"members": True}
autodoc_mock_imports = ["astra", "torch"]
suppress_warnings = ["ref.python"]  # Napoleon links an attribute to any other of the same name
napoleon_use_ivar = True
napoleon_use_rtype = False
