"""An active defence's commands, and what they should do to the readings.

Each *lever* moves the flows in one direction, by an amount that follows from its command `c`:

    a shift of a set point                  c
    a share of an area's regulation         clip(c * regulation, lowest, highest)
    a CHP's ratio, or a line's reactance    c * the device's own flow

An area's regulation is how far its regulating units have moved, as the weighted sum of their flows
less a reference. The first kind of lever is the watermark. The other two are the moving target:
they multiply a true flow by a secret, so a false flow gives the wrong product.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hubsec.formats.archive import shaped
from hubsec.support import Bools, Floats, Ints


class Commands(NamedTuple):
    """The columns of the operator's log, each for some rows."""

    levers: Floats  # shifts, then shares, then ratios and reactances
    lowest: Floats  # by share
    highest: Floats
    weights: Floats  # by regulating unit
    portions: Floats  # of a share that each gives up, for those that are told to
    references: Floats  # by area
    tick: Floats  # 1 and 2 by turns, with each new secret; negative while set points still move

    @property
    def moving_time(self) -> Floats:
        """By share: 1, or a half if it goes one way only."""
        return np.where(self.lowest * self.highest < 0, 1.0, 0.5)


@dataclass(frozen=True, eq=False)
class Probes:
    """`effects` is levers by meters: what each reads more for a move of 1.

    `sensors` are the meters of the regulating units, then those of the moved devices. Where
    several units could give up a share, they are `told` their portions, so that the move's effect
    is known under every plan. `regulator_shifts` has the levers that shift those, and -1 for the
    others. `local` marks, for each moving lever, the meters on which it is tested.
    `fixed` marks the effects that are exact: a device that follows commands answers only its own.
    """

    commands: tuple[str, ...]
    effects: Floats
    shifts: int
    share_areas: Ints
    regulator_areas: Ints
    regulator_shifts: Ints
    sensors: Ints
    local: Bools
    fixed: Bools

    @property
    def shares(self) -> slice:
        """The levers that take a share of regulation."""
        return slice(self.shifts, self.shifts + len(self.share_areas))

    @property
    def moving(self) -> slice:
        """The levers of the moving target."""
        return slice(self.shifts, len(self.effects))

    @property
    def sensed_flows(self) -> int:
        """How many flows the moving target depends on: an area's regulation, or a device's own."""
        return self.members.shape[1] + len(self.sensors) - len(self.regulator_areas)

    @cached_property
    def told(self) -> Bools:
        return np.asarray(self.regulator_shifts >= 0)

    @cached_property
    def members(self) -> Floats:
        """Regulating units by areas."""
        return np.eye(self.regulator_areas.max(initial=-1) + 1)[self.regulator_areas]

    @cached_property
    def _ends(self) -> Ints:
        shares, (regulators, areas) = len(self.share_areas), self.members.shape
        return np.cumsum([len(self.effects), shares, shares, regulators, self.told.sum(), areas])

    def split(self, commands: Floats) -> Commands:
        """Views of the columns, for one row or many."""
        *blocks, tick = np.split(commands, self._ends, axis=-1)
        return Commands._make([*blocks, tick[..., 0]])

    def moves(self, commands: Commands, sensed: Floats) -> Floats:
        """Rows by levers, where the `sensors` have these values. NaN if a needed one is NaN."""
        regulators, devices = np.hsplit(sensed, [len(self.regulator_areas)])
        weighted = np.where(commands.weights == 0, 0.0, commands.weights * regulators)
        unknown = np.isnan(weighted)
        regulation = np.where(unknown, 0.0, weighted) @ self.members - commands.references
        if unknown.any():
            regulation[unknown @ self.members > 0] = np.nan
        factors = np.hstack([regulation[:, self.share_areas], devices])
        moves = commands.levers.astype(float)
        moves[:, self.moving] *= np.where(moves[:, self.moving] == 0, 0.0, factors)
        moves[:, self.shares] = np.clip(moves[:, self.shares], commands.lowest, commands.highest)
        return self.given_up(moves, commands)

    def given_up(self, moves: Floats, commands: Commands) -> Floats:
        """Add the shifts by which regulating units give up the shares. It works in place."""
        areas, levers = self.regulator_areas[self.told], self.regulator_shifts[self.told]
        for area in np.unique(areas):
            taken = moves[:, self.shares][:, self.share_areas == area].sum(axis=1, keepdims=True)
            portions = commands.portions[:, areas == area]
            moves[:, levers[areas == area]] -= np.where(portions == 0, 0.0, taken * portions)
        return moves

    def stored(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def restore(cls, stored: Mapping[str, Any], meters: int) -> "Probes":
        shares, regulators, sensors = (
            shaped(stored[key], -1).astype(int)
            for key in ("share_areas", "regulator_areas", "sensors")
        )
        names, shifts = tuple(map(str, stored["commands"])), int(stored["shifts"])
        levers = shifts + len(shares) + len(sensors) - len(regulators)
        if not all(((each >= 0) & (each < meters)).all() for each in (shares, regulators, sensors)):
            raise ValueError("the probes do not fit the meters")
        effects = shaped(stored["effects"], levers, meters)
        given = shaped(stored["regulator_shifts"], len(regulators))
        local = shaped(stored["local"], levers - shifts, meters) > 0
        fixed = shaped(stored["fixed"], levers, meters) > 0
        layout = shifts, shares, regulators, given.astype(int), sensors, local, fixed
        probes = cls(names, effects, *layout)
        if (
            len(names) != probes._ends[-1] + 1
            or not np.isin(shares, regulators).all()
            or (given >= shifts).any()
        ):
            raise ValueError("the probes do not fit their commands")
        return probes
