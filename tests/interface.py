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
# Users are given these and never make them, so their constructors may change.
RESULTS = """Alarms Audit DatasetScores Defence Detection Evaluation ExpansionPlan Hardening MeterTable
Operation PowerFlowResult Selection Shared Sizing StateEstimate StudyResult SwarmDispatch SwarmResult
TrainedOperator UncertainDispatch Verdict""".split()  # noqa: SIM905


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
            continue
        yield f"python {name}"
        if issubclass(item, hubsec.Detector) and item is not hubsec.Detector:
            yield from (f"python {name}({key}) setting" for key in item.Settings.model_fields)
        elif issubclass(item, BaseModel):
            if item.__module__.startswith("hubsec.system") and item is not hubsec.Case:
                continue  # a part of a case has only its keys, which are listed under the case
            yield from _members(item)
            yield from _keys(name, item)
        elif not issubclass(item, BaseException):
            yield from _members(item)
            if name not in RESULTS:
                yield from _signature(name, item)


def _spelled_out():
    """Functions that took any key of a table as `**keywords` must take each of them by name."""
    for name, keywords, table in (
        ("size", "terms", hubsec.Planning),
        ("harden", "terms", hubsec.Planning),
        ("share", "terms", hubsec.Sharing),
        ("simulate", "attack_settings", hubsec.Attack),
        ("defend", "attack_settings", hubsec.Attack),
    ):
        if table.model_fields.keys() <= inspect.signature(getattr(hubsec, name)).parameters.keys():
            yield f"python {name}({keywords}) variadic keyword, required"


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
    lines |= set(_spelled_out())
    lines |= {line for kind, study in KINDS.items() for line in _keys(f"{kind} study", study)}
    lines |= {f"environment {name}" for name in gymnasium.registry if name.startswith("hubsec/")}
    return (
        lines
        | {f"case {name}" for name in hubsec.list_cases()}
        | {f"detector {name}" for name in BUILT_IN}
    )


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in sorted(pinned() | current())))
