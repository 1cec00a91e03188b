"""The residual model of an AC grid: each meter's normalised residual in a state estimate."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # it loads `signal`, which is slow, on first use

from hubsec.detectors.checks.checks import Checks
from hubsec.detectors.evidence import Norms
from hubsec.detectors.findings import SOUND, STILL_TRIPPED, TRIPPED, Findings
from hubsec.detectors.learned.model import LearnedModel
from hubsec.detectors.physics import PhysicsModel
from hubsec.estimation.fitted.model import Tails, as_normal
from hubsec.estimation.grid.accuracy import Accuracy
from hubsec.estimation.grid.bad_data import Diagnosis, diagnose
from hubsec.estimation.grid.channels import GridChannels
from hubsec.estimation.grid.plausibility import Expectation, Usual
from hubsec.estimation.grid.wls import GridEstimator
from hubsec.formats.archive import shaped
from hubsec.support import Floats, Ints, Memory
from hubsec.system.circuit import Circuit
from hubsec.system.stream import Stream

_GROSS = 7.0  # a meter this far off is left out, so that its neighbours are not suspected with it
_MEMORY = 0.95  # of the running mean by which one with a lasting error is left out too
_ROUNDS = 3
_LARGEST = 1e4
_PIECE_VALUES = 300_000
# In J, summed over rows: what speaks for a trip in each row by chance, and what establishes one.
_TRIP_CHANCE, _TRIP_CERTAIN = 6.0, 25.0


@dataclass(frozen=True, eq=False)
class GridMeters:
    """A grid and its meters, as a case describes them or as they were fitted to a history."""

    circuit: Circuit
    channels: GridChannels
    accuracy: Accuracy
    usual: Usual
    tails: Tails | None = None  # of all residuals together, if they are heavier than normal

    @cached_property
    def estimator(self) -> GridEstimator:
        return GridEstimator(self.circuit, self.channels.meters, ac=True)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "estimator"}

    def pieces(self, first: int, end: int) -> list[slice]:
        """These rows in pieces that `diagnose` can take without much memory."""
        lanes = self.estimator.lanes
        length = max(_PIECE_VALUES // len(self.channels.names) // lanes, 1) * lanes
        return [slice(row, min(row + length, end)) for row in range(first, end, length)]

    def diagnose(self, readings: Floats, means: Floats) -> tuple[Floats, Diagnosis]:
        """For rows by channels: the corrected values in the case's units, and what is wrong.

        `means` carries the residuals' running means from one piece of a run to the next.
        """

        def running_mean(residuals: Floats) -> Floats:
            # A gross error must not be remembered for long, so its whole row is scaled down.
            residuals = np.nan_to_num(residuals)
            residuals *= _GROSS / np.abs(residuals).max(axis=1, keepdims=True).clip(_GROSS)
            found = scipy.signal.lfilter(
                [1 - _MEMORY], [1, -_MEMORY], residuals, 0, _MEMORY * means[None]
            )[0]
            means[:] = found[-1]
            return np.asarray(found * math.sqrt((1 + _MEMORY) / (1 - _MEMORY)))

        values = self.accuracy.corrected(readings * self.channels.scales)
        found = diagnose(
            self.estimator,
            values,
            self.accuracy.deviations(values),
            threshold=_GROSS,
            rounds=_ROUNDS,
            expectation=Expectation(self.usual, values),
            least_trip_gain=_TRIP_CHANCE,
            running_mean=running_mean,
        )
        return values, found._replace(
            residuals=np.nan_to_num(found.residuals).clip(-_LARGEST, _LARGEST)
        )

    def lightened(self, residuals: Floats) -> Floats:
        """Residuals with normal tails, so that an outlier of the usual kind raises no alarm."""
        return residuals if self.tails is None else as_normal(residuals, self.tails)

    def as_read(self, values: Floats) -> Floats:
        """What the channels read at these true values."""
        return self.accuracy.as_read(values) / self.channels.scales

    @cached_property
    def trip_channels(self) -> Ints:
        """For each line, the channel that reports its trip: its own meter, or else a near one."""
        found, circuit = self.estimator.measurements.line_meters[:, 0].copy(), self.circuit
        found = np.where(found < 0, self.estimator.measurements.line_meters[:, 1], found)
        buses = circuit.meter_bus[self.channels.meters]
        for line in np.flatnonzero(found < 0):
            near = np.isin(buses, (circuit.branches.start[line], circuit.branches.end[line]))
            found[line] = np.lexsort((~near, np.isin(np.arange(len(buses)), found)))[0]
        return found

    def stored(self) -> dict[str, Any]:
        tables = {key: getattr(self, key)._asdict() for key in ("channels", "accuracy", "usual")}
        return {"circuit": self.circuit.stored(), "tails": self.tails} | tables

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "GridMeters":
        circuit, channels = Circuit.restore(stored["circuit"]), GridChannels(**stored["channels"])
        accuracy, usual = Accuracy(**stored["accuracy"]), Usual(**stored["usual"])
        for array in (*channels[1:], *accuracy[:-1], *usual):
            shaped(array, len(channels.names))
        if channels.meters.min() < 0 or len(set(channels.meters)) < len(channels.names):
            raise ValueError("the grid's meters do not fit")
        tails = stored["tails"] and Tails(*(shaped(each, 1) for each in stored["tails"]))
        names = tuple(map(str, channels.names))
        return cls(circuit, channels._replace(names=names), accuracy, usual, tails)


def in_blocks(
    own: Floats, others: Floats | None, columns: Ints, count: int, empty: float = 0.0
) -> Floats:
    """Lay out the grid's block, then those of the model of `columns`, over all `count` channels."""
    if others is None:
        return own
    blocks = others.reshape(len(own), -1, len(columns))
    joined = np.full((len(own), 1 + blocks.shape[1], count), empty)
    joined[:, 0, : own.shape[1]], joined[:, 1:, columns] = own, blocks
    return joined.reshape(len(own), -1)


