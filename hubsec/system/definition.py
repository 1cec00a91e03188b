"""The base of everything that users define, and the wording of its validation errors."""

import reprlib
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, Any, Self, get_args

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError
from pydantic_core import ErrorDetails

from hubsec.errors import InputError, suggest

# Solvers take 1e15 and up as infinite, and lose accuracy well before that.
LARGEST = 1e12


def _printable(name: str) -> str:
    if not name.strip() or not name.isprintable() or "|" in name:
        raise ValueError('must be printable text without "|"')
    return name


Number = Annotated[float, Field(strict=True, ge=-LARGEST, le=LARGEST)]
NonNegative = Annotated[float, Field(strict=True, ge=0, le=LARGEST)]
Positive = Annotated[float, Field(strict=True, gt=0, le=LARGEST)]
Share = Annotated[float, Field(strict=True, ge=0, le=1)]
Efficiency = Annotated[float, Field(strict=True, ge=0.001, le=1)]
Loss = Annotated[float, Field(strict=True, ge=0, lt=1)]
Range = Annotated[float, Field(strict=True, ge=0, le=0.5)]  # a share either way
Count = Annotated[int, Field(strict=True, ge=1, le=10**9)]
Flag = Annotated[bool, Field(strict=True)]
Name = Annotated[str, Field(coerce_numbers_to_str=True), AfterValidator(_printable)]


class Definition(BaseModel):
    """Immutable, validated data that refuses unknown keys with an `InputError`."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True, ser_json_inf_nan="null"
    )

    if not TYPE_CHECKING:

        def __init__(self, /, **data):
            try:
                super().__init__(**data)
            except ValidationError as error:
                raise InputError(_explain(error, type(self), data)) from None

        # Pydantic then validates nested parts itself, so an error keeps its whole path.
        __init__.__pydantic_base_init__ = True

    @classmethod
    def parse(cls, data: Mapping[str, Any]) -> Self:
        """Build from plain data, or raise an `InputError` that names the key at fault.

        Parameters
        ----------
        data : dict
            Keys and values, such as those of a TOML table.
        """
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            raise InputError(_explain(error, cls, data)) from None

    def replace(self, **changes: Any) -> Self:
        """Return a validated copy with some fields changed.

        Parameters
        ----------
        **changes
            The new values, by name.
        """
        return self.parse({key: getattr(self, key) for key in self.model_fields_set} | changes)

    def _require_order(self, *keys: str) -> None:
        """Require those of the named fields that are set to be in ascending order."""
        given = [(key, getattr(self, key)) for key in keys if getattr(self, key) is not None]
        for (low_key, low), (high_key, high) in pairwise(given):
            if low > high:
                raise ValueError(f"{low_key} is {low:g}, above {high_key} {high:g}")


def keys_given(
    model: type[Definition], arguments: Mapping[str, Any], absent: Any = None
) -> dict[str, Any]:
    """Of a function's arguments, one for each key of `model`, those that are not `absent`."""
    return {key: arguments[key] for key in model.model_fields if arguments[key] is not absent}


def label(section: str, name: object) -> str:
    """Name one entry of a section, as in `hub "north"`."""
    singular = "bus" if section == "buses" else section.removesuffix("s")
    return f'{singular} "{name}"'


def _explain(error: ValidationError, model: type[BaseModel], data: Any) -> str:
    # A misspelt key also shows up as a missing one; the misspelling is the cause.
    problem = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    path = problem["loc"]
    places = _places(path, data)
    if problem["type"] == "value_error" and isinstance(problem["input"], Mapping | BaseModel):
        cause = str(problem["ctx"]["error"])
    else:
        key = places.pop() if places else "the value"
        cause = _cause(problem, key, _keys_at(model, path[:-1]))
    return f"{', '.join(places)}: {cause}" if places else cause


def _cause(problem: ErrorDetails, key: str, known: list[str]) -> str:
    kind, context = problem["type"], problem.get("ctx", {})
    if kind == "extra_forbidden":
        return f'unknown key "{key}"; {suggest(key, known)}'
    if kind == "missing":
        return f"{key} is missing"
    limits = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}
    if bound := next((name for name in limits if name in context), None):
        need = f"must be {limits[bound]} {context[bound]:g}"
    elif kind == "value_error":
        need = str(context["error"])
    elif kind in ("model_type", "dict_type"):
        need = "must be a table"
    elif kind == "tuple_type":
        need = "must be a list"
    elif kind in ("too_short", "too_long"):
        need = "has too few entries" if kind == "too_short" else "has too many entries"
    else:
        need = problem["msg"].replace("Input should", "must")
    return f"{key} is {reprlib.repr(problem['input'])}, but {need}"


def _places(path: Sequence[int | str], data: Any) -> list[str]:
    places: list[str] = []
    for step in path:
        try:
            data = data[step]
        except (KeyError, IndexError, TypeError):
            data = None
        if isinstance(step, str):
            places.append(step)
        elif isinstance(data, Mapping) and "name" in data:
            places[-1] = label(places[-1], data["name"])
        else:
            places[-1] += f" entry {step + 1}"
    return places


def _keys_at(model: type[BaseModel], path: Sequence[int | str]) -> list[str]:
    for step in path:
        if isinstance(step, str) and step in model.model_fields:
            model = _model_in(model.model_fields[step].annotation) or model
    return list(model.model_fields)


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)
