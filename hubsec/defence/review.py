"""A second look at which meters to distrust, over the last half hour.

When a slow attack first raises an alarm, the meters of the broken equation look alike: a water
demand that reads high is a tank flow that reads low. Later the tank's level tells them apart.
"""

from dataclasses import replace

import numpy as np

from hubsec.estimation.fitted.model import FittedEquations
from hubsec.support import Bools, Floats

SPAN_S, EVERY_S = 1800.0, 600.0
_MEANS, _LAST = 30, 3  # the span is cut into so many means, of which the last ones are judged
_TOLERATED = 1.5  # deviations that a mean residual may have without attack
# What an explanation pays for each meter; and on top for a unit that reads its set point, or for a
# demand that reads far from what was planned.
_PER_METER, AS_SET, ASTRAY = 1.0, 0.5, -0.7
_RIVAL = 0.5  # meters with this share of the largest residual may explain it as well
_MOST_RIVALS, _BETTER = 8, 0.2


class _Evidence:
    """Means of the recent readings, on which sets of suspects are tried against the equations."""

    def __init__(self, equations: FittedEquations, readings: Floats, seconds: Floats) -> None:
        begins = np.unique(np.linspace(0, len(readings), _MEANS, endpoint=False).astype(int))
        known = np.isfinite(readings)
        with np.errstate(invalid="ignore"):
            sums = np.add.reduceat(np.where(known, readings, 0.0), begins)
            self.means = sums / np.add.reduceat(known, begins)
        self._seconds = np.add.reduceat(seconds, begins) / np.diff(begins, append=len(seconds))
        # A mean has less noise, so the equations' own errors and the levels count for more.
        memory, errors = equations.habits.memory, equations.errors
        left = np.minimum((1 + memory) / (1 - memory) * len(begins) / len(readings), 1.0)
        noise = errors.noise * np.sqrt(left)[:, None]
        stores, rows = equations.stores, len(readings) / len(begins)
        stores = stores._replace(step_h=stores.step_h * rows, lead=stores.lead / rows)
        self._equations = replace(equations, errors=errors._replace(noise=noise), stores=stores)

    def residuals(self, distrusted: Bools) -> Floats:
        """The size of each meter's residual of late, with those meters left out."""
        trusted = np.where(distrusted, np.nan, self.means)
        checked = self._equations.check(trusted, self._seconds, self._equations.start())
        return np.asarray(np.abs(checked.residuals[-_LAST:].mean(axis=0)))


def reviewed(
    equations: FittedEquations,
    readings: Floats,
    seconds: Floats,
    distrusted: Bools,
    suspect: Bools,
    innocence: Floats,
) -> Bools:
    """The meters to distrust: each of `distrusted` stays, goes, or gives way to a rival.

    Only `suspect` meters can be rivals. `innocence` adds to what each meter costs.
    """
    evidence, meters = _Evidence(equations, readings, seconds), np.arange(len(distrusted))

    def cost(explanation: Bools) -> float:
        misfit = np.maximum(evidence.residuals(explanation) - _TOLERATED, 0.0)
        return float(misfit @ misfit + explanation @ (_PER_METER + innocence))

    best, least = distrusted, cost(distrusted)
    # A wrong meter draws a second conviction after it, so there may be one to drop after a swap.
    for meter in np.tile(np.flatnonzero(distrusted), 2):
        if not best[meter]:
            continue
        without = best & (meters != meter)
        sizes = evidence.residuals(without) * suspect
        rivals = [k for k in np.argsort(-sizes)[:_MOST_RIVALS] if sizes[k] > _RIVAL * sizes.max()]
        for explanation in (without, *(without | (meters == k) for k in rivals)):
            if (found := cost(explanation)) < least - _BETTER:
                best, least = explanation, found
    return best
