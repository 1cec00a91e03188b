"""Assigns each alarmed row, and each suspect, to an incident.

An incident owns the channels that it suspects. Evidence against one of them continues it, also
after a pause. Evidence against any other channel opens a new one, unless it comes with the onset.
"""

from typing import NamedTuple

import numpy as np

from hubsec.detectors.evidence import SUSPECTS
from hubsec.detectors.findings import SILENT, SOUND, STILL_SILENT, STILL_TRIPPED, TRIPPED
from hubsec.detectors.incidents import symptoms
from hubsec.detectors.incidents.symptoms import Symptoms
from hubsec.optimize.compiling import compiled
from hubsec.support import Bools, Floats, Ints, Memory

PAUSE = 24  # rows without evidence that close an incident
_SLOTS = 16  # incidents that can be open at once
_ONSET = 16  # rows within which further suspects share the cause
_CHECK_DELAY = 64  # rows that a meter check may take to confirm a suspect
_LULL = 6  # rows without statistical evidence, after which any more is news
_WIDESPREAD = 5  # suspects; an upset this wide takes in any others
_RIVAL, _RIVAL_ROWS = 6.0, 4  # deviations and rows that make a new cause amid other evidence
_FAULT_BLAME = 1e4
_SILENCE, _TRIP = 1, 2
_ROW, _OPENED, _LAST_SLOT = range(3)  # the entries of `Incidents.counters`
_NEVER = -(2**40)
REPORT = ("id", "start", "end", "open", "peak_score", "kind", "size", "share", "switch")
"""The columns of a report. `SUSPECTS` more hold channels, padded with -1."""
_FIGURES = len(REPORT)


class Incidents(NamedTuple):
    """The open incidents by slot; a free slot has the number 0. Times are in microseconds."""

    number: Ints
    start: Ints
    end: Ints
    first_row: Ints
    last_row: Ints
    evidence_row: Ints  # the last in which the rule's own score spoke for it
    silent: Ints  # 0, or one of the two kinds of incident that alarm only once
    peak: Floats
    counters: Ints  # rows seen, incidents opened, and the last alarmed row's slot


class Suspects(NamedTuple):
    """By channel."""

    owner: Ints  # a slot, or -1
    joined_row: Ints
    named_row: Ints
    rival_rows: Ints
    blame: Floats


class ScoredRows(NamedTuple):
    """What is known of some rows. `evident` marks those whose own score passed the threshold."""

    time: Ints
    score: Floats
    alarm: Bools
    evident: Bools
    strong: Bools  # evident enough to be a new cause under a standing alarm
    named: Ints  # the rule's suspects, padded with -1; meters with faults are merged in
    suspicion: Floats
    faults: Ints
    switches: Ints
    errors: Floats
    expected: Floats
    nesting: bool  # whether a new cause under a standing alarm opens an incident


def start(channels: int) -> Memory:
    known: Memory = {name: np.zeros(_SLOTS, dtype=np.int64) for name in Incidents._fields}
    suspects: Memory = {name: np.zeros(channels, dtype=np.int64) for name in Suspects._fields}
    return {
        "known": known | {"peak": np.zeros(_SLOTS), "counters": np.array([0, 0, -1])},
        "suspects": suspects | {"owner": np.full(channels, -1), "blame": np.zeros(channels)},
        "symptoms": symptoms.start(channels),
    }


@compiled()
def group(
    rows: ScoredRows, known: Incidents, suspects: Suspects, signs: Symptoms
) -> tuple[Floats, Floats]:
    """Return each row's incident so far, and a report on each one that was open in the rows.

    The former is the incident's number, kind and size, or zeros if the row is not in alarm.
    """
    so_far = np.zeros((len(rows.time), 3))
    # Empty, but with a type for numba.
    reports: list[Floats] = [np.zeros(_FIGURES + SUSPECTS) for _ in range(0)]
    for t in range(len(rows.time)):
        known.counters[_ROW] += 1
        for slot in range(_SLOTS):
            if known.number[slot] and known.counters[_ROW] - known.last_row[slot] > PAUSE:
                reports.append(report(slot, False, known, suspects, signs))
                known.number[slot] = 0
                suspects.owner[suspects.owner == slot] = -1
        busy = rows.alarm[t]
        for i in range(rows.faults.shape[1]):
            busy |= rows.faults[t, i] != SOUND
        slot = _take_row(rows, t, known, suspects, signs) if busy else -1
        if slot >= 0:
            kind, size, _ = symptoms.diagnose(signs, _leader(slot, suspects))
            so_far[t, 0], so_far[t, 1], so_far[t, 2] = known.number[slot], kind, size
        symptoms.follow(signs, rows.errors[t])
    for slot in range(_SLOTS):
        if known.number[slot]:
            reports.append(report(slot, True, known, suspects, signs))
    table = np.empty((len(reports), _FIGURES + SUSPECTS))
    for k in range(len(reports)):
        table[k] = reports[k]
    return so_far, table


