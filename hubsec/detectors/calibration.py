"""False-alarm budgets, and the thresholds that meet them."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hubsec.errors import InputError
from hubsec.formats.archive import shaped
from hubsec.optimize.compiling import compiled
from hubsec.support import DAY_S, Bools, Floats, Ints

# An alarm outlasts its evidence by as many samples as it had evidence, within these limits.
# That joins the bursts of one attack, while a lone false alarm stays short.
SHORTEST_HOLD, LONGEST_HOLD = 1, 5
_RUN, HOLD_LEFT = range(2)  # the entries of a latch's state, in samples
ENOUGH_ALARMS = 3.0  # expected in the calibration data; with fewer, the user is warned
_DEFAULT_SAMPLES = 720
_COUNTABLE = 8.0
# Clean time in alarm is limited to this many samples for each alarm of the budget, or to this
# share of the time if that is more.
_ALARM_SAMPLES, _ALARM_SHARE = 10.0, 0.0025
_DAYS = {
    **dict.fromkeys(("s", "sec", "second"), 1 / DAY_S),
    **dict.fromkeys(("min", "minute"), 1 / 1440),
    **dict.fromkeys(("h", "hr", "hour"), 1 / 24),
    **{"d": 1, "day": 1, "w": 7, "week": 7, "month": 30, "y": 365, "yr": 365, "year": 365},
}


def per_day(budget: str | float) -> float:
    """Read a budget such as "1/day", "2/week" or "1/12h". A bare number is per day."""
    number = r"(\d+\.?\d*(?:e-?\d+)?|\.\d+)"
    match = re.fullmatch(
        rf"{number}(?:(?:/|per){number}?([a-z]+))?", str(budget).lower().replace(" ", "")
    )
    unit = (match and match[3]) or "day"
    days = _DAYS.get(unit) or _DAYS.get(unit.removesuffix("s"))
    if match and days and float(match[2] or 1) > 0:
        rate = float(match[1]) / (float(match[2] or 1) * days)
        if 0 < rate < math.inf:
            return rate
    raise InputError(
        f'false alarms "{budget}" is not a positive rate such as 1/day, 2/week or 1/12h'
    )


def default_budget(step_s: float) -> float:
    """One false alarm a day, but no more than one in 720 samples: one a month if hourly."""
    return min(1.0, DAY_S / (_DEFAULT_SAMPLES * step_s))


def describe(rate: float) -> str:
    """A rate per day in the unit that reads best."""
    units = ("hour", "day", "week", "month", "year")
    unit = next((u for u in units if rate * _DAYS[u] >= 0.999), "year")
    return f"{rate * _DAYS[unit]:.3g}/{unit}"


@compiled()
def latch(scores: Floats, threshold: float, state: Ints) -> Bools:
    """Turn scores into alarms. The longer an alarm's evidence has run, the longer it is held."""
    alarms = np.empty(len(scores), dtype=np.bool_)
    for t, score in enumerate(scores):
        if score > threshold:
            state[_RUN] += 1
            state[HOLD_LEFT] = min(max(state[_RUN] - 1, SHORTEST_HOLD), LONGEST_HOLD) + 1
        elif state[HOLD_LEFT] > 0:
            state[HOLD_LEFT] -= 1
        if not state[HOLD_LEFT]:
            state[_RUN] = 0
        alarms[t] = state[HOLD_LEFT] > 0
    return alarms


def tally_alarms(scores: Floats, threshold: float) -> tuple[int, int]:
    """The number of alarms, and of samples in alarm."""
    alarms = latch(scores, threshold, np.zeros(2, dtype=np.int64))
    return int((alarms[1:] & ~alarms[:-1]).sum() + alarms[:1].sum()), int(alarms.sum())


def count_alarms(scores: Floats, threshold: float) -> int:
    return tally_alarms(scores, threshold)[0]


