"""The commands inspect, detect and watch."""

import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

import hubsec
from hubsec.cli import options
from hubsec.cli.terminal import complain, say, say_figures, say_json, say_table
from hubsec.errors import InputError, some

_SHOWN_INCIDENTS = 20


@options.reads_tables()
def inspect(
    context: Context,
    file: options.Tables,
    json: options.Json = False,
) -> None:
    """Show how a meter file is understood."""
    import pandas as pd

    summary = hubsec.read_table(file, options.table_options(context)).summary()
    if json:
        say_json(summary)
        return
    step = summary["step_s"] and f"{summary['step_s']:g}"
    figures = {key: summary[key] for key in ("rows", "start", "end")} | {"step_s": step}
    say_figures(figures | {key: summary[key] for key in ("attack_rows",) if key in summary})
    channels = pd.DataFrame.from_dict(summary["channels"], orient="index")
    say_table(channels.assign(sum=channels["sum"].map("{:,.3f}".format)), "channel")
    say("".join(f"\nnote: {note}" for note in summary["notes"]))


@options.reads_tables()
def detect(
    context: Context,
    model: options.Model,
    file: options.Tables,
    out: Annotated[Path | None, Option(help="The CSV file of alarms to write.")] = None,
    labels: Annotated[
        str | None,
        Option(metavar="FILE|COLUMN", help="Score against a file of attacks, or a column."),
    ] = None,
    html: Annotated[Path | None, Option(help="Also write a timeline page.")] = None,
    restored: Annotated[
        Path | None, Option(help="Also write the readings as the case's equations reconcile them.")
    ] = None,
    incidents: Annotated[Path | None, Option(help="Also write a CSV file of incidents.")] = None,
    state: Annotated[
        Path | None, Option(help="Carry the run on from this file, and keep it there for the next.")
    ] = None,
    false_alarms: options.FalseAlarms = None,
    plugin: options.Plugin = None,
    json: options.Json = False,
) -> None:
    """Run a model over a meter file."""
    from hubsec.detectors.calibration import describe
    from hubsec.monitoring.labels import side_by_side

    outputs = (out, html, restored, incidents, state)
    written = [options.output(path, model, *file, labels) for path in outputs if path]
    if len({path.resolve() for path in written}) < len(written):
        raise InputError(
            "--out, --html, --restored, --incidents and --state must be different files"
        )
    detector = options.load_model(model, plugin, false_alarms)
    found = hubsec.detect(
        detector,
        file,
        out=out,
        labels=labels,
        restored=restored,
        state=state,
        incidents=incidents,
        options=options.table_options(context),
    )
    if html:
        hubsec.write_timeline(
            found, html, f"Alarms in {some(path.name or str(path) for path in file)}"
        )
    summary = found.summary()
    if json:
        say_json(summary)
        return
    rates = {
        "alarm rate": describe(found.alarms_per_day) if found.alarms_per_day else "0",
        "time in alarm": None if found.time_in_alarm is None else f"{found.time_in_alarm:.3%}",
        "false-alarm budget": describe(found.budget_per_day),
    }
    say_figures({key: summary[key] for key in ("rows", "alarms", "alarm_rows")} | rates)
    if len(found.incidents):
        shown = found.incidents.nlargest(_SHOWN_INCIDENTS, "peak_score").sort_index()
        say_table(shown.drop(columns=["share", "relation"]))
    if len(found.incidents) > _SHOWN_INCIDENTS:
        say(f"These are the {_SHOWN_INCIDENTS} highest of {len(found.incidents):,} incidents.")
    if summary["metrics"]:
        say_table(side_by_side(summary["metrics"]))
    say(
        "".join(f"\nnote: {note}" for note in found.notes)
        + "".join(f"\nWrote {path}" for path in written)
    )


@options.reads_tables(without=("sheet", "label_column", "attack_value", "normal_value"))
def watch(
    context: Context,
    model: options.Model,
    source: Annotated[str | None, Argument(metavar="[-]", help="Read standard input.")] = None,
    follow: Annotated[Path | None, Option(help="Read a file as it grows.")] = None,
    mqtt: Annotated[
        str | None, Option(metavar="URL", help="Subscribe to mqtt://host:port/topic, or mqtts://.")
    ] = None,
    opcua: Annotated[
        str | None, Option(metavar="URL", help="Subscribe to nodes of opc.tcp://host:port.")
    ] = None,
    places: Annotated[
        Path | None, Option("--map", help="A CSV file of each channel's node, or its topic.")
    ] = None,
    state: Annotated[
        Path | None, Option(help="Keep the run in this file, and resume from it.")
    ] = None,
    metrics: Annotated[
        str | None,
        Option(metavar="[HOST:]PORT", help="Serve Prometheus metrics, on loopback by default."),
    ] = None,
    health: Annotated[
        bool, Option(help="Print health events too, and not only warnings on standard error.")
    ] = True,
    false_alarms: options.FalseAlarms = None,
    plugin: options.Plugin = None,
    json: Annotated[bool, Option("--json", hidden=True)] = True,
) -> None:
    """Watch a live feed, and print a JSON line for each alarm and for its health."""
    from hubsec.detectors.loading import import_class

    given = sum(each is not None for each in (source, follow, mqtt, opcua))
    if source not in (None, "-") or given != 1:
        raise InputError(
            "give one source: - for standard input, --follow FILE, --mqtt URL or --opcua URL"
        )
    if places and mqtt is None and opcua is None:
        raise InputError("--map is for --mqtt or --opcua")
    if state:
        options.output(state, model, follow, places)
    if plugin:
        import_class(plugin)
    reading = options.table_options(context)
    feed: Any
    if mqtt is not None:
        feed = hubsec.Mqtt(mqtt, topics=places)
    elif opcua is not None:
        if not places:
            raise InputError("--opcua needs --map FILE, with the columns channel and node")
        feed = hubsec.OpcUa(opcua, places)
    elif follow:
        feed = hubsec.Follow(follow, reading.encoding)
    else:
        feed = hubsec.Pipe(sys.stdin.buffer, reading.encoding)
    watcher = hubsec.Watcher(
        model,
        feed,
        state=state,
        options=reading,
        health=health,
        metrics=metrics,
        false_alarms=false_alarms,
    )
    with suppress(KeyboardInterrupt):  # the usual way to end a watch
        for event in watcher:
            say_json(event)
    complain(", ".join(f"{name}: {count}" for name, count in watcher.counts.items()))
