"""The page of alarms for a meter file."""

import pandas as pd

from hubsec.detectors.calibration import describe
from hubsec.evaluation.files import Detection
from hubsec.evaluation.labels import score_alarms, side_by_side
from hubsec.formats.files import PathLike
from hubsec.report import plots
from hubsec.report.page import Page

_LISTED = 200


def write_timeline(found: Detection, path: PathLike, title: str = "Alarms") -> None:
    """Write the scores over time, the alarms with their suspects, and any scoring, as HTML."""
    page, alarms = Page(title), found.intervals
    page.figures(
        {
            "rows": len(found.time),
            "alarms": len(alarms),
            "of the rows under alarm": f"{found.alarm.mean():.1%}",
            "false-alarm budget": describe(found.budget_per_day),
        }
    )
    figure = plots.timeline(found.time, found.score, found.alarm, found.threshold, found.labels)
    page.plot(figure, "The detector's score over time, with alarms shaded")
    if found.labels is not None:
        page.section("Against the labels")
        page.table(side_by_side(score_alarms(found.time, found.alarm, found.labels)))
    if len(alarms):
        page.section("Alarms", f"The {_LISTED} highest." if len(alarms) > _LISTED else "")
        listed: pd.DataFrame = alarms.nlargest(_LISTED, "peak_score").sort_index()
        page.table(listed.assign(suspects=listed["suspects"].str.replace("|", ", ")))
    if found.notes:
        page.section("How the file was read")
    for note in found.notes:
        page.text(note)
    page.write(path)
