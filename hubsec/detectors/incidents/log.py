"""A run's incidents, as memory and as a table."""

from collections.abc import Callable, Sequence
from datetime import tzinfo
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hubsec.detectors.evidence import SUSPECTS
from hubsec.detectors.incidents import grouping
from hubsec.detectors.incidents.grouping import REPORT, Incidents, ScoredRows, Suspects
from hubsec.detectors.incidents.symptoms import KINDS, Symptoms
from hubsec.support import Floats, Ints, Memory
from hubsec.system.stream import as_index

Relation: TypeAlias = Callable[[int, bool], str]
"""Says what a channel's expected value follows from or, for a trip, which line it stands for."""

NO_REPORTS: Floats = np.zeros((0, len(REPORT) + SUSPECTS))
_CHECKS = {
    "frozen": "{} repeats one value for longer than it ever did",
    "replay": "{} repeats an earlier stretch of its own readings",
    "quiet": "{} has lost its usual movement",
    "silent": "{} has stopped reporting",
    "out of range": "{} is far outside all that it read in training",
    "failed probe": "{} does not fit the plant's answer to the secret commands",
}


def _parts(memory: Memory) -> tuple[Incidents, Suspects, Symptoms]:
    known, suspects = Incidents(**memory["known"]), Suspects(**memory["suspects"])
    return known, suspects, Symptoms(**memory["symptoms"])


def take(rows: ScoredRows, memory: Memory) -> tuple[Floats, Floats]:
    """Continue a run, as `grouping.group` does."""
    return grouping.group(rows, *_parts(memory))


def standing(memory: Memory) -> Floats:
    """Reports on the incidents that are open."""
    slots = np.flatnonzero(memory["known"]["number"]).tolist()
    return np.vstack([NO_REPORTS, *(grouping.report(s, True, *_parts(memory)) for s in slots)])


def opened(memory: Memory) -> int:
    """How many incidents the run has had."""
    return int(memory["known"]["counters"][1])


def number_from(memory: Memory, count: int) -> None:
    """Go on as if the run had had so many."""
    memory["known"]["counters"][1] = count


def brief(so_far: Floats) -> dict[str, Any]:
    """What an event says about a row's incident."""
    number, kind, size = so_far.tolist()
    return {
        "incident": int(number) or None,
        "kind": KINDS[int(kind)],
        "size": size if number and np.isfinite(size) else None,
    }


def latest(reports: Sequence[Floats]) -> Floats:
    """The last report on each incident, by its number."""
    joined = np.vstack([NO_REPORTS, *reports])[::-1]
    return np.asarray(joined[np.unique(joined[:, 0], return_index=True)[1]])


def tabulate(
    reports: Floats, channels: tuple[str, ...], zone: tzinfo | None, relation: Relation
) -> pd.DataFrame:
    """A row for each incident; `Alarms.incidents` says what the columns hold."""
    reports = latest([reports])
    figures = dict(zip(REPORT, reports.T, strict=False))
    suspects = [row[row >= 0].astype(int) for row in reports[:, len(REPORT) :]]
    kinds = [KINDS[int(code)] for code in figures["kind"]]

    def times(values: Floats) -> pd.DatetimeIndex:
        return as_index(values.astype(np.int64), zone, name=None)

    def broken(kind: str, named: Ints, switch: float) -> str:
        if not len(named):
            return ""
        name = channels[named[0]]
        if kind == "switching":
            state = f"this state of {channels[int(switch)]}"
            return f"{name} is outside the range that it keeps in {state}"
        if kind == "line trip":
            return "; ".join(relation(int(channel), True) for channel in named)
        return _CHECKS[kind].format(name) if kind in _CHECKS else relation(int(named[0]), False)

    return pd.DataFrame(
        {
            "id": figures["id"].astype(int),
            "start": times(figures["start"]),
            "end": times(figures["end"]),
            "open": figures["open"] > 0,
            "kind": kinds,
            "suspects": ["|".join(channels[i] for i in named) for named in suspects],
            "size": figures["size"],
            "share": figures["share"],
            "peak_score": np.where(
                np.isfinite(figures["peak_score"]), figures["peak_score"], np.nan
            ),
            "relation": list(map(broken, kinds, suspects, figures["switch"])),
        }
    )


def split_suspects(joined: str, channels: Sequence[str]) -> list[str]:
    """The names in a cell of suspects. A name may itself hold the bar that joins them."""
    names, rest = [], f"{joined}|"
    while fitting := [name for name in channels if rest.startswith(f"{name}|")]:
        names.append(max(fitting, key=len))
        rest = rest[len(names[-1]) + 1 :]
    return names
