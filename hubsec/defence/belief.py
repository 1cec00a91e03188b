"""What the operator takes to be true, which is all that a re-plan may use."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hubsec.simulation.wiring import Wiring
from hubsec.support import Floats
from hubsec.system.network import Network

READING_S = 60.0  # readings are averaged over this long before a re-plan
REACTION = 10  # samples between a guard's decisions
_RATIOS = (0.0, 5.0)


class Margins(NamedTuple):
    """What the operator of an imperfect plant allows for in each plan."""

    send_out: Floats | float = 1.0  # by demand: what must be supplied for each unit of it
    refill_price: Floats | float = math.inf  # by store: the most to pay for ending on plan


NO_MARGINS = Margins()


def _by_flow(wiring: Wiring, readings: Floats) -> Floats:
    """One reading for each flow and then each level; NaN where there is no meter."""
    read = np.full(wiring.size + len(wiring.network.stores), np.nan)
    read[wiring.metered] = readings[: len(wiring.metered)]  # any other channels come after those
    return read


def demand_ratios(wiring: Wiring, forecast: Floats, readings: Floats) -> Floats:
    """Each demand's reading as a multiple of its forecast; NaN where that cannot be told."""
    # A forecast near zero says nothing about the ratio.
    telling = np.abs(forecast) > 0.02 * wiring.scale[wiring.demands]
    ratios = _by_flow(wiring, readings)[wiring.demands] / np.where(telling, forecast, np.nan)
    return np.asarray(np.clip(ratios, *_RATIOS))


@dataclass(frozen=True, eq=False)
class Belief:
    """Each demand as a multiple of its forecast, taken to persist, and each store's level."""

    ratios: Floats
    levels: Floats

    def updated(
        self, wiring: Wiring, forecast: Floats, readings: Floats, band: float = math.inf
    ) -> "Belief":
        """Take in one reading per meter, from a step whose demands had this `forecast`.

        Where a reading is NaN, the belief stays. A demand that reads more than the share `band`
        off its forecast is taken to be as forecast.
        """
        ratios = demand_ratios(wiring, forecast, readings)
        ratios[np.abs(ratios - 1) > band] = 1.0
        levels = _by_flow(wiring, readings)[wiring.size :]
        return Belief(
            np.where(np.isnan(ratios), self.ratios, ratios),
            np.where(np.isnan(levels), self.levels, levels),
        )

    def applied(self, forecast: Network, margins: Margins = NO_MARGINS) -> Network:
        """The network to plan on. Final levels are dear to miss, but drift may force it."""
        dear = [(forecast.node(store.node).unserved_cost or 0.0) / 2 for store in forecast.stores]
        prices = np.minimum(dear, margins.refill_price).tolist()
        stores = tuple(
            replace(
                store, initial=min(max(level, store.minimum), store.capacity), shortfall_cost=price
            )
            for store, level, price in zip(
                forecast.stores, self.levels.tolist(), prices, strict=True
            )
        )
        demand = forecast.demand * self.ratios * margins.send_out
        return replace(forecast.with_demand(demand), stores=stores)
