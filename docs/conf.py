"""Builds the README, these pages and the docstrings into a site: run `make docs`."""

import re

from optuna_de import __version__ as release  # noqa: F401

project = "optuna-de"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "docs/*/*.md"]
html_theme = "furo"
default_role = "code"
myst_heading_anchors = 4  # as on GitHub, so that one link serves both
autodoc_default_options = {"members": True}
autodoc_typehints = "none"
napoleon_use_ivar = True


def _add_contents(app, name, source):
    """The site's menu is made of the tables of pages."""
    tables = {root_doc: source[0].partition("\n## Docs\n")[2], "docs/benchmarks": source[0]}
    if name in tables:
        pages = re.findall(r"\]\(([\w/-]+)\.md\)", tables[name])
        source[0] += "\n".join(["\n```{toctree}\n:hidden:", *pages, "```\n"])


def _skip_private(app, what, name, member, skip, options):
    """Some members have plain names only because other packages of ours call them."""
    return "not part of the public interface" in " ".join((member.__doc__ or "").split()) or None


def setup(app):
    app.connect("source-read", _add_contents)
    app.connect("autodoc-skip-member", _skip_private)
