"""Sphinx's settings. `make docs` builds the site with them, and fetches nothing."""

import sys
from pathlib import Path

import ehrx_gym

sys.path.insert(0, str(Path(__file__).parent))

project = "ehrx-gym"
author = copyright = "The ehrx-gym contributors"
release = ehrx_gym.__version__

extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon", "myst_nb", "sphinx_copybutton", "generated"]

myst_enable_extensions = ["deflist"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebook holds its outputs, and the tests check them
smartquotes_action = "D"  # dashes only; straight quotes mark strings that a reader may paste

default_role = "py:obj"
autodoc_default_options = {"members": True}
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"  # they hold internal aliases, and each parameter's text says what it takes
napoleon_attr_annotations = False
napoleon_numpy_docstring = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"ehrx-gym {release}"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = False
copybutton_exclude = ".linenos, .gp, .go"
