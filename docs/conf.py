"""The site's configuration. Its source is the whole repository, so links work here as they do on a Git host."""

import inspect
import re
import shutil
from functools import cached_property
from pathlib import Path

import xqcvx

ROOT = Path(__file__).resolve().parents[1]
NAVIGATION = {
    "Use": [
        "docs/guide",
        "docs/terms",
        "docs/records",
        "docs/many-series",
        "docs/refits",
        "docs/diagnostics",
        "docs/command-line",
        "docs/files",
        "docs/saved-models",
    ],
    "Notebooks": ["notebooks/*"],
    "Methods": ["docs/tailspline", "docs/maxima", "docs/method", "docs/departures", "docs/solvers"],
    "Evidence": ["docs/measurements", "paper_replication/README"],
    "Reference": ["docs/api", "docs/limits", "docs/bibliography", "CONTRIBUTING"],
}

project, release = "xqcvx", xqcvx.__version__
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.mathjax", "sphinx-mathjax-offline"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs", "docs/*.md", "docs/reference", "docs/reference/*.rst"]
include_patterns += ["notebooks/*.ipynb", "paper_replication/README.md"]
exclude_patterns = [".*", "**/.*", "build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
nb_execution_mode = "off"
highlight_language = "none"

default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
autodoc_default_options = {"members": True, "inherited-members": True}
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"xqcvx {release}"
html_show_copyright = html_copy_source = False


def write_reference(app):
    """A page for each public name."""
    folder = ROOT / "docs" / "reference"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name in xqcvx.__all__:
        value = getattr(xqcvx, name)
        kind = "module" if inspect.ismodule(value) else "class" if inspect.isclass(value) else "function"
        (folder / f"{name}.rst").write_text(f"{name}\n{'=' * len(name)}\n\n.. auto{kind}:: xqcvx.{name}\n")


def toctree(pages, *options):
    return "\n".join(["\n```{toctree}", *options, "", *pages, "```\n"])


def adapt_page(app, name, source):
    """Add the navigation, which would clutter the Markdown, and unlink folders, which only a Git host can list."""
    if name == root_doc:
        source[0] += "".join(toctree(p, f":caption: {part}", ":hidden:", ":glob:") for part, p in NAVIGATION.items())
    elif name == "docs/api":
        pages = [f"reference/{public}" for public in sorted(xqcvx.__all__, key=str.lower)]
        source[0] = source[0].replace("\n## ", "\n## Reference\n" + toctree(pages, ":maxdepth: 1") + "\n## ", 1)
    folder = (ROOT / name).parent
    source[0] = re.sub(
        r"\[([^][]+)\]\(([\w./-]+)\)", lambda link: link[1] if (folder / link[2]).is_dir() else link[0], source[0]
    )


def skip_member(app, what, name, member, skip, options):
    """Leave out the members that scikit-learn and tuples supply, and the fields that a class's docstring lists."""
    if what == "module":
        return None
    code = member.fget if isinstance(member, property) else member.func if type(member) is cached_property else member
    return skip or not (inspect.isfunction(code) and code.__module__.startswith("xqcvx"))


def setup(app):
    app.connect("builder-inited", write_reference)
    app.connect("source-read", adapt_page)
    app.connect("autodoc-skip-member", skip_member)
