"""Sphinx's settings, for `make docs`.

The source folder is the root of the repository, so a link that works between the plain Markdown
files also works in the rendered pages. The README is the front page.
"""

import builtins
import inspect
import re
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.writers.html5 import HTML5Translator

import torchsample

REFERENCE = Path(__file__).with_name("reference")  # Written on each build, and ignored by git.

project = "torchsample"
release = torchsample.__version__
copyright = "The torchsample authors"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/**"]
exclude_patterns = [".*", "build"]
nitpicky = True  # A reference without a target is a warning.

myst_heading_anchors = 4  # Links to sections, as GitHub writes them.
myst_enable_extensions = ["dollarmath"]

autodoc_inherit_docstrings = False
maximum_signature_line_length = 88  # A longer one has a line for each parameter.
autodoc_preserve_defaults = True
napoleon_use_ivar = True
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"torchsample {release}"
html_math_renderer = "mathml"  # The default would fetch MathJax when a page is read.

# The build is offline, so names from these libraries are shown without a link.
OTHER_LIBRARIES = {"numpy", "scipy", "torch", "torch_geometric", *sys.stdlib_module_names}


def public_modules(module: ModuleType, name: str) -> Iterator[tuple[str, ModuleType]]:
    """Yield a module and every module that its ``__all__`` leads to, with their public names."""
    yield name, module
    for member in module.__all__:
        value = getattr(module, member)
        if inspect.ismodule(value):
            yield from public_modules(value, f"{name}.{member}")


def is_ours(value: object) -> bool:
    return str(getattr(value, "__module__", "")).startswith("torchsample")


def describe_class(name: str, cls: type) -> list[str]:
    """Return the lines of a class's entry, without what it inherits from other libraries."""
    lines = [f".. autoclass:: {name}", ""]
    for member, value in inspect.getmembers(cls):
        if member.startswith("_") or member == "extra_repr":
            continue
        if isinstance(value, property) and is_ours(value.fget):
            lines += [f"   .. autoproperty:: {member}", ""]
        elif inspect.isroutine(value) and is_ours(value):
            lines += [f"   .. automethod:: {member}", ""]
    return lines


def describe_module(name: str, module: ModuleType) -> str:
    """Return the source of a page with an entry for each name in the module's ``__all__``."""
    lines = [name, "=" * len(name), "", f".. automodule:: {name}", ""]
    for member in module.__all__:
        value = getattr(module, member)
        if inspect.ismodule(value):
            continue
        if name != "torchsample" and value is getattr(torchsample, member, None):
            lines += [f"``{member}`` is :py:obj:`torchsample.{member}`.", ""]
        elif inspect.isclass(value):
            lines += describe_class(member, value)
        else:
            lines += [f".. autofunction:: {member}", ""]
    return "\n".join(lines)


def write_reference(app: Sphinx) -> None:
    """Write one page of the API reference for each public module."""
    shutil.rmtree(REFERENCE, ignore_errors=True)
    REFERENCE.mkdir()
    for name, module in public_modules(torchsample, "torchsample"):
        (REFERENCE / f"{name}.rst").write_text(describe_module(name, module), encoding="utf-8")


def add_contents(app: Sphinx, page: str, source: list[str]) -> None:
    """Give the README a sidebar: the pages of its last section in their order, then any others."""
    if page != root_doc:
        return
    last_section = source[0].rpartition("\n## ")[2]
    linked = dict.fromkeys(re.findall(r"\]\((docs/[\w-]+)\.md", last_section))
    others = sorted({f"docs/{path.stem}" for path in REFERENCE.parent.glob("*.md")} - set(linked))
    sidebar = {
        "Manual": [*linked, *others, "CHANGELOG", "CONTRIBUTING"],
        "Reference": ["docs/reference/*"],
    }
    for caption, pages in sidebar.items():
        lines = ["", "```{toctree}", f":caption: {caption}", ":hidden:", ":glob:", *pages, "```"]
        source[0] += "\n".join(lines) + "\n"


def is_in_signature(node: nodes.Element) -> bool:
    while node is not None and not isinstance(node, addnodes.desc_signature):
        node = node.parent
    return node is not None


def resolve_short_name(
    app: Sphinx, env: BuildEnvironment, node: addnodes.pending_xref, text: nodes.TextElement
) -> nodes.Element | None:
    """Resolve a name that Sphinx did not find in its own module, as if it followed ``ts.``."""
    if node.get("refdomain") != "py":
        return None
    target = node["reftarget"]
    if target.partition(".")[0] in OTHER_LIBRARIES - {"io"} or hasattr(builtins, target):
        return text
    link = env.domains["py"].resolve_xref(
        env, node["refdoc"], app.builder, node["reftype"], f"torchsample.{target}", node, text
    )
    if link is None and is_in_signature(node):
        return text  # An annotation may name a private type, which has no page.
    return link


def render_math(translator: HTML5Translator, node: nodes.Element) -> None:
    """Write a formula as MathML, which browsers draw without a script."""
    as_block = isinstance(node, nodes.math_block)
    latex = node.astext().replace(r"\dots", r"\ldots")  # docutils knows only the second.
    translator.body.append(tex2mathml(latex, as_block=as_block))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_reference)
    app.connect("source-read", add_contents)
    app.connect("missing-reference", resolve_short_name)
    app.add_html_math_renderer("mathml", (render_math, None), (render_math, None))
