"""The report of a sized or hardened site, and the page of a planning study."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hubsec.dispatch.long_tables import supply_table
from hubsec.formats.case_file import save_case
from hubsec.formats.files import PathLike
from hubsec.planning.hardening.harden import Hardening
from hubsec.planning.sizing.size import Sizing
from hubsec.planning.sizing.survival import LONGEST_H, Survival
from hubsec.report import plots, sections
from hubsec.report.cells import heading
from hubsec.report.folder import write_folder
from hubsec.report.page import Page
from hubsec.report.style import panels, styled
from hubsec.support import Tables


@styled()
def _survival(survival: Survival) -> Figure:
    hours, curve = survival.hours, survival.curve
    time = pd.DatetimeIndex(hours.index)
    grid = hours.groupby([time.hour, time.date]).min().unstack()
    top = min(LONGEST_H, max(24.0, 1.1 * float(hours.quantile(0.9))))
    figure, (left, right) = panels(2, height=3.0)
    left.step(curve["hours"], curve["share"], where="pre")
    left.set(xlabel="outage length (h)", ylabel="share of starts survived")
    left.set(xlim=(0, top), ylim=(0, 1.02))
    extent = (0, grid.shape[1], 0, 24)
    image = right.imshow(grid, origin="lower", aspect="auto", extent=extent, vmin=0, vmax=top)
    figure.colorbar(image, label="hours survived", extend="max")
    right.set(xlabel="day of the start", ylabel="hour of the start", yticks=range(0, 25, 6))
    right.grid(False)
    return figure


def _sizing(page: Page, sizing: Sizing, sizes: pd.DataFrame) -> None:
    summary = sizing.summary()
    keys = ("annual_cost", "baseline_cost", "investment", "critical_unserved_kwh")
    page.figures({heading(key): summary[key] for key in keys})
    page.section(
        "What to build", "Sizes are in kW and kWh. Devices that are not built are left out."
    )
    page.table(sizes[sizes["value"] > 0])
    page.section("Costs", "Each is the constant yearly payment with the same present cost.")
    costs = pd.DataFrame(summary["annual_costs"].items(), columns=["kind", "cost"])
    costs["cost"] /= 1000
    page.plot(plots.bars(costs, "cost", "kind", "cost (thousands a year)"), "Yearly cost by kind")
    page.table(pd.DataFrame(summary["metrics"].items(), columns=["index", "value"]))
    page.section("Dispatch", "In the last year. Sources are above zero, and other uses below it.")
    for period, plan in sizing.shown:
        if period.outage:
            steps = np.flatnonzero(period.island)[[0, -1]] + [0, 1]
            first, last = steps * period.network.step_h
            day = f"{period.network.time[0]:%Y-%m-%d}"
            page.text(f"From {day}, with no grid in hours {first:g} to {last:g}:")
        page.plot(
            plots.supply(supply_table(plan, by_name=True)), "Supply of each carrier, by device"
        )
    if survival := sizing.survival:
        page.section(
            "Survival without warning",
            f"Hours for which {survival.critical_share:.0%} of demand is served, for an outage "
            "starting at each step. Stores begin where ordinary dispatch leaves them, and "
            f"generators begin cold. The median is {survival.hours.median():g} h.",
        )
        page.plot(
            _survival(survival), "Survival by outage length, and by day and hour of the start"
        )


def _rounds(page: Page, hardening: Hardening) -> None:
    page.section(
        "Hardening",
        "Each round doubles the encryption of the units disrupted in the one before. Costs are "
        f"present costs. Round {hardening.best_iteration} is the cheapest.",
    )
    rounds = hardening.rounds()
    page.table(rounds)
    extra = (rounds["total_cost"] - hardening.sizing.design.present_cost) / 1000
    rows = rounds.assign(extra=extra, name=rounds["iteration"].map("round {}".format))
    label = "damage and encryption (thousands)"
    page.plot(plots.bars(rows, "extra", "name", label), "Damage and encryption in each round")


def write(result: Sizing | Hardening, out: PathLike) -> None:
    sizing = result.sizing if isinstance(result, Hardening) else result
    tables, page = result.tables(), Page(f"Plan for {sizing.design.case.name}")
    if survival := sizing.survival:
        tables |= {"survival": survival.hours.reset_index(), "survival_curve": survival.curve}
    _sizing(page, sizing, tables["capacities"])
    if isinstance(result, Hardening):
        _rounds(page, result)
    write_folder(out, page, tables, result.summary())
    save_case(sizing.case, Path(out, "case.toml"))


def study_page(page: Page, tables: Tables) -> None:
    page.text("Sizes are in kW and kWh. Columns that are zero or empty throughout are left out.")
    for name, table in tables.items():
        sections.swept_table(page, name, table)
