"""The commands size, harden, share and expand."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import hubsec
from hubsec.cli import options
from hubsec.cli.terminal import say, say_figures, say_json, say_table
from hubsec.errors import InputError

Out = Annotated[
    Path | None, Option(help="A folder for the report, the tables and the sized case.toml.")
]
Cap = Annotated[float | None, Option(help="The most that may be invested at the start.")]
Gap = Annotated[float | None, Option(min=0, help="The relative gap at which the search stops.")]


def _check(out: Path | None, case: str) -> None:
    if out:
        options.output(out / "report.html")
        options.output(out / "case.toml", case)


def _deliver(
    result: Any, out: Path | None, json: bool, keys: tuple[str, ...], table: Any = None
) -> None:
    """Write the report, and print the summary, or else its `keys` and the `table`."""
    if out:
        hubsec.write_report(result, out)
    summary = result.summary()
    if json:
        say_json(summary)
        return
    figures = {name: size for name, size in summary.get("capacities", {}).items() if size}
    figures |= {key: summary[key] for key in keys} | summary.get("metrics", {})
    if worst := summary.get("worst_attack"):
        figures["worst_attack"] = ", ".join(worst["devices"]) or None
    say_figures(figures)
    if table is not None and len(table):
        say_table(table)
    if out:
        say(f"\nWrote {out / 'report.html'}")


def size(
    case: options.Case,
    outage_start: Annotated[
        str | None, Option(metavar="TIME", help="When the outage begins: 2021-02-10T16:00.")
    ] = None,
    outage_hours: Annotated[float | None, Option(help="How long the outage lasts.")] = None,
    critical_share: Annotated[
        float | None, Option(help="The share of demand to serve in the outage, from 0 to 1.")
    ] = None,
    priced: Annotated[
        bool, Option("--priced", help="Shed at the tiers' prices, with no critical share.")
    ] = False,
    strategy: Annotated[
        str | None, Option(metavar="end-of-day|multi-day", help="How stores are used in it.")
    ] = None,
    sun_share: Annotated[
        float | None, Option(help="The share of the usual sun on its days.")
    ] = None,
    no_outage: Annotated[bool, Option("--no-outage", help="Size for cost alone.")] = False,
    investment_cap: Cap = None,
    gap: Gap = None,
    out: Out = None,
    json: options.Json = False,
) -> None:
    """Choose what to build so that a site costs least and rides through its outages."""
    _check(out, case)
    given = {
        "start": outage_start,
        "hours": outage_hours,
        "critical_share": critical_share,
        "strategy": strategy,
        "sun_share": sun_share,
    }
    outage: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
    if priced and critical_share is not None:
        raise InputError("give --priced or --critical-share, not both")
    if priced:
        outage["critical_share"] = None
    if no_outage and outage:
        raise InputError("--no-outage leaves no outage for the other flags to describe")
    result = hubsec.size(
        case,
        outage=outage,
        outages=() if no_outage else None,
        investment_cap=investment_cap,
        solver=None if gap is None else hubsec.Solver(gap=gap),
    )
    keys = ("annual_cost", "baseline_cost", "saving_share", "critical_unserved_kwh", "shed_kwh")
    _deliver(result, out, json, keys)


def harden(
    case: options.Case,
    investment_cap: Cap = None,
    attack_budget: Annotated[
        float | None, Option(help="What the attacker may spend in a year.")
    ] = None,
    years_per_period: Annotated[
        int | None, Option(min=1, help="Years that share one year's operation; more is faster.")
    ] = None,
    gap: Gap = None,
    workers: options.Workers = None,
    out: Out = None,
    json: options.Json = False,
) -> None:
    """Plan a site, then encrypt what an attacker would disrupt until it cannot."""
    _check(out, case)
    result = hubsec.harden(
        case,
        attack_budget=attack_budget,
        investment_cap=investment_cap,
        years_per_period=years_per_period,
        solver=None if gap is None else hubsec.Solver(gap=gap),
        workers=workers,
    )
    _deliver(result, out, json, ("planning_cost", "best_iteration"), result.rounds())


def share(
    case: options.Case,
    modes: Annotated[
        str | None,
        Option(metavar="A,B", help="Of independent, networked, attacked, resilient and central."),
    ] = None,
    sigma: Annotated[float | None, Option(help="The weight of stored energy.")] = None,
    preamble_length: Annotated[
        int | None, Option(help="Fewer values than there are microgrids compress it.")
    ] = None,
    workers: options.Workers = None,
    out: Annotated[Path | None, Option(help="A folder for the report and the tables.")] = None,
    seed: options.Seed = 0,
    json: options.Json = False,
) -> None:
    """Let islanded microgrids share power while their messages are attacked."""
    from hubsec.planning.sharing.share import MODES

    if out:
        options.output(out / "report.html")
    result = hubsec.share(
        case,
        modes=options.listed(modes) or MODES,
        sigma=sigma,
        preamble_length=preamble_length,
        seed=seed,
        workers=workers,
    )
    keys = ("step_size", "consensus_iterations", "share_of_central_gain", "fallback_steps")
    _deliver(result, out, json, keys, result.by_mode)


def expand(
    case: options.Case,
    gap: Annotated[float, Option(help="The relative gap at which the search stops.")] = 0.005,
    time_limit_s: Annotated[
        float | None, Option(help="Stop by then, with the best plan and its gap.")
    ] = None,
    hedging: Annotated[
        bool, Option(help="Also try the store levels that progressive hedging finds.")
    ] = False,
    cut_sets: Annotated[bool, Option(help="Add cut-set inequalities for islands.")] = True,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    out: Annotated[
        Path | None, Option(help="A folder for the report, and for checkpoints to resume from.")
    ] = None,
    seed: options.Seed = 0,
    json: options.Json = False,
) -> None:
    """Plan what to build and harden in each year, for cost and resilience."""
    if out:
        options.output(out / "report.html")
    plan = hubsec.expand(
        case,
        gap=gap,
        time_limit_s=time_limit_s,
        checkpoints=out and out / "work",
        hedging=hedging,
        cut_sets=cut_sets,
        workers=workers,
        scheduler=scheduler,
        seed=seed,
    )
    keys = ("status", "total_cost", "lower_bound", "gap", "resilience_index", "meets_target")
    _deliver(plan, out, json, keys, plan.investments)
