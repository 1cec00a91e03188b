"""The page of alarms and incidents for a meter file."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from hubsec.detectors.calibration import describe
from hubsec.detectors.incidents.log import split_suspects
from hubsec.formats.files import PathLike
from hubsec.monitoring.detect import Detection
from hubsec.monitoring.excerpts import Excerpts
from hubsec.monitoring.labels import score_alarms, side_by_side
from hubsec.report import plots
from hubsec.report.page import Page
from hubsec.report.style import BLUE, GREY, ORANGE, legend_below, panels, styled

_LISTED = 200
_EXPLAINED = 50
_PLOTTED = 3  # suspects of each incident


def write_timeline(found: Detection, path: PathLike, title: str = "Alarms") -> None:
    """Write a page with the scores over time, and each incident with its explanation.

    Parameters
    ----------
    found : Detection
        From `detect`.
    path : str or Path
        The HTML file to write.
    title : str, optional
        The page's heading.

    Examples
    --------
    >>> hub = hubsec.Environment(case="single-hub", calibration_days=1, false_alarms="4/day")
    >>> detector = hubsec.make_detector().fit(hub)
    >>> attacked = hubsec.simulate(hub, "bursts", hours=0.05, meters=["hub.heat_demand"])
    >>> attacked.save("today.csv")
    >>> hubsec.write_timeline(hubsec.detect(detector, "today.csv"), "incidents.html")
    """
    page, incidents = Page(title), found.incidents
    page.figures(
        {
            "rows": len(found.time),
            "alarm" if found.alarms == 1 else "alarms": found.alarms,
            "incident" if len(incidents) == 1 else "incidents": len(incidents),
            "of the rows under alarm": f"{found.alarm.mean():.1%}",
            "false-alarm budget": describe(found.budget_per_day),
        }
    )
    figure = plots.timeline(found.time, found.score, found.alarm, found.threshold, found.labels)
    page.plot(figure, "The detector's score over time, with alarms shaded")
    if found.labels is not None:
        page.section("Against the labels")
        page.table(side_by_side(score_alarms(found.time, found.alarm, found.labels)))
    if len(incidents):
        said = ["The size is how far the first suspect read above what was expected, in its unit."]
        if len(incidents) > _LISTED:
            said.append(f"These are the {_LISTED} highest.")
        if len(incidents) > _EXPLAINED:
            said.append(f"The {_EXPLAINED} highest are explained below.")
        page.section("Incidents", " ".join(said))
        listed = _highest(incidents, _LISTED).drop(columns=["share", "relation"])
        page.table(listed.assign(suspects=listed["suspects"].str.replace("|", ", ")))
        for incident in _highest(incidents, _EXPLAINED).to_dict("records"):
            _explain(page, incident, found._excerpts)
    if found.notes:
        page.section("How the file was read")
    for note in found.notes:
        page.text(note)
    page.write(path)


def _highest(incidents: pd.DataFrame, count: int) -> pd.DataFrame:
    return incidents.sort_values("peak_score", ascending=False).head(count).sort_index()


def _explain(page: Page, incident: dict[Any, Any], excerpts: Excerpts | None) -> None:
    if excerpts is None or not (names := split_suspects(incident["suspects"], excerpts.channels)):
        return
    kind, size, share = incident["kind"], incident["size"], incident["share"]
    span = f"From {incident['start']} to {incident['end']}"
    if incident["open"]:
        span += ", and still open"
    text = f"{span}: {incident['relation']}."
    if np.isfinite(size):
        three_digits = float(f"{abs(size):.3g}")
        amount = f"{three_digits:,g}"
        if np.isfinite(share):
            amount += f" ({abs(share):.0%})"
        side = "too high" if size > 0 else "too low"
        if kind == "noise":
            side = "off, either way"
        text += f" It reads about {amount} {side}."
    page.section(f"Incident {incident['id']}: {kind}, {names[0]}", text)
    shown = {n: excerpts.around(incident["start"], incident["end"], n) for n in names[:_PLOTTED]}
    figure = _against_expected(shown, incident["start"], incident["end"])
    page.plot(figure, f"Readings of {', '.join(shown)} against what was expected")


@styled()
def _against_expected(
    excerpts: dict[str, pd.DataFrame], start: pd.Timestamp, end: pd.Timestamp
) -> Figure:
    figure, axes = panels(len(excerpts), columns=_PLOTTED, height=2.4)
    for panel, (name, rows) in zip(axes, excerpts.items(), strict=True):
        time = pd.DatetimeIndex(rows.index).tz_localize(None)
        first = max(start.tz_localize(None), time[0]) if len(time) else start.tz_localize(None)
        panel.axvspan(first, end.tz_localize(None), color=ORANGE, alpha=0.25, label="incident")
        panel.plot(time, rows["expected"], color=GREY, linewidth=1.6, label="expected")
        panel.plot(time, rows["reading"], color=BLUE, linewidth=0.9, label="reading")
        panel.xaxis.set_major_locator(AutoDateLocator(minticks=2, maxticks=6 if axes[1:] else 10))
        # One wild prediction must not flatten the rest.
        shown = pd.concat([rows["reading"], rows["expected"].quantile([0.03, 0.97])])
        shown = shown[np.isfinite(shown)]
        if (span := shown.max() - shown.min()) > 0:
            panel.set_ylim(shown.min() - span / 10, shown.max() + span / 10)
        panel.xaxis.set_major_formatter(ConciseDateFormatter(panel.xaxis.get_major_locator()))
        panel.set_title(name[:60])
    legend_below(figure, axes[0])
    return figure
