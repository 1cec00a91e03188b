"""The commands power-flow and estimate."""

from pathlib import Path
from typing import Annotated, Any

from typer import Context, Option

import hubsec
from hubsec.cli import options
from hubsec.cli.terminal import say, say_figures, say_json, say_table
from hubsec.errors import some

_SHOWN = 20
Folder = Annotated[Path | None, Option(help="A folder for the tables.")]


def power_flow(
    case: options.Case,
    step: Annotated[int, Option(min=0, help="The dispatch step, counted from 0.")] = 0,
    out: Folder = None,
    json: options.Json = False,
) -> None:
    """Solve a grid's AC power flow."""
    from hubsec.formats.tables.writer import write_tables

    for name in ("buses", "lines", "generators") if out else ():
        options.output(Path(str(out), f"{name}.csv"), case)
    flow = hubsec.power_flow(case, step=step)
    if out:
        write_tables(out, flow.tables())
    if json:
        say_json(flow.summary())
        return
    voltage = flow.buses["voltage_pu"]
    say_figures(
        {
            "losses": f"{flow.lines['loss_mw'].sum():,.4g} MW",
            "lowest voltage": f"{voltage.min():.4f} p.u. at bus {voltage.idxmin()}",
            "highest voltage": f"{voltage.max():.4f} p.u. at bus {voltage.idxmax()}",
        }
    )
    say_table(flow.generators.loc[flow.generators["mw"].abs().nlargest(_SHOWN).index], "generator")
    say(f"\nWrote {out}" if out else "\n--out writes every bus, line and generator.")


@options.reads_tables()
def estimate(
    context: Context,
    case: options.Env,
    file: options.Tables,
    out: Folder = None,
    meter_map: options.MeterMap = None,
    physics: Annotated[
        str | None,
        Option(metavar="ac|dc", help="By default AC if there are reactive or voltage meters."),
    ] = None,
    noise: Annotated[
        float | None, Option(help="A meter's deviation, as a share of its reading; 0.01.")
    ] = None,
    voltage_noise: Annotated[float | None, Option(help="The same for voltages.")] = None,
    noise_floor: Annotated[
        float | None, Option(help="The least deviation, as a share of full scale; 0.002.")
    ] = None,
    deviations: Annotated[
        Path | None, Option(help="A CSV file of channel,deviation, in each channel's unit.")
    ] = None,
    confidence: Annotated[float, Option(help="That of the chi-square test.")] = 0.99,
    threshold: Annotated[
        float | None,
        Option(help="The normalised residual of a bad meter; by default, wrong in 0.1% of rows."),
    ] = None,
    json: options.Json = False,
) -> None:
    """Estimate a grid's state in each row, and name bad meters."""
    from hubsec.estimation.state_estimate import TABLES
    from hubsec.formats.tables.writer import write_tables

    for name in TABLES if out else ():
        options.output(Path(str(out), f"{name}.csv"), case, *file, meter_map, deviations)
    result = hubsec.estimate(
        case,
        file,
        physics=physics,
        meter_map=meter_map,
        noise=noise,
        voltage_noise=voltage_noise,
        noise_floor=noise_floor,
        deviations=deviations,
        confidence=confidence,
        threshold=threshold,
        options=options.table_options(context),
    )
    if out:
        write_tables(out, result.tables())
    if json:
        say_json(result.summary())
    else:
        _print_estimate(result, confidence)
        say("".join(f"\nnote: {note}" for note in result.notes) + (f"\nWrote {out}" if out else ""))


def _print_estimate(result: Any, confidence: float) -> None:
    summary, rows = result.summary(), len(result.rows)

    def named(counts: dict[str, int]) -> str:
        names = (name if count == rows else f"{name} ({count:,})" for name, count in counts.items())
        return some(names, 12) or "none"

    failed = f"{summary['failed_chi_square']:,}; chance fails {(1 - confidence) * rows:,.1f}"
    say_figures(
        {key: summary[key] for key in ("physics", "rows", "meters")}
        | {
            "rows failing chi-square": failed,
            "rows left inconsistent": summary["inconsistent"],
            "largest normalised residual": f"{summary['largest_residual']:.3g}; "
            f"bad above {result.threshold:.3g}",
            "tripped lines": named(result.tripped_lines),
            "critical meters": named(result.critical_meters),
            "nearly critical meters": some(result.nearly_critical_meters) or "none",
            "unobservable buses": named(result.unobservable_buses),
            "bad meters": len(result.bad_meters) or "none",
        }
    )
    if len(bad := result.bad_data):
        worst = bad.loc[bad["residual"].abs().groupby(bad["meter"]).idxmax()].set_index("meter")
        worst = worst.loc[list(result.bad_meters)].rename(columns={"time": "worst at"})
        worst.insert(0, "rows", list(result.bad_meters.values()))
        say_table(worst.head(_SHOWN), "meter")
