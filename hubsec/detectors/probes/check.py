"""The probes as one plant answers them, at work on a stream."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # it loads `signal`, which is slow, on first use

from hubsec.detectors.probes import rounds
from hubsec.estimation.probes import Commands, Probes
from hubsec.formats.archive import shaped
from hubsec.support import Bools, Floats, Ints, Memory

_DOUBTED = 2.5  # standard errors of the fit that a test allows for
_SLOW_ROWS = 1200
_REACH = 3.0  # deviations
_TOUCHED = 0.05  # of a lever's largest effect, in noise floors


@dataclass(frozen=True, eq=False)
class ProbeCheck:
    """`corrections` are the gains, less 1, and the offsets that turn regulators' readings to flows.

    `covariance` is that of their fit, and `scale_errors` the standard error of each moving
    lever's effect, as a share. `floor` and `share` are the meters' nominal accuracy.
    `thresholds` are those of `rounds.Known`.
    """

    probes: Probes
    corrections: Floats
    covariance: Floats
    scale_errors: Floats
    floor: Floats
    share: float
    demands: Ints
    thresholds: Floats

    def start(self) -> Memory:
        slow = {"slow": np.zeros((1, self.probes.shares.stop))}
        return slow | rounds.start(
            len(self.floor), len(self.scale_errors), self.probes.sensed_flows
        )

    @cached_property
    def _loudness(self) -> Floats:
        return np.asarray(np.abs(self.probes.effects) / self.floor)

    @cached_property
    def _known(self) -> rounds.Known:
        effects = self.probes.effects[self.probes.moving] * self.probes.local
        partners = np.abs(effects / self.floor).argmax(axis=1)
        areas = self.probes.share_areas
        sensed = np.append(
            areas, self.probes.members.shape[1] + np.arange(len(effects) - len(areas))
        )
        accuracy = self.floor, self.share
        return rounds.Known(effects, sensed, partners, *accuracy, self.demands, self.thresholds)

    def moves(self, readings: Floats, commands: Commands) -> Floats:
        """Rows by levers, if the readings are true."""
        sensed = readings[:, self.probes.sensors].astype(float)
        regulators = sensed[:, : self.corrections.shape[1]]
        regulators[:] = regulators * (1 + self.corrections[0]) + self.corrections[1]
        return self.probes.moves(commands, sensed)

    def without(self, readings: Floats, moves: Floats) -> Floats:
        """The readings less the moves' effects; NaN where a move that would show is unknown."""
        unknown = np.isnan(moves)
        left = readings - np.where(unknown, 0.0, moves) @ self.probes.effects
        if unknown.any():
            touched = self._loudness > _TOUCHED * self._loudness.max(axis=1, keepdims=True)
            left[unknown @ touched] = np.nan
        return np.asarray(left)

    def _noise(self, readings: Floats, commands: Commands) -> Floats:
        """Rows by areas: the deviation of the regulation as it is read."""
        sensors = self.probes.sensors[: self.corrections.shape[1]]
        sigma = np.fmax(self.share * np.abs(readings[:, sensors]), self.floor[sensors])
        return np.asarray(np.sqrt((commands.weights * sigma) ** 2 @ self.probes.members))

    def _sensing(self, readings: Floats, commands: Commands, moves: Floats) -> list[Floats]:
        """The `slope`, `one_way`, `noise` and `doubt` of `rounds.ProbedRows`."""
        probes, count = self.probes, self.corrections.shape[1]
        sensed, shares = np.nan_to_num(readings[:, probes.sensors]), slice(len(probes.share_areas))
        given, moves = commands.levers[:, probes.moving], moves[:, probes.moving]
        one_way = np.zeros(moves.shape)
        one_way[:, shares] = commands.moving_time < 1
        slope = given * (1 - one_way / 2) * np.isfinite(moves)
        sigma = np.fmax(self.share * np.abs(sensed), self.floor[probes.sensors])
        by_area = self._noise(readings, commands)
        noise = np.hstack([by_area[:, probes.share_areas], sigma[:, count:]]) ** 2
        # The errors of the fit: of the lever's effect, and of the regulators' meters.
        unsure = np.nan_to_num(self.scale_errors * moves / np.where(given == 0, 1.0, given)) ** 2
        terms = np.hstack([commands.weights * sensed[:, :count], commands.weights])
        by_area = ((terms @ self.covariance) * terms) @ np.tile(probes.members, (2, 1))
        unsure[:, shares] += np.maximum(by_area, 0.0)[:, probes.share_areas]
        return [slope, one_way, noise, _DOUBTED * np.sqrt(unsure)]

    def _blur(self, readings: Floats, commands: Commands, moves: Floats) -> Floats:
        """Rows by meters: the deviation that the regulation's noise adds to `without`."""
        reach, found = _REACH * self._noise(readings, commands), []
        for off in (reach, -reach):  # a share at its limit can still move the other way
            found.append(
                self.moves(readings, commands._replace(references=commands.references + off))
                - moves
            )
        larger = np.where(np.abs(found[0]) > np.abs(found[1]), found[0], -found[1])
        return np.asarray(np.nan_to_num(larger) @ self.probes.effects / _REACH)

    def _lasting(self, moves: Floats, memory: Memory) -> Floats:
        """The effect of the set points' slow mean. The stores' levels show that, so flows must."""
        kept, levers = 1 - 1 / _SLOW_ROWS, slice(self.probes.shares.stop)
        known = np.nan_to_num(moves[:, levers])
        means, memory["slow"][:] = scipy.signal.lfilter(
            [1 - kept], [1, -kept], known, axis=0, zi=memory["slow"]
        )
        return np.asarray(means @ self.probes.effects[levers])

    def run(self, readings: Floats, log: Floats, memory: Memory) -> tuple[Floats, Bools]:
        """Continue a run over the meters' readings and the `log` of commands.

        Returns the readings with only the probes' lasting part left in, and those that fail.
        """
        probes, commands = self.probes, self.probes.split(log)
        moves = self.moves(readings, commands)
        left, sensing = self.without(readings, moves), self._sensing(readings, commands, moves)
        lasting = self._lasting(moves, memory)
        blur = self._blur(readings, commands, moves)
        # Here the shares are left out, as their noise would pass for an effect that is missing.
        moves[:, probes.shares] = 0.0
        moves[:, : probes.shifts] = commands.levers[:, : probes.shifts]
        columns = left, np.nan_to_num(moves) @ probes.effects, blur, *sensing, commands.tick
        rows = rounds.ProbedRows(*(np.ascontiguousarray(each, dtype=float) for each in columns))
        states = (
            rounds.MeterState(**memory["meters"]),
            rounds.LeverState(**memory["levers"]),
            rounds.SensedState(**memory["sensed"]),
        )
        failed = rounds.follow(rows, self._known, states, memory["round"], memory["peaks"])
        return rows.readings + lasting, failed

    def doubted(self, memory: Memory) -> Bools:
        """The demands that have moved of late, and the meters against which evidence mounts."""
        meters, named = rounds.MeterState(**memory["meters"]), memory["sensed"]["named"]
        sigma = np.fmax(self.share * np.abs(meters.level), self.floor)
        doubted = meters.lack > self.thresholds[: len(sigma)] / 2
        moved = np.abs(meters.level - meters.past) > rounds.MOVED * sigma
        doubted[self.demands] = moved[self.demands]
        doubted[named[named >= 0].astype(int)] = True
        return np.asarray(doubted)

    def stored(self) -> dict[str, Any]:
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        return own | {"probes": self.probes.stored()}

    @classmethod
    def restore(cls, stored: Mapping[str, Any]) -> "ProbeCheck":
        floor, demands = shaped(stored["floor"], -1), shaped(stored["demands"], -1).astype(int)
        probes = Probes.restore(stored["probes"], len(floor))
        count = len(probes.regulator_areas)
        thresholds = shaped(stored["thresholds"], len(floor) + probes.sensed_flows)
        if not (
            min(floor.min(), thresholds.min()) > 0 and np.isin(demands, range(len(floor))).all()
        ):
            raise ValueError("the probe check does not fit the meters")
        return cls(
            probes,
            shaped(stored["corrections"], 2, count),
            shaped(stored["covariance"], 2 * count, 2 * count),
            shaped(stored["scale_errors"], len(probes.effects) - probes.shifts),
            floor,
            float(stored["share"]),
            demands,
            thresholds,
        )
