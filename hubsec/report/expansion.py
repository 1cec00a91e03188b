"""The report of an expansion plan, and the page of an expansion study."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hubsec.planning.expansion.result import ExpansionPlan
from hubsec.report import sections
from hubsec.report.page import Page
from hubsec.report.style import DASHES, GREY, legend_beside, panels, styled
from hubsec.support import Tables

_MILLION = 1e6
_DETAILS = ["hardening_investment", "renewable_share", "lower_bound", "time_s"]
_SENSITIVE = {
    "total_cost": "present cost (millions)",
    "investment": "investment (millions)",
    "renewable_mw": "renewables (MW)",
}
_UNITS = {  # by a part of the path that is varied
    "discount_rate": "a year",
    "load_growth": "a year",
    "renewable_target": "share",
    "*.cost": "per MWh",
}


def _in_millions(table: pd.DataFrame) -> pd.DataFrame:
    money = [
        c for c in table if str(c).endswith(("_cost", "investment", "_bound")) and "." not in c
    ]
    return table.assign(**{name: table[name] / _MILLION for name in money})


@styled()
def _investments(plan: ExpansionPlan) -> Figure:
    spent = plan.investments
    kinds = spent["kind"].where(spent["action"] == "build", "hardening")
    wide = spent.pivot_table("investment", "year", kinds, aggfunc="sum", fill_value=0.0) / _MILLION
    figure, (panel,) = panels(1, height=3.0)
    for kind, base in (wide.cumsum(axis=1) - wide).items():
        panel.bar(wide.index, wide[kind], bottom=base, label=kind, width=0.7)
    panel.set(xlabel="year", ylabel="investment (millions)", xticks=plan.by_year["year"])
    legend_beside(panel)
    return figure


@styled()
def _resilience(plan: ExpansionPlan) -> Figure:
    years, (figure, (left, right)) = plan.by_year, panels(2, height=3.0)
    left.plot(years["year"], years["resilience_index"], "o-", label="expected")
    left.plot(years["year"], years["lowest_index"], "s--", label="worst event")
    if (asked := years[years["target"] > 0]).size:
        left.plot(asked["year"], asked["target"], ":", color="black", label="target")
    for k, (zone, rows) in enumerate(plan.by_zone.groupby("zone", sort=False)):
        right.plot(
            rows["year"],
            rows["served_share"],
            linestyle=DASHES[k % len(DASHES)],
            marker=".",
            label=zone,
        )
    for panel, label in ((left, "resilience index (0 to 1)"), (right, "share of the zone served")):
        panel.set(xlabel="year", ylabel=label)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        if panel.lines:
            panel.legend()
    return figure


@styled()
def _bounds(plan: ExpansionPlan) -> Figure:
    rows, (figure, (panel,)) = _in_millions(plan.iterations), panels(1)
    panel.plot(
        rows["iteration"], rows["relaxed_cost"], ".", color=GREY, label="plan tried, relaxed"
    )
    panel.plot(rows["iteration"], rows["lower_bound"], "-", label="lower bound")
    panel.plot(rows["iteration"], rows["upper_bound"], "o--", label="upper bound")
    cost = plan.total_cost / _MILLION
    margin = max(4 * plan.gap, 0.04) * abs(plan.total_cost) / _MILLION
    panel.set(
        xlabel="iteration", ylabel="present cost (millions)", ylim=(cost - margin, cost + margin)
    )
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend_beside(panel)
    return figure


def _disruptions(page: Page, plan: ExpansionPlan) -> None:
    page.section(
        "Disruptions", "The index is the share of electric demand served, weighted by zone."
    )
    page.plot(_resilience(plan), "The resilience index and each zone's supply, by year")
    events = plan.by_disruption
    page.text("One event of each kind in the last year:")
    page.table(events[events["year"] == events["year"].max()].drop(columns="year"))


def page_of(plan: ExpansionPlan) -> Page:
    page = Page(f"Expansion of {plan.name}")
    page.figures(
        {
            "present cost (millions)": plan.total_cost / _MILLION,
            "gap (%)": 100 * plan.gap,
            "investment (millions)": plan.figures()["investment"] / _MILLION,
            "resilience index, last year": plan.resilience_index,
        }
    )
    page.section("Year by year", "Costs are expected and undiscounted, in millions.")
    page.table(_in_millions(plan.by_year))
    if len(plan.by_disruption):
        _disruptions(page, plan)
    if worst := plan.worst_attack:
        lost = ", ".join(worst.devices) or "nothing"
        page.section(
            "The worst attack" if worst.proven else "The worst attack found",
            f"On the peak day of the last year, it takes out {lost}. "
            f"That costs {worst.cost:,.0f}, with {worst.unserved_mwh:,.1f} MWh of electricity "
            f"unserved and an index of {worst.resilience_index:.3f}.",
        )
    page.section(
        "The search", f"It ended as {plan.status}. Points far from the result are left out."
    )
    page.plot(_bounds(plan), "The bounds on the least cost, by iteration")
    page.section(
        "What to build and harden",
        "Investment is in millions." if len(plan.investments) else "Nothing.",
    )
    if len(plan.investments):
        page.plot(_investments(plan), "Investment by year and kind")
        page.table(_in_millions(plan.investments))
    return page


@styled()
def _methods(table: pd.DataFrame) -> Figure:
    figure, (left, right) = panels(2, height=1.0 + 0.28 * len(table))
    left.barh(table["method"], table["total_cost"] - table["total_cost"].min(), height=0.65)
    right.plot(table["resilience_index"], table["method"], "o")
    left.set(xlabel="present cost above the cheapest (millions)")
    right.set(xlabel="resilience index in the last year (0 to 1)", ylim=left.get_ylim())
    for panel in (left, right):
        panel.invert_yaxis()
    return figure


@styled()
def _sensitivity(table: pd.DataFrame, label: str) -> Figure:
    figure, axes = panels(len(_SENSITIVE), 3, 2.4)
    for panel, (column, meaning) in zip(axes, _SENSITIVE.items(), strict=True):
        panel.plot(table.iloc[:, 0], table[column], "o-")
        panel.set(xlabel=label, ylabel=meaning)
        panel.update_datalim([(table.iloc[0, 0], 0.0)])  # or else the gap's noise fills the panel
        panel.autoscale_view()
    return figure


def study_page(page: Page, tables: Tables) -> None:
    page.text(
        "Money is in millions, and costs are present costs. Sizes and the index are those of the "
        "last year. A plan that misses the resilience target pays for its shortfall in the total. "
        "Differences within the gap may be chance. The CSV files have more columns."
    )
    for name, table in tables.items():
        shown, first = _in_millions(table).drop(columns=_DETAILS, errors="ignore"), table.columns[0]
        swept = first not in ("method", "total_cost", "status") and table[first].is_unique
        sections.swept_table(page, name, shown.rename(columns={first: name}) if swept else shown)
        if "total_cost" not in table:
            continue
        if "gap" not in table:
            page.text("These plans are scored without the integers of their days.")
        if first == "method":
            page.plot(_methods(shown), "Cost and resilience by method")
        elif swept:
            unit = next((f" ({u})" for key, u in _UNITS.items() if key in first), "")
            label = name.replace("_", " ") + unit
            page.plot(_sensitivity(shown, label), f"The plan against {first}")
