"""The public signatures and flags of whichever release is installed. Each release printed its own JSON file."""

import dataclasses
import enum
import inspect
import json

import typer

import pyro_rbf_boed as boed
from pyro_rbf_boed import imr, plots, problems
from pyro_rbf_boed.cli import app


def arguments(function):
    """As (name, kind, default). A default that is not plain is only said to exist."""

    def default(x):
        if x.default is x.empty:
            return None
        return repr(x.default) if isinstance(x.default, int | float | str | None) else "..."

    return [[x.name, x.kind.name, default(x)] for x in inspect.signature(function).parameters.values()]


def members(kind):
    for base in (base for base in reversed(kind.__mro__) if base.__module__.startswith(boed.__name__)):
        for name in (x for x in vars(base) if x in ("__init__", "__call__") or not x.startswith("_")):
            member = getattr(kind, name, None)
            yield (
                name,
                arguments(member)
                if callable(member) and inspect.isroutine(member) and inspect.getdoc(member)
                else None,
            )
    if dataclasses.is_dataclass(kind):
        yield from ((field.name, None) for field in dataclasses.fields(kind))
    if issubclass(kind, enum.Enum):
        yield from ((f"{x.name}={x.value}", None) for x in kind)


def surface():
    found = {}
    for module in (boed, imr, problems, plots):
        own = [name for name, x in vars(module).items() if getattr(x, "__module__", "") == module.__name__]
        for name in (name for name in getattr(module, "__all__", own) if not name.startswith("_")):
            item, path = getattr(module, name), f"{module.__name__.rpartition('.')[2]}.{name}"
            found[path] = arguments(item) if inspect.isfunction(item) else None
            if inspect.isclass(item):
                found |= {f"{path}.{key}": value for key, value in members(item)}
    for name, command in typer.main.get_command(app).commands.items():
        found |= {f"{name} {flag}": None for parameter in command.params for flag in parameter.opts}
    return found


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(x)}" for k, x in surface().items()) + "\n}")
