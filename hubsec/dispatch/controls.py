"""The hubs of a network as something to steer by set points, without a solver."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hubsec.dispatch import repair
from hubsec.dispatch.flows import running_cost
from hubsec.dispatch.repair import HubData
from hubsec.errors import InputError
from hubsec.support import Floats
from hubsec.system.network import Network
from hubsec.system.parts import GRID, Storage, Unit

PENALTY = 1e5  # per unit beyond a limit, for an hour
_KINDS = ("chp", "", "desalination", "grid_water", "boiler", "gas_supply", "import", "export")
_HELD = (repair.CHP, repair.DESALINATION, repair.WATER, repair.BOILER)


class HubControls:
    """One hub of a network. Controls are candidates by steps by `repair.CONTROLS`."""

    def __init__(self, network: Network, name: str) -> None:
        self.network, self.name = network, name
        inside = {node.name for node in network.nodes if node.party == name}
        units = [unit for unit in network.units if inside & set(unit.ports)]
        stores = [store for store in network.stores if store.node in inside]
        foreign = [u.name for u in units if u.kind not in (*_KINDS, "pump")]
        foreign += [store.name for store in stores if store.kind == "store"]
        foreign += [line.name for line in network.lines if inside & {line.start, line.end}]
        if foreign:
            raise InputError(
                f'set points steer a hub\'s own devices only, but "{foreign[0]}" is on {name}'
            )
        for unit in units:
            rules = unit.switching
            if unit.ramp_per_h or (
                rules and max(rules.min_up_h, rules.min_down_h) > network.step_h
            ):
                raise InputError(
                    f'set points cannot keep the ramp or minimum times of "{unit.name}"'
                )
        kinds = {unit.kind: unit for unit in units}
        self.units = [kinds.get(kind) for kind in _KINDS]
        by_name = {store.name.removeprefix(f"{name}."): store for store in stores}
        self.battery = by_name.get("battery")
        zero = np.zeros(network.steps)
        places = (f"{name}.{c}" for c in ("electricity", "heat", "water", "gas"))
        demand = [
            network.node_demand[:, network.node_index[p]] if p in inside else zero for p in places
        ]
        points = max([2, *(len(unit.part_load) for unit in units)])
        curves = np.zeros((len(_KINDS), 2, points))
        for row, unit_or_none in zip(curves, self.units, strict=True):
            if unit_or_none and unit_or_none.part_load:
                row[:, : len(unit_or_none.part_load)] = np.transpose(unit_or_none.part_load)
        self.data = HubData(
            network.step_h,
            np.array([self._unit_row(unit) for unit in self.units]),
            curves,
            self._store_row(self.battery),
            np.array(
                [self._store_row(by_name.get(k)) for k in ("desalination_tank", "water_tank")]
            ),
            kinds["pump"].capacity if "pump" in kinds else 1e15,
            np.column_stack(demand),
        )

    def _unit_row(self, unit: Unit | None) -> list[float]:
        if unit is None:
            return [0.0, 0.0, 0.0, 0.0, -1.0]
        ratios = (unit.ports.get(f"{self.name}.{c}", 0.0) for c in ("gas", "electricity"))
        return [unit.minimum, unit.capacity, float(unit.switching is not None), *ratios]

    def _store_row(self, store: Storage | None) -> Floats:
        if store is None:
            return np.array([0.0, 0.0, 0.0, 0.0, 1.0, 1.0, 1.0, 0.0])
        levels = store.minimum, store.capacity, store.initial, store.final
        return np.array([*levels, *store.dynamics(self.network.step_h), store.charge_limit])

    def rule(self) -> Floats:
        """The rule: CHP follows heat, the battery rests, and desalination follows use."""
        controls = np.zeros((1, self.network.steps, repair.CONTROLS))
        controls[..., repair.CHP], controls[..., repair.BATTERY] = 1.0, 0.5
        most = self.data.units[repair.DESALINATION, repair.MOST]
        controls[..., repair.DESALINATION] = np.minimum(self.data.demand[:, 2] / (most or 1.0), 1.0)
        return controls

    def controls_for(self, flows: Mapping[str, float]) -> Floats:
        """The controls that ask for these flows, given by name, in the first step."""
        units, parts = self.data.units, [*self.units[: repair.CONTROLS]]
        most = units[: repair.CONTROLS, repair.MOST].copy()
        most[repair.CHP] = min(most[repair.CHP], self.data.demand[0, 1])
        shares = np.array(
            [flows[u.name] / m if u and m else 0.0 for u, m in zip(parts, most, strict=True)]
        )
        power = self.data.battery[repair.POWER]
        shares[repair.BATTERY] = (
            1 + (flows[self.battery.name] / power if self.battery and power else 0)
        ) / 2
        return shares

    def flows(self, controls: Floats) -> Floats:
        return np.asarray(repair.repair(self.data, np.ascontiguousarray(controls)))

    def cost(self, flows: Floats) -> Floats:
        """Each candidate's cost inside the hub."""
        network = self.network
        hourly = PENALTY * flows[..., repair.EXCESS]
        if self.battery:
            hourly += self.battery.cost * np.maximum(flows[..., repair.BATTERY], 0.0)
        if (heat := f"{self.name}.heat") in network.node_index:
            prices = network.node(heat).unserved_cost, network.node(heat).spill_cost
            for column, price in zip((repair.UNSERVED, repair.SPILL), prices, strict=True):
                hourly += flows[..., column] * (PENALTY if price is None else price)
        total = hourly * network.step_h
        for column, unit in enumerate(self.units):
            if unit and (unit.cost.any() or unit.switching):
                flow = flows[..., column]
                total += running_cost(unit, flow, (flow > 0).astype(float), network.step_h)
        return np.asarray(total.sum(axis=1))

    def withdrawal(self, flows: Floats) -> Floats:
        """What each candidate takes from the grid's bus."""
        link = self.units[repair.IMPORT]
        ratio = -link.ports[str(link.input)] if link else 0.0
        return flows[..., repair.IMPORT] * ratio - flows[..., repair.EXPORT]

    def hold(self, network: Network, flows: Floats) -> Network:
        """Return `network` with the hub's units and battery fixed to one candidate's flows."""
        held = {unit.name: flows[:, k] for k in _HELD if (unit := self.units[k])}
        units = (replace(u, held=held[u.name]) if u.name in held else u for u in network.units)
        battery = self.battery and self.battery.name
        stores = (
            replace(s, held=flows[:, repair.BATTERY]) if s.name == battery else s
            for s in network.stores
        )
        return replace(network, units=tuple(units), stores=tuple(stores))


def hubs_of(network: Network) -> list[HubControls]:
    names = dict.fromkeys(node.party for node in network.nodes if node.party != GRID)
    if not names:
        raise InputError(f"{network.name} has no hub to steer")
    return [HubControls(network, name) for name in names]
