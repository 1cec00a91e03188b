"""What the operator takes to be true, which is all that a re-plan may use."""

from dataclasses import dataclass, replace

import numpy as np

from hubsec.simulation.wiring import Wiring
from hubsec.support import Floats
from hubsec.system.network import Network

READING_S = 60.0  # readings are averaged over this long before a re-plan
_RATIOS = (0.0, 5.0)


@dataclass(frozen=True, eq=False)
class Belief:
    """Each demand as a multiple of its forecast, taken to persist, and each store's level."""

    ratios: Floats
    levels: Floats

    def updated(self, wiring: Wiring, step: int, readings: Floats) -> "Belief":
        """Take in one reading per meter from `step`. Where one is NaN, the belief stays."""
        read = np.full(wiring.size + len(self.levels), np.nan)
        read[wiring.metered] = readings[: len(wiring.metered)]  # any AC meters come after those
        forecast = wiring.network.demand[step]
        # A forecast near zero says nothing about the ratio.
        telling = np.abs(forecast) > 0.02 * wiring.scale[wiring.demands]
        ratios = np.clip(read[wiring.demands] / np.where(telling, forecast, np.nan), *_RATIOS)
        levels = read[wiring.size :]
        return Belief(
            np.where(np.isnan(ratios), self.ratios, ratios),
            np.where(np.isnan(levels), self.levels, levels),
        )

    def applied(self, forecast: Network) -> Network:
        """The network to plan on. Final levels are dear to miss, but drift may force it."""
        stores = tuple(
            replace(
                store,
                initial=min(max(level, store.minimum), store.capacity),
                shortfall_cost=(forecast.node(store.node).unserved_cost or 0.0) / 2,
            )
            for store, level in zip(forecast.stores, self.levels.tolist(), strict=True)
        )
        return replace(forecast.with_demand(forecast.demand * self.ratios), stores=stores)
