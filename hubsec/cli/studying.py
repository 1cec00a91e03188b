"""The commands demo, evaluate, defend, audit and run."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

import hubsec
from hubsec.cli import options
from hubsec.cli.terminal import say, say_figures, say_json, say_table
from hubsec.errors import InputError

RESULT_COLUMNS = [
    "detector",
    "attack",
    "strength",
    "f_score",
    "mean_delay_s",
    "attack_success",
    "false_alarms_per_day",
    "time_in_alarm",
]


def _print_costs(summary: dict[str, Any]) -> None:
    costs = {f"realised cost, {name}": cost for name, cost in summary["cost"].items()}
    costs["attacked, with a range check"] = summary["baselines"]["range_check"]
    costs["attacked, ignoring the demand meters"] = summary["baselines"]["ignore_meters"]
    figures = ("recovered_share", "delay_s", "replanning_saving")
    say_figures(costs | {key: summary[key] for key in figures})


def demo(
    out: Annotated[Path, Option(help="The folder for report.html and summary.json.")] = Path(
        "out/demo"
    ),
    seed: options.Seed = 0,
    json: options.Json = False,
) -> None:
    """Dispatch, attack, detect and defend an island, and write a report."""
    import pandas as pd

    summary = hubsec.demo(out, seed=seed)
    if json:
        say_json(summary)
        return
    say("Every kind of attack, on a plant that differs from its case and on the ideal one:")
    say_table(pd.DataFrame(summary["overall"]))
    say("\nThe paper's heat and water attack, and a quiet one. Realised cost of the day:")
    say_table(pd.DataFrame(summary["closed_loop"]))
    say(f"\nWrote {out / 'report.html'}")


def evaluate(
    env: Annotated[str, Argument(metavar="ENV", help="An environment file, or a case.")],
    detectors: Annotated[
        str, Option(metavar="A,B", help='Names, recipes, models or MODULE:CLASS; or "all".')
    ] = "chi2,cusum,glr,sarsa",
    attacks: Annotated[
        str | None, Option(metavar="A,B", help="Kinds of attack; the environment's by default.")
    ] = None,
    strengths: Annotated[str | None, Option(metavar="A,B", help="Only these strengths.")] = None,
    trials: Annotated[int, Option(min=1, help="Trials of each attack.")] = 200,
    clean_days: Annotated[
        float, Option(help="Attack-free days on which to count false alarms.")
    ] = 10.0,
    false_alarms: options.FalseAlarms = None,
    physics: options.PowerFlowModel = None,
    calibration_days: options.CalibrationDays = None,
    out: Annotated[Path | None, Option(help="A folder for the tables.")] = None,
    seed: options.Seed = 0,
    json: options.Json = False,
) -> None:
    """Compare detectors on the same attacks at the same false-alarm budget."""
    from hubsec.catalogue import BUILT_IN
    from hubsec.formats.tables.writer import write_tables

    if out:
        options.output(out / "results.csv")
    names = [
        each
        for name in options.listed(detectors)
        for each in (BUILT_IN if name == "all" else [name])
    ]
    made = [hubsec.make_detector(name, false_alarms=false_alarms) for name in names]
    result = hubsec.evaluate(
        env,
        made,
        options.listed(attacks),
        strengths=options.listed(strengths),
        trials=trials,
        clean_days=clean_days,
        physics=physics,
        calibration_days=calibration_days,
        seed=seed,
    )
    if out:
        write_tables(out, result.tables())
    if json:
        say_json(result.summary())
        return
    say_table(result.results[RESULT_COLUMNS])
    if result.added_cost_share:
        say(f"\nThe probes change the cost of attack-free days by {result.added_cost_share:+.3%}.")


def defend(
    context: Context,
    case: options.Env,
    attack: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="electric, heat, water, heat-water, heat-water-quiet, largest-demand, or a kind "
            "such as bias or mimic. By default heat-water, if the case has those demands.",
        ),
    ] = None,
    model: Annotated[
        Path | None, Option(help="A model file; otherwise a detector is trained first.")
    ] = None,
    detector: Annotated[
        str | None, Option(metavar="NAME", help="The detector to train; glr by default.")
    ] = None,
    dispatcher: Annotated[
        str, Option(metavar="exact|salp|two-stage", help="How each step is planned.")
    ] = "exact",
    look_ahead_h: Annotated[
        float | None,
        Option(help="How far a re-plan looks; by default to the end of a case of up to a day."),
    ] = None,
    strength: options.Strength = None,
    meters: options.Meters = None,
    carrier: options.Carrier = None,
    onset_s: options.OnsetS = None,
    duration_s: options.DurationS = None,
    physics: options.PowerFlowModel = None,
    calibration_days: options.CalibrationDays = None,
    day: Annotated[
        int, Option(min=0, help="Which day after an imperfect plant's history to run.")
    ] = 0,
    plugin: options.Plugin = None,
    seed: options.Seed = 0,
    json: options.Json = False,
) -> None:
    """Run a case without attack, attacked, and defended, and settle each."""
    import pandas as pd

    from hubsec.catalogue import RECOMMENDED
    from hubsec.defence.defend import USUAL_ATTACK

    if model and detector:
        raise InputError("give --model or --detector, not both")
    guard = options.load_model(model, plugin) if model else detector or RECOMMENDED
    result = hubsec.defend(
        case,
        USUAL_ATTACK if attack is None else attack,
        guard,
        dispatcher=dispatcher,
        look_ahead_h=look_ahead_h,
        physics=physics,
        calibration_days=calibration_days,
        seed=seed,
        day=day,
        **options.attack_settings(context),
    )
    summary = result.summary()
    if json:
        say_json(summary)
        return
    for note in result.notes:
        say(note)
    _print_costs(summary)
    if result.default_prices:
        say_table(pd.DataFrame(result.default_prices).T, "default prices")
    for view, title in (
        ("realised", "realised cost"),
        ("scheduled", "scheduled cost"),
        ("unserved", "unserved"),
    ):
        say_table(pd.DataFrame({name: run[view] for name, run in summary["runs"].items()}), title)
    worst = {
        name: run.violations.groupby("limit")["worst_share"].max()
        for name, run in result.runs.items()
    }
    say_table(pd.DataFrame(worst).fillna(0.0), "worst share past a limit")
    if len(events := result.defended.events):
        say_table(events.head(20))


def audit(
    case: options.Env,
    time_limit_s: Annotated[float, Option(min=0.01, help="The search time for each meter.")] = 5.0,
    movable: Annotated[
        str | None,
        Option(
            metavar="A,B",
            help="Lines and CHPs that a moving target changes; * stands for any text. By default "
            "those of the environment's active defence.",
        ),
    ] = None,
    json: options.Json = False,
) -> None:
    """Find each meter's security index, the meters to protect, and the devices to move."""
    patterns = None if movable is None else options.listed(movable)
    result = hubsec.audit(case, time_limit_s=time_limit_s, movable=patterns)
    if json:
        say_json(result.summary())
        return
    table = result.table.assign(protect=result.table.index.isin(result.protect))
    indices = [("none" if n is None else n) for n in result.security_index.values()]
    say_table(
        table.assign(security_index=indices)[["security_index", "proven", "protect"]], "meter"
    )
    say(f"\nProtecting {len(result.protect)} of {len(table)} meters leaves no unseen attack.")
    if result.movable:
        say(f"\nWith {len(result.movable)} movable devices, the grid's angles can be falsified in:")
        say_figures(
            {f"directions, {k.replace('_', ' ')}": n for k, n in result.unseen_directions.items()}
        )
    if len(result.devices_to_add):
        say("\nMoving these devices too would expose the most of the attacks above:")
        say_table(result.devices_to_add.head(10))


def run(
    study: Annotated[
        Path, Argument(metavar="STUDY.toml", help="A study file, as in experiments/.")
    ],
    out: Annotated[
        Path, Option(help="The folder for tables and the report. A second run resumes.")
    ],
    data: Annotated[Path | None, Option(help="The folder of a study's recorded files.")] = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    seed: Annotated[int | None, Option(min=0, help="One seed, in place of the study's.")] = None,
    json: options.Json = False,
) -> None:
    """Run a study into tables and a report."""
    summary = hubsec.run_study(
        study, out, data=data, workers=workers, scheduler=scheduler, seed=seed
    ).summary()
    say_json(summary) if json else say(
        f"Wrote {', '.join(summary['tables'])} and report.html in {out}"
    )
