"""What running the plant really cost: its true flows, priced."""

from dataclasses import dataclass, fields
from functools import lru_cache

import numpy as np
import pandas as pd

from hubsec.dispatch.flows import Charge, Flows, bill, charges
from hubsec.errors import InputError
from hubsec.simulation.regulation import OperatingPoint
from hubsec.simulation.scheduled import Outcome, ScheduledPlant
from hubsec.support import HOUR_S, Floats
from hubsec.system.network import Network

_TOLERATED = 1.001  # rounding, and no violation
# A learner settles the same step thousands of times, and cutting it out takes a quarter of that.
_window = lru_cache(maxsize=32)(Network.window)


def check_priced(network: Network) -> None:
    for node in network.nodes:
        if node.unserved_cost is None or node.spill_cost is None:
            raise InputError(
                f"{network.name}: settlement needs unserved_cost and spill_cost for "
                f"{node.carrier}; set them under [carriers]"
            )


@dataclass(frozen=True, eq=False)
class Settled:
    """A stretch of one step. `flows` and the other arrays are its share of the step's means."""

    step: int
    flows: Flows
    demand: Floats
    misjudged: Floats  # the gap between planned and true demand
    overload: Floats  # by unit
    beyond_s: Floats  # by unit, line and store: the time past its limit
    worst: Floats  # and the furthest that it went, as a share of that limit


