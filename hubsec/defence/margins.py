"""What the operator of an imperfect plant allows for: its losses, and tomorrow's refill."""

from collections import defaultdict

import numpy as np

from hubsec.defence.belief import READING_S
from hubsec.dispatch.schedule import Schedule
from hubsec.simulation.imperfect import ImperfectPlant
from hubsec.simulation.wiring import Wiring
from hubsec.support import Floats, generator

_STEPS = 48  # the last ones of the history
_CREDIBLE = (0.8, 1.5)
_PREMIUM = 1.05  # so that a plan does not leave to tomorrow what it can do as cheaply today


def _supplied(wiring: Wiring, readings: Floats) -> dict[str, float]:
    """What units and stores bring into each balancing area, net; NaN if a meter is lacking."""
    network, supplied = wiring.network, defaultdict[str, float](float)
    ports = [unit.ports for unit in network.units] + [{s.node: 1.0} for s in network.stores]
    second_ways = {outward for outward, _ in wiring.links.values()}
    for index, ratios in enumerate(ports, start=wiring.units.start):
        if index in second_ways or not wiring.scale[index]:
            continue
        own = np.flatnonzero(wiring.metered == index)
        flow = readings[own[0]] / wiring.ratios[own[0]] if len(own) else np.nan
        for node, ratio in ratios.items():
            at_port = wiring.meters_at(index, node)
            brought = np.sign(ratio) * readings[at_port[0]] if at_port else ratio * flow
            supplied[network.areas[node]] += brought
    return supplied


def learned_send_out(plant: ImperfectPlant) -> Floats:
    """For each demand: its area's supply over its area's demand, both as read in the history.

    The case has no losses in lines and mains. A plan that left them out would overload units and
    drain tanks. The ratio is 1 where the meters cannot tell it.
    """
    clock, wiring, rng = plant.clock, plant.nominal.wiring, generator(plant.seed, "send-out")
    count = min(max(clock.samples(READING_S), 1), clock.per_step, plant.history)
    ends = range(plant.history, count - 1, -clock.per_step)[:_STEPS]
    read = np.vstack([plant.readings(end - count, count, rng) for end in ends])
    means = np.ma.masked_invalid(read).mean(axis=0).filled(np.nan)
    network, supplied = wiring.network, _supplied(wiring, means)
    demanded = defaultdict[str, float](float)
    for index, demand in enumerate(network.demands):
        if wiring.scale[index]:
            meters = wiring.meters_at(index, demand.node)
            demanded[network.areas[demand.node]] += means[meters[0]] if meters else np.nan
    areas = [network.areas[demand.node] for demand in network.demands]
    ratios = np.array([supplied[area] / (demanded[area] or np.nan) for area in areas])
    return np.where((ratios > _CREDIBLE[0]) & (ratios < _CREDIBLE[1]), ratios, 1.0)


def refill_prices(day_ahead: Schedule) -> Floats:
    """For each store: what it would cost to make up a shortfall in the day's dearest hour.

    Forecast errors leave stores off plan at the end of most days. No operator buys emergency
    supplies just to close that gap by midnight.
    """
    network, highest = day_ahead.network, np.maximum(day_ahead.marginal.max(axis=0), 0.0)
    prices = [highest[network.node_index[s.node]] / s.dynamics(1.0)[1] for s in network.stores]
    return _PREMIUM * np.array(prices)
