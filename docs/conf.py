"""How Sphinx builds the manual: `make docs`."""

from importlib.metadata import version as installed

project, release = "mcstream", installed("mcstream")
extensions = ["myst_parser"]
myst_heading_anchors = 3
nitpicky = True
html_theme = "furo"
html_title = f"mcstream {release}"
html_show_copyright = html_show_sourcelink = False
