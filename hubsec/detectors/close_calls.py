"""The rows that are hard to judge, cut into short episodes.

At one false alarm a day, the threshold lies among the rarest of 86,400 attack-free rows. Episodes
from random times hardly ever hold such a row, and most of their rows under attack are either
invisible or plain. So agents learn from what lies between.
"""

from dataclasses import dataclass

import numpy as np

from hubsec.support import Floats, Ints

STEPS = 8  # of an episode, which has one more row
PLAIN = 1.3  # a peak from which any rule would have stopped
_RARE_SHARE, _RARE_ROWS = 1e-5, 6
# So rare a level is itself uncertain, and one that came out too low would raise false alarms. It is
# therefore at least this multiple of the level that ten times as many rows reach.
_TAIL = 1.1
_LEAST_LEVEL = 2.0  # deviations
_HARD_SHARE, _LEAST_HARD = 0.05, 100  # of the attack-free episodes
_MOST_OF_AN_ATTACK = 8  # episodes
_FOLDS = 4


def peaks(rows: Floats, levels: Floats) -> Floats:
    """Each row's largest input, as a share of that input's level."""
    return np.asarray((rows / levels).max(axis=-1))


def _cut(rows: Floats, starts: Ints) -> Floats:
    return rows[np.minimum(starts[:, None] + np.arange(STEPS + 1), len(rows) - 1)]


def _episode_peaks(rows: Floats, levels: Floats) -> Floats:
    """The highest peak in each `STEPS` consecutive rows."""
    each = np.concatenate(
        [peaks(part, levels) for part in np.array_split(rows, 1 + len(rows) // 4096)]
    )
    return np.asarray(np.maximum.reduceat(each, np.arange(0, len(rows), STEPS)))


def _levels(rows: Floats, count: int) -> Floats:
    """Each input's level among `count` rows, of which `rows` holds at least the highest values."""
    rare = max(round(_RARE_SHARE * count), _RARE_ROWS)
    ranks = -np.minimum([10 * rare, rare], len(rows))
    seldom, rarely = np.transpose([np.partition(column, ranks)[ranks] for column in rows.T])
    return np.asarray(np.maximum(np.maximum(rarely, _TAIL * seldom), _LEAST_LEVEL))


def _levels_without_each(folds: list[Floats]) -> Floats:
    """Folds by inputs: the levels that the other folds give."""
    count = sum(map(len, folds))
    kept = 10 * max(round(_RARE_SHARE * count), _RARE_ROWS)
    highest = [np.sort(fold.T)[:, -kept:].T for fold in folds]
    return np.array(
        [
            _levels(np.vstack(highest[:k] + highest[k + 1 :]), count - len(fold))
            for k, fold in enumerate(folds)
        ]
    )


@dataclass(frozen=True, eq=False)
class CloseCalls:
    """What attack-free rows of inputs reach.

    `levels` is what each input passes in about one row of 100,000, in standard deviations.
    `clean` holds the episodes that come nearest to them, the quietest with a peak of `floor`.
    The rows form consecutive folds that stop before `ends`, and `without` has the levels that
    are found with each fold left out.
    """

    levels: Floats
    clean: Floats
    floor: float
    ends: Ints
    without: Floats

    @classmethod
    def of(cls, rows: Floats) -> "CloseCalls":
        levels, folds = _levels(rows, len(rows)), np.array_split(rows, _FOLDS)
        highest = _episode_peaks(rows, levels)
        hard = np.argsort(highest)[-max(round(_HARD_SHARE * len(highest)), _LEAST_HARD) :]
        return cls(
            levels,
            _cut(rows, hard * STEPS),
            float(highest[hard[0]]),
            np.cumsum([len(fold) for fold in folds]),
            _levels_without_each(folds),
        )

    def held_out_levels(self, rows: Ints) -> Floats:
        """For these of its rows, levels that they had no part in. Rows before 0 had none."""
        folds = np.searchsorted(self.ends, rows, side="right")
        return np.where((rows < 0)[:, None], self.levels, self.without[folds])

    def under_attack(self, rows: Floats, rng: np.random.Generator) -> tuple[Floats, Ints]:
        """Cut rows that begin at an onset, up to where the attack is plain.

        Returns the episodes that are as suspicious as the `clean` ones, and the sample of the
        onset in each, which is 0 or less.
        """
        highest = _episode_peaks(rows, self.levels)
        undecided = np.append(0.0, np.maximum.accumulate(highest)[:-1]) < PLAIN
        starts = STEPS * np.flatnonzero(undecided & (highest >= self.floor))
        starts = rng.permutation(starts)[:_MOST_OF_AN_ATTACK]
        return _cut(rows, starts), -starts
