"""The report of microgrids that share power, and the page of a sharing study."""

import pandas as pd

from hubsec.planning.sharing.share import Shared
from hubsec.report import plots, sections
from hubsec.report.page import Page
from hubsec.support import Tables

_MOST_CURVES = 6


def _curves(page: Page, served: pd.DataFrame) -> None:
    least = served.groupby("microgrid", sort=False)["served_share"].mean().nsmallest(_MOST_CURVES)
    rows = served[served["microgrid"].isin(least.index)].rename(columns={"served_share": "value"})
    figure = plots.hourly_lines(rows.assign(unit="share served"), "microgrid", "mode")
    page.text("Resilience curves of the microgrids that lose the most:")
    page.plot(figure, "The share of load served in each hour, by mode")


def page_of(result: Shared) -> Page:
    page = Page(f"Sharing in {result.case.name}")
    page.section(
        "Unserved energy",
        "Networked has no threats. Attacked has the case's threats, and resilient defends against "
        "them. Central is one planner with everyone's data and the same window.",
    )
    page.plot(
        plots.bars(result.by_mode, "unserved_mwh", "mode", "unserved energy (MWh)"),
        "Unserved energy by mode",
    )
    page.table(result.by_mode)
    _curves(page, result.served)
    if len(result.events):
        page.section("Events", "The first 40. All are in events.csv.")
        page.table(result.events.head(40))
    return page


def study_page(page: Page, tables: Tables) -> None:
    for name, table in tables.items():
        if "served_share" not in table:
            sections.swept_table(page, name, table)
            continue
        varied = list(table.columns[: table.columns.get_loc("mode")])
        for values, rows in table.groupby(varied, sort=False) if varied else [((), table)]:
            page.text(", ".join(f"{k} = {v}" for k, v in zip(varied, values, strict=True)))
            _curves(page, rows)
