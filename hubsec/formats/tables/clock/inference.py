"""Works out the clock that a file's tags need, if they need one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from hubsec.formats.tables.clock.clock import FOREVER, MOST_GRACE, CommonClock
from hubsec.formats.tables.clock.pace import Pace, alike, paces_of, round_step_below, rounded_step
from hubsec.formats.tables.clock.tracks import Track
from hubsec.formats.tables.conventions import Conventions
from hubsec.formats.tables.options import TableOptions
from hubsec.support import Ints
from hubsec.system.stream import channel_key

_STALE_AFTER = 5  # times the silence that a tag seldom exceeds
_MOST_STATES = 5  # a tag with no more values than this is a switch or a set point
_MOST_PHASES = 200_000
_SECOND_US = 10**6


def is_sparse(values: int, runs: int) -> bool:
    """Whether a column's values stand alone among blanks, rather than in stretches."""
    return runs >= 2 and values < 2.5 * runs


def infer_clock(
    tracks: Mapping[str, Track], options: TableOptions, usual: Conventions, offset_us: int
) -> CommonClock | None:
    """Return None if the rows can stay as they are. `offset_us` is the zone's from UTC."""
    paces = paces_of({name: track.reported().times_us for name, track in tracks.items()})
    reporting = [pace for pace in paces.values() if len(pace.stamps_us)]
    learned = usual.clock or CommonClock(None)
    step = round(options.step_s * 1e6) if options.step_s else learned.step_us
    if not reporting:
        return None
    if step is None and (own := _own_step(reporting)):
        clock = _phased(own, reporting, offset_us)
        sparse = any(_has_holes(track) for track in tracks.values())
        if not _share_times(reporting, clock, sparse or not _has_blanks(tracks)):
            step = rounded_step(usual.step_s * 1e6) if usual.step_s else own
    clock = _phased(step, reporting, offset_us, learned) if step else CommonClock(None)
    holds = _holds(tracks, paces, clock, for_model=bool(usual.channels) and not options.step_s)
    if step == learned.step_us:
        holds |= learned.hold_us
    if options.stale_s is not None:
        holds = dict.fromkeys([*holds, *map(channel_key, tracks)], round(options.stale_s * 1e6))
    holds = {name: hold for name, hold in holds.items() if hold}
    return replace(clock, hold_us=holds) if step or holds else None


def _has_holes(track: Track) -> bool:
    there = ~np.isnan(track.values)
    runs = int((np.diff(there.view(np.int8), prepend=0) > 0).sum())
    return is_sparse(int(there.sum()), runs)


def _has_blanks(tracks: Mapping[str, Track]) -> bool:
    return any(np.isnan(track.values).any() for track in tracks.values())


def _own_step(paces: Sequence[Pace]) -> int | None:
    """The fastest scan, so that no polled reading is lost; or else the typical interval."""
    intervals = np.concatenate([pace.intervals_us for pace in paces])
    if not len(intervals):
        return None
    most, typical = max(len(pace.stamps_us) for pace in paces), float(np.median(intervals))
    scans = [pace.scan_us for pace in paces if pace.scan_us and len(pace.stamps_us) >= most / 4]
    if scans and min(scans) < 1.5 * typical:
        return rounded_step(min(scans))
    return round_step_below(typical)


