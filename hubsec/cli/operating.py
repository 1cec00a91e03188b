"""The commands cases, dispatch and simulate."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option, Typer

import hubsec
from hubsec.cli import options
from hubsec.cli.terminal import say, say_figures, say_json, say_table
from hubsec.errors import InputError

cases = Typer(rich_markup_mode=None)


@cases.callback(invoke_without_command=True)
def _list(context: Context, json: options.Json = False) -> None:
    """List the built-in cases, or export one."""
    if context.invoked_subcommand:
        return
    if json:
        say_json({"cases": hubsec.list_cases()})
    else:
        say_figures(hubsec.list_cases())


@cases.command()
def export(
    name: Annotated[str, Argument(help="A built-in case.")],
    out: Annotated[Path, Option(help="The TOML file to write.")],
    json: options.Json = False,
) -> None:
    """Write a built-in case as TOML, to edit."""
    hubsec.export_case(name, out)
    say_json({"out": out}) if json else say(f"Wrote {out}")


class DcModel(StrEnum):
    matpower = "matpower"
    powermodels = "powermodels"


class Method(StrEnum):
    highs = "highs"
    salp = "salp"
    plain_salp = "plain-salp"


class UncertaintyMethod(StrEnum):
    ut = "ut"
    mc = "mc"
    two_stage = "two-stage"


def dispatch(
    case: options.Case,
    dc_model: Annotated[
        DcModel | None, Option(help="How MATPOWER branches become lines; matpower by default.")
    ] = None,
    method: Annotated[
        Method,
        Option(help="The exact optimum, or a salp swarm over the hubs: hubsec's or the paper's."),
    ] = Method.highs,
    uncertainty: Annotated[
        UncertaintyMethod | None, Option(help="Carry forecast errors through to the cost.")
    ] = None,
    draws: Annotated[int, Option(min=2, help="Monte Carlo draws.")] = 5000,
    hours: Annotated[float | None, Option(help="The horizon, in place of the case's.")] = None,
    window_h: Annotated[
        float | None, Option(help="Roll through the horizon in windows of this length.")
    ] = None,
    lookahead_h: Annotated[float, Option(help="How much further each window plans.")] = 0.0,
    compare_link: Annotated[
        bool, Option("--compare-link", help="Also solve without the hub-grid links.")
    ] = False,
    solver: Annotated[str, Option(help="highs, or any solver that Pyomo knows.")] = "highs",
    gap: Annotated[float, Option(help="The relative gap at which the solver may stop.")] = 1e-6,
    time_limit_s: Annotated[
        float | None,
        Option(help="Then return the best plan with its gap."),
    ] = None,
    workers: options.Workers = None,
    out: Annotated[Path | None, Option(help="A folder for the schedule's tables.")] = None,
    seed: options.Seed = 0,
    json: options.Json = False,
) -> None:
    """Find the cheapest way to run a case."""
    rolling = window_h is not None or bool(lookahead_h)
    if [method != Method.highs, bool(uncertainty), rolling].count(True) > 1:
        raise InputError("choose one of --method salp, --uncertainty and --window-h")
    settings = hubsec.Solver(name=solver, gap=gap, time_limit_s=time_limit_s)
    loaded = hubsec.load_case(case, dc_model=dc_model and dc_model.value)  # type: ignore[arg-type]
    loaded = loaded if hours is None else loaded.lasting(hours)
    if out:
        options.output(out / "flows.csv")
    result: Any
    if uncertainty:
        result = hubsec.solve_uncertain(
            loaded, uncertainty.value, draws=draws, seed=seed, solver=settings, workers=workers
        )
    elif method != Method.highs:
        plain = method == Method.plain_salp
        result = hubsec.solve_swarm(loaded, seed=seed, solver=settings, plain=plain)
    else:
        result = hubsec.solve_dispatch(
            loaded, window_h=window_h, lookahead_h=lookahead_h, solver=settings
        )
    summary = result.summary()
    link = hubsec.compare_link(loaded, solver=settings) if compare_link else None
    if out:
        from hubsec.formats.tables.writer import write_tables

        write_tables(out, result.tables())
    if json:
        say_json(summary | ({} if link is None else {"link": link.to_dict()}))
    else:
        _print_dispatch(summary, link)


def _print_dispatch(summary: dict[str, Any], link: Any) -> None:
    import pandas as pd

    plain = {key: value for key, value in summary.items() if not isinstance(value, dict | None)}
    say_figures(
        plain | {key: f"{plain[key]:.1e}" for key in ("gap", "max_balance_error") if key in plain}
    )
    say_table(
        pd.DataFrame({"scheduled cost": summary["cost"], "unserved": summary["unserved"]}),
        "carrier",
    )
    say_table(pd.DataFrame({"scheduled cost": summary["cost_by_party"]}), "party")
    if link is not None:
        say_table(link, "carrier")


def simulate(
    context: Context,
    case: options.Env,
    out: Annotated[Path, Option(help="The CSV or Parquet file to write.")],
    attack: Annotated[
        str | None,
        Option(
            metavar="NAME", help="A kind such as bias, or a scenario such as heat-water or bursts."
        ),
    ] = None,
    hours: Annotated[float | None, Option(help="How long; the case's horizon by default.")] = None,
    start_h: Annotated[float, Option(help="Where in the schedule to begin.")] = 0.0,
    strength: options.Strength = None,
    meters: options.Meters = None,
    carrier: options.Carrier = None,
    onset_s: options.OnsetS = None,
    duration_s: options.DurationS = None,
    physics: options.PowerFlowModel = None,
    trip: Annotated[
        str | None, Option(metavar="LINE", help="Take this line of an AC grid out of service.")
    ] = None,
    trip_s: Annotated[
        float | None, Option(help="When, in seconds from the case's start; half way by default.")
    ] = None,
    seed: options.Seed = 0,
    json: options.Json = False,
) -> None:
    """Write what a case's meters report, with a label column."""
    options.output(out, case)
    table = hubsec.simulate(
        case,
        attack,
        hours=hours,
        start_h=start_h,
        seed=seed,
        physics=physics,
        trip=trip,
        trip_s=trip_s,
        **options.attack_settings(context),
    )
    table.save(out)
    attacked = 0 if table.labels is None else int(table.labels.sum())
    figures = {
        "rows": len(table.stream),
        "channels": len(table.stream.channels),
        "attacked_rows": attacked,
    }
    if json:
        say_json(figures | {"notes": table.notes, "out": out})
    else:
        say_figures(figures)
        say("\n".join([*(note[:300] for note in table.notes), f"Wrote {out}"]))
