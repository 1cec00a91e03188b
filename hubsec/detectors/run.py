"""A fitted detector at work on one stream."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from hubsec.detectors.alarms import Alarms
from hubsec.detectors.calibration import HOLD_LEFT, Calibration, latch
from hubsec.detectors.changes import Change, redone, undone
from hubsec.detectors.evidence import SUSPECTS, Evidence
from hubsec.detectors.incidents import grouping, log
from hubsec.detectors.incidents.grouping import ScoredRows
from hubsec.detectors.relations import relation
from hubsec.detectors.residuals import Observer, ResidualModel, inputs_of
from hubsec.detectors.topology import Topology
from hubsec.detectors.training import PIECE
from hubsec.detectors.windows import Detail
from hubsec.errors import InputError
from hubsec.support import Bools, Floats, Ints, Memory
from hubsec.system.stream import Stream, microseconds

SUSPICIOUS = 4.0  # deviations from which a channel is named beside the likeliest one
_READINGS = 3 * 2**19  # numbers that are scored at once: fewer pieces cost less Python
_EVIDENCE = 64  # about what a row's evidence adds to them
_NEVER = np.iinfo(np.int64).min  # earlier than any time


class Rule(Protocol):
    """What a run needs of a detector."""

    @property
    def model(self) -> ResidualModel: ...

    @property
    def threshold(self) -> float: ...

    @property
    def calibration(self) -> Calibration: ...

    @property
    def false_alarms_per_day(self) -> float: ...

    @property
    def changes(self) -> Sequence[Change]: ...

    @property
    def _topology(self) -> Topology | None: ...

    def begin(self, width: int) -> Memory: ...

    def _detail(self, width: int) -> Detail: ...

    def judge(self, evidence: Evidence, memory: Memory) -> Floats: ...

    def _weigh(self, evidence: Evidence, memory: Memory) -> tuple[Floats, Evidence]: ...


class Run:
    """Feed it a stream in pieces of any size: the results are the same.

    A row whose time is no later than the one before is skipped, and gets that row's result.
    `memory` holds all that the run knows, as arrays.
    """

    def __init__(self, rule: Rule) -> None:
        self.rule, self.observer = rule, Observer(rule.model)
        self.memory: Memory = self.observer.memory | {
            "rule": rule.begin(self.observer.norms.width),
            "latch": np.zeros(2, dtype=np.int64),
            "time": np.full(1, _NEVER),
            "score": np.zeros(1),
            "ranked": np.full((1, SUSPECTS), -1, dtype=np.int16),
            "incident": np.zeros((1, 3)),
            "incidents": grouping.start(len(rule.model.channels)),
        }

    @cached_property
    def _strong(self) -> float:
        """The score of a new cause under a standing alarm, where chance should seldom add one."""
        threshold = self.rule.threshold
        rarer = self.rule.calibration.threshold(self.rule.false_alarms_per_day / 10)
        return min(rarer, threshold + 2 * abs(threshold))

    def feed(self, stream: Stream) -> Alarms:
        channels = self.rule.model.channels
        stream = stream.select(inputs_of(self.rule.model))
        if len(stream) > PIECE:
            return Alarms.join(
                [self.feed(stream[k : k + PIECE]) for k in range(0, len(stream), PIECE)]
            )
        memory, times = self.memory, microseconds(stream.time)
        latest = np.maximum.accumulate(np.append(memory["time"], times))
        fresh, reports = times > latest[:-1], log.NO_REPORTS
        if len(stream) and fresh.all():
            (alarm, score, ranked, so_far, expected), reports = self._take(stream)
        else:
            last = (memory[name].copy() for name in ("score", "ranked", "incident"))
            found = [(memory["latch"][HOLD_LEFT:] > 0, *last, np.full((1, len(channels)), np.nan))]
            if fresh.any():
                results, reports = self._take(stream.where(fresh))
                found.append(results)
            alarm, score, ranked, so_far, expected = (
                np.concatenate(x)[np.cumsum(fresh)] for x in zip(*found, strict=True)
            )
        memory["time"][:] = latest[-1]
        explain = partial(relation, self.rule.model)
        return Alarms(
            stream.time, score, alarm, ranked, channels, expected, so_far, reports, explain
        )

    def decide(self, evidence: Evidence) -> tuple[Floats, Bools, Floats, Evidence]:
        """Return the scores and the alarms; then the rule's own scores and evidence.

        Its own scores ignore the meter checks, and its evidence has the suspects that it names.
        """
        own, evidence = weighed(self.rule, evidence, self.memory["rule"])
        scores, threshold = with_faults(own, evidence, self.rule), self.rule.threshold
        return scores, latch(scores, threshold, self.memory["latch"]), own, evidence

    def _take(self, stream: Stream) -> tuple[tuple[Bools, Floats, Ints, Floats, Floats], Floats]:
        """The results of rows at rising times, and the reports on their incidents."""
        memory, changes, count = self.memory, self.rule.changes, len(self.rule.model.channels)
        scores, alarms, own, evidence = self.decide(self.observer.observe(undone(stream, changes)))
        notable = evidence.suspicion >= np.minimum(evidence.suspicion[:, :1], SUSPICIOUS)
        named = np.where(notable, evidence.suspects % count, -1)
        found, values = evidence._findings, stream.values[:, :count]
        shape = values.shape
        expected = np.full(shape, np.nan) if found.expected is None else found.expected
        expected = np.ascontiguousarray(redone(expected, stream, changes))
        rows = ScoredRows(
            microseconds(stream.time).copy(),
            scores,
            alarms,
            own > self.rule.threshold,
            own > self._strong,
            named,
            evidence.suspicion,
            np.zeros(shape, np.int8) if found.faults is None else found.faults,
            _leading_switches(evidence, count),
            np.ascontiguousarray(values - expected),
            expected,
            found.faults is not None,
        )
        if self.rule._topology and alarms.any():
            self.rule._topology.relabel(rows, values)
        so_far, reports = log.take(rows, memory["incidents"])
        ranked = np.vstack([memory["ranked"], named.astype(np.int16)])
        # While an alarm is only held, the suspects stay those of its last evidence.
        passed = scores > self.rule.threshold
        ranked = ranked[np.maximum.accumulate(np.arange(1, len(ranked)) * passed)]
        memory["score"][:], memory["ranked"][:] = scores[-1], ranked[-1]
        memory["incident"][:] = so_far[-1]
        return (alarms, scores, ranked, so_far, expected), reports


def scores_of(rule: Rule, stream: Stream) -> Floats:
    """The scores that a new run would give, and nothing else."""
    stream, observer = stream.select(inputs_of(rule.model)), Observer(rule.model)
    memory, detail = rule.begin(observer.norms.width), rule._detail(observer.norms.width)
    times = microseconds(stream.time)
    fresh = times > np.maximum.accumulate(np.append(_NEVER, times))[:-1]
    found: list[Floats] = [np.zeros(1)]  # for rows that come before any with a time
    size = max(PIECE, _READINGS // (len(stream.channels) + _EVIDENCE))
    for first in range(0, len(stream), size):
        rows = slice(first, first + size)
        if fresh[rows].any():
            piece = undone(stream[rows].where(fresh[rows]), rule.changes)
            evidence = observer.observe(piece, detail)
            found.append(with_faults(checked_scores(rule, evidence, memory), evidence, rule))
            del evidence  # the next piece can then use its memory
    return np.concatenate(found)[np.cumsum(fresh)]


def _leading_switches(evidence: Evidence, count: int) -> Ints:
    """The broken switching rules, in those rows where they are the strongest evidence."""
    switches = evidence._findings.switches
    if switches is None:
        return np.full((len(evidence), count), -1, dtype=np.int16)
    in_last_block = evidence.suspects[:, :1] >= evidence.residuals.shape[1] - count
    return np.where(in_last_block, switches, np.int16(-1))


def weighed(rule: Rule, evidence: Evidence, memory: Memory) -> tuple[Floats, Evidence]:
    """The rule's scores, and the evidence with the suspects that it names."""
    scores, named = rule._weigh(evidence, memory)
    return _checked(scores, rule, evidence), named


def checked_scores(rule: Rule, evidence: Evidence, memory: Memory) -> Floats:
    return _checked(rule.judge(evidence, memory), rule, evidence)


def _checked(scores: Floats, rule: Rule, evidence: Evidence) -> Floats:
    scores = np.ascontiguousarray(scores, dtype=float)
    if scores.shape != (len(evidence),) or not np.isfinite(scores).all():
        raise InputError(f"{type(rule).__name__}.judge must return one finite score for each row")
    return scores


def with_faults(scores: Floats, evidence: Evidence, rule: Rule) -> Floats:
    """Lift the rows in which a meter has failed a check above all attack-free scores."""
    faults = evidence._findings.faults
    if faults is None:
        return scores
    floor = max(rule.threshold, float(rule.calibration.thresholds[0])) + 1
    return np.where((faults > 0).any(axis=1), np.maximum(scores, floor), scores)
