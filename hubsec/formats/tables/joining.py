"""Joins the tables of several files, or of one file's sections, by time and by channel."""

import re
from collections.abc import Sequence
from pathlib import PurePosixPath

import numpy as np

from hubsec.errors import InputError, some
from hubsec.formats.tables.clock.tracks import Track, Tracks
from hubsec.formats.tables.columns.units import common_unit, factor
from hubsec.formats.tables.sources import TABLE_SUFFIXES
from hubsec.system.stream import channel_key

_DATE_IN_NAME = re.compile(r"[-_. ]*(?<!\d)(?:19|20)\d\d(?:[-_.]?\d\d){0,5}(?!\d)")
_Piece = tuple[Tracks, str]  # a table, and a channel's name in it


def join(tables: Sequence[Tracks]) -> Tracks:
    """A name that goes on from table to table is one channel.

    If it has different values for the same times, it stands for different meters, and each
    gets its table's name in front.
    """
    if len(tables) == 1:
        return tables[0]
    zoned = [table for table in tables if table.zone]
    if zoned and (plain := [table for table in tables if not table.zone]):
        raise InputError(
            f"the times of {zoned[0].name} have a zone, but those of {plain[0].name} do not; "
            "set --tz"
        )
    pieces: dict[str, list[_Piece]] = {}
    for table in tables:
        for name in table.channels:
            pieces.setdefault(channel_key(name), []).append((table, name))
    named: dict[tuple[int, str], str] = {}
    for same in pieces.values():
        for name, group in _by_meter(same).items():
            named |= {(id(table), own): name for table, own in group}
    groups: dict[str, list[_Piece]] = {}
    for table in tables:
        for own in table.channels:
            groups.setdefault(named[id(table), own], []).append((table, own))
    whole = Tracks("", {}, tables[0].zone)
    for name, group in groups.items():
        _add(whole, name, group)
    if labels := [table.labels for table in tables if table.labels]:
        whole.labels = Track.ordered(*map(np.concatenate, zip(*labels, strict=True)))
    whole.notes = _notes(tables, groups) + whole.notes
    return whole


def _stem(name: str) -> str:
    path = PurePosixPath(name)
    while path.suffix.lower() in TABLE_SUFFIXES:
        path = path.with_suffix("")
    return str(path)


def _by_meter(same: list[_Piece]) -> dict[str, list[_Piece]]:
    """Group the pieces under the shortest names that keep different meters apart."""
    name = same[0][1]
    stems = [_stem(table.name) for table, _ in same]
    files = [stem.rpartition("/")[2] for stem in stems]
    undated = [[_DATE_IN_NAME.sub("", each).strip("-_. /") for each in x] for x in (files, stems)]
    numbered = [f"{file} ({k})" for k, file in enumerate(files, start=1)]
    for prefixes in ([""] * len(same), *undated, files, stems, numbered):
        groups: dict[str, list[_Piece]] = {}
        for prefix, piece in zip(prefixes, same, strict=True):
            groups.setdefault(f"{prefix} {name}".strip(), []).append(piece)
        if not any(_clash([table.channels[own] for table, own in g]) for g in groups.values()):
            break
    return groups


def _clash(tracks: list[Track]) -> bool:
    """Whether any two tracks tell different stories about the same stretch of time."""
    tracks = [track for track in map(Track.reported, tracks) if len(track.values)]
    tracks.sort(key=lambda track: track.times_us[0])
    for k, one in enumerate(tracks):
        for other in tracks[k + 1 :]:
            if other.times_us[0] > one.times_us[-1]:
                break
            shorter = min(len(one.values), len(other.values))
            common, a, b = np.intersect1d(one.times_us, other.times_us, return_indices=True)
            differing = (~np.isclose(one.values[a], other.values[b], rtol=1e-3)).sum()
            if not len(common):  # stamps of their own, or alternate days of one meter
                order = np.argsort(np.append(one.times_us, other.times_us), kind="stable")
                if np.diff(order < len(one.values)).sum() > max(shorter / 2, 2):
                    return True
            elif differing > len(common) / 2 and differing > min(shorter / 2, 2 + shorter / 10):
                return True
    return False


def _add(whole: Tracks, name: str, group: list[_Piece]) -> None:
    """Chain a channel's pieces. Where they overlap, the later table's reading stands."""
    tracks = [table.channels[own] for table, own in group]
    units = [table.units.get(own, "") for table, own in group]
    if any(units):
        unit = whole.units[name] = common_unit(units, f'"{name}"')
        tracks = [
            track._replace(values=track.values * factor(own, unit))
            for track, own in zip(tracks, units, strict=True)
        ]
    if len(tracks) == 1:
        whole.channels[name] = tracks[0]
        return
    times, values = map(np.concatenate, zip(*tracks, strict=True))
    rank = np.repeat(np.arange(len(tracks)), [len(track.values) for track in tracks])
    rank += len(tracks) * np.isfinite(values)  # but any reading beats none
    order = np.lexsort((rank, times))
    times, values, rank = times[order], values[order], rank[order]
    winner = np.searchsorted(times, times, side="right") - 1
    kept = rank == rank[winner]
    if revised := int((~kept & np.isfinite(values) & ~np.isclose(values, values[winner])).sum()):
        whole.notes.append(f'"{name}": {revised:,} readings gave way to those of a later table')
    whole.channels[name] = Track(times[kept], values[kept])


def _notes(tables: Sequence[Tracks], groups: dict[str, list[_Piece]]) -> list[str]:
    ways = []
    if any(len(group) > 1 for group in groups.values()):
        ways.append("time")
    if any(len(group) < len(tables) for group in groups.values()):
        ways.append("channel")
    notes = [f"{len(tables)} tables joined by {' and '.join(ways)}"]
    apart = [n for n, group in groups.items() if channel_key(n) != channel_key(group[0][1])]
    if apart:
        notes.append(f"meters of one name are told apart by their tables: {some(apart)}")
    origins: dict[str, list[str]] = {}
    for table in tables:
        for note in table.notes:
            origins.setdefault(note, []).append(table.name)
    own = [
        note if len(names) == len(tables) else f"{some(names, 2)}: {note}"
        for note, names in origins.items()
    ]
    if len(own) > 20:
        own = [*own[:20], f"and {len(own) - 20:,} more notes like these"]
    return notes + own
