"""What a fit gives: the equations, the history's held-out residuals, and what can be seen."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from hubsec.estimation.fitted.curves import Curves
from hubsec.estimation.fitted.model import FittedEquations
from hubsec.support import Bools, Floats, track

_PIECE = 2048
_TRIED_ROWS = 30


def quantiles(values: Floats, shares: list[float]) -> Floats:
    """Shares by columns, without the NaN; 0 for a column that has nothing else."""
    known = (column[np.isfinite(column)] for column in values.T)
    return np.array([np.quantile(each if len(each) else [0.0], shares) for each in known]).T


@dataclass(frozen=True, eq=False)
class Fitting:
    """The fitted equations, and by meter what was found on the way.

    `factors` had to be applied to the readings. `sensitivity` is the usual change in a meter's
    residual, in deviations, for each unit of a lasting bias, and 0 if no equation checks it.
    `drift` is the lasting shift of that residual which ageing and the seasons may cause.
    """

    equations: FittedEquations
    folds: list[Curves]
    factors: Floats
    contradictions: list[str]
    sensitivity: Floats
    drift: Floats
    kept: Floats  # what whitening and the change from Student's t leave of a small lasting shift
    curved: Bools  # the meters that the converters' curves are read at

    def held_out(self, readings: Floats, seconds: Floats) -> Floats:
        """The history's residuals, each fifth of them by curves that were fitted without it."""
        found = np.empty((len(readings), 2 * self.equations.meters), dtype=np.float32)
        memory = self.equations.start()
        edges = np.linspace(0, len(readings), len(self.folds) + 1).astype(int)
        folds = track(self.folds, "Checking the history")
        for curves, (first, end) in zip(folds, pairwise(edges), strict=True):
            equations = replace(self.equations, curves=curves)
            for rows in (slice(k, min(k + _PIECE, end)) for k in range(first, end, _PIECE)):
                found[rows] = equations.residuals(
                    readings[rows] * self.factors, seconds[rows], memory
                )
        return found

    def smallest_bias(self, readings: Floats, shifts: Floats) -> Floats:
        """By meter, the least bias that shifts its residual so far in half of the `readings`.

        It is NaN where nothing checks the meter.
        """
        rows: Floats = readings[:: len(readings) // _TRIED_ROWS + 1] * self.factors
        equations, apart = self.equations, np.arange(len(rows)) * 100 * self.equations.step_s

        def residuals(values: Floats) -> Floats:  # of rows too far apart to follow a store
            return equations.check(values, apart, equations.start()).residuals

        honest = equations.check(rows, apart, equations.start())
        rows = honest.reconciled  # without noise, so that a bias is all that shows
        # A store's level checks its flow only slowly, so it counts only where nothing else does.
        (at_once,) = quantiles(np.where(honest.sensitivity > 0, honest.sensitivity, np.nan), [0.5])
        sensitivity = np.where(
            at_once > self.sensitivity / 100, at_once * self.kept, self.sensitivity
        )
        bias = shifts / np.where(self.sensitivity > 0, sensitivity, np.nan)
        # A converter's input can be biased into a part of its curve that the history never saw.
        for meter in np.flatnonzero(self.curved & np.isfinite(bias)):
            known = honest.sensitivity[:, meter] > 0
            if not known.any():
                continue
            least, needed = bias[meter], 1.3 * bias[meter] * at_once[meter]
            for size in least * 2.0 ** np.arange(1, 9):
                for sign in (1, -1):
                    biased = rows + sign * size * (np.arange(len(bias)) == meter)
                    shift = np.abs(residuals(biased))[known].max(axis=1)
                    if np.median(shift) < needed:
                        bias[meter] = 2 * size
        return np.asarray(bias)
