"""Scoring alarms against known attacks."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hubsec.detectors.alarms import runs_of
from hubsec.errors import InputError
from hubsec.formats.files import PathLike, reading
from hubsec.formats.tables.intervals import read_intervals
from hubsec.formats.tables.options import TableOptions
from hubsec.support import Bools, Floats
from hubsec.system.stream import microseconds

_ETA_PRECISION, _ETA_RECALL = 0.5, 0.01


def _share(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


def _f1(precision: float | None, recall: float | None) -> float | None:
    if recall is None:
        return None
    return 2 * precision * recall / (precision + recall) if precision and recall else 0.0


def _eta_f1(alarm: Bools, attack: Bools) -> float | None:
    """The enhanced time-series aware F1 of Hwang et al. (2022).

    An alarm counts if half of it lies in detected attacks, and an attack is detected if such
    alarms cover a hundredth of it. Long alarms weigh by the root of their length.
    """
    if not attack.any() or not alarm.any():
        return 0.0 if attack.any() else None
    lengths = [np.diff(runs_of(marks)).ravel() for marks in (alarm, attack)]
    # For each row that is in both, which alarm and which attack it belongs to.
    owners = [
        np.repeat(np.arange(len(each)), each)[other[marks]]
        for each, marks, other in zip(lengths, (alarm, attack), (attack, alarm), strict=True)
    ]
    while True:
        right, covered = (
            np.bincount(o, minlength=len(n)) / n for o, n in zip(owners, lengths, strict=True)
        )
        kept = covered[owners[1]] >= _ETA_RECALL
        if kept.all():  # attacks are pruned first, and then alarms
            kept = right[owners[0]] >= _ETA_PRECISION
        if kept.all():
            break
        owners = [each[kept] for each in owners]
    precision = np.average((right > 0) * (1 + right) / 2, weights=np.sqrt(lengths[0]))
    return _f1(float(precision), float(np.mean((covered > 0) * (1 + covered) / 2)))


def _figures(time: pd.DatetimeIndex, alarm: Bools, attack: Bools, normal: Bools) -> dict[str, Any]:
    hits, false = int((alarm & attack).sum()), int((alarm & normal).sum())
    precision, recall = _share(hits, hits + false), _share(hits, attack.sum())
    flagged, events = _share(false, normal.sum()), runs_of(attack)
    caught = {(a, b): a + int(alarm[a:b].argmax()) for a, b in events if alarm[a:b].any()}
    touching = [attack[a:b].any() for a, b in runs_of(alarm) if (attack[a:b] | normal[a:b]).any()]
    # One endless alarm touches every attack, so precision also counts the normal rows flagged.
    event_precision = _share(sum(touching) * (1 - (flagged or 0.0)), len(touching))
    event_recall = _share(len(caught), len(events))
    delays = [(time[row] - time[first]).total_seconds() for (first, _), row in caught.items()]
    score = None
    if recall is not None and flagged is not None:
        # BATADAL's S: the mean of promptness, and of the mean of recall and specificity.
        lateness = np.mean([(caught.get((a, b), b) - a) / (b - a) for a, b in events])
        score = float(((1 - lateness) + (recall + 1 - flagged) / 2) / 2)
    return {
        "precision": precision,
        "recall": recall,
        "f1": _f1(precision, recall),
        "normal_rows_flagged": flagged,
        "event_precision": event_precision,
        "event_recall": event_recall,
        "event_f1": _f1(event_precision, event_recall),
        "attacks": len(events),
        "attacks_caught": len(caught),
        "mean_delay_s": _share(sum(delays), len(delays)),
        "batadal_score": score,
        "eta_f1": _eta_f1(alarm & (attack | normal), attack),
    }


def score_alarms(time: pd.DatetimeIndex, alarm: Bools, labels: Floats) -> dict[str, Any]:
    """Score alarms against known attacks, by rows and by events.

    Alarms are never adjusted towards the labels.

    Parameters
    ----------
    time : DatetimeIndex
        The time of each row.
    alarm : ndarray
        Whether each row is in alarm.
    labels : ndarray
        1 under attack, 0 if normal, and NaN where unknown. Unknown rows do not count.

    Returns
    -------
    dict
        `precision`, `recall` and `f1` by rows; `event_precision`, `event_recall` and `event_f1`;
        `normal_rows_flagged`, `attacks`, `attacks_caught`, `mean_delay_s`, `batadal_score`,
        `eta_f1` and `unknown_rows`. "always_alarm" holds the same for an alarm in every row. A
        figure that the labels cannot support is None.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> time = pd.date_range("2024-01-01", periods=4, freq="min")
    >>> figures = hubsec.score_alarms(time, np.array([0, 0, 1, 0]), np.array([0, 1, 1, 0]))
    >>> figures["precision"], figures["recall"], figures["mean_delay_s"]
    (1.0, 0.5, 60.0)
    """
    if not len(time) == len(alarm) == len(labels):
        raise InputError("time, alarm and labels must be equally long")
    attack, normal = labels > 0, labels == 0
    always = _figures(time, np.ones(len(time), dtype=bool), attack, normal)
    unknown = {"unknown_rows": int((~attack & ~normal).sum()), "always_alarm": always}
    return _figures(time, np.asarray(alarm, dtype=bool), attack, normal) | unknown


def labels_from_file(
    path: PathLike,
    time: pd.DatetimeIndex,
    options: TableOptions | None = None,
    usual_order: str | None = None,
) -> Floats:
    """Label `time` from a table of intervals with inclusive ends, or of times and labels.

    `usual_order` is that of the readings' dates, which settles it if the labels' do not.
    """
    with reading(path):
        starts, ends, marks = read_intervals(Path(path), options or TableOptions(), usual_order)
        if (starts.tz is None) != (time.tz is None):  # then both are on one clock
            time, starts, ends = (each.tz_localize(None) for each in (time, starts, ends))
        order = np.argsort(microseconds(time), kind="stable")
        ranked = microseconds(time)[order]
        firsts = np.searchsorted(ranked, microseconds(starts))
        lasts = np.searchsorted(ranked, microseconds(ends), "right")
        if not (lasts > firsts).any():
            raise InputError(
                f"none of its times lies between {time[0]} and {time[-1]}, as the data do"
            )
    labels = np.zeros(len(time)) if marks is None else np.full(len(time), np.nan)
    for k, (first, last) in enumerate(zip(firsts, lasts, strict=True)):
        labels[order[first:last]] = 1.0 if marks is None else marks[k]
    return labels


def side_by_side(figures: dict[str, Any]) -> pd.DataFrame:
    """The result of `score_alarms` as a table."""
    rows = [(name, figures[name], always) for name, always in figures["always_alarm"].items()]
    return pd.DataFrame(rows, columns=["figure", "detector", "always alarming"], dtype=object)
