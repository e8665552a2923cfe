"""How Sphinx builds the manual: `make docs`."""

from mcstream import __version__

project = "mcstream"
release = __version__
extensions = ["myst_parser"]
myst_heading_anchors = 3
nitpicky = True
smartquotes = False  # they would turn the two hyphens of a flag into a dash
html_theme = "furo"
html_title = f"mcstream {release}"
html_show_copyright = html_show_sourcelink = False
