"""Settings of the site. ``make docs`` builds it from the repository's root, with no network."""

from typing import Any

from sphinx.application import Sphinx
from sphinx.util import logging

import map_em
import pm_bvecm

API = ["functions", "fit", "results", "plots", "map_em", "commands"]
GUIDES = (
    "choosing factors posteriors forecasts testing structural change monitoring portfolios "
    "migrating"
)
REFERENCE = "input reference format upgrading"
#: The sidebar. A page that is missing here is a warning, and so fails the build.
CONTENTS = {
    "Worked cases": ["notebooks/*"],
    "Guides": [f"docs/{name}" for name in GUIDES.split()],
    "Explanations": ["docs/method", "docs/accuracy", "docs/speed", "docs/glossary"],
    "Reference": [*(f"docs/api/{name}" for name in API), *(f"docs/{x}" for x in REFERENCE.split())],
    "Development": ["CONTRIBUTING", "docs/architecture"],
}

project, release = "pm-bvecm", pm_bvecm.__version__
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build"]
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_click",
    "sphinx-mathjax-offline",  # copies MathJax and its fonts into the site
]

smartquotes = False  # it would turn --log into a dash
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_digits = False  # "$5 to $10" is money
myst_heading_anchors = 4
nb_execution_mode = "off"

default_role = "py:obj"
add_module_names = False
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]  # one entry can have several names
napoleon_use_param = napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path, html_css_files = ["static"], ["site.css"]
html_title = f"{project} {release}"
html_show_copyright = html_copy_source = False


def add_contents(app: Sphinx, name: str, source: list[str]) -> None:
    """Give the README its table of contents here, where a git host does not show it."""
    if name == root_doc:
        for caption, pages in CONTENTS.items():
            lines = ["```{toctree}", ":hidden:", ":glob:", f":caption: {caption}", *pages, "```"]
            source[0] += "\n" + "\n".join(lines) + "\n"


def skip_helpers(app: Sphinx, owner: str, *_: Any) -> bool | None:
    """Of the classes in ``__all__``, only `Fit` has methods that are promised to users."""
    listed = app.env.docname in ("docs/api/fit", "docs/api/results")
    return True if owner == "class" and not listed else None


def keep_colons(app: Sphinx, kind: str, name: str, _: Any, __: Any, lines: list[str]) -> None:
    """Give each property an empty type, or Napoleon takes the words before a colon for one."""
    if kind in ("property", "attribute") and lines and ":" in lines[0]:
        lines[0] = f": {lines[0]}"


def find_in_package(app: Sphinx, env: Any, node: Any, text: Any) -> Any:
    """Let any docstring name `Fit` and the others as users do, without their module."""
    if node.get("refdomain") != "py":
        return None
    target = f"pm_bvecm.{node['reftarget']}"
    domain = env.get_domain("py")
    return domain.resolve_xref(env, node["refdoc"], app.builder, "obj", target, node, text)


def check_reference(app: Sphinx, env: Any) -> None:
    """Warn of any public name that the reference lacks."""
    homes = (pm_bvecm, pm_bvecm.plots, map_em)
    names = {f"{home.__name__}.{name}" for home in homes for name in home.__all__}
    names |= {f"pm_bvecm.Fit.{name}" for name in vars(pm_bvecm.Fit) if name[0] != "_"}
    for name in sorted(names - set(env.get_domain("py").objects)):
        logging.getLogger(__name__).warning("The reference lacks %s.", name)


def setup(app: Sphinx) -> None:
    """Connect the functions above."""
    app.connect("source-read", add_contents)
    app.connect("autodoc-skip-member", skip_helpers)
    app.connect("autodoc-process-docstring", keep_colons, priority=0)
    app.connect("missing-reference", find_in_package)
    app.connect("env-check-consistency", check_reference)
