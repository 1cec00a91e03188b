"""The commands train, update and accept."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

import hubsec
from hubsec.cli import options
from hubsec.cli.terminal import say, say_figures, say_json, say_table
from hubsec.errors import InputError

NewModel = Annotated[Path, Option(help="The model file to write; it may be MODEL itself.")]


@options.reads_tables()
def train(
    context: Context,
    out: Annotated[Path, Option(help="The model file to write.")],
    env: Annotated[str | None, Option(help="An environment file, or a case.")] = None,
    data: Annotated[
        list[Path] | None,
        Option(metavar="FILE...", help="Files or a folder of attack-free readings."),
    ] = None,
    more: Annotated[
        list[Path] | None, Argument(metavar="[FILE]", help="Further files, after --data.")
    ] = None,
    meter_map: options.MeterMap = None,
    detector: Annotated[
        str | None, Option(metavar="NAME", help="A name or MODULE:CLASS; glr is recommended.")
    ] = None,
    recipe: Annotated[Path | None, Option(help="A recipe file, as in models/.")] = None,
    false_alarms: options.FalseAlarms = None,
    physics: options.PowerFlowModel = None,
    calibration_days: options.CalibrationDays = None,
    calibrate_only: Annotated[
        bool,
        Option("--calibrate-only", help="Move the model file in --detector to this plant."),
    ] = False,
    seed: options.Seed = 0,
    json: options.Json = False,
) -> None:
    """Fit a detector in an environment, on attack-free readings, or on a case and its readings."""
    from hubsec.catalogue import RECOMMENDED, read_recipe
    from hubsec.detectors.rules.outlier import Outlier

    if detector and recipe:
        raise InputError("give --detector or --recipe, not both")
    if more and not data:
        raise InputError(f'"{more[0]}" needs a flag in front; for readings it is --data')
    data = [*data, *(more or ())] if data else None
    options.output(out, env, *(data or ()), recipe, meter_map)
    chosen = read_recipe(recipe) if recipe else hubsec.make_detector(detector or RECOMMENDED)
    reading = options.table_options(context)
    if isinstance(chosen, Outlier):
        chosen.check_savable()
    fitted = hubsec.train(
        chosen,
        environment=env,
        data=data,
        false_alarms=false_alarms,
        seed=seed,
        options=reading,
        meter_map=meter_map,
        physics=physics,
        calibration_days=calibration_days,
        calibrate_only=calibrate_only,
    )
    _save_fitted(fitted, out, json)


@options.reads_tables()
def update(
    context: Context,
    model: options.Model,
    file: options.Tables,
    out: NewModel,
    plugin: options.Plugin = None,
    seed: options.Seed = 0,
    json: options.Json = False,
) -> None:
    """Fit a model again, with newer attack-free readings."""
    options.output(out, *file)
    detector, reading = options.load_model(model, plugin), options.table_options(context)
    _save_fitted(hubsec.update_model(detector, file, seed=seed, options=reading), out, json)


@options.reads_tables()
def accept(
    context: Context,
    model: options.Model,
    out: NewModel,
    file: Annotated[
        list[Path] | None,
        Argument(metavar="[FILE...]", help="The readings that show the incident."),
    ] = None,
    state: Annotated[Path | None, Option(help="Or else the state of detect or watch.")] = None,
    incident: Annotated[
        list[int] | None, Option(metavar="ID", help="Which one, if several are open; repeatable.")
    ] = None,
    plugin: options.Plugin = None,
    json: options.Json = False,
) -> None:
    """Take a standing bias as a real change in the plant."""
    options.output(out, *(file or ()), state)
    detector, reading = options.load_model(model, plugin), options.table_options(context)
    accepted = hubsec.accept_change(
        detector, file or None, state=state, incidents=incident or (), options=reading
    )
    accepted.save(out)
    if json:
        say_json({"notes": accepted.notes, "out": out})
    else:
        say("".join(f"Accepted {note}\n" for note in accepted.notes) + f"Wrote {out}")


def _save_fitted(fitted: Any, out: Path, json: bool) -> None:
    """Write a newly fitted model, and say what it can see."""
    from hubsec.detectors.calibration import describe

    fitted.save(out)
    rate, channels = fitted.false_alarms_per_day, fitted.model.channels
    figures = {
        "detector": fitted.label,
        "threshold": fitted.threshold,
        "calibration_days": fitted.calibration.days,
    }
    if json:
        say_json(
            figures
            | {
                "channels": channels,
                "false_alarms_per_day": rate,
                "notes": fitted.notes,
                "out": out,
            }
            | (fitted.coverage.summary() if fitted.coverage else {})
        )
    else:
        say_figures(figures | {"channels": len(channels), "false alarms": describe(rate)})
        if fitted.coverage:
            say_table(fitted.coverage.table())
        say("".join(f"note: {note}\n" for note in fitted.notes) + f"Wrote {out}")
