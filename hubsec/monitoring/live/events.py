"""A watch's health reports as events, in their place among the alarms."""

import heapq
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any, TypeAlias

import pandas as pd

from hubsec.monitoring.live.health import Report
from hubsec.monitoring.live.scoring import Scoring

Event: TypeAlias = dict[str, Any]


def health_events(
    reports: Iterable[Report], scoring: Scoring, last_row: pd.Timestamp | None
) -> list[Event]:
    """They have an alarm event's keys too, which say how the alarm stands."""
    now = datetime.now(UTC).replace(microsecond=0)
    return [
        {
            "event": "health",
            "time": (report.time or last_row or now).isoformat(),
            "alarm": int(scoring.announced),
            "score": scoring.score,
            "suspects": scoring.suspects,
            "incident": None,
            "kind": None,
            "size": None,
            "problem": report.problem,
            "ok": report.ok,
            "meters": list(report.meters),
            "detail": report.detail,
            "reported": now.isoformat(),
            **report.more,
        }
        for report in reports
    ]


def _moment(event: Event) -> datetime:
    when = datetime.fromisoformat(event["time"])
    return when if when.tzinfo else when.replace(tzinfo=UTC)


def in_order(health: list[Event], alarms: list[Event]) -> list[Event]:
    """Merge them by time. A health event after an alarm event takes over how the alarm stands."""
    merged: list[Event] = []
    standing: Event = {}
    for event in heapq.merge(sorted(health, key=_moment), alarms, key=_moment):
        if event["event"] != "health":
            standing = {key: event[key] for key in ("alarm", "score", "suspects")}
        merged.append(event | standing)
    return merged
