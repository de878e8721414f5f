"""Lists the public interface of whichever lsrem_jax is imported.

    PYTHONPATH=OLD_CHECKOUT python tests/released/interface.py > tests/released/VERSION.json

A name maps to its parameters, as in a signature, or to null. A flag maps to its kind.
"""

import dataclasses
import importlib
import inspect
import json

import typer

import lsrem_jax as ls
from lsrem_jax.cli.app import app

EXTENSION_POINTS = ("engine.families.Family", "engine.filtering.Filter", "engine.guard.fisher_step")


def parameters(function):
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    bare = [p.replace(annotation=p.empty, default=plain(p.default)) for p in listed]
    return str(inspect.Signature(bare))[1:-1]


def plain(default):
    known = default is inspect.Parameter.empty or isinstance(default, str | float | int | None)
    return default if known else ...


def members(cls):
    """Public methods, properties and fields, but not those inherited from other packages."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("lsrem_jax")]
    names = {name for base in own for name in vars(base)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    return sorted(n for n in names if n[0] != "_" or n in ("__call__", "__getitem__", "__len__"))


def described(name, value):
    if inspect.ismodule(value):
        for member in getattr(value, "__all__", None) or defined_in(value):
            yield from described(f"{name}.{member}", getattr(value, member))
        return
    yield name, parameters(value)
    for member in members(value) if inspect.isclass(value) else ():
        found = getattr(value, member, None)
        yield f"{name}.{member}", parameters(found) if inspect.isroutine(found) else None


def defined_in(module):
    public = {name: value for name, value in vars(module).items() if name[0] != "_"}
    return [n for n, value in public.items() if getattr(value, "__module__", "") == module.__name__]


def interface():
    found = dict(described("ls", ls))
    for path in EXTENSION_POINTS:
        module, _, name = f"lsrem_jax.{path}".rpartition(".")
        found |= described(f"ls.{path}", getattr(importlib.import_module(module), name))
    group = typer.main.get_command(app)
    for name, command in {"": group, **group.commands}.items():
        prefix = f"lsrem {name}".strip()
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        found[prefix] = ", ".join(p.name + "=None" * (not p.required) for p in arguments)
        for flag in (p for p in command.params if p not in arguments):
            kind = "switch" if flag.is_flag else "values" if flag.multiple else "value"
            for spelling in (*flag.opts, *flag.secondary_opts):
                found[f"{prefix} {spelling}"] = (
                    kind if flag.required else f"{kind}={plain(flag.default)!r}"
                )
    return found


if __name__ == "__main__":
    print(json.dumps(interface(), indent=0))
