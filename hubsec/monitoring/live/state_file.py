"""The file in which a watch keeps its run, and all that it knows of its feed."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hubsec.detectors.calibration import HOLD_LEFT
from hubsec.detectors.state import read_state, write_state
from hubsec.formats.archive import shaped
from hubsec.formats.tables.options import TableOptions
from hubsec.monitoring.live.feeds import Feed
from hubsec.monitoring.live.gathering import Gatherer
from hubsec.monitoring.live.health import Health
from hubsec.monitoring.live.scoring import Scoring
from hubsec.support import Memory


@dataclass
class WatchMemory:
    """The parts of a watch that remember anything. `parsing` is as `Parser.stored` gives it."""

    feed: Feed
    gatherer: Gatherer
    scoring: Scoring
    health: Health
    counts: Counter[str]
    parsing: Mapping[str, Any]

    @property
    def memory(self) -> Memory:
        return self.scoring.run.memory | {"missing": self.health.missing}


def store(path: Path, progress: WatchMemory) -> None:
    scoring = progress.scoring
    extra = {
        "position": progress.feed.position,
        "session": progress.feed.session,
        "counts": progress.counts,
        "health": progress.health.stored(),
        "announced": {"alarm": scoring.announced, "incident": scoring.last},
        **progress.parsing,
        **progress.gatherer.stored(),
    }
    write_state(path, scoring.detector, progress.memory, extra)


@contextmanager
def stored_after(path: Path, progress: WatchMemory) -> Iterator[None]:
    """Write the file first, so that only a rename lies between the block and its being stored.

    A kill in that moment is the only way for the block's events to be repeated.
    """
    target = path.resolve()
    prepared = target.with_name(f".{target.name[:60]}.next")
    store(prepared, progress)
    try:
        with suppress(OSError):
            prepared.chmod(target.stat().st_mode)
        yield
        prepared.replace(target)
    finally:
        prepared.unlink(missing_ok=True)


def tidy(path: Path) -> None:
    """Remove what a killed run was writing."""
    target = path.resolve()
    own, ending = re.escape(target.name[:60]), r"\.[0-9a-f]{8}\.partial"
    leftover = re.compile(rf"\.{own}(?:\.next|{ending})|\.\.{own}\.next{ending}")
    with suppress(OSError):
        for each in target.parent.iterdir():
            if leftover.fullmatch(each.name):
                each.unlink()


def restore(path: Path, progress: WatchMemory) -> None:
    """Fill the parts of a new watch from the file. Whatever it lacks starts afresh."""
    scoring, feed, memory = progress.scoring, progress.feed, progress.memory
    with read_state(path, scoring.detector, memory) as stored:
        progress.gatherer.resume(stored)
        progress.gatherer.go_on_from(scoring.row_us)
        scoring.announced = bool(memory["latch"][HOLD_LEFT])
        scoring.last = memory["incident"].copy()
        if "counts" not in stored:  # it comes from `detect`
            return
        # Under an updated model the run starts afresh, but its alarm has yet to be cleared.
        if not scoring.announced and (announced := stored.get("announced")):
            scoring.announced = bool(announced["alarm"])
            scoring.last = shaped(announced["incident"], 1, 3, finite=False)
        progress.counts.update({str(key): int(count) for key, count in stored["counts"].items()})
        if position := stored["position"]:
            inode, offset = int(position["inode"]), max(int(position["offset"]), 0)
            tail = bytes.fromhex(position["tail"]).hex()
            feed.position = {"inode": inode, "offset": offset, "tail": tail}
        feed.session = session = dict(stored.get("session", {"unnamed": True}))
        if "id" in session:
            session |= {"id": str(session["id"]), "topics": list(map(str, session["topics"]))}
        if "health" in stored:
            progress.health.resume(stored["health"])
        progress.parsing = {
            "date_order": TableOptions(date_order=stored["date_order"]).date_order,
            "header": stored["header"] and str(stored["header"]),
            "stamped": list(stored.get("stamped", ())),
        }
