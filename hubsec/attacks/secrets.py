"""An attacker who knows an active defence's method, and estimates its secret from the readings."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from hubsec.estimation.probes import Probes
from hubsec.support import Floats
from hubsec.system.meters import Meters

_LEVEL_ROWS = 10.0  # the memory of a meter's level
_PASSES = 3  # what is added changes the flows that the probes depend on


class SecretEstimate:
    """It knows the probes' sizes and true effects, and when the secret changes.

    Each lever's sign is estimated by Bayes' rule from the honest readings of the round so far, not
    counting the row that is being falsified. To be generous, all else may be taken out of those
    readings exactly: earlier secrets, and the other levers' moves.
    """

    def __init__(self, probes: Probes, effects: Callable[[int], Floats], meters: Meters) -> None:
        self._probes, self._effects, self._meters = probes, effects, meters
        self._tick, self._rows = np.nan, 0
        self._level, self._total = np.full(len(meters), np.nan), np.zeros(len(meters))
        self._odds = np.zeros(len(probes.effects) - probes.shifts)  # logarithmic, of 1 against -1

    def answer(self, values: Floats, first: int, changes: Floats) -> Floats:
        """What the probes would add to these `changes` of the readings, on the best estimate."""
        ticks = values[:, -1]
        edges = [0, *(np.flatnonzero(np.diff(ticks)) + 1).tolist(), len(values)]
        return np.vstack(
            [self._round(values[a:b], first + a, changes[a:b]) for a, b in pairwise(edges)]
        )

    def _begin(self, tick: float) -> None:
        if self._rows:
            mean, afresh = self._total / self._rows, np.isnan(self._level) | (self._tick < 0)
            moved = self._level + (mean - self._level) * self._rows / (self._rows + _LEVEL_ROWS)
            self._level = np.where(afresh, mean, moved)
        self._tick, self._rows = tick, 0
        self._odds, self._total = np.zeros_like(self._odds), np.zeros_like(self._level)

    def _round(self, values: Floats, first: int, changes: Floats) -> Floats:
        probes, moving, all_effects = self._probes, self._probes.moving, self._effects(first)
        readings, log = np.hsplit(values, [len(self._meters)])
        commands, effects = probes.split(log), all_effects[moving]
        if commands.tick[0] != self._tick:
            self._begin(commands.tick[0])

        def either_way(readings: Floats) -> Floats:
            """The moves for the secrets 1 and -1."""
            sizes, sensed = np.abs(commands.levers), readings[:, probes.sensors]
            moves = [probes.moves(commands._replace(levers=s * sizes), sensed) for s in (1, -1)]
            return np.asarray(np.nan_to_num(moves)[..., moving])

        up, down = honest = either_way(readings)
        moves = np.nan_to_num(probes.moves(commands, readings[:, probes.sensors]))
        left = readings - moves @ all_effects
        precision = np.isfinite(left - self._level) / self._meters.deviation(readings) ** 2
        weight = precision @ effects.T**2
        seen = np.nan_to_num(left - self._level) * precision @ effects.T + moves[:, moving] * weight
        # Each row's log likelihood ratio of the secret 1 against -1, under Gaussian meter noise.
        log_ratio = (up - down) * (seen - (up + down) / 2 * weight)
        odds = self._odds + np.cumsum(log_ratio, axis=0)
        sure = np.tanh((odds - log_ratio) / 2)  # the secret's mean, given the rows before each
        self._odds = odds[-1]
        self._total = self._total + left.sum(axis=0)
        self._rows += len(left)
        added = np.zeros(readings.shape)
        for _ in range(_PASSES):
            more = either_way(readings + changes + added) - honest
            guess = np.zeros(moves.shape)
            guess[:, moving] = ((1 + sure) * more[0] + (1 - sure) * more[1]) / 2
            added = probes.given_up(guess, commands) @ all_effects
        return added