@compiled()
def _take_row(
    rows: ScoredRows, t: int, known: Incidents, suspects: Suspects, signs: Symptoms
) -> int:
    """Return the slot that the row's alarm belongs to, or -1."""
    now, faults = known.counters[_ROW], rows.faults[t]
    for i in range(len(faults)):  # a bystander leaves once it is no longer named
        slot = suspects.owner[i]
        if slot >= 0 and now - suspects.named_row[i] > PAUSE and i != _leader(slot, suspects):
            suspects.owner[i] = -1
    for i in range(len(faults)):
        if faults[i] != SOUND:
            _take_fault(i, faults[i], rows.time[t], known, suspects, signs)
    if rows.evident[t]:
        _take_evidence(rows, t, known, suspects, signs)
    else:
        suspects.rival_rows[:] = 0
    for i in range(len(faults)):
        if suspects.owner[i] >= 0 and known.last_row[suspects.owner[i]] == now:
            symptoms.record(signs, i, rows.errors[t, i], rows.expected[t, i])
    newest = -1
    for slot in range(_SLOTS):
        if known.number[slot] and known.last_row[slot] == now:
            known.end[slot] = rows.time[t]
            alarming = not known.silent[slot] or known.first_row[slot] == now
            if alarming and (newest < 0 or known.number[slot] > known.number[newest]):
                newest = slot
    if not rows.alarm[t]:
        return -1
    if newest < 0:  # the alarm outlasts its evidence
        newest = known.counters[_LAST_SLOT]
    if newest < 0:  # it began before incidents were kept
        return -1
    known.counters[_LAST_SLOT], known.end[newest] = newest, rows.time[t]
    known.peak[newest] = max(known.peak[newest], rows.score[t])
    _merge_faults(rows, t, newest, suspects)
    return int(newest)


@compiled()
def _take_fault(
    i: int, fault: int, time: int, known: Incidents, suspects: Suspects, signs: Symptoms
) -> None:
    now, slot = known.counters[_ROW], suspects.owner[i]
    if fault == STILL_SILENT:
        fault = SILENT
    elif fault == STILL_TRIPPED:
        fault = TRIPPED
    silent = _SILENCE * (fault == SILENT) + _TRIP * (fault == TRIPPED)
    if slot >= 0 and signs.fault[i] == SOUND:
        bystander = now - suspects.joined_row[i] > _CHECK_DELAY and i != _leader(slot, suspects)
        slot = -1 if bystander else slot
    if slot < 0 or known.silent[slot] != silent:
        slot = _standing(known, silent)
        if slot < 0 or not _takes_in(slot, known, suspects):
            slot = _open(time, silent, known)
        _join(i, slot, now, suspects, signs)
    signs.fault[i] = fault if signs.fault[i] == SOUND else min(signs.fault[i], fault)
    suspects.blame[i] += _FAULT_BLAME
    suspects.named_row[i] = known.last_row[slot] = now


@compiled()
def _take_evidence(
    rows: ScoredRows, t: int, known: Incidents, suspects: Suspects, signs: Symptoms
) -> None:
    """Give the rule's suspects in row `t` to their incidents, or to new ones."""
    now, named = known.counters[_ROW], rows.named[t]
    slot, standing = suspects.owner[named[0]], _standing(known, 0)
    if slot < 0 or known.silent[slot] or (standing >= 0 and not rows.nesting):
        slot = standing
        lull = rows.nesting and slot >= 0 and now - known.evidence_row[slot] > _LULL
        if slot < 0 or (lull and not _takes_in(slot, known, suspects)):
            if slot >= 0 and not rows.strong[t]:
                return
            slot = _open(rows.time[t], 0, known)
    known.last_row[slot] = known.evidence_row[slot] = now
    rivals = suspects.rival_rows.copy()
    suspects.rival_rows[:] = 0
    for rank in range(len(named)):
        i = named[rank]
        if i < 0:
            continue
        if suspects.owner[i] < 0 or known.silent[suspects.owner[i]]:
            home = slot if _takes_in(slot, known, suspects) else _standing(known, 0)
            # A fault that grows draws its neighbours in gradually; a new one comes at once.
            sudden = abs(signs.running[i]) < 0.4 * abs(rows.errors[t, i])
            if rows.nesting and sudden and not _takes_in(home, known, suspects):
                if rows.strong[t] and rows.suspicion[t, rank] >= _RIVAL:
                    suspects.rival_rows[i] = rivals[i] + 1
                if suspects.rival_rows[i] < _RIVAL_ROWS:
                    continue
                home = _open(rows.time[t], 0, known)
            _join(i, home, now, suspects, signs)
        elif suspects.owner[i] != slot and not rows.nesting:
            continue
        home = suspects.owner[i]
        suspects.named_row[i] = known.last_row[home] = known.evidence_row[home] = now
        suspects.blame[i] += rows.suspicion[t, rank] ** 2
        if rank == 0 and rows.switches[t, i] >= 0 and signs.rows[i] < _ONSET:
            signs.switch[i] = rows.switches[t, i]


