"""A plan or an outcome as plain arrays, with its balance and cost worked out from physics alone."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TypeAlias

import numpy as np
import pandas as pd

from hubsec.support import Floats
from hubsec.system.network import Network
from hubsec.system.parts import Unit

Charge: TypeAlias = tuple[str, str, str, float]
"""An item, its kind, its node and its cost."""


@dataclass(frozen=True, eq=False)
class Flows:
    """Arrays of steps by parts, in the network's order. Levels are at the end of each step."""

    units: Floats
    on: Floats
    reserve: Floats
    charge: Floats
    discharge: Floats
    levels: Floats
    lines: Floats
    unserved: Floats
    spill: Floats
    pressures: Floats

    def __getitem__(self, steps: slice) -> "Flows":
        return Flows(*(getattr(self, field.name)[steps] for field in fields(self)))

    @staticmethod
    def join(pieces: Sequence["Flows"]) -> "Flows":
        names = [field.name for field in fields(Flows)]
        return Flows(*(np.vstack([getattr(piece, name) for piece in pieces]) for name in names))


def imbalance(network: Network, flows: Flows) -> Floats:
    """Steps by nodes: what enters each node less what leaves it."""
    index = network.node_index
    total = flows.unserved - flows.spill - network.node_demand
    for unit, flow in zip(network.units, flows.units.T, strict=True):
        for node in unit.ports:
            total[:, index[node]] += unit.ratio(node) * flow
        if unit.input and unit.part_load:
            total[:, index[unit.input]] -= unit.extra_input(flow)
    for store, net in zip(network.stores, (flows.discharge - flows.charge).T, strict=True):
        total[:, index[store.node]] += net
    for line, flow in zip(network.lines, flows.lines.T, strict=True):
        for end, added in zip((line.start, line.end), line.injections(flow), strict=True):
            total[:, index[end]] += added
    return total


def drawn(network: Network, flows: Flows) -> Floats:
    """What is taken from the grid at each step, for the demand charge."""
    billed = network.peaks.units if network.peaks else ()
    return flows.units @ np.array([unit.name in billed for unit in network.units])


def running_cost(unit: Unit, flow: Floats, on: Floats, step_h: float) -> Floats:
    """The unit's own cost at each step, which is the last axis. Fuel counts at its source."""
    hourly = (unit.cost + unit.square_cost * flow) * flow + unit.hourly_cost * on
    if unit.cost_lines:
        hourly = hourly + np.max([a * flow + b * on for a, b in unit.cost_lines], axis=0)
    cost = hourly * step_h
    if (rules := unit.switching) and (rules.startup_cost or rules.shutdown_cost):
        change = np.diff(on, prepend=float(rules.initially_on))
        cost = cost + rules.startup_cost * (change > 0) + rules.shutdown_cost * (change < 0)
    return np.asarray(cost)


def bill(network: Network, flows: Flows, extra: Sequence[Charge] = ()) -> pd.DataFrame:
    """Every cost as a row of item, kind, carrier, party and cost.

    Payments for exchange appear once for each side, so they cancel in the total (Eq. 21).
    `extra` adds further costs, each as item, kind, node and cost.
    """
    rows = [*extra, *charges(network, flows)]
    placed = [(i, k, network.node(n).carrier, network.node(n).party, c) for i, k, n, c in rows]
    return pd.DataFrame(placed, columns=["item", "kind", "carrier", "party", "cost"])


def charges(network: Network, flows: Flows) -> list[Charge]:
    """The rows of the bill that follow from the flows."""
    hours, rows = network.step_h, list[Charge]()
    for k, unit in enumerate(network.units):
        flow = flows.units[:, k]
        cost = running_cost(unit, flow, flows.on[:, k], hours).sum()
        cost += (unit.reserve_cost or 0.0) * flows.reserve[:, k].sum() * hours
        rows.append((unit.name, unit.kind, unit.output, cost))
        if unit.tariff is not None and unit.input:
            payment = float(unit.tariff @ flow) * hours
            rows.append((unit.name, "exchange", unit.output, payment))
            rows.append((unit.name, "exchange", unit.input, -payment))
    if peaks := network.peaks:
        heights = peaks.heights(drawn(network, flows))
        charged = sum(peaks.prices[peaks.steps[k]].sum() * mw for k, mw in heights.items())
        first = network.devices[peaks.units[0]]
        rows.append((first.name, "demand charge", network.home(first), charged))
    for store, out in zip(network.stores, flows.discharge.sum(axis=0), strict=True):
        rows.append((store.name, store.kind, store.node, store.cost * out * hours))
    slack = zip(network.nodes, flows.unserved.sum(axis=0), flows.spill.sum(axis=0), strict=True)
    for node, unserved, spill in slack:
        rows.append(
            (node.name, "unserved", node.name, unserved * hours * (node.unserved_cost or 0))
        )
        rows.append((node.name, "spill", node.name, spill * hours * (node.spill_cost or 0)))
    return rows


def totals(costs: pd.DataFrame, by: str) -> dict[str, float]:
    """Sum a bill by one of its columns."""
    return {str(name): float(sum_) for name, sum_ in costs.groupby(by)["cost"].sum().items()}
