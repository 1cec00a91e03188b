"""One Kalman state estimator over all carriers."""

from dataclasses import fields
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri

from hubsec.errors import InputError
from hubsec.estimation import kalman
from hubsec.estimation.causes import FRESH, GATE, HISTORY
from hubsec.estimation.gains import Gains, gains
from hubsec.estimation.kalman import AGE, CHECK_AT, LEFT_OUT, NEXT, PATIENCE, SEEN, STEP_BEFORE
from hubsec.estimation.riccati import Riccati
from hubsec.estimation.state_space import StateSpace, stored_name
from hubsec.formats.archive import shaped
from hubsec.support import HOUR_S, Floats, Memory, copied
from hubsec.system.clock import Clock
from hubsec.system.stream import Stream

_CACHE_BYTES = 400 * 2**20
_SETTLED = 0.5  # see Riccati.ladder; it moves residuals by about 0.002 deviations
_LONE_PATIENCE = 512  # samples; one meter that is left out is far likelier to be under attack
_LEVEL_PATIENCE_S = 12 * HOUR_S  # nothing but its own past checks a level
_CREEPING = 8.0  # deviations; a level that is no further off has crept there
_LONGEST_BRIDGE = 60  # samples of silence that are predicted through; then it starts afresh


class Estimator:
    """Turns readings into residuals that are independent and standard normal without attack.

    It knows what an operator knows: the case, the schedule and the meters' accuracy. The state is
    each demand's and unit's deviation from schedule and each store's level, so line physics,
    conversion ratios and store dynamics all bear on every reading.
    """

    kind = "estimator"

    def __init__(
        self,
        channels: tuple[str, ...],
        clock: Clock,
        regimes: list[StateSpace],
        noise: tuple[float, Floats],
    ) -> None:
        self.channels, self.clock, self.regimes = channels, clock, list(regimes)
        self.step_s, self._noise = clock.sample_s, noise
        self._gains: dict[tuple[StateSpace, StateSpace | None], Gains] = {}
        self._settled: dict[StateSpace, Floats] = {}
        self._cached_bytes = 0
        # Over days of short steps, exact gains would take longer than all else.
        self._tolerance = _SETTLED if clock.has_days_of_short_steps else 0.0

    def start(self) -> Memory:
        """The memory of a run that has seen nothing. Set "distrusted" to leave meters out."""
        states, events = len(self.regimes[0].mean), len(self.regimes[0].events)
        return {
            "state": np.zeros(states),
            "events": np.zeros((events, FRESH + 1)),
            "sums": np.zeros((HISTORY, len(self.channels) + events)),
            "distrusted": np.zeros(len(self.channels), dtype=bool),
            "position": np.array([0, 0, -1, 0]),
            "stuck": np.array([0, PATIENCE]),
        }

    def replace_regime(self, step: int, regime: StateSpace) -> None:
        """Follow a new plan. Earlier steps do not come again, so their gains are dropped."""
        self.regimes[step], self._cached_bytes = regime, 0
        self._gains.clear()

    def residuals(self, stream: Stream, memory: Memory) -> Floats:
        """Continue a run over rows whose times rise."""
        return self.estimate(stream, memory)[0]

    def estimate(self, stream: Stream, memory: Memory) -> tuple[Floats, Floats]:
        """The same, with the estimated true readings as well."""
        samples = np.floor(stream.seconds_since(self.clock.origin) / self.step_s + 0.25).astype(int)
        edges = [0, *(np.flatnonzero(np.diff(samples) != 1) + 1).tolist(), len(samples)]
        if len(edges) > 2 and (np.diff(samples) == 0).mean() > 0.25:
            raise InputError(f"its rows come faster than the model's one every {self.step_s:g} s")
        found = [
            self.filter(int(samples[a]), stream.values[a:b], memory) for a, b in pairwise(edges)
        ]
        if len(found) == 1:
            return found[0]
        residuals, estimates = zip(*found, strict=True)
        return np.vstack(residuals), np.vstack(estimates)

    def filter(self, first: int, readings: Floats, memory: Memory) -> tuple[Floats, Floats]:
        """Return the residuals and the estimated true readings, from sample `first` on."""
        position, clock = memory["position"], self.clock
        gap = first - int(position[NEXT])
        if position[SEEN] and 0 < gap <= _LONGEST_BRIDGE:  # predict through the silence
            self.filter(int(position[NEXT]), np.full((gap, len(self.channels)), np.nan), memory)
        elif not position[SEEN] or not -1 <= gap <= 0:
            self._restart(first, memory)
        readings = np.ascontiguousarray(readings, dtype=float)
        # One block, which the allocator keeps for the next piece; it hands two back to the system.
        residuals, estimates = np.empty((2, *readings.shape))
        for step, rows in clock.spans(first, len(readings)):
            if position[SEEN] and (first + rows.start) % clock.per_step == 0:
                position[AGE], position[STEP_BEFORE] = 0, (step - 1) % clock.steps
            done = rows.start
            while done < rows.stop:
                rest = slice(done, rows.stop)
                done += self._run(step, readings[rest], memory, residuals[rest], estimates[rest])
                if memory["stuck"][LEFT_OUT] >= memory["stuck"][CHECK_AT]:
                    self._recover(first + done - 1, readings[done - 1], residuals[done - 1], memory)
        position[NEXT] = first + len(readings)
        return residuals, estimates

    def _run(
        self, step: int, readings: Floats, memory: Memory, residuals: Floats, estimates: Floats
    ) -> int:
        regime, position = self.regimes[step], memory["position"]
        before = self.regimes[position[STEP_BEFORE]] if position[STEP_BEFORE] >= 0 else None
        arrays = (memory[name] for name in ("state", "events", "sums", "stuck"))
        taken: int = kalman.run(
            readings,
            self._gains_for(regime, before),
            memory["distrusted"],
            (*arrays, *position[[AGE, SEEN]].tolist()),
            (residuals, estimates),
        )
        position[[AGE, SEEN]] += taken
        return taken

    def _recover(self, sample: int, reading: Floats, residuals: Floats, memory: Memory) -> None:
        """Start afresh if the readings fit each other and the schedule, though not the state."""
        stuck, step = memory["stuck"], sample % self.clock.period // self.clock.per_step
        stuck[CHECK_AT] += min(stuck[CHECK_AT], _LONE_PATIENCE)  # each check waits longer
        regime = self.regimes[step]
        drifts = len(regime.mean) - len(regime.drive)
        level = abs(regime.observation[:, drifts:]).sum(axis=1) > 0
        off = np.abs(residuals) * ~memory["distrusted"]
        flows = int((off[~level] > GATE - 1).sum())
        if off[level].max(initial=0.0) > _CREEPING and flows < 2:
            overdue = stuck[LEFT_OUT] * self.step_s >= _LEVEL_PATIENCE_S
        else:
            overdue = flows != 1 or stuck[LEFT_OUT] >= _LONE_PATIENCE
        if not overdue:
            return
        fresh, found = copied(memory), np.empty((2, 1, len(reading)))
        self._restart(sample, fresh)
        # The plan's levels may be far from the true ones by now, so begin at the readings.
        for meter in np.flatnonzero(level):
            store = drifts + regime.observation[meter, drifts:].argmax()
            known = np.isfinite(reading[meter]) and not memory["distrusted"][meter]
            fresh["state"][store] = reading[meter] if known else memory["state"][store]
        self._run(step, reading[None], fresh, *found)
        squares = (found[0, 0] * ~memory["distrusted"]) ** 2
        # The fresh start is kept if it leaves no meter out, and passes the chi-square test.
        if not fresh["stuck"][LEFT_OUT] and squares.sum() < chdtri(len(squares), 1e-3):
            for name, array in fresh.items():
                memory[name][:] = array

    def _restart(self, first: int, memory: Memory) -> None:
        step, into = divmod(first % self.clock.period, self.clock.per_step)
        regime = self.regimes[step]
        memory["state"][:] = regime.mean
        memory["state"][len(regime.mean) - len(regime.drive) :] += into * regime.drive
        memory["events"][:] = memory["sums"][:] = 0.0
        memory["position"][:], memory["stuck"][:] = (first, 0, -1, 0), (0, PATIENCE)

    def _deviation(self, regime: StateSpace) -> Floats:
        state = regime.mean.copy()
        state[len(state) - len(regime.drive) :] += regime.drive * self.clock.per_step / 2
        share, floor = self._noise
        return np.maximum(share * np.abs(regime.offset + regime.observation @ state), floor)

    def _gains_for(self, regime: StateSpace, before: StateSpace | None) -> Gains:
        if (key := (regime, before)) not in self._gains:
            deviation = self._deviation(regime)
            riccati = Riccati(regime, deviation)
            start = regime.initial_covariance if before is None else self._settled_after(before)
            self._settled[regime] = riccati.settled(regime.initial_covariance)
            ladder = riccati.ladder(start, self._tolerance)
            found = gains(regime, deviation, self._noise, ladder)
            self._cached_bytes += found.nbytes
            while self._gains and self._cached_bytes > _CACHE_BYTES:
                self._cached_bytes -= self._gains.pop(next(iter(self._gains))).nbytes
            self._gains[key] = found
        return self._gains[key]

    def _settled_after(self, regime: StateSpace) -> Floats:
        if regime not in self._settled:
            self._settled[regime] = Riccati(regime, self._deviation(regime)).settled(
                regime.initial_covariance
            )
        return self._settled[regime]

    @cached_property
    def focus(self) -> Floats | None:
        """Maps residuals to those left after the update, in which added meter noise shows best.

        It is known only if one regime always holds. Around a schedule the state moves far less
        than the meters' noise, and the two kinds of residual hardly differ.
        """
        if len(self.regimes) > 1:
            return None
        found, deviation = self._gains_for(self.regimes[0], None), self._deviation(self.regimes[0])
        count = len(deviation)
        whiten = found.directions[-1, :count, :count] * found.lengths[-1, :count, None]
        total = np.sqrt(found.model_variance[-1, :count] + deviation**2)
        return np.asarray(whiten * deviation / total)

    def __getstate__(self) -> dict[str, Any]:
        rebuilt_by_workers = {"_gains": {}, "_settled": {}, "_cached_bytes": 0}
        return self.__dict__ | rebuilt_by_workers

    def stored(self) -> dict[str, Any]:
        return {
            "channels": list(self.channels),
            "origin": self.clock.origin.isoformat(),
            "sample_s": self.clock.sample_s,
            "samples_per_step": self.clock.per_step,
            "noise": self._noise[0],
            "noise_floor": self._noise[1],
        } | self._stored_regimes()

    def _stored_regimes(self) -> dict[str, Any]:
        names = [field.name for field in fields(StateSpace)]
        stacked = {name: np.array([getattr(r, name) for r in self.regimes]) for name in names}
        return {"regimes": {stored_name(name): array for name, array in stacked.items()}}

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "Estimator":
        from hubsec.estimation.sparse.estimator import SparseEstimator  # it imports this module

        kind = SparseEstimator if "sparse_regimes" in stored else Estimator
        channels = tuple(map(str, stored["channels"]))
        regimes = kind._restored_regimes(stored, len(channels))
        origin, per_step = pd.Timestamp(stored["origin"]), int(stored["samples_per_step"])
        clock = Clock(origin, float(stored["sample_s"]), per_step, len(regimes))
        floor = shaped(stored["noise_floor"], len(channels))
        if not min(len(regimes), per_step, clock.sample_s, floor.min()) > 0:
            raise ValueError("the estimator's sizes do not fit")
        return kind(channels, clock, regimes, (float(stored["noise"]), floor))

    @staticmethod
    def _restored_regimes(stored: dict[str, Any], meters: int) -> list[StateSpace]:
        arrays = stored["regimes"]
        (steps, states), stores = arrays["mean"].shape, arrays["drive"].shape[1]
        if stores > states:
            raise ValueError("the estimator's sizes do not fit")
        shapes = {
            "offset": (meters,),
            "observation": (meters, states),
            "decay": (states,),
            "process_noise": (states, states),
            "inflow": (stores, states),
            "drive": (stores,),
            "capacity": (stores,),
            "mean": (states,),
            "initial_covariance": (states, states),
            "events": (-1, states),
        }
        checked = {
            name: shaped(arrays[stored_name(name)], steps, *shape) for name, shape in shapes.items()
        }
        return [StateSpace(**{name: a[k] for name, a in checked.items()}) for k in range(steps)]
