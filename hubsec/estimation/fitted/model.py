"""The fitted equations at work: two residuals for each meter."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hubsec.estimation.fitted import checking, continuity, jumps
from hubsec.estimation.fitted.checking import Checked, CheckState
from hubsec.estimation.fitted.continuity import Weighed
from hubsec.estimation.fitted.curves import Curves
from hubsec.estimation.fitted.habits import QUICK_S, Habits, slots_of
from hubsec.estimation.fitted.jumps import JumpState
from hubsec.estimation.fitted.kernels import kernel
from hubsec.estimation.fitted.stores import Stores, StoreState
from hubsec.estimation.fitted.walks import RECENT, Walks
from hubsec.estimation.fitted.weighing import Errors
from hubsec.support import HOUR_S, Floats, Memory

_CEILING = 1.9  # deviations that one row can count for
_CAPPED_DEVIATION = 0.815  # of noise that has been held to the ceiling


class Tails(NamedTuple):
    """By meter: the size and the degrees of freedom of the equations' residual, as a Student t."""

    scale: Floats
    degrees: Floats


@kernel
def whiten(residuals: Floats, memory: Floats, previous: Floats) -> Floats:
    """Take the noise's memory out. `previous` is the row before, and becomes the last row."""
    found, scale = np.empty(residuals.shape), 1 / np.sqrt(1 - memory**2)
    for t in range(len(residuals)):
        for i in range(len(memory)):
            if residuals[t, i]:  # exactly 0 where a reading is missing
                found[t, i] = (residuals[t, i] - memory[i] * previous[i]) * scale[i]
            else:
                found[t, i] = 0.0
            previous[i] = residuals[t, i]
    return found


def _capped(innovations: Floats) -> Floats:
    """Smoothly hold each row to the ceiling. Then no outlier alarms, and small jumps weigh more."""
    values = innovations.astype(np.float32)
    squares = np.square(values / np.float32(_CEILING))
    return np.asarray(
        values / (np.float32(_CAPPED_DEVIATION) * np.sqrt(np.sqrt(1 + squares * squares)))
    )


def as_normal(residuals: Floats, tails: Tails) -> Floats:
    """Turn Student's t into a standard normal (Wallace 1959), so that one outlier is no alarm."""
    scale, degrees = (each.astype(np.float32) for each in tails)
    values = residuals.astype(np.float32) / scale
    return np.asarray(
        np.copysign(np.sqrt((degrees - 0.5) * np.log(1 + values * values / degrees)), values)
    )


@dataclass(frozen=True, eq=False)
class FittedEquations:
    """A case's equations as one plant really keeps them. Readings are in the case's units."""

    step_s: float
    curves: Curves
    errors: Errors
    stores: Stores
    habits: Habits
    tails: Tails

    @property
    def meters(self) -> int:
        return len(self.habits.role)

    @property
    def quick(self) -> bool:
        """Whether rows are close enough to show how the plant moves."""
        return self.step_s < QUICK_S

    def start(self) -> Memory:
        """The memory of a run that has seen nothing."""

        def zeros(names: tuple[str, ...], count: int = self.meters) -> Memory:
            return {name: np.zeros(count) for name in names}

        rings = {name: np.zeros((RECENT, self.meters)) for name in Walks._fields[-3:]}
        walk = zeros(Walks._fields) | rings | {"row": np.zeros(1, dtype=np.int64)}
        return zeros(("last_jump", "last_breach", "tension", "blame")) | {
            "check": zeros(CheckState._fields) | {"absent": np.full(self.meters, 2.0)},
            "stores": zeros(StoreState._fields, len(self.stores.level)),
            "continuity": walk if self.quick else zeros(JumpState._fields),
            "weighed": zeros(Weighed._fields),
            "seconds": np.full(1, np.nan),
        }

    def check(self, readings: Floats, seconds: Floats, memory: Memory) -> Checked:
        """Continue a run against the equations alone."""
        elapsed_h = np.diff(seconds, prepend=memory["seconds"][0]) / HOUR_S
        memory["seconds"][0], found = seconds[-1], Checked(*np.empty((3, *readings.shape)))
        checking.check(
            np.ascontiguousarray(readings, dtype=float),
            elapsed_h,
            self.curves,
            self.errors,
            self.stores,
            CheckState(**memory["check"]),
            StoreState(**memory["stores"]),
            found,
        )
        return found

    def _walk(
        self, readings: Floats, seconds: Floats, steps: Floats, checked: Checked, memory: Memory
    ) -> tuple[Floats, Floats]:
        """Time continuity in quick rows: each reading's change, and what it counts for."""
        changes, weights = np.empty(readings.shape), np.ones(readings.shape, np.float32)
        rows = readings, steps, slots_of(seconds), checked
        model = (
            self.curves,
            self.errors,
            len(self.errors.slopes) - len(self.stores.level),
            self.habits,
        )
        filters = Walks(**memory["continuity"]), Weighed(**memory["weighed"])
        continuity.follow(*rows, *model, *filters, changes, weights)
        return changes, _capped(whiten(changes, self.habits.memory, memory["last_jump"])) * weights

    def residuals(self, readings: Floats, seconds: Floats, memory: Memory) -> Floats:
        """Continue a run: each meter against its own past, then each against the equations."""
        return self.examine(readings, seconds, memory)[0]

    def examine(self, readings: Floats, seconds: Floats, memory: Memory) -> tuple[Floats, Checked]:
        """The same, with the check against the equations that they come from."""
        readings, habits = np.ascontiguousarray(readings, dtype=float), self.habits
        steps = np.diff(seconds, prepend=memory["seconds"][0]) / self.step_s
        checked = self.check(readings, seconds, memory)
        if self.quick:
            changes, sudden = self._walk(readings, seconds, steps, checked, memory)
        else:
            state = JumpState(**memory["continuity"])
            changes, suspicious = jumps.find_jumps(readings, steps, checked, habits, state)
            sudden = _capped(suspicious)
        breaches = whiten(checked.residuals, habits.memory, memory["last_breach"])
        lasting = as_normal(breaches, self.tails)
        lasting *= jumps.find_blame(changes, checked.residuals, memory["tension"], memory["blame"])
        return np.hstack([sudden, lasting]), checked
