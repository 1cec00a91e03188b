"""Turns channels on their own stamps into one table, and says what that took."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hubsec.errors import some
from hubsec.formats.tables.clock.sampler import SampleAndHold, SampledRows, check_size
from hubsec.formats.tables.clock.tracks import Track
from hubsec.support import Floats, Ints

_REPEATS = 1024  # of one time that can be told apart


def _row_keys(times_us: Ints) -> Ints:
    """A number for each reading that is its time and, if that repeats, its turn."""
    turn = np.arange(len(times_us)) - np.searchsorted(times_us, times_us)
    return times_us * _REPEATS + np.minimum(turn, _REPEATS - 1)


def side_by_side(tracks: Sequence[Track], most_cells: int) -> tuple[Ints, Floats]:
    """A row for each stamp. A tag's repeated stamp gets a further row."""
    arrays = {id(track.times_us): track.times_us for track in tracks}
    if len(arrays) == 1:
        return tracks[0].times_us, np.column_stack([track.values for track in tracks])
    keys = {array: _row_keys(times_us) for array, times_us in arrays.items()}
    rows = np.unique(np.concatenate(list(keys.values())))
    check_size(len(rows), len(tracks), most_cells)
    places = {array: np.searchsorted(rows, each) for array, each in keys.items()}
    table = np.full((len(rows), len(tracks)), np.nan)
    for column, track in enumerate(tracks):
        table[places[id(track.times_us)], column] = track.values
    return rows // _REPEATS, table


def on_clock(tracks: Sequence[Track], sampler: SampleAndHold) -> tuple[SampledRows, list[str]]:
    """A row for each step of the sampler's clock."""
    reported = [track.reported() for track in tracks]
    stamps, values = (np.concatenate(each) for each in zip(*reported, strict=True))
    codes = np.repeat(np.arange(len(reported)), [len(track.values) for track in reported])
    clock = sampler.clock
    assert clock.step_us
    ticks, notes = clock.ticks(stamps), []
    replaced = int(((np.diff(ticks) == 0) & (np.diff(codes) == 0)).sum())
    if replaced or (ticks != stamps).any():
        notes.append(f"put on a common clock of {clock.step_us / 1e6:g} s (--step-s overrides)")
    if replaced:
        notes.append(f"a step keeps its last reading and adds none up, which left out {replaced:,}")
    return sampler.take_all(stamps, codes, values), notes


def held_note(channels: Sequence[str], rows: SampledRows) -> list[str]:
    names = [channels[k] for k in np.flatnonzero(rows.held.any(axis=0)).tolist()]
    text = f"values hold until the next, or until stale (--stale-s overrides): {some(names)}"
    return [text] if names else []


def labels_of_rows(times_us: Ints, labels: Track, hold: bool) -> Floats:
    """Each row's worst label. With `hold`, a row that has none keeps the one before."""
    worst = pd.Series(labels.values).groupby(labels.times_us).max()
    return np.asarray(worst.reindex(times_us, method="ffill" if hold else None))
