"""Checks each row of readings against the equations, with the stores followed in time.

A meter's normalised residual is w / sqrt(d), in the symbols of `weighing`. No flow is predicted,
so nothing here depends on how the plant is run, and a bias shows for as long as it lasts.
"""

from typing import NamedTuple

import numpy as np

from hubsec.estimation.fitted.curves import Curves, deviation_at
from hubsec.estimation.fitted.kernels import kernel
from hubsec.estimation.fitted.stores import Stores, StoreState, follow_level
from hubsec.estimation.fitted.weighing import UNKNOWN, Errors, model_errors, pull_on, weigh
from hubsec.support import Floats

_SMALL = 16  # up to this many equations, they are weighed anew for every row
_MOVED = 0.1  # in larger systems, when a reading has moved by this share
_ROUNDS = 3  # in which a missing reading is settled, since the curves are not straight
_SETTLED = 0.99  # the share of its variance that the other meters must remove for that


class CheckState(NamedTuple):
    """By meter: the readings at which the equations were last weighed, and the last reconciled."""

    reference: Floats
    absent: Floats  # 1 if the meter was missing at the reference; 2 before the first row
    reconciled: Floats


class Checked(NamedTuple):
    """Rows by meters. The first two are 0 where a reading is missing or nothing checks it."""

    residuals: Floats  # in deviations
    sensitivity: Floats  # their change for each unit of bias
    reconciled: Floats  # NaN where a missing reading cannot be told from the others


@kernel
def check(
    readings: Floats,
    elapsed_h: Floats,
    curves: Curves,
    errors: Errors,
    stores: Stores,
    state: CheckState,
    store_state: StoreState,
    out: Checked,
) -> None:
    """Fill `out` for further rows, each `elapsed_h` after the one before."""
    slopes, scale, (reference, absent, last) = errors.slopes, curves.full_scale, state
    equations, meters = slopes.shape
    static = equations - len(stores.level)
    row, sums, model_error = np.zeros(len(scale)), np.zeros(equations), np.zeros(equations)
    variance, known, gain = np.zeros(meters), np.zeros(meters), np.zeros((static, meters))
    pull, information = np.zeros(meters), np.zeros(meters)
    tolerance = _MOVED if static > _SMALL else 0.0
    for t in range(len(readings)):
        moved, missing = False, False
        for i in range(meters):
            gone = not abs(readings[t, i]) < np.inf
            # No meter reads a thousand full scales; the limit keeps sums of squares finite.
            row[i] = last[i] if gone else min(max(readings[t, i], -1e3 * scale[i]), 1e3 * scale[i])
            moved |= abs(row[i] - reference[i]) > tolerance * (abs(reference[i]) + scale[i] / 4)
            moved |= absent[i] != gone
            absent[i], missing = gone, missing | gone
        for attempt in range(_ROUNDS if missing else 1):
            renew = moved and (attempt == 0 or tolerance == 0)
            if renew or t + attempt == 0:
                for i in range(meters):
                    reference[i] = row[i] if renew else reference[i]
                    deviation = deviation_at(errors.noise, i, reference[i] / scale[i])
                    variance[i] = (UNKNOWN * scale[i] if absent[i] else deviation) ** 2
                model_errors(curves, errors, reference, model_error)
                weigh(slopes, variance, model_error, gain, known)
            pull_on(curves, row, gain, sums, pull)
            for i in range(meters):
                last[i] = row[i] - variance[i] * pull[i]
                if absent[i]:
                    row[i] = last[i] = min(max(last[i], -3 * scale[i]), 3 * scale[i])
        for i in range(meters):
            information[i] = known[i]
            unsettled = absent[i] and variance[i] * known[i] < _SETTLED
            out.reconciled[t, i] = np.nan if unsettled else last[i]

        for k in range(len(stores.level)):
            level, j, noise = stores.level[k], static + k, 0.0
            for i in range(meters):
                if slopes[j, i] != 0 and i != level:  # a missing flow is as good as its estimate
                    share = max(1 - variance[i] * known[i], 0.0) if absent[i] else 1.0
                    noise += slopes[j, i] ** 2 * variance[i] * share
            flow = sums[j], noise, model_error[j]
            meter = np.nan if absent[level] else row[level], variance[level], scale[level]
            gap, spread, lag_h, estimate = follow_level(
                stores, store_state, k, elapsed_h[t], flow, meter
            )
            out.reconciled[t, level] = estimate
            last[level] = 0.0 if np.isnan(estimate) else estimate
            for i in range(meters):
                # A bias on the level shows in full, and one on a flow as the level's lag.
                effect = 1.0 if i == level else -slopes[j, i] * lag_h
                pull[i] += effect * (gap / spread)
                information[i] += effect**2 * (1 / spread)
        for i in range(meters):
            sensitivity = 0.0 if absent[i] else np.sqrt(information[i])
            out.sensitivity[t, i] = sensitivity
            out.residuals[t, i] = pull[i] / sensitivity if sensitivity > 0 else 0.0