@dataclass(frozen=True, eq=False)
class Calibration:
    """How many alarms each of some falling `thresholds` raised in `days` without attack.

    `time_in_alarm` is the share of those days that each spent in alarm. Older model files lack
    it, and keep the thresholds that the count alone gives.
    """

    thresholds: Floats
    alarms: Floats
    days: float
    time_in_alarm: Floats | None = None
    step_s: float = 0.0

    @classmethod
    def of(cls, scores: Sequence[Floats], step_s: float) -> "Calibration":
        joined = np.concatenate(scores)
        ranked = np.sort(joined[joined >= np.quantile(joined, 0.75)])[::-1]
        # Every one of the highest scores, then ever sparser ones, down to alarming on a quarter.
        ranks = np.append(np.arange(100), np.geomspace(100, max(len(ranked), 101), 120)).astype(int)
        thresholds = np.unique(ranked[np.minimum(ranks, len(ranked) - 1)])[::-1]
        # Quiet stretches raise nothing at a threshold, so each pass skips most of them.
        alarms, near = [], joined
        for threshold in thresholds[::-1]:
            above = np.convolve(near > threshold, np.ones(LONGEST_HOLD + 2))[: len(near)] > 0
            near = near[above] if above.any() else near[:1]
            alarms.append(tally_alarms(near, threshold))
        counts, samples = np.maximum.accumulate(np.array(alarms[::-1], dtype=float)).T.copy()
        days = len(joined) * step_s / DAY_S
        return cls(thresholds.copy(), counts, days, samples / len(joined), step_s)

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "Calibration":
        thresholds, shares = shaped(stored["thresholds"], -1), stored.get("time_in_alarm")
        return cls(
            thresholds,
            shaped(stored["alarms"], len(thresholds)),
            float(stored["days"]),
            None if shares is None else shaped(shares, len(thresholds)),
            float(stored.get("step_s", 0.0)),
        )

    def threshold(self, rate: float) -> float:
        """The lowest threshold that keeps to `rate` false alarms a day, and keeps them short."""
        if self.time_in_alarm is None:
            return self._by_count(rate)
        # By the count alone, one alarm that never ends would be within any budget.
        limit = max(_ALARM_SAMPLES * rate * self.step_s / DAY_S, _ALARM_SHARE)
        within = int(np.searchsorted(self.time_in_alarm, limit, side="right")) - 1
        return max(self._by_count(rate), float(self.thresholds[max(within, 0)]))

    def _by_count(self, rate: float) -> float:
        """The lowest threshold expected to raise no more than `rate` false alarms a day.

        Where the count is too small to go by, it is taken to fall exponentially with the
        threshold, at the pace that it does among the rarest alarms.
        """
        allowed = rate * self.days
        # The count is itself random, so aim half a standard error under the budget.
        allowed /= 1 + 0.5 / math.sqrt(max(allowed, 1.0))
        if allowed >= _COUNTABLE:
            return self._counted(allowed)
        many = min(max(float(self.alarms[-1]), _COUNTABLE), 6 * _COUNTABLE)
        anchor = self._counted(_COUNTABLE)
        pace = (self._counted(_COUNTABLE / 2) - self._counted(many)) / math.log(
            2 * many / _COUNTABLE
        )
        fitted = anchor + pace * math.log(_COUNTABLE / allowed)
        return max(fitted, self._counted(1.5 * allowed))

    def _counted(self, allowed: float) -> float:
        # Fresh data is expected to pass the k-th highest peak k times, though this data does so
        # k - 1 times.
        within = int(np.searchsorted(self.alarms, max(allowed - 1, 0), side="right")) - 1
        return float(self.thresholds[max(within, 0)])


def shift_onto(theirs: Floats, own: Floats, rate: float, step_s: float) -> float:
    """What to add to a rule's `own` clean scores, so that it shares another rule's threshold."""
    other, this = (Calibration.of([scores], step_s).threshold(rate) for scores in (theirs, own))
    return other - this
