"""What a program or a saved file may rely on, as plain JSON.

At a release, `python -m tests.release.surface NAME` writes `NAME.json` here. Such a file is never changed.
"""

import dataclasses
import enum
import hashlib
import importlib
import inspect
import json
import sys
from pathlib import Path

import click

FOLDER = Path(__file__).parent
SAVED = FOLDER.parent / "storage"
MODULES = ["pujax", "pujax.canonical", "pujax.datasets", "pujax.margins", "pujax.plot", "fitting"]


def arguments(function):
    """Name, kind and default of each argument."""
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
        if one.name not in ("self", "cls")
    ]


def members(kind):
    """The arguments of each public method, and None for each other public attribute."""
    ours = [base for base in kind.__mro__ if base.__module__.split(".")[0] in ("pujax", "fitting")]
    names = {name for base in ours for name in vars(base)}
    names |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    found = {name: getattr(kind, name, None) for name in sorted(names) if not name.startswith("_")}
    return {name: arguments(one) if inspect.isfunction(one) else None for name, one in found.items()}


def describe(value):
    if inspect.ismodule(value):
        return {}
    if not inspect.isclass(value):
        return {"arguments": arguments(value)}
    if issubclass(value, enum.Enum):
        return {"values": {one.name: one.value for one in value}}
    public = {name for module in MODULES for name in importlib.import_module(module).__all__}
    bases = [b.__name__ for b in value.__mro__[1:] if b.__name__ in public or b.__module__ == "builtins"]
    if issubclass(value, Exception) or inspect.isabstract(value):
        return {"bases": bases, "members": members(value)}
    return {"bases": bases, "members": members(value), "arguments": arguments(value.__init__)}


def names():
    modules = {name: importlib.import_module(name) for name in MODULES}
    return {
        f"{path}.{name}": describe(getattr(module, name))
        for path, module in modules.items()
        for name in module.__all__
    }


def flags():
    """Each command's arguments and options, by every spelling."""
    from fitting.cli import main

    def plain(parameter):
        default = parameter.default
        return {
            "default": default if isinstance(default, str | int | float) else None,
            "required": parameter.required,
            "takes_value": not getattr(parameter, "is_flag", False),
            "choices": list(parameter.type.choices) if isinstance(parameter.type, click.Choice) else [],
        }

    return {
        f"{name} {spelling}": plain(parameter)
        for name, command in {"pujax": main, **main.commands}.items()
        for parameter in command.params
        for spelling in (*parameter.opts, *parameter.secondary_opts)
    }


def saved_files():
    files = sorted(SAVED.glob("version_*/*.json"))
    return {f"{one.parent.name}/{one.name}": hashlib.sha256(one.read_bytes()).hexdigest() for one in files}


if __name__ == "__main__":
    parts = {"names": names(), "flags": flags(), "saved_files": saved_files()}
    lines = {
        part: ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        for part, entries in parts.items()
    }
    with (FOLDER / f"{sys.argv[1]}.json").open("x") as file:
        file.write(
            "{\n" + ",\n".join(f' "{part}": {{\n{text}\n }}' for part, text in lines.items()) + "\n}\n"
        )
