"""The manual as a site: `make docs`. Its sources are the repository's Markdown pages, where they lie."""

import re
from pathlib import Path
from typing import Any

from docutils import nodes
from math_core import LatexError, LatexToMathML
from sphinx.application import Sphinx
from sphinx.util import logging

import msbtm

project, release = "msbtm", msbtm.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "examples/README.md"]
exclude_patterns = [".*", "build", "runs", "tests"]  # Not even searched

# Markdown as GitHub reads it
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_dmath_double_inline = True
myst_heading_anchors = 4
smartquotes = False

default_role = "literal"  # In docstrings, `name` is code.
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_custom_sections = [("Attributes", "params_style")]

html_theme = "furo"
html_title = f"msbtm {release}"
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False

# The first allows \widetilde.
CONVERTER = LatexToMathML(allow_unreliable_rendering=True, fancy_error=False)


def add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    """The README's table of pages is the navigation."""
    if page == root_doc:
        entries = re.findall(r"^\| \[(.+?)\]\((\S+?)\.md\)", source[0], re.MULTILINE)
        source[0] += "\n```{toctree}\n:hidden:\n" + "".join(f"{title} <{path}>\n" for title, path in entries) + "```\n"


def write_formula(writer: Any, node: nodes.Element) -> None:
    """As MathML, which browsers show with no script and no network."""
    is_block = isinstance(node, nodes.math_block)
    try:
        mathml = CONVERTER.convert_with_local_state(node.astext(), displaystyle=is_block)
        writer.body.append(f'<div style="overflow-x: auto; padding: 0.5em 0">{mathml}</div>' if is_block else mathml)
    except LatexError as error:
        logging.getLogger(__name__).warning(f"This formula cannot be rendered: {error}", location=node)
    raise nodes.SkipNode


def add_front_page(app: Sphinx, error: Exception | None) -> None:
    if not error:
        Path(app.outdir, "index.html").write_bytes(Path(app.outdir, f"{root_doc}.html").read_bytes())


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_navigation)
    app.connect("build-finished", add_front_page)
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
