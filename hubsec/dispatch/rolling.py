"""Dispatch window after window on one compiled model."""

from dataclasses import replace

import numpy as np

from hubsec.dispatch.flows import Flows, drawn
from hubsec.dispatch.model import DispatchModel
from hubsec.dispatch.schedule import Schedule
from hubsec.dispatch.settings import Solver
from hubsec.errors import InputError
from hubsec.support import track
from hubsec.system.network import Network


def continued(network: Network, before: Network, done: Flows) -> Network:
    """Start `network` from the state in which `done`, run from `before`, leaves the plant."""
    units = []
    for k, (unit, was) in enumerate(zip(network.units, before.units, strict=True)):
        if unit.ramp_per_h is not None:
            unit = replace(unit, initial_flow=float(done.units[-1, k]))
        if was.switching:
            on = done.on[:, k] > 0
            other = np.flatnonzero(on != on[-1])
            hours = (len(on) - 1 - other[-1] if len(other) else len(on)) * before.step_h
            if not len(other) and on[-1] == was.switching.initially_on:
                hours += was.switching.initial_hours
            state = replace(was.switching, initially_on=bool(on[-1]), initial_hours=float(hours))
            unit = replace(unit, switching=state)
        units.append(unit)
    levels = zip(network.stores, done.levels[-1].tolist(), strict=True)
    stores = tuple(replace(store, initial=level) for store, level in levels)
    used = dict(zip(before.names("units"), done.units.sum(axis=0) * before.step_h, strict=True))
    left = {name: max(most - used[name], 0.0) for name, most in before.allowances.items()}
    peaks = network.peaks
    if peaks and (past := before.window(0, len(done.units)).peaks if before.peaks else None):
        peaks = replace(peaks, reached=past.reached | past.heights(drawn(before, done)))
    return replace(network, units=tuple(units), stores=stores, peaks=peaks, allowances=left)


def _steps(hours: float, step_h: float, name: str) -> int:
    steps = round(hours / step_h) if 0 <= hours < 1e9 else -1
    if steps < 0 or abs(steps * step_h - hours) > 1e-6 * step_h * steps:
        raise InputError(f"{name} is {hours:g}, but must be a whole number of {step_h:g} h steps")
    return steps


def solve_rolling(
    network: Network, window_h: float, lookahead_h: float = 0.0, solver: Solver | None = None
) -> Schedule:
    """Plan `window_h + lookahead_h` ahead, keep the first `window_h`, and move on.

    Store levels, on/off states, ramps, peaks and fuel carry over. Each plan ends with its stores
    at their final levels. The status and gap are the worst of any window.
    """
    kept = _steps(window_h, network.step_h, "window_h")
    planned = kept + _steps(lookahead_h, network.step_h, "lookahead_h")
    if not kept:
        raise InputError("window_h is 0, but must be at least one step")
    model, window = None, network
    flows: list[Flows] = []
    prices, gap, status = [], 0.0, "optimal"
    for first in track(range(0, network.steps, kept), "Dispatching"):
        ahead = network.window(first, first + planned)
        window = continued(ahead, window, flows[-1]) if flows else ahead
        if model is None or model.network.steps != window.steps:
            model = DispatchModel(window, solver)
        plan = model.solve(window)
        flows.append(plan.arrays[:kept])
        prices.append(plan.marginal[:kept])
        gap = max(gap, plan.gap or 0.0)
        status = status if plan.status == "optimal" else plan.status
    return Schedule(network, Flows.join(flows), np.vstack(prices), status, gap)
