"""Sphinx builds the site from the Markdown pages: `sphinx-build -W docs docs/_build`."""

from importlib.metadata import version as installed_version

project = 'pymor-tl'
release = installed_version(project)
copyright = 'The pymor-tl developers'

# MathJax is copied into the site, so that neither the build nor the reader needs a network.
extensions = ['myst_parser', 'sphinx.ext.autodoc', 'sphinx.ext.napoleon', 'sphinx.ext.mathjax',
              'sphinx-mathjax-offline']
exclude_patterns = ['_build']
html_theme = 'furo'
html_static_path = ['_static']
html_css_files = ['width.css']

myst_enable_extensions = ['dollarmath']
myst_heading_anchors = 3

default_role = 'literal'
autodoc_member_order = 'bysource'
autodoc_typehints = 'none'
add_module_names = False
napoleon_use_param = False  # Parameters that share a description stay in one entry.
napoleon_custom_sections = ['Defaults']  # pyMOR's decorator adds it
