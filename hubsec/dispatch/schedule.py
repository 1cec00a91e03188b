"""The result of a dispatch."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hubsec.dispatch.flows import Flows, bill, imbalance, totals
from hubsec.support import Floats
from hubsec.system.network import Network, PartKind


@dataclass(frozen=True, eq=False)
class Schedule:
    """What the optimiser plans. All its costs are scheduled, not realised.

    Tables are indexed by the start of each step. Flows are in the unit of their bus: MW, or m3/h
    for water.

    Attributes
    ----------
    status : str
        "optimal"; "time_limit" for the best plan found in time; or "feasible" from a search that
        proves nothing.
    gap : float or None
        How far the cost may be above the optimum, as a share.
    total_cost : float
        In the money of the case's prices.
    cost : dict of float
        The total by carrier. Fuel counts under its own carrier.
    cost_by_party : dict of float
        The total by hub and for the grid, with what they pay each other.
    bill : DataFrame
        Every cost, as a row of item, kind, carrier, party and cost.
    flows : DataFrame
        Each unit's main output, store's net discharge, line's flow and demand.
    levels : DataFrame
        What each store holds at the end of each step, in MWh or m3.
    prices : DataFrame
        The cost of one more MWh or m3 of demand at each bus, with on/off decisions held.
    commitment : DataFrame
        Whether each unit that can switch off is on.
    reserve : DataFrame
        The spinning reserve that each unit holds, in MW.
    pressures : DataFrame
        The pressure in bar at each bus that has limits on it.
    unserved, spill : DataFrame
        By bus: the demand that is not met, and the surplus that is dumped.
    max_balance_error : float
        The largest mismatch at any bus and step, recomputed from the flows.
    network : Network
        What was solved.
    arrays : Flows
        The flows, as arrays in the order of the network's parts.
    marginal : ndarray
        The prices, likewise.

    Examples
    --------
    >>> plan = hubsec.solve_dispatch("single-hub")
    >>> round(float(plan.flows["hub.chp"].max()), 1), round(plan.cost["gas"])
    (4.5, 8640)
    """

    network: Network
    arrays: Flows
    marginal: Floats
    status: str = "optimal"
    gap: float | None = 0.0

    def _table(self, values: Floats, kind: PartKind) -> pd.DataFrame:
        return pd.DataFrame(values, self.network.time, self.network.names(kind))

    @property
    def flows(self) -> pd.DataFrame:
        """Each unit's main output, store's net discharge, line's flow and demand."""
        arrays = self.arrays
        tables = [
            self._table(arrays.units, "units"),
            self._table(arrays.discharge - arrays.charge, "stores"),
            self._table(arrays.lines, "lines"),
            self._table(self.network.demand, "demands"),
        ]
        return pd.concat(tables, axis=1)

    @property
    def levels(self) -> pd.DataFrame:
        """What each store holds at the end of each step."""
        return self._table(self.arrays.levels, "stores")

    @property
    def prices(self) -> pd.DataFrame:
        """The cost of one more unit of demand at each bus, with on/off decisions held."""
        return self._table(self.marginal, "nodes")

    @property
    def commitment(self) -> pd.DataFrame:
        """Whether each unit that can switch off is on."""
        switched = [unit.name for unit in self.network.units if unit.switching]
        return self._table(self.arrays.on, "units")[switched] > 0

    @property
    def reserve(self) -> pd.DataFrame:
        """The spinning reserve that each unit holds."""
        holders = [unit.name for unit in self.network.units if unit.reserve_cost is not None]
        return self._table(self.arrays.reserve, "units")[holders]

    @property
    def pressures(self) -> pd.DataFrame:
        """The pressure in bar at each bus that has limits on it."""
        limited = [node.name for node in self.network.nodes if node.pressure]
        return self._table(self.arrays.pressures, "nodes")[limited]

    @property
    def unserved(self) -> pd.DataFrame:
        return self._table(self.arrays.unserved, "nodes")

    @property
    def spill(self) -> pd.DataFrame:
        return self._table(self.arrays.spill, "nodes")

    @cached_property
    def bill(self) -> pd.DataFrame:
        """Every cost as a row of item, kind, carrier, party and cost."""
        return bill(self.network, self.arrays)

    @property
    def total_cost(self) -> float:
        return float(self.bill["cost"].sum())

    @property
    def cost(self) -> dict[str, float]:
        """The total by carrier. Fuel counts under its own carrier."""
        return totals(self.bill, "carrier")

    @property
    def cost_by_party(self) -> dict[str, float]:
        """The total by hub and for the grid, with what they pay each other."""
        return totals(self.bill, "party")

    @property
    def max_balance_error(self) -> float:
        return float(np.abs(imbalance(self.network, self.arrays)).max())

    def supply(self, carrier: str, *, by_name: bool = False) -> pd.DataFrame:
        """Return a carrier's net supply in each step. What is taken is negative.

        Parameters
        ----------
        carrier : str
            Such as "electricity".
        by_name : bool, optional
            A column for each device, and not for each kind of device.
        """
        network, arrays = self.network, self.arrays
        inside = np.array([node.carrier == carrier for node in network.nodes])
        index, found = network.node_index, []
        for unit, flow in zip(network.units, arrays.units.T, strict=True):
            net = flow * sum(unit.ratio(node) for node in unit.ports if inside[index[node]])
            if unit.input and inside[index[unit.input]]:
                net = net - unit.extra_input(flow)
            kind = "transformer loss" if unit.tariff is not None else unit.kind
            found.append((unit.name if by_name else kind, net))
        for store, net in zip(network.stores, (arrays.discharge - arrays.charge).T, strict=True):
            found.append((store.name if by_name else store.kind, net * inside[index[store.node]]))
        for line, flow in zip(network.lines, arrays.lines.T, strict=True):
            found.append(("network loss", -line.loss * np.abs(flow) * inside[index[line.start]]))
        found += [("unserved", arrays.unserved @ inside), ("spill", -(arrays.spill @ inside))]
        kinds: dict[str, Any] = {}
        for kind, net in found:
            kinds[kind] = kinds.get(kind, 0.0) + net
        active = {kind: net for kind, net in kinds.items() if np.abs(net).max() > 1e-9}
        return pd.DataFrame(active, network.time)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Everything that `hubsec dispatch --out` writes."""
        names = ("flows", "levels", "prices", "commitment", "reserve", "unserved", "spill")
        found = {name: getattr(self, name) for name in names}
        if not self.pressures.empty:
            found["pressures"] = self.pressures
        timed = {name: table.reset_index(allow_duplicates=True) for name, table in found.items()}
        return timed | {"costs": self.bill}

    def summary(self) -> dict[str, Any]:
        """The headline figures, as `hubsec dispatch --json` prints them."""
        unserved: dict[str, float] = {}
        for node, flow in zip(self.network.nodes, self.arrays.unserved.sum(axis=0), strict=True):
            unserved[node.carrier] = (
                unserved.get(node.carrier, 0.0) + float(flow) * self.network.step_h
            )
        return {
            "case": self.network.name,
            "status": self.status,
            "gap": self.gap,
            "total_cost": self.total_cost,
            "cost": self.cost,
            "cost_by_party": self.cost_by_party,
            "unserved": unserved,
            "max_balance_error": self.max_balance_error,
        }
