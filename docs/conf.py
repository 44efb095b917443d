"""Sphinx's settings. The pages are plain Markdown: what only the site needs is added here."""

import re
import sys
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

sys.path.insert(0, str(Path(__file__).parent))

from generated_tables import renew_tables

import irsfd_jax

project, release = "irsfd-jax", irsfd_jax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_attr_annotations = False
html_theme = "furo"
html_title = f"irsfd-jax {release}"
html_show_copyright = False
html_math_renderer = "mathml"  # browsers draw it themselves, so the manual needs no network
html_static_path = ["manual.css"]
html_css_files = ["manual.css"]


def add_directives(_: Sphinx, page: str, source: list[str]) -> None:
    if page == "index":
        for part in source[0].split("\n## ")[1:]:
            pages = "\n".join(re.findall(r"^- \[.*?\]\((\w+)\.md\)", part, re.MULTILINE))
            caption = part.partition("\n")[0]
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n{pages}\n```\n"
    elif page == "api":
        names = sorted(irsfd_jax.__all__, key=lambda name: (name[0].isupper(), name))
        entries = "".join(map(_entry, names))
        source[0] += (
            f"\n## In full\n\n```{{eval-rst}}\n.. currentmodule:: irsfd_jax\n{entries}```\n"
        )


def _entry(name: str) -> str:
    if name[0].islower():
        return f"\n.. autofunction:: {name}\n"
    # A class with settings lists them in its docstring, and its signature would fill a screen.
    signature = "(...)" if name in ("Scenario", "Hardware", "Objective", "Problem") else ""
    return f"\n.. autoclass:: {name}{signature}\n   :members:\n"


def write_formula(translator: HTML5Translator, node: nodes.Element) -> None:
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    renew_tables(Path(app.srcdir))
    app.connect("source-read", add_directives)
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
