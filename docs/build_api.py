"""Write api.md from the docstrings. A test checks that it is current."""

import ast
import inspect
import textwrap
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import pyro_rbf_boed as boed
from pyro_rbf_boed import imr, problems

PAGE = Path(__file__).with_name("api.md")


def signature(function):
    """From the source, without annotations, so that it reads the same under every Python."""
    arguments = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0].args
    for argument in ast.walk(arguments):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    return "(" + ", ".join(part for part in ast.unparse(arguments).split(", ") if part not in ("self", "cls")) + ")"


def block(text):
    return f"```text\n{inspect.cleandoc(text).replace('``', '`')}\n```"


def is_public(name):
    return name == "__call__" or name[0] != "_"


def members(kind):
    """Fields with their attribute docstrings, then the documented methods."""
    body = ast.parse(inspect.getsource(kind)).body[0].body
    for node, after in pairwise([*body, None]):
        if isinstance(node, ast.AnnAssign) and node.target.id != "arg_constraints":
            note = after.value.value if isinstance(after, ast.Expr) else ""
            default = f" = {ast.unparse(node.value)}" if isinstance(node.value, ast.Constant) else ""
            yield f"- `{node.target.id}{default}` {' '.join(note.split())}".rstrip()
        elif isinstance(node, ast.FunctionDef) and is_public(node.name) and (note := ast.get_docstring(node)):
            member = getattr(kind, node.name)
            call = "" if isinstance(member, property | cached_property) else signature(member)
            yield f"- `{node.name}{call}` {' '.join(note.split())}"


def entry(name, item):
    maker = item if inspect.isfunction(item) else item.__init__
    written = inspect.isfunction(maker) and "pyro_rbf_boed" in inspect.unwrap(maker).__code__.co_filename
    parts = [f"### {name}", f"`{name}{signature(maker)}`" if written else "", block(item.__doc__)]
    parts.append("\n".join(members(item)).replace("``", "`") if inspect.isclass(item) else "")
    return "\n\n".join(filter(None, parts))


def page():
    parts = ["# API reference", "`make api` builds this page from the docstrings."]
    own = [name for name, x in vars(problems).items() if getattr(x, "__module__", "") == problems.__name__]
    for module, names in ((boed, boed.__all__), (imr, imr.__all__), (problems, own)):
        items = {name: getattr(module, name) for name in names if is_public(name)}
        parts += [f"## {module.__name__}", *(entry(name, x) for name, x in items.items() if callable(x))]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
