"""Parts of a page that several reports share."""

import pandas as pd

from hubsec.report import plots
from hubsec.report.page import Page
from hubsec.support import Tables

HEADLINE = ["f_score", "mean_delay_s", "attack_success", "false_alarms_per_day", "time_in_alarm"]
METHOD = (
    "An alarm before the attack is a false positive, one within the hit window a hit, and a later "
    "one a miss. An attack that is never caught succeeds, and its delay counts as the whole time "
    "followed. Ranges are 95% intervals."
)


def with_intervals(table: pd.DataFrame, keys: list[str], figures: list[str]) -> pd.DataFrame:
    wanted = [f"{name}{end}" for name in figures for end in ("", "_low", "_high")]
    return table[keys + [name for name in wanted if name in table]]


def dispatch_section(page: Page, tables: Tables, heading: str) -> None:
    page.section(heading, "Sources are stacked above zero, and what devices take is below it.")
    page.plot(plots.supply(tables["supply"]), "Scheduled supply of each carrier, by kind of device")
    page.text("Scheduled cost with and without the links between the hubs and the grid:")
    page.table(tables["link"])


def bursts_section(page: Page, table: pd.DataFrame) -> None:
    delays = []
    for _, rows in table[table["attack"] > 0].groupby((table["attack"].diff() > 0).cumsum()):
        alarmed = rows["time_s"][rows["alarm"] > 0]
        delays.append(
            f"after {alarmed.iloc[0] - rows['time_s'].iloc[0]:g} s" if len(alarmed) else "never"
        )
    page.text(f"Two short attacks, at 80-100 s and 125-147 s, are caught {' and '.join(delays)}.")
    page.plot(plots.bursts(table), "Readings under two short attacks, with the alarms shaded")


def survival_plot(page: Page, survival: pd.DataFrame, seconds: float) -> None:
    first = survival[
        (survival["attack"] == survival["attack"].iloc[0]) & (survival["time_s"] <= seconds)
    ]
    page.text("The share of attacks still undetected. A third of it is the paper's Eq. 62.")
    figure = plots.curves(
        first, ("time_s", "time since the onset (s)"), ("undetected", "share undetected")
    )
    page.plot(figure, "The share of attacks still undetected over time")


def swept_table(page: Page, name: str, table: pd.DataFrame) -> None:
    """Without the columns that are zero or empty throughout, and with paths cut to their ends."""
    page.section(name.replace("_", " ").capitalize())
    shown = table.loc[:, (table.notna() & (table != 0)).any()]
    ends = [str(path).rpartition(".")[2] for path in shown.columns]
    page.table(shown.set_axis(ends, axis=1) if len(set(ends)) == len(ends) else shown)
