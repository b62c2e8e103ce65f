"""The site that ``make docs`` builds from the README, these pages and the notebooks. It needs no network."""

import ast
import inspect
import re
import shutil
import textwrap
from contextlib import suppress
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx import addnodes

import pyro_rbf_boed as boed

project, release = "pyro_rbf_boed", boed.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc, include_patterns = "README", ["README.md", "docs/*.md", "docs/internals/*.md", "tutorials/*.ipynb"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath", "html_image"], 3
nb_execution_mode = "off"  # `make tutorials` runs them
autodoc_member_order, autodoc_typehints = "bysource", "description"
autodoc_typehints_description_target = "documented_params"
autodoc_default_options = {"members": True}
autodoc_inherit_docstrings, autodoc_preserve_defaults, add_module_names = False, True, False
# A type of ours that a signature names must have an entry. Those of other libraries would need the network.
SOURCE = "\n".join(path.read_text("utf-8") for path in Path(boed.__file__).parent.rglob("*.py"))
OWN_TYPES = {
    *re.findall(r"^class (\w+)", SOURCE, re.M),
    *re.findall(r"^(_?[A-Z][a-z]\w*)(?:: TypeAlias)? = ", SOURCE, re.M),
}
nitpicky, nitpick_ignore_regex = True, [("py:.*", rf"(?!pyro_rbf_boed\b|({'|'.join(OWN_TYPES)})$).*")]
python_use_unqualified_type_names, napoleon_attr_annotations = True, False
html_theme, html_title, html_show_copyright, html_math_renderer = "furo", project, False, "mathml"
html_static_path, html_css_files = ["style"], ["site.css"]

NOTEBOOKS = (Path(__file__).parents[1] / "tutorials").glob("*.ipynb")
SECTIONS = {
    "Start here": "guide other_tools glossary",
    "How to": "readouts fields searches campaigns programs random clusters models gels",
    "Reference": "inputs results estimators files bubble data cli api",
    "Evidence": "benchmarks paper",
    "Internals": "mathematics internals/surrogate internals/searches internals/posteriors internals/random "
    "internals/gels architecture",
}
PAGES = {caption: [f"docs/{name}" for name in names.split()] for caption, names in SECTIONS.items()}
TUTORIALS = [f"tutorials/{x.stem}" for x in sorted(NOTEBOOKS, key=lambda x: int(x.stem.partition("_")[0]))]
PAGES = {"Start here": PAGES["Start here"], "Tutorials": TUTORIALS} | PAGES
COMMON_WORDS = "experiment", "exp", "imr", "log", "plots", "problems", "simulate", "solve"
PUBLIC = {name: f"{module.__name__}.{name}" for module in (boed.imr, boed) for name in module.__all__}
PUBLIC = {name: path for name, path in PUBLIC.items() if name not in COMMON_WORDS}


def add_contents(app, name, source):
    """Here, so that the README reads as well in the repository."""
    if name == root_doc:
        for caption, pages in PAGES.items():
            source[0] += "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```", ""])


def link_names(app, tree):
    """A public name in code type leads to its entry."""
    for node in list(tree.findall(nodes.literal)):
        name = node.astext().removeprefix("boed.").removeprefix("imr.").partition("(")[0]
        if name in PUBLIC and not isinstance(node.parent, nodes.reference | nodes.title | addnodes.pending_xref):
            link = addnodes.pending_xref("", node.deepcopy(), refdomain="py", reftype="obj", reftarget=PUBLIC[name])
            node.replace_self(link)


def types_as_written(app, what, name, obj, options, lines):
    """Show an alias such as ``Bounds`` by its name. Python expands it, down to NumPy's private types."""
    with suppress(OSError, TypeError):  # it has no source, as a dataclass's constructor has none
        source = inspect.getsource(obj.__init__ if what == "class" else obj)
        if isinstance(function := ast.parse(textwrap.dedent(source)).body[0], ast.FunctionDef):
            for argument in (x for x in ast.walk(function.args) if isinstance(x, ast.arg) and x.annotation):
                starts = [i for i, line in enumerate(lines) if re.match(rf":param [\\*]*{argument.arg}:", line)]
                if starts:
                    label = lines[starts[0]].split(":")[1].removeprefix("param ")
                    lines.insert(starts[0], f":type {label}: {ast.unparse(argument.annotation).replace(chr(39), '')}")


def mathml(display):
    """Browsers draw it themselves, so there is no script to fetch."""

    def visit(writer, node):
        text = convert(node.astext(), display=display)
        writer.body.append(f'<div style="margin: 1em 0">{text}</div>' if display == "block" else text)
        raise nodes.SkipNode

    return visit, None


def add_index(app, error):
    if error is None:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-docstring", types_as_written, priority=600)  # after napoleon
    app.connect("doctree-read", link_names)
    app.connect("build-finished", add_index)
    app.add_html_math_renderer("mathml", mathml("inline"), mathml("block"))