@dataclass(frozen=True, eq=False)
class GridModel:
    """The first channels are the `grid`'s. `rest` watches any others, such as those in hubs.

    Column `k` of the residuals belongs to channel `k % len(channels)`. A line that trips is
    reported once, and the grid is then watched without it.
    """

    channels: tuple[str, ...]
    step_s: float
    grid: GridMeters
    rest: PhysicsModel | LearnedModel | None
    norms: Norms
    plant_seed: int | None = None  # that drew the plant, if the history was simulated
    checks: Checks | None = None  # of each of the grid's meters, if the history was recorded

    kind = "grid"

    @cached_property
    def rest_columns(self) -> Ints:
        return np.array(
            [self.channels.index(n) for n in self.rest.channels] if self.rest else [], int
        )

    def start(self) -> Memory:
        lines = len(self.grid.circuit.lines)
        return {
            "means": np.zeros(len(self.grid.channels.names)),
            "trips": {"evidence": np.zeros(lines), "reported": np.zeros(lines, dtype=bool)},
            "rest": self.rest.start() if self.rest else {},
            "checks": self.checks.start() if self.checks else {},
        }

    def examine(self, stream: Stream, memory: Memory) -> Findings:
        """Continue a run over rows whose times rise."""
        pieces = [self._examine(stream[rows], memory) for rows in self.grid.pieces(0, len(stream))]
        joined = (
            None if each[0] is None else np.concatenate(each) for each in zip(*pieces, strict=True)
        )
        return Findings._make(joined)

    def _examine(self, stream: Stream, memory: Memory) -> Findings:
        grid, count = self.grid, len(self.channels)
        own = stream.select(grid.channels.names)
        readings, tied = own.values, len(own.channels)
        faults, expected = np.zeros((len(own), count), np.int8), np.full((len(own), count), np.nan)
        if self.checks:  # a steady 0 may be a trip's, so the grid gets to judge it
            faults[:, :tied], useful = self.checks.run(own, memory["checks"])
            readings = np.where(readings == 0, 0.0, useful.values)
        values, found = grid.diagnose(readings, memory["means"])
        faults[:, :tied][(readings == 0) & found.tripped.any(axis=1, keepdims=True)] = SOUND
        self._report_trips(found, faults, memory["trips"])
        # The value that would explain a residual; one that is missing follows from the rest.
        sensitivity = np.where(
            found.instead_of >= 0, found.first.sensitivity, found.last.sensitivity
        )
        implied = values - found.residuals / np.where(sensitivity > 0, sensitivity, np.nan)
        implied = np.where(found.bad | np.isnan(values), found.last.estimates, implied)
        expected[:, :tied] = grid.as_read(implied)
        residuals = grid.lightened(found.residuals)
        if not self.rest:
            return Findings(residuals, expected, faults)
        rest = self.rest.examine(stream.select(self.rest.channels), memory["rest"])
        columns, switches = self.rest_columns, np.full(faults.shape, -1, dtype=np.int16)
        if rest.expected is not None:
            expected[:, columns] = np.where(columns < tied, expected[:, columns], rest.expected)
        if rest.faults is not None:
            faults[:, columns] = np.where(columns < tied, faults[:, columns], rest.faults)
        if rest.switches is not None:
            switches[:, columns] = np.where(rest.switches < 0, -1, columns[rest.switches])
        residuals = in_blocks(residuals, rest.residuals, columns, count)
        return Findings(residuals, expected, faults, switches)

    def _report_trips(self, found: Diagnosis, faults: Ints, memory: Memory) -> None:
        """Sum the evidence for each line's trip, as Page's test does."""
        evidence, reported = memory["evidence"], memory["reported"]
        for line in np.flatnonzero(found.tripped.any(axis=0) | (evidence > 0)):
            channel = self.grid.trip_channels[line]
            gains = np.where(found.tripped[:, line], found.trip_gain, 0.0)
            for row, gain in enumerate(gains.tolist()):
                total = min(max(evidence[line] + gain - _TRIP_CHANCE, 0.0), 2 * _TRIP_CERTAIN)
                standing = total > (0.0 if reported[line] else _TRIP_CERTAIN)
                if standing:
                    faults[row, channel] = STILL_TRIPPED if reported[line] else TRIPPED
                evidence[line], reported[line] = total, standing

    def stored(self) -> dict[str, Any]:
        return {
            "channels": self.channels,
            "step_s": self.step_s,
            "grid": self.grid.stored(),
            "rest": self.rest and {"kind": self.rest.kind} | self.rest.stored(),
            "norms": asdict(self.norms),
            "plant_seed": self.plant_seed,
            "checks": self.checks and self.checks.stored(),
        }

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "GridModel":
        channels, grid = tuple(map(str, stored["channels"])), GridMeters.restore(stored["grid"])
        rest: PhysicsModel | LearnedModel | None = None
        if stored["rest"]:
            physical = stored["rest"]["kind"] == PhysicsModel.kind
            rest = (PhysicsModel if physical else LearnedModel).restore(stored["rest"])
        blocks = 1 + (rest.norms.width // len(rest.channels) if rest else 0)
        names = grid.channels.names
        watched = {*names, *(rest.channels if rest else ())}
        if channels[: len(names)] != names or set(channels) != watched:
            raise ValueError("the model's channels do not fit")
        return cls(
            channels,
            float(stored["step_s"]),
            grid,
            rest,
            Norms.restore(stored["norms"], blocks * len(channels)),
            None if stored["plant_seed"] is None else int(stored["plant_seed"]),
            Checks.restore(stored["checks"], names) if stored["checks"] else None,
        )