@compiled()
def _standing(known: Incidents, silent: int) -> int:
    """The newest incident that has had evidence just now, or -1."""
    found = -1
    for slot in range(_SLOTS):
        active = known.number[slot] and known.counters[_ROW] - known.last_row[slot] <= _LULL
        newer = found < 0 or known.number[slot] > known.number[found]
        if active and newer and known.silent[slot] == silent:
            found = slot
    return found


@compiled()
def _takes_in(slot: int, known: Incidents, suspects: Suspects) -> bool:
    """Whether a further suspect belongs to this incident."""
    young = known.counters[_ROW] - known.first_row[slot] <= _ONSET
    wide = (suspects.owner == slot).sum() >= _WIDESPREAD
    return bool(young or not (known.number == 0).any() or (wide and _is_evident(slot, known)))


@compiled()
def _is_evident(slot: int, known: Incidents) -> bool:
    return bool(known.counters[_ROW] - known.evidence_row[slot] <= _LULL)


@compiled()
def _open(time: int, silent: int, known: Incidents) -> int:
    """Take a free slot. If there is none, the newest incident has to serve."""
    slot = int(known.number.argmin())
    if known.number[slot]:
        return int(known.number.argmax())
    known.counters[_OPENED] += 1
    known.number[slot] = known.counters[_OPENED]
    known.start[slot] = time
    known.silent[slot] = silent
    known.first_row[slot] = known.last_row[slot] = known.counters[_ROW]
    known.evidence_row[slot], known.peak[slot] = _NEVER, -np.inf
    return slot


@compiled()
def _join(i: int, slot: int, now: int, suspects: Suspects, signs: Symptoms) -> None:
    suspects.owner[i], suspects.joined_row[i], suspects.blame[i] = slot, now, 0.0
    symptoms.begin(signs, i)


@compiled()
def _leader(slot: int, suspects: Suspects) -> int:
    return int(np.where(suspects.owner == slot, suspects.blame, -1.0).argmax())


@compiled()
def _merge_faults(rows: ScoredRows, t: int, slot: int, suspects: Suspects) -> None:
    """Name this incident's faulty meters first, then the rule's suspects, then other faults."""
    faulty = np.flatnonzero(rows.faults[t] > SOUND)
    if len(faulty):
        own = suspects.owner[faulty] == slot
        named = rows.named[t][(rows.named[t] >= 0) & rows.evident[t]]
        merged = np.concatenate((faulty[own], named, faulty[~own]))[:SUSPECTS]
        rows.named[t] = -1
        rows.named[t, : len(merged)] = merged


@compiled()
def report(
    slot: int, is_open: bool, known: Incidents, suspects: Suspects, signs: Symptoms
) -> Floats:
    """An incident's row in the order of `REPORT`, followed by its suspects."""
    out = np.full(_FIGURES + SUSPECTS, -1.0)
    out[0], out[1], out[2] = known.number[slot], known.start[slot], known.end[slot]
    out[3], out[4] = is_open, known.peak[slot]
    blame = np.where(suspects.owner == slot, suspects.blame, -1.0)
    leader = int(blame.argmax())
    out[5], out[6], out[7] = symptoms.diagnose(signs, leader)
    out[8], least = signs.switch[leader], 0.02 * blame[leader]
    for place in range(SUSPECTS):
        i = blame.argmax()
        if blame[i] >= max(least, 0.0):
            out[_FIGURES + place], blame[i] = i, -1.0
    return out
