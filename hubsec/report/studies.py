"""The page of each kind of study."""

from collections.abc import Callable
from typing import Any

from hubsec.report import adversaries, defence, expansion, planning, plots, sections, sharing
from hubsec.report.cells import heading
from hubsec.report.page import Page
from hubsec.support import Tables


def _detection(page: Page, everything: Tables) -> None:
    page.text(sections.METHOD)
    page.section("All attacks", "Means over every attack and strength that was tested.")
    page.table(everything["overall"])
    for name, results in everything["results"].groupby("environment", sort=False):
        tables = {key: table[table["environment"] == name] for key, table in everything.items()}
        page.section(f"{name}: F-scores", f"{results['trials'].iloc[0]:,} trials of each attack.")
        page.plot(plots.heat_map(results, "f_score", "F-score"), "F-score by attack and detector")
        page.text("Means over the kinds of attack that were, and were not, shown in training:")
        means = results.pivot_table(
            ["f_score", "mean_delay_s"], "detector", "in_training", sort=False
        )
        means.columns = [
            f"{heading(figure)}, {'trained' if seen else 'unseen'} kinds"
            for figure, seen in means.columns
        ]
        rates = sections.with_intervals(
            results.drop_duplicates("detector"), ["detector"], ["false_alarms_per_day"]
        )
        in_alarm = results.drop_duplicates("detector")[["detector", "time_in_alarm"]]
        page.table(means.reset_index().merge(rates).merge(in_alarm))
        if "comparison" in tables:
            page.text("The paper's comparison, at each number of trials:")
            rows = tables["comparison"].assign(
                panel=lambda t: (
                    t["attack"]
                    + ", "
                    + t["strength"]
                    + ", "
                    + t["trials"].map("{:,} trials".format)
                )
            )
            page.plot(
                plots.bars(rows, "f_score", "detector", "F-score", "panel"), "F-score by detector"
            )
        sections.survival_plot(page, tables["survival"], 120)
        tradeoff = tables["tradeoff"][tables["tradeoff"]["attack"] == results["attack"].iloc[0]]
        page.text("What a looser or stricter threshold buys:")
        axes = ("false_alarms_per_day", "false alarms per day"), ("mean_delay_s", "mean delay (s)")
        page.plot(plots.curves(tradeoff, *axes, log_x=True), "Mean delay against false alarms")


def _recorded(page: Page, tables: Tables) -> None:
    for name, rows in tables["scores"].groupby("dataset", sort=False):
        page.section(
            str(name), "The budget is the number of false alarms allowed over the rows tested."
        )
        if rows["f1"].notna().any():
            page.plot(
                plots.bars(
                    rows.groupby("detector", sort=False, as_index=False)["f1"].mean(),
                    "f1",
                    "detector",
                    "row-wise F1",
                ),
                "F1 by detector",
            )
        wanted = [
            "detector",
            "f1",
            "batadal_score",
            "time_in_alarm",
            "event_f1",
            "eta_f1",
            "mean_delay_s",
            "alarms",
            "budget",
            "daily_alarms",
            "daily_share_in_alarm",
        ]
        page.table(rows.reindex(columns=wanted).dropna(axis=1, how="all"))
        if "faults" in tables and len(faults := tables["faults"].query("dataset == @name")):
            page.text(
                "Injected faults: the share that is caught within 48 rows, the share of their rows "
                "in alarm, and that share just after their end."
            )
            page.table(faults.drop(columns=["dataset", "seed"]))
    if "injections" in tables:
        page.section(
            "Injected bias", "The share of injections on each channel that raise a new alarm."
        )
        page.table(
            tables["injections"]
            .pivot_table("caught", "channel", "detector", sort=False)
            .reset_index()
        )


def _paper(page: Page, tables: Tables) -> None:
    sections.dispatch_section(page, tables, "Case I: energy management (Figures 6-14)")
    flows = tables["unit_flows"]
    shown = flows["kind"].isin(
        ["desalination", "chp", "boiler", "pv", "wind", "tidal", "import", "export"]
    )
    page.plot(plots.hourly_lines(flows[shown], "kind", "series"), "Scheduled output of each unit")
    page.section("Case II: detection (Figures 15-19)", sections.METHOD)
    sections.bursts_section(page, tables["bursts"])
    page.plot(
        plots.bars(tables["results"], "f_score", "detector", "F-score", "strength"),
        "F-score by detector",
    )
    sections.survival_plot(page, tables["survival"], 50)
    page.section(
        "Case II: attack and defence (Tables 3 and 4, Figures 20-28)",
        "Costs are realised, in dollars, unless named scheduled.",
    )
    page.table(tables["attack_costs"].drop(columns=["strength", "seed"]))
    page.table(tables["defence"])
    for scenario in ("electric", "heat-water"):
        page.text(
            f"The {scenario} attack, and the imports and gas that the operator plans under it:"
        )
        readings, purchases = (
            tables[n][tables[n]["scenario"] == scenario] for n in ("readings", "purchases")
        )
        page.plot(plots.readings(readings), f"Readings under the {scenario} attack")
        page.plot(
            plots.hourly_lines(purchases, "series", "run"), "Planned purchases in the three runs"
        )
    page.section(
        "Case III: uncertainty (Figure 29)",
        "Scheduled cost by party, for the forecast and by the unscented transform.",
    )
    page.table(tables["uncertainty"])


_PAGES: dict[str, Callable[[Page, Tables], None]] = {
    "detection": _detection,
    "attackers": adversaries.attackers_page,
    "operators": adversaries.operators_page,
    "defence": defence.defence_page,
    "active": defence.active_page,
    "recorded": _recorded,
    "paper": _paper,
    "planning": planning.study_page,
    "expansion": expansion.study_page,
    "sharing": sharing.study_page,
}


def page_of(title: str, tables: Tables, summary: dict[str, Any]) -> Page:
    """A study's page, which ends with what is needed to repeat it."""
    page = Page(title)
    _PAGES[summary["kind"]](page, tables)
    versions = ", ".join(f"{name} {number}" for name, number in summary["versions"].items())
    page.section("Record", f"Seeds {', '.join(map(str, summary['seeds']))}. Versions: {versions}.")
    return page
