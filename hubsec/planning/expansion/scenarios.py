"""Operating scenarios: their sampling, and what each makes of the case's seasons."""

from dataclasses import replace

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.optimize import brentq

from hubsec.errors import InputError
from hubsec.support import Floats, generator, matched
from hubsec.system.expansion import Expansion, Gusts, Sampling, Scenario
from hubsec.system.network import Network

_SAMPLED = ("demand", "wind_capacity_factor", "sun_capacity_factor", "forced_outage_rate")


def latin_hypercube(random: np.random.Generator, draws: int, dimensions: int) -> Floats:
    """Points in the unit cube, with one in each of `draws` equal slices of every axis."""
    from scipy.stats import qmc

    return qmc.LatinHypercube(dimensions, seed=random).random(draws)


def sampled(sampling: Sampling, seed: int) -> tuple[Scenario, ...]:
    """The centres of the clusters, each as likely as its share of the draws."""
    ranges = {key: ends for key in _SAMPLED if (ends := getattr(sampling, key))}
    low, high = np.array(list(ranges.values())).T
    random = generator(seed, "scenarios")
    draws = latin_hypercube(random, sampling.draws, len(ranges)) * (high > low)
    count = min(sampling.count, len(np.unique(draws, axis=0)))
    labels = kmeans2(draws, count, iter=50, minit="++", seed=random)[1]
    groups = [draws[labels == label] for label in np.unique(labels)]
    return tuple(
        Scenario.parse(
            {"name": f"sampled-{number}", "probability": len(group) / len(draws)}
            | dict(zip(ranges, (low + (high - low) * group.mean(axis=0)).tolist(), strict=True))
        )
        for number, group in enumerate(groups, start=1)
    )


def gust_path(gusts: Gusts, random: np.random.Generator, steps: int, step_h: float) -> Floats:
    """A stationary first-order autoregression (Eq. 7e)."""
    kept = gusts.persistence_per_h**step_h
    path = gusts.deviation * random.standard_normal(steps)
    for step in range(1, steps):
        path[step] = kept * path[step - 1] + (1 - kept**2) ** 0.5 * path[step]
    return path


def _with_mean(shares: Floats, weights: Floats, mean: float, what: str) -> Floats:
    """Scale shares of capacity, which cannot pass 1, to a weighted mean."""

    def excess(factor: float) -> float:
        return float(np.minimum(shares * factor, 1.0) @ weights - mean)

    if excess(1e6) < 0:
        raise InputError(f"{what} is {mean:g}, but the weather allows {excess(1e6) + mean:.3g}")
    return np.minimum(shares * brentq(excess, 0.0, 1e6), 1.0)


def scenario_network(network: Network, terms: Expansion, index: int, seed: int) -> Network:
    """The case's whole timeline in one of its scenarios, in the first year."""
    scenario, per_season = terms.scenarios[index], network.steps // len(terms.seasons)
    weights = np.repeat([season.days for season in terms.seasons], per_season)
    noise: Floats = np.zeros(network.steps)
    if terms.gusts:
        noise = gust_path(terms.gusts, generator(seed, "gusts", index), len(noise), network.step_h)
    shares = dict.fromkeys(network.names("units"), 1.0)
    for pattern, share in scenario.availability.items():
        shares |= dict.fromkeys(matched([pattern], list(shares)), share)
    units = []
    for unit in network.units:
        available = unit.available
        if unit.weather and unit.capacity:
            output = np.clip(available / unit.capacity + noise * (unit.weather == "wind"), 0, 1)
            key = f"{unit.weather}_capacity_factor"
            if (mean := getattr(scenario, key, None)) is not None:
                what = f'scenario "{scenario.name}": {key} of "{unit.name}"'
                output = _with_mean(output, weights / weights.sum(), mean, what)
            available = output * unit.capacity
        elif unit.kind != "source":
            available = available * (1 - scenario.forced_outage_rate)
        units.append(replace(unit, available=available * shares[unit.name]))
    scaled = network.with_demand(network.demand * scenario.demand)
    reserve = None if network.reserve is None else network.reserve * scenario.demand
    return replace(scaled, units=tuple(units), reserve=reserve)