def _phased(
    step: int, paces: Sequence[Pace], offset_us: int, learned: CommonClock | None = None
) -> CommonClock:
    """Let each row end in the pause between two scans."""
    scanned = [pace for pace in paces if pace.scan_us and pace.scan_us > 0.75 * step]
    kept = learned if learned and learned.step_us == step else None
    if not scanned:
        return kept or CommonClock(step, -offset_us % step)
    stamps = np.concatenate([pace.stamps_us for pace in scanned])
    first, stamps = int(stamps.min()), stamps[:: 1 + len(stamps) // _MOST_PHASES]
    phases, counts = np.unique(stamps % step, return_counts=True)
    origin = int(phases[counts.argmax()]) if counts.max() > len(stamps) / 2 else -offset_us % step
    if step >= 4 * _SECOND_US and step % _SECOND_US == 0:
        origin -= origin % _SECOND_US
    end, pause = _pause((stamps - origin) % step, step, (first - origin) % step)
    if not pause:
        return kept or CommonClock(step, origin)
    if kept and pause < step and 0 < (kept.origin_us + kept.grace_us - origin - end) % step < pause:
        return kept
    # A scan that lasts longer than the grace goes to the row after it.
    most = int(MOST_GRACE * step)
    if end > most:
        end -= step
    margin = min(pause // 2, step if len(scanned) == len(paces) else step - pause)
    once = all(pace.polled and abs((pace.scan_us or 0) / step - 1) < 0.02 for pace in paces)
    return CommonClock(step, origin, min(end + margin, most), once=once)


def _pause(phases: Ints, step: int, first: int) -> tuple[int, int]:
    """The start and length of the stretch of a step in which hardly any stamp falls."""
    phases, strays = np.sort(phases), 1 + len(phases) // 200
    lengths = np.append(phases, phases + step)[strays : strays + len(phases)] - phases
    if strays > 1 and lengths.max() < 3 * strays * step / len(phases):
        return 0, 0  # the stamps drift through the whole step
    # Of pauses that are much alike, take the one that the file's first reading ends.
    long = np.flatnonzero(lengths >= 0.8 * lengths.max())
    ending = long[(first - phases[long] - lengths[long] // 2) % step <= lengths[long]]
    choice = ending if len(ending) else long
    best = choice[lengths[choice].argmax()]
    return int(phases[best]), int(lengths[best])


def _share_times(paces: Sequence[Pace], clock: CommonClock, may_skip_rows: bool) -> bool:
    """Whether the tags already stand in common rows, of which none is left out."""
    stamps = np.unique(np.concatenate([pace.stamps_us for pace in paces]))
    if all(len(pace.stamps_us) >= 0.98 * len(stamps) for pace in paces):
        return True
    ticks = clock.ticks(stamps)
    ends_row = np.append(np.diff(ticks) > 0, True)
    for pace in paces:
        at = np.searchsorted(stamps, pace.stamps_us)
        own_last = at[np.append(np.diff(ticks[at]) > 0, True)]
        strays = max(0.02 * len(own_last), 1 if len(own_last) > 3 else 0)
        if (~ends_row[own_last]).sum() > strays:
            return False
    # Where all tags report by exception, a quiet step has no row yet.
    busiest = max(paces, key=lambda pace: len(pace.stamps_us))
    filled = len(busiest.stamps_us) >= 0.98 * len(stamps)
    return busiest.polled or filled or len(stamps) < 10 or not may_skip_rows


def _holds(
    tracks: Mapping[str, Track], paces: Mapping[str, Pace], clock: CommonClock, for_model: bool
) -> dict[str, int]:
    """How long each tag's value stands: until the next is due, or until it is overlong silent."""
    rows = np.zeros(0, dtype=int)
    if not clock.step_us:
        arrays = {id(track.times_us): track.times_us for track in tracks.values()}
        rows = np.unique(np.concatenate(list(arrays.values())))
    holds, lone = {}, []
    for name, pace in paces.items():
        stamps, values, key = pace.stamps_us, tracks[name].values, channel_key(name)
        if len(stamps) < 2:
            if len(stamps):
                lone.append(key)
            continue
        if clock.step_us:
            quiet = np.maximum(np.diff(clock.ticks(stamps)) - clock.step_us, 0)
        else:
            quiet = rows[np.searchsorted(rows, stamps[1:]) - 1] - stamps[:-1]
            if not quiet.any() or (np.isnan(values).any() and not _has_holes(tracks[name])):
                continue  # its blanks are gaps in the record
        if pace.polled:
            # A model that never saw this tag held would take the steps for faults.
            holds[key] = 0 if for_model else int(np.quantile(quiet[alike(np.diff(stamps))], 0.99))
        elif len(stamps) < 20 or len(np.unique(values[np.isfinite(values)])) <= _MOST_STATES:
            holds[key] = FOREVER
        else:
            holds[key] = int(_STALE_AFTER * np.quantile(pace.intervals_us, 0.95))
    by_exception = any(not pace.polled and holds.get(channel_key(n)) for n, pace in paces.items())
    return holds | dict.fromkeys(lone if by_exception else (), FOREVER)
