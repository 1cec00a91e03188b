"""The public interface as lines of text. Run this file to pin what has been added to it."""

import dataclasses
import inspect
import typing
from pathlib import Path

import gymnasium
import typer
from pydantic import BaseModel

import hubsec
from hubsec.catalogue import BUILT_IN, Recipe
from hubsec.cli import app
from hubsec.studies.run import KINDS

PINNED = Path(__file__).parent / "released" / "interface.txt"


def pinned():
    return set(PINNED.read_text().splitlines())


def _signature(name, function):
    yield f"python {name}"
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for position, each in enumerate(p for p in parameters if p.name[0] != "_"):
        plain = isinstance(each.default, int | float | str | tuple | None)
        default = (
            "required"
            if each.default is each.empty
            else repr(each.default)
            if plain
            else "optional"
        )
        place = (
            f"position {position}"
            if each.kind <= each.POSITIONAL_OR_KEYWORD
            else each.kind.description
        )
        yield f"python {name}({each.name}) {place}, {default}"


def _members(kind):
    name = kind.__name__
    if dataclasses.is_dataclass(kind):
        yield from (f"python {name}.{f.name}" for f in dataclasses.fields(kind) if f.name[0] != "_")
    for base in (base for base in kind.__mro__ if base.__module__.startswith("hubsec")):
        for key in (key for key in vars(base) if key[0] != "_" and not key.startswith("model_")):
            member = getattr(kind, key)
            if inspect.isfunction(member) or inspect.ismethod(member):
                yield from _signature(f"{name}.{key}", member)
            else:
                yield f"python {name}.{key}"


def _keys(prefix, annotation, outer=(hubsec.Case, hubsec.Attack)):
    """The `outer` models are listed under their own names only."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        if "." in prefix and annotation in outer:
            return
        for key, field in annotation.model_fields.items():
            yield f"toml {prefix}.{key}" + " required" * field.is_required()
            yield from _keys(f"{prefix}.{key}", field.annotation, (*outer, annotation))
    for inner in typing.get_args(annotation):
        yield from _keys(prefix, inner, outer)


def _python():
    for name in hubsec.__all__:
        item = getattr(hubsec, name)
        if not isinstance(item, type):
            yield from _signature(name, item)
            result = inspect.signature(item).return_annotation
            if isinstance(result, type) and result.__module__.startswith("hubsec"):
                yield from _members(result)
            continue
        yield from _members(item)
        if issubclass(item, BaseModel):
            yield from _keys(name, item)
        if issubclass(item, BaseModel | BaseException):
            yield f"python {name}"
        else:
            yield from _signature(name, item)


def _flags(name, command):
    yield f"command {name}"
    for parameter in command.params:
        yield from (
            f"command {name} {flag}" for flag in (*parameter.opts, *parameter.secondary_opts)
        )
    for word, inner in getattr(command, "commands", {}).items():
        yield from _flags(f"{name} {word}", inner)


def current():
    lines = {*_python(), *_flags("hubsec", typer.main.get_command(app)), *_keys("Recipe", Recipe)}
    lines |= {line for kind, study in KINDS.items() for line in _keys(f"{kind} study", study)}
    lines |= {f"environment {name}" for name in gymnasium.registry if name.startswith("hubsec/")}
    return (
        lines
        | {f"case {name}" for name in hubsec.list_cases()}
        | {f"detector {name}" for name in BUILT_IN}
    )


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in sorted(pinned() | current())))
