"""The nominal case as a graph, with its meters. Nothing here knows how the true plant differs."""

from typing import Any

import numpy as np
import pandas as pd

from hubsec.detectors.residuals import ResidualModel, norms_of
from hubsec.envs.environment import Environment
from hubsec.system.ac_grid import AcGrid
from hubsec.system.circuit import REACTIVE
from hubsec.system.grid import BASE_MW
from hubsec.system.metering import amount_unit, meter_points
from hubsec.system.network import Network
from hubsec.system.parts import Branch, Load, Storage, Unit

_KINDS = {Load: "demand", Unit: "unit", Storage: "store", Branch: "line"}


def network_tables(environment: Environment, model: ResidualModel) -> dict[str, pd.DataFrame]:
    """The tables that `manifest.NETWORK_TABLES` names."""
    network = environment.case.network()
    nodes, edges = _nodes(network), _edges(network)
    position = {name: index for index, name in enumerate(nodes["node"])}
    for end in ("source", "target"):
        edges[f"{end}_index"] = edges[end].map(position).astype("int64")
    meters = _meters(environment, network, edges)
    meters["node_index"] = meters["node"].map(position)
    count = len(model.channels)
    blocks = norms_of(model).width // count
    columns = [
        {"column": name if blocks == 1 else f"{name}|{block}", "meter": name, "block": block}
        for block in range(blocks)
        for name in model.channels
    ]
    return {
        "meters": meters,
        "residual_columns": pd.DataFrame(columns),
        "nodes": nodes,
        "edges": edges,
    }


def _node_name(part: Load | Unit | Storage) -> str:
    """A device may be called as a bus is, so its node says what it is, as in "unit:hub.chp"."""
    return f"{_KINDS[type(part)]}:{part.name}"


def _nodes(network: Network) -> pd.DataFrame:
    """Each place where a carrier balances, then each demand, unit and store."""
    rows: list[tuple[Any, ...]] = [
        (node.name, "bus", "bus", node.carrier, node.unit, np.nan) for node in network.nodes
    ]
    for demand in network.demands:
        bus, peak = network.node(demand.node), float(np.abs(demand.rate).max())
        rows.append((_node_name(demand), "demand", "demand", bus.carrier, bus.unit, peak))
    for unit in network.metered_units:
        bus = network.node(unit.output)
        rows.append((_node_name(unit), "unit", unit.kind, bus.carrier, bus.unit, unit.capacity))
    for store in network.stores:
        bus = network.node(store.node)
        held_in = amount_unit(bus.unit)
        rows.append((_node_name(store), "store", store.kind, bus.carrier, held_in, store.capacity))
    nodes = pd.DataFrame(rows, columns=["node", "kind", "type", "carrier", "unit", "capacity"])
    return nodes.replace({"capacity": {np.inf: np.nan}})


def _edges(network: Network) -> pd.DataFrame:
    """Each line and pipe, and each device's link to a bus, in the direction of a positive flow."""

    def edge(source: str, target: str, kind: str, name: str, bus: str) -> dict[str, Any]:
        carrier = network.node(bus).carrier
        return {"source": source, "target": target, "kind": kind, "name": name, "carrier": carrier}

    rows = [edge(d.node, _node_name(d), "demand", d.name, d.node) for d in network.demands]
    for unit in network.metered_units:
        for bus, ratio in unit.ports.items():
            ends = (bus, _node_name(unit)) if ratio < 0 else (_node_name(unit), bus)
            rows.append(edge(*ends, "unit", unit.name, bus) | {"ratio": abs(ratio)})
    rows += [edge(_node_name(s), s.node, "store", s.name, s.node) for s in network.stores]
    for line in network.lines:
        figures = {
            "reactance_pu": line.reactance * BASE_MW if line.electric else np.nan,
            "rating": line.rating if np.isfinite(line.rating) else np.nan,
            "loss": line.loss,
        }
        kind = "line" if line.electric else "pipe"
        rows.append(edge(line.start, line.end, kind, line.name, line.start) | figures)
    names = ["source", "target", "kind", "name", "carrier"]
    numbers = ["ratio", "reactance_pu", "rating", "loss"]
    return pd.DataFrame(rows, columns=names + numbers).astype(dict.fromkeys(numbers, float))


def _meters(environment: Environment, network: Network, edges: pd.DataFrame) -> pd.DataFrame:
    """The meters in the order of the readings, each with its bus, and its edge if it has one."""
    edge_of = {
        (row.kind, row.name, end): index
        for index, row in enumerate(edges.itertuples(index=False))
        for end in (row.source, row.target)
    }
    places: dict[str, tuple[str, int | None]] = {}
    for point in meter_points(network):
        kind = _KINDS[type(point.part)]
        if isinstance(point.part, Branch) and not point.part.electric:
            kind = "pipe"
        places[point.name] = point.node, edge_of[kind, point.part.name, point.node]
    if environment.physics == "ac":
        circuit = AcGrid.of(environment.case, network).circuit
        for name, bus in zip(circuit.meters, circuit.meter_bus.tolist(), strict=True):
            _, edge = places.get(name.removesuffix(REACTIVE), (None, None))
            places.setdefault(name, (circuit.buses[bus], edge))
    if environment.random_walk:
        places |= {f"{bus}.injection": (bus, None) for bus in environment.random_walk.injections}
    meters = environment.plant.meters
    return pd.DataFrame(
        {
            "meter": meters.names,
            "kind": meters.kinds,
            "carrier": meters.carriers,
            "unit": meters.units,
            "node": [places[name][0] for name in meters.names],
            "edge_index": pd.array([places[name][1] for name in meters.names], "Int64"),
            "noise_share": getattr(meters, "shares", meters.share),
            "noise_floor": meters.floor,
            "protected": meters.protected,
        }
    )
