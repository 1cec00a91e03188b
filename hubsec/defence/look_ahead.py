"""Re-planning a long case a few hours ahead, between the states of its day-ahead plan."""

import math
from dataclasses import replace

import numpy as np

from hubsec.dispatch.flows import drawn
from hubsec.dispatch.schedule import Schedule
from hubsec.errors import InputError
from hubsec.system.network import Network

_WHOLE_H = 24.0  # a case up to this long is planned to its end
_LEAST_H, _LEAST_STEPS = 6.0, 24


def steps_ahead(network: Network, look_ahead_h: float | None = None) -> int:
    """How many steps a re-plan covers, unless the case ends sooner.

    By default that is all of a case of up to a day. Of a longer one it is 6 hours or 24 steps,
    whichever is more, and beyond the longest time for which a unit must stay on or off. If
    nothing ties one step to the next, as on a bare grid, a single step is as good as all.
    """
    step_h, whole_h = network.step_h, network.steps * network.step_h
    if look_ahead_h is None:
        if whole_h <= _WHOLE_H * (1 + 1e-6):
            return network.steps
        if not network.steps_are_tied:
            return 1
        rules = [unit.switching for unit in network.units if unit.switching]
        held_h = max((max(each.min_up_h, each.min_down_h) for each in rules), default=0.0)
        look_ahead_h = max(_LEAST_H, _LEAST_STEPS * step_h, held_h + step_h)
    elif not look_ahead_h > 0:
        raise InputError(f"look_ahead_h is {look_ahead_h:g}, but must be above 0")
    return max(min(math.ceil(min(look_ahead_h, whole_h) / step_h - 1e-3), network.steps), 1)


def window(rest: Network, steps: int, day_ahead: Schedule) -> Network:
    """The first `steps` of the rest of a case, which leave what `day_ahead` needs after them.

    That is the stores' levels and the units' allowances. A billed peak keeps its price for the
    whole rest, and is free up to the height that `day_ahead` reaches later on.
    """
    if steps >= rest.steps:
        return rest
    whole, ahead = day_ahead.network, rest.window(0, steps)
    end = whole.steps - rest.steps + steps
    levels = zip(ahead.stores, day_ahead.arrays.levels[end - 1].tolist(), strict=True)
    stores = tuple(replace(store, final=level) for store, level in levels)
    later = day_ahead.arrays[end:]
    needed = dict(zip(whole.names("units"), later.units.sum(axis=0) * whole.step_h, strict=True))
    allowances = {name: max(left - needed[name], 0.0) for name, left in rest.allowances.items()}
    peaks = ahead.peaks
    if peaks and rest.peaks and (beyond := rest.window(steps, rest.steps).peaks):
        prices = np.array(peaks.prices, dtype=float)
        for number in peaks.steps.keys() & beyond.steps.keys():
            prices[peaks.steps[number][-1]] += beyond.prices[beyond.steps[number]].sum()
        reached = peaks.reached | beyond.heights(drawn(whole, later))
        peaks = replace(peaks, prices=prices, reached=reached)
    return replace(ahead, stores=stores, allowances=allowances, peaks=peaks)
