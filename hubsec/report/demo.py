"""The demo's page."""

from typing import Any, NamedTuple

import pandas as pd

from hubsec.catalogue import RECOMMENDED
from hubsec.defence.defend import RUNS
from hubsec.evaluation.metrics import overall
from hubsec.report import plots, sections
from hubsec.report.page import Page


class SampleSizes(NamedTuple):
    """The trials and the attack-free days behind the demo's figures."""

    trials: int
    bias_trials: int
    field_clean_days: float
    ideal_clean_days: float


def _detection(page: Page, plants: pd.DataFrame, effort: SampleSizes) -> None:
    means = overall(plants, ["plant", "detector"])
    lead = means[means["detector"] == RECOMMENDED].set_index("plant")
    success = lead["mean_attack_success"]
    page.text(
        "The imperfect plant differs from its case in line data, efficiencies and losses. Its "
        "meters are off in gain and have heavy-tailed noise, and its days differ. Detectors get "
        "the case and a clean history. On the ideal plant they know everything but the noise, "
        "which is the limit."
    )
    page.figures(
        {
            "mean attack success, imperfect plant": f"{success['imperfect']:.0%}",
            "mean attack success, ideal plant": f"{success['ideal']:.0%}",
            "of clean time in alarm, imperfect plant": f"{lead['time_in_alarm']['imperfect']:.3%}",
        }
    )
    page.section(
        "Every kind of attack",
        f"{effort.trials} trials of each kind at 1, 3 and 10 noise deviations, so single cells are "
        f"rough. Thresholds are for one false alarm a day, checked on {effort.field_clean_days:g} "
        f"fresh days of the imperfect plant and {effort.ideal_clean_days:g} of the ideal one. An "
        "attack succeeds if it is never caught in the time followed. The tiles are for glr. "
        "So few days show the false alarms only roughly.",
    )
    page.table(means)
    named = plants.assign(detector=plants["detector"] + ", " + plants["plant"])
    page.plot(
        plots.heat_map(named, "attack_success", "attack success (lower is better)"),
        "Attack success by attack, detector and plant",
    )


def _defence(page: Page, tables: dict[str, Any]) -> None:
    page.section(
        "Two attacks and their defence",
        "From hour 10 to hour 18 an attacker raises the readings of one heat and one water demand: "
        "by half, as in the paper, or quietly by a tenth over half an hour. The operator re-plans "
        "from the meters each hour; the plant follows true demand. On an alarm, the suspects' "
        "readings are restored from the other meters.",
    )
    page.text(
        "Each figure is what the attacked day cost above the normal one, in dollars. The range "
        "check and ignoring the demand meters need no detector. On the ideal plant forecasts are "
        "right on average, so both do well there. This is one day, and days differ widely."
    )
    costs = pd.DataFrame(tables["closed_loop"])
    costs[list(RUNS)] = costs[list(RUNS)].sub(costs["normal"], axis=0)
    page.table(costs[["plant", "attack", *RUNS, "recovered_share", "delay_s"]])
    page.text("The quiet attack on the imperfect plant, and the paper's on the ideal one:")
    for name in ("quiet_readings", "readings"):
        page.plot(plots.readings(tables[name]), "True, reported and restored readings, with alarms")
    page.text("Realised cost by carrier on the ideal plant, in dollars:")
    by_carrier = tables["by_carrier"]
    by_carrier.loc["total"] = by_carrier.sum()
    page.table(by_carrier.rename_axis("carrier").reset_index())


def page_of(title: str, plants: pd.DataFrame, tables: dict[str, Any], effort: SampleSizes) -> Page:
    """`plants` has the results of every kind of attack on both plants."""
    page = Page(f"hubsec demo: {title}")
    _detection(page, plants, effort)
    _defence(page, tables)
    page.section(
        "More detectors, on the ideal plant",
        f"{effort.bias_trials} trials of a bias on one to three meters. " + sections.METHOD,
    )
    page.table(sections.with_intervals(tables["bias"], ["detector", "strength"], sections.HEADLINE))
    sections.bursts_section(page, tables["bursts"])
    link = tables["link"].rename_axis("carrier").reset_index()
    sections.dispatch_section(page, tables | {"link": link}, "Day-ahead dispatch")
    return page
