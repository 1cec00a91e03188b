"""The simplest defence: do not believe a demand that reads far from its forecast."""

from collections.abc import Sequence

import numpy as np

from hubsec.defence.belief import READING_S, demand_ratios
from hubsec.defence.hourly import SAMPLES
from hubsec.simulation.disturbance import Disturbance
from hubsec.simulation.scheduled import ScheduledPlant
from hubsec.support import HOUR_S, Floats, generator


def _largest_departures(day: ScheduledPlant, rng: np.random.Generator) -> Floats:
    """For each step of a clean day: the share by which the furthest demand reads off its forecast.

    Demand does not depend on the plan, so only these readings are simulated.
    """
    wiring, network = day.wiring, day.wiring.network
    coarse = Disturbance(network, day.dynamics, network.step_h * HOUR_S / SAMPLES)
    drift = coarse.sample(network.steps * SAMPLES, rng)[SAMPLES - 1 :: SAMPLES, wiring.demands]
    truth = np.zeros((network.steps, len(day.meters)))
    meters = np.flatnonzero(wiring.metered < wiring.demands.stop)
    truth[:, meters] = (network.demand * (1 + drift))[:, wiring.metered[meters]]
    averaged = max(day.clock.samples(READING_S), 1)
    readings = day.report(truth, day.noise(network.steps, rng) / np.sqrt(averaged))
    pairs = zip(day.forecast.demand, readings, strict=True)
    ratios = np.array([demand_ratios(wiring, forecast, read) for forecast, read in pairs])
    return np.asarray(np.nan_to_num(np.abs(ratios - 1)).max(axis=1, initial=0.0))


def tuned_band(days: Sequence[ScheduledPlant], false_alarms_per_day: float, seed: int) -> float:
    """The narrowest band that drops a reading no more often than the budget, on clean `days`."""
    found = [_largest_departures(day, generator(seed, "range", n)) for n, day in enumerate(days)]
    departures = np.sort(np.concatenate(found))[::-1]
    allowed = false_alarms_per_day * len(departures) * days[0].forecast.step_h / 24
    return float(departures[min(int(allowed), len(departures) - 1)])
