"""Writes the references of the commands and of the TOML keys from the code. `make docs` runs it."""

import inspect
import json
import re
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any, get_args, get_origin

import typer
from numpydoc.docscrape import NumpyDocString
from pydantic import BaseModel

import hubsec
from hubsec.catalogue import Recipe
from hubsec.cli import GROUPS, app
from hubsec.formats.case_file import GridFile
from hubsec.formats.profile_file import FileProfile, LookupProfile, WeatherProfile
from hubsec.studies.run import KINDS
from hubsec.system.series import Scaled

FOLDER = Path(__file__).parents[1] / "reference"
_NOTICE = "<!-- `make docs` writes this page from the code. -->"


def _cell(text: str) -> str:
    """Text for a table's cell. Outside code, * and < are meant as they stand."""
    parts = " ".join(text.split()).replace("|", r"\|").split("`")
    parts[::2] = [re.sub(r"([*<])", r"\\\1", part) for part in parts[::2]]
    return "`".join(parts)


def _table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _command(name: str, command: Any) -> Iterator[str]:
    arguments = [p for p in command.params if p.param_type_name == "argument"]
    usage = [(p.metavar or p.name.upper()).strip("[]") for p in arguments]
    usage = [word if p.required else f"[{word}]" for word, p in zip(usage, arguments, strict=True)]
    yield f"### {name}"
    yield f"`{' '.join(['hubsec', name, *usage])}`"
    yield inspect.cleandoc(command.help)
    rows = []
    for parameter in (each for each in command.params if not getattr(each, "hidden", False)):
        flags = [*parameter.opts, *parameter.secondary_opts]
        if parameter in arguments:
            flags = [usage[arguments.index(parameter)].strip("[]")]
        default = parameter.default
        unset = default is None or isinstance(default, bool) or default in ("", ())
        shown = (
            "required"
            if parameter.required
            else ""
            if unset
            else getattr(default, "value", default)
        )
        rows.append(
            [
                ", ".join(f"`{flag}`" for flag in flags),
                _cell(str(shown)),
                _cell(parameter.help or ""),
            ]
        )
    if rows:
        yield _table(["", "Default", "Meaning"], rows)
    for word, inner in getattr(command, "commands", {}).items():
        yield from _command(f"{name} {word}", inner)


def commands_page() -> str:
    commands = typer.main.get_command(app).commands
    parts = [
        "# Commands",
        _NOTICE,
        "Commands exit with 2 for bad input or a file that cannot be written, 3 for a case that "
        "is infeasible or not solved, and 130 when interrupted.",
    ]
    for purpose, names in GROUPS.items():
        parts.append(f"## {purpose}")
        for name in names:
            parts += _command(name, commands[name])
    return "\n\n".join(parts) + "\n"


def _default(model: type[BaseModel], key: str) -> str:
    field = model.model_fields[key]
    if field.is_required():
        return "required"
    value = field.default
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, float):
        return f"{value:g}"
    plain = isinstance(value, str | int | tuple) and value not in ("", ())
    return json.dumps(value, default=str) if plain else ""


def _nested(annotation: Any, path: str) -> Iterator[tuple[type[BaseModel], str]]:
    """The tables that a key can hold, each with its path."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation, path
    for inner in get_args(annotation):
        yield from _nested(inner, f"{path}.NAME" if get_origin(annotation) is dict else path)


class _Keys:
    """Writes each table once, under the first path at which it occurs."""

    def __init__(self) -> None:
        self.parts: list[str] = []
        self.seen: set[type] = {Scaled, hubsec.Case, Recipe}

    def add(self, model: type[BaseModel], heading: str, prefix: str = "") -> None:
        self.seen.add(model)
        own = NumpyDocString(inspect.cleandoc(model.__doc__ or ""))
        self.parts += [heading, _cell(" ".join([*own["Summary"], *own["Extended Summary"]]))]
        rows, explained = [], set()
        for base in model.__mro__[: model.__mro__.index(BaseModel)]:
            if base is hubsec.TableOptions and model is not base:  # it has a section of its own
                explained |= base.model_fields.keys()
            for entry in NumpyDocString(inspect.cleandoc(base.__doc__ or ""))["Parameters"]:
                keys = [key for key in entry.name.split(", ") if key in model.model_fields]
                if keys := [key for key in keys if key not in explained]:
                    explained.update(keys)
                    kind = entry.type.removesuffix("optional").rstrip(", ")
                    default = " and ".join(
                        filter(None, dict.fromkeys(_default(model, key) for key in keys))
                    )
                    if default:
                        kind += ", required" if default == "required" else f", default {default}"
                    names = ", ".join(f"`{key}`" for key in keys)
                    rows.append([names, f"*{_cell(kind)}.* {_cell(' '.join(entry.desc))}"])
        if missing := model.model_fields.keys() - explained:
            raise ValueError(f"the docstring of {model.__name__} does not explain {missing}")
        self.parts.append(_table(["Key", "Meaning"], rows))
        for key, field in model.model_fields.items():
            for inner, path in _nested(field.annotation, prefix + key):
                if inner not in self.seen:
                    self.add(inner, f"### {path}", f"{path}.")


def keys_page() -> str:
    keys = _Keys()
    keys.add(hubsec.Case, "## Case")
    keys.add(GridFile, "### grid")
    keys.add(FileProfile, "### profiles.NAME from a table")
    keys.add(WeatherProfile, "### profiles.NAME from the weather")
    keys.add(LookupProfile, "### profiles.NAME from another")
    keys.add(hubsec.Environment, "## Environment")
    keys.add(Recipe, "## Recipe")
    for kind, study in KINDS.items():
        keys.add(study, f"## Study: {kind}", f"{kind}: ")
    keys.add(hubsec.TableOptions, "## TableOptions")
    opening = (
        "Every file begins with `format_version = 1`, and a study also has its `kind`. A key "
        "without a default is unset or empty. A type with a capital is a table, which has a "
        "section of its own."
    )
    return "\n\n".join(["# TOML keys", _NOTICE, opening, *keys.parts]) + "\n"


PAGES = {"commands.md": commands_page, "keys.md": keys_page}

if __name__ == "__main__":
    for name, page in PAGES.items():
        (FOLDER / name).write_text(page(), encoding="utf-8")
