"""The pages of the studies of the closed loop and of the active defence."""

import pandas as pd

from hubsec.defence.defend import RUNS
from hubsec.report import plots
from hubsec.report.page import Page
from hubsec.support import Tables


def defence_page(page: Page, tables: Tables) -> None:
    page.section(
        "What the demand meters are worth",
        "Without attack: the mean realised cost of a day, and what re-planning from the meters "
        "saves against planning on the forecast alone. Ranges are 95% intervals over the days.",
    )
    page.table(tables["replanning"])
    page.section(
        "What is left of each attack",
        "The mean cost of a day above that of the same day without attack. The range check takes "
        "a demand as forecast if it reads too far off, and is tuned on clean days to the "
        "detector's false-alarm budget. Ignoring the meters always does so.",
    )
    damage, ends = tables["damage"], ("", "_low", "_high")
    bars = pd.DataFrame(
        {"attack": row["attack"], "run": run.replace("_", " ")}
        | {f"extra{end}": row[run + end] for end in ends}
        for _, row in damage.iterrows()
        for run in RUNS
        if run != "ignore_meters"  # it is the same under every attack, and would dwarf the others
    )
    page.plot(
        plots.bars(bars, "extra", "run", "extra cost ($ a day)", "attack"),
        "Extra cost by attack and defence",
    )
    page.table(damage)


def active_page(page: Page, tables: Tables) -> None:
    page.section(
        "Attack success against added cost",
        "An attack succeeds if it is not caught in the time followed. The added cost is that of "
        "attack-free days, against the same days without probes. It can be below 0, where probes "
        "happen to relieve units that would be overloaded. Ranges are 95% intervals.",
    )
    by_cost, by_hold = (
        table.assign(added_cost_percent=100 * table["added_cost_share"]).drop(
            columns="added_cost_share"
        )
        for table in (tables["by_cost"], tables["by_hold"])
    )
    page.plot(plots.success_by_cost(by_cost), "Attack success against added cost")
    page.table(by_cost.drop(columns="hold_s"))
    if by_hold["hold_s"].nunique() < 2:
        return
    page.section(
        "How often the secret must change",
        "The informed attacker knows the method and the size of each probe. It estimates each "
        "secret from the readings since that was drawn, and answers the probes on that estimate.",
    )
    means = by_hold.groupby(["attack", "strength", "hold_s"], sort=False).mean().reset_index()
    lines = means.assign(detector=means["attack"], attack="attacks")
    axes = ("hold_s", "time for which a secret is held (s)"), ("attack_success", "attack success")
    page.plot(plots.curves(lines, *axes, log_x=True), "Attack success against the secret's life")
    page.table(by_hold)