class Ledger:
    """Collects what the plant did, and prices it.

    Beyond each unit's own cost and what is unserved or spilled, it charges the gap between
    planned and true demand at the carrier's `imbalance_cost`, output above a rating at the bus's
    highest day-ahead price, and what the stores end short of plan at its mean day-ahead price.
    """

    def __init__(self, plant: ScheduledPlant) -> None:
        self._plant, self._network = plant, plant.schedule.network
        check_priced(self._network)
        network, at = self._network, self._network.node_index
        self._store_nodes = np.eye(len(network.nodes))[[at[store.node] for store in network.stores]]
        self._minimum = np.array([store.minimum for store in network.stores])
        self._ratings = np.array([line.rating for line in network.lines])
        self.entries: list[Settled] = []

    def record(
        self, step: int, point: OperatingPoint, outcome: Outcome, rows: slice = slice(None)
    ) -> None:
        plant, network, wiring = self._plant, self._network, self._plant.wiring
        flows, levels, per_step = outcome.flows[rows], outcome.levels[rows], plant.clock.per_step
        surplus = plant.surplus(point, flows)
        if outcome.converted is not None:
            surplus += outcome.converted[rows]
        # What full or empty stores refused.
        refused = outcome.overflow[rows] * (HOUR_S / plant.clock.sample_s)
        surplus += refused @ self._store_nodes
        units, net = wiring.unit_flows(flows), flows[:, wiring.stores] + refused
        available = np.array(
            [u.capacity if u.weather else u.available[step] for u in network.units]
        )

        def share(values: Floats) -> Floats:
            return np.asarray(values.sum(axis=0, keepdims=True) / per_step)

        def above(values: Floats) -> Floats:
            return share(np.maximum(values, 0.0))

        means = Flows(
            units=share(units),
            on=point.on[None] * len(flows) / per_step,
            reserve=point.reserve[None] * len(flows) / per_step,
            charge=above(-net),
            discharge=above(net),
            levels=levels[-1:],
            lines=share(flows[:, wiring.lines]),
            unserved=above(-surplus),
            spill=above(surplus),
            pressures=np.zeros((1, surplus.shape[1])),  # not simulated
        )
        # Above 1 where a limit is passed: a unit's capacity, a line's rating, a store's minimum.
        loading = np.hstack(
            [
                units / np.where(available > 0, available, np.inf),
                np.abs(flows[:, wiring.lines]) / self._ratings,
                2 - levels / np.where(self._minimum > 0, self._minimum, np.nan),
            ]
        )
        demand = flows[:, wiring.demands]
        self.entries.append(
            Settled(
                step,
                means,
                share(demand),
                share(np.abs(demand - point.planned[wiring.demands])),
                above(units - available),
                (loading > _TOLERATED).sum(axis=0) * plant.clock.sample_s,
                np.nan_to_num(loading).max(axis=0) - 1,
            )
        )

    def by_step(self) -> tuple[Network, Flows]:
        """The steps recorded, with their true mean demands and flows."""
        first, last = self.entries[0].step, self.entries[-1].step
        steps = [[e for e in self.entries if e.step == step] for step in range(first, last + 1)]
        summed = {
            field.name: np.vstack(
                [sum(getattr(e.flows, field.name) for e in each) for each in steps]
            )
            for field in fields(Flows)
        }
        summed["levels"] = np.vstack([each[-1].flows.levels for each in steps])
        summed["on"] = (summed["on"] > 0).astype(float)
        demand = np.vstack([sum(e.demand for e in each) for each in steps])
        return _window(self._network, first, last + 1).with_demand(demand), Flows(**summed)

    @property
    def flows(self) -> Flows:
        return self.by_step()[1]

    def bill(self) -> pd.DataFrame:
        """Every realised cost as a row of item, kind, carrier, party and cost."""
        network, flows = self.by_step()
        return bill(network, flows, self._extra(network, flows))

    def total(self) -> float:
        """The sum of the bill."""
        network, flows = self.by_step()
        return float(sum(row[-1] for row in self._extra(network, flows) + charges(network, flows)))

    def stock_margin(self) -> float:
        """What a harsher price for the stores would add to the bill.

        What they end short of plan would be bought, losses included, at its carrier's highest
        day-ahead price anywhere, and what they end above plan would earn nothing.
        """
        network, plan, last = self._network, self._plant.schedule, self.entries[-1]
        highest = np.maximum(plan.marginal.max(axis=0), 0.0)
        carriers, margin = np.array([node.carrier for node in network.nodes]), 0.0
        short = plan.arrays.levels[last.step] - last.flows.levels[-1]
        for store, lack in zip(network.stores, short, strict=True):
            at, gain = network.node_index[store.node], store.dynamics(1.0)[1]
            margin += max(lack, 0.0) / gain * highest[carriers == carriers[at]].max()
            margin -= lack * plan.marginal[:, at].mean()  # which the bill has charged
        return float(margin)

    def _extra(self, network: Network, flows: Flows) -> list[Charge]:
        plan, hours, at = self._plant.schedule, network.step_h, network.node_index
        misjudged = np.sum([e.misjudged[0] for e in self.entries], axis=0) * hours
        overload = np.sum([e.overload[0] for e in self.entries], axis=0) * hours
        short = plan.arrays.levels[self.entries[-1].step] - flows.levels[-1]
        highest, mean = np.maximum(plan.marginal.max(axis=0), 0.0), plan.marginal.mean(axis=0)
        extra = [
            (d.name, "imbalance", d.node, gap * network.node(d.node).imbalance_cost)
            for d, gap in zip(network.demands, misjudged, strict=True)
        ]
        extra += [
            (unit.name, "overload", unit.output, over * highest[at[unit.output]])
            for unit, over in zip(network.units, overload, strict=True)
        ]
        extra += [
            (store.name, "stock", store.node, lack * mean[at[store.node]])
            for store, lack in zip(network.stores, short, strict=True)
        ]
        return extra

    def unserved(self) -> dict[str, float]:
        """What was not served of each carrier, in its unit for an hour."""
        amounts = self.flows.unserved.sum(axis=0) * self._network.step_h
        by_node = pd.Series(amounts, [node.carrier for node in self._network.nodes])
        return {
            str(carrier): float(total) for carrier, total in by_node.groupby(level=0).sum().items()
        }

    def violations(self) -> pd.DataFrame:
        """Each limit that was passed: for how long, and by what share at worst."""
        network = self._network
        limits = {"units": "capacity", "lines": "rating", "stores": "minimum level"}
        table = pd.DataFrame(
            [
                (part.name, limit)
                for kind, limit in limits.items()
                for part in getattr(network, kind)
            ],
            columns=["part", "limit"],
        )
        table["duration_s"] = np.sum([entry.beyond_s for entry in self.entries], axis=0)
        table["worst_share"] = np.max([entry.worst for entry in self.entries], axis=0)
        return table[table["duration_s"] > 0].reset_index(drop=True)
