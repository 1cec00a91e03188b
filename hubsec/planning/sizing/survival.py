"""How long a design lasts if the grid fails at any step of the year, with no foresight."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hubsec.dispatch.rolling import solve_rolling
from hubsec.errors import InfeasibleError
from hubsec.planning.sizing.design import Design
from hubsec.planning.sizing.export import built_case
from hubsec.support import Floats
from hubsec.system.billing import KILO
from hubsec.system.network import Network
from hubsec.system.parts import Storage, Unit

LONGEST_H = 336.0
_SHORT = 1e-9


@dataclass(frozen=True, eq=False)
class Survival:
    """`hours` for each start; `LONGEST_H` stands for that long or more."""

    hours: pd.Series
    critical_share: float

    @property
    def curve(self) -> pd.DataFrame:
        """The share of starts from which the site lasts at least so many hours."""
        lengths, ranked = np.arange(LONGEST_H + 1), np.sort(self.hours.to_numpy())
        shares = 1 - np.searchsorted(ranked, lengths - 1e-9) / len(ranked)
        return pd.DataFrame({"hours": lengths, "share": shares})


def electric_load(network: Network, share: float = 1.0) -> Floats | None:
    """The electricity that a `share` of all demands takes; None unless the site is one such bus.

    Another carrier's demand is served as it arises: by what needs no electricity, and then by the
    converters in order of efficiency. What they cannot cover counts as through the last of them.
    """
    buses = [node.name for node in network.nodes if node.carrier == "electricity"]
    if len(buses) != 1 or any(
        unit.ports.get(buses[0], 0) > 0 and unit.input for unit in network.units
    ):
        return None
    demand = dict(zip(network.names("nodes"), share * network.node_demand.T, strict=True))
    load, steps = demand.pop(buses[0]), np.arange(network.steps)
    for node, wanted in demand.items():
        units = [unit for unit in network.units if unit.output == node]
        if not any(unit.input == buses[0] for unit in units):
            continue
        drawn = np.array(
            [
                np.zeros(len(steps)) - (u.ratio(u.input) if u.input == buses[0] else 0.0)
                for u in units
            ]
        )
        available = np.array([unit.available for unit in units])
        for rank in np.argsort(drawn, axis=0):
            given = np.clip(wanted, 0.0, available[rank, steps])
            load, wanted = load + given * drawn[rank, steps], wanted - given
        load = load + np.maximum(wanted, 0.0) * drawn.max(axis=0)
    return np.asarray(load)


def _most_out(store: Storage, level: Floats, step_h: float) -> Floats:
    keep, _, drain = store.dynamics(step_h)
    return np.clip((keep * level - store.minimum) / drain, 0.0, store.discharge_limit)


def ride_through(
    net_load: Floats,
    generators: list[tuple[Unit, float]],
    stores: list[tuple[Storage, Floats]],
    step_h: float,
    spare: Floats | None = None,
) -> Floats:
    """Hours until `net_load`, the critical load less renewables, is first not met, for each start.

    Each generator comes with its fuel as MWh, and starts cold; each store with its level at each
    start. Generators go first, to keep the stores for what they cannot follow. One that would have
    to run below its minimum leaves the load to the stores if it can, or else runs at that minimum.
    Surplus charges the stores. Of the rest, only `spare` can be got rid of, if that is given.
    The year wraps round.
    """
    starts = np.arange(len(net_load))
    fuel = [np.full(len(starts), amount) for _, amount in generators]
    output = [np.zeros(len(starts)) for _ in generators]
    levels = [level.copy() for _, level in stores]
    alive, hours = np.ones(len(starts), dtype=bool), np.zeros(len(starts))
    for step in range(round(LONGEST_H / step_h)):
        now = (starts + step) % len(starts)
        lacking = net_load[now]
        stored = [_most_out(s, level, step_h) for (s, _), level in zip(stores, levels, strict=True)]
        for k, (unit, _) in enumerate(generators):
            least = max(unit.minimum, 0.0)
            reach = np.maximum(output[k] + (unit.ramp_per_h or np.inf) * step_h, least)
            most = np.minimum(np.minimum(unit.available[now], reach), fuel[k] / step_h)
            runs = most >= least - _SHORT
            if unit.switching:
                runs &= (lacking >= least) | (lacking > sum(stored) + _SHORT)
            output[k] = np.clip(lacking, least, np.maximum(most, least)) * runs
            fuel[k], lacking = fuel[k] - output[k] * step_h, lacking - output[k]
        for k, (store, _) in enumerate(stores):
            keep, gain, drain = store.dynamics(step_h)
            kept, out = keep * levels[k], np.clip(lacking, 0.0, stored[k])
            into = np.clip(
                np.minimum(-lacking, (store.capacity - kept) / gain), 0.0, store.charge_limit
            )
            levels[k], lacking = kept + gain * into - drain * out, lacking - out + into
        alive &= lacking <= _SHORT
        if spare is not None:
            alive &= -lacking <= spare[now] + _SHORT
        hours += alive * step_h
        if not alive.any():
            break
    return hours


def _opening_levels(design: Design, network: Network) -> pd.DataFrame:
    """What each store holds as each step begins."""
    try:
        levels = solve_rolling(network, 24.0, 24.0).levels
    except InfeasibleError:  # it has to store for longer than two days
        if design.year is None:
            raise
        return design.year.levels.apply(np.roll, shift=1)
    return levels.shift().fillna({store.name: store.initial for store in network.stores})


def survival(design: Design, critical_share: float) -> Survival | None:
    """Start each outage from the store levels of ordinary day-by-day dispatch, in the first year.

    Returns None unless the site is one electric bus whose generators need no other carrier.
    """
    network, planning = built_case(design).network(), design.planning
    if (load := electric_load(network, critical_share)) is None:
        return None
    bus = next(node for node in network.nodes if node.carrier == "electricity")
    own = [u for u in network.units if u.output == bus.name and u.name not in planning.grid]
    renewables = sum((unit.available for unit in own if unit.weather), np.zeros(network.steps))
    generators = [
        (unit, planning.yearly_limit_kwh.get(unit.name, np.inf) / KILO)
        for unit in own
        if not unit.weather and unit.capacity > 0
    ]
    # Those that must run go first, then those with the most fuel and the lowest minimum.
    generators.sort(
        key=lambda g: (bool(g[0].switching) or g[0].minimum <= 0, -g[1], g[0].minimum, g[0].name)
    )
    held = [store for store in network.stores if store.node == bus.name]
    held.sort(key=lambda store: (-store.discharge_efficiency, store.name))
    opening = _opening_levels(design, network) if held else pd.DataFrame()
    stores = [(store, opening[store.name].to_numpy()) for store in held]
    spare = renewables + np.maximum(-load, 0.0) if bus.spill_cost is None else None
    hours = ride_through(load - renewables, generators, stores, network.step_h, spare)
    return Survival(pd.Series(hours, network.time, name="hours"), critical_share)
