"""Arguments and flags that several commands share."""

from collections.abc import Callable, Collection
from functools import wraps
from inspect import Parameter, signature
from pathlib import Path
from typing import Annotated, Any, TypeAlias

from typer import Argument, Context, Option

from hubsec.errors import InputError

Command: TypeAlias = Callable[..., None]

Case = Annotated[
    str,
    Argument(
        metavar="CASE", help="A built-in name, or a TOML, MATPOWER, pandapower or PyPSA file."
    ),
]
Env = Annotated[
    str, Argument(metavar="CASE", help="A built-in name, or a case or environment file.")
]
Model = Annotated[Path, Argument(metavar="MODEL", help="A model file from hubsec train.")]
Tables = Annotated[
    list[Path],
    Argument(
        metavar="FILE...",
        help="CSV, xlsx, Parquet or NEM12 files of readings, plain or packed, or a folder.",
    ),
]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Seed = Annotated[int, Option(min=0, help="Fixes everything that is random.")]
Workers = Annotated[int | None, Option(min=1, help="Processes to use; all cores by default.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
FalseAlarms = Annotated[
    str | None, Option(metavar="RATE", help="The false-alarm budget, such as 1/day or 2/month.")
]
PowerFlowModel = Annotated[
    str | None,
    Option(metavar="ac|dc", help="The grid's power flow, in place of the environment's."),
]
CalibrationDays = Annotated[
    float | None,
    Option(help="The simulated attack-free days that set the threshold; 20 unless ENV says."),
]
MeterMap = Annotated[
    Path | None, Option(help="A CSV file of channel,meter,scale that ties your tags to the case.")
]
Plugin = Annotated[
    str | None,
    Option(metavar="MODULE:CLASS", help="Import your own detector class, to load its model."),
]

# How to read a table: for each of `TableOptions`, the flag's type, its placeholder and its help.
_TABLE_FLAGS: dict[str, tuple[Any, str, str]] = {
    "tz": (str, "ZONE", "The file's time zone, such as Europe/Rome."),
    "date_order": (str, "dmy|mdy|ymd", "The order within dates."),
    "decimal": (str, ".|,", "The decimal mark."),
    "separator": (str, "CHAR", 'What separates cells, or "tab".'),
    "encoding": (str, "NAME", "The text encoding, such as cp1250."),
    "sheet": (str, "NAME", "The sheet of a workbook."),
    "time_column": (str, "NAME", "The column of times."),
    "tag_column": (str, "NAME", "In a long table, the column of channel names."),
    "step_s": (float, "SECONDS", "The step of the common clock, or of rows without a time."),
    "stale_s": (float, "SECONDS", "How long a value holds without a new reading."),
    "missing": (
        list[str],
        "CODE",
        'A number, a word or COLUMN=CODE that marks a bad value; repeatable. "none" keeps -9999.',
    ),
    "label_column": (str, "NAME", "A column that is a label, not a channel."),
    "attack_value": (str, "VALUE", "The label that means an attack."),
    "normal_value": (str, "VALUE", "The label that means normal."),
}

Strength = Annotated[
    str | None, Option(help="weak, medium, strong, or a number of noise deviations.")
]
Meters = Annotated[
    str | None, Option(metavar="A,B", help="The meters to attack; * stands for any text.")
]
Carrier = Annotated[str | None, Option(help="Attack only this carrier's meters.")]
OnsetS = Annotated[
    float | None, Option(help="When the attack begins, in seconds from the case's start.")
]
DurationS = Annotated[float | None, Option(help="How long the attack lasts, in seconds.")]


def listed(text: str | None) -> list[str]:
    return [name.strip() for name in (text or "").split(",") if name.strip()]


def reads_tables(*, without: Collection[str] = ()) -> Callable[[Command], Command]:
    """Give a command the flags for reading a table, which it gets from `table_options`."""
    flags = [
        Parameter(
            name,
            Parameter.KEYWORD_ONLY,
            default=None,
            annotation=Annotated[kind | None, Option(metavar=shown, help=text)],
        )
        for name, (kind, shown, text) in _TABLE_FLAGS.items()
        if name not in without
    ]

    def decorate(command: Command) -> Command:
        @wraps(command)
        def flagged(**given: Any) -> None:
            command(**{name: value for name, value in given.items() if name not in _TABLE_FLAGS})

        own = signature(command)
        flagged.__signature__ = own.replace(parameters=[*own.parameters.values(), *flags])  # type: ignore[attr-defined]
        flagged.__annotations__ = command.__annotations__ | {f.name: f.annotation for f in flags}
        return flagged

    return decorate


def table_options(context: Context) -> Any:
    """The command's flags for reading a table."""
    from hubsec.formats.tables.options import TableOptions

    given = {key: value for key, value in context.params.items() if key in _TABLE_FLAGS}
    try:
        return TableOptions.parse(given)
    except InputError as error:
        key, _, rest = str(error).partition(" ")
        raise InputError(f"--{key.replace('_', '-')} {rest}") from None


def attack_settings(context: Context) -> dict[str, Any]:
    """The command's flags for shaping an attack."""
    given = {key: context.params[key] for key in ("strength", "carrier", "onset_s", "duration_s")}
    if given["strength"] and given["strength"].replace(".", "", 1).isdecimal():
        given["strength"] = float(given["strength"])
    return given | {"meters": tuple(listed(context.params["meters"]))}


def output(path: Path, *inputs: object) -> Path:
    """Refuse an output that cannot be written, or that would replace an input."""
    from hubsec.formats.files import check_writable
    from hubsec.formats.tables.sources import TABLE_SUFFIXES

    check_writable(path)
    for source in (Path(str(each)) for each in inputs if each):
        if path.is_file() and source.is_file() and path.samefile(source):
            raise InputError(f"{path}: is also an input, which writing would destroy")
        inside = source.is_dir() and path.resolve().is_relative_to(source.resolve())
        if inside and path.suffix.lower() in TABLE_SUFFIXES:
            raise InputError(f"{path}: would be among the readings in {source}; write it elsewhere")
    return path


def load_model(path: Path, plugin: str | None, false_alarms: str | None = None) -> Any:
    from hubsec.detectors.loading import import_class, load_detector

    if plugin:
        import_class(plugin)
    detector = load_detector(path)
    return detector if false_alarms is None else detector.set_false_alarms(false_alarms)
