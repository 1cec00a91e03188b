"""A whole energy system, and its reduction to general parts."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Annotated, Any, Self, TypeVar

from pydantic import AfterValidator, Field, model_validator

from hubsec.errors import InputError, located, suggest
from hubsec.support import matched
from hubsec.system import parts
from hubsec.system.billing import Billing
from hubsec.system.definition import Definition, Name, Number, label
from hubsec.system.expansion import Expansion
from hubsec.system.expansion_checks import check_expansion
from hubsec.system.general import Carrier, Converter, Demand, Source, Store
from hubsec.system.grid import Bus, Connection, Generator, Line, Reserve
from hubsec.system.hub import Hub
from hubsec.system.network import Network, ReserveRules
from hubsec.system.parts import GRID, Node, Part
from hubsec.system.pipes import Pipeline
from hubsec.system.planning import Planning
from hubsec.system.renewables import PV, Tidal, Wind
from hubsec.system.series import Profile, Sampler
from hubsec.system.sharing import Sharing
from hubsec.system.timeline import Timeline
from hubsec.system.uncertainty import WEATHER, Uncertainty

P = TypeVar("P", bound=Part)
T = TypeVar("T")

_STANDARD_UNITS = {"electricity": "MW", "gas": "MW", "heat": "MW", "water": "m3/h"}
_ELECTRIC_SECTIONS = ("lines", "connections", "generators", "pv", "wind", "tidal")
_GENERAL_SECTIONS = ("sources", "converters", "stores", "demands", "pipes")
_SECTIONS = ("buses", *_ELECTRIC_SECTIONS, "hubs", *_GENERAL_SECTIONS)


def _power_factor(value: float) -> float:
    if not 0.1 <= abs(value) <= 1:
        raise ValueError("must lie between 0.1 and 1, or be that with a minus for leading")
    return value


PowerFactor = Annotated[Number, AfterValidator(_power_factor)]

RESOLVERS: list[Callable[[dict[str, Any]], dict[str, Any]]] = []
"""Replace a case's references to files by their content. `formats` adds the one it has."""


class Case(Definition):
    """A validated multi-carrier energy system. Its parameters are the keys of a case file.

    Each part may be given as an object, such as `Bus(...)`, or as a dict of the same keys. Where a
    part takes a series, that is a number, a list with one number for each step, a profile's name,
    or `{"profile": name, "scale": factor}`. A case cannot be changed; `replace` gives a copy.

    Parameters
    ----------
    name : str, optional
        What reports call the case.
    description : str, optional
        One line on what it is.
    time : Timeline, optional
        The horizon and its step. By default 24 steps of an hour.
    carriers : dict of Carrier, optional
        By name: the prices of unserved and spilled energy, and carriers of your own.
    profiles : dict of Profile, optional
        By name: the time series that the parts refer to.
    buses : list of Bus, optional
        The places where a carrier balances.
    lines : list of Line, optional
        The lines and transformers between electric buses.
    connections : list of Connection, optional
        Connections to an outside grid.
    generators : list of Generator, optional
        Conventional generators.
    pv : list of PV, optional
        Solar plants.
    wind : list of Wind, optional
        Wind turbines or farms.
    tidal : list of Tidal, optional
        Tidal stream turbines.
    hubs : list of Hub, optional
        Energy hubs, each with its own devices and demands.
    sources : list of Source, optional
        Supplies of any carrier.
    converters : list of Converter, optional
        Devices that turn one carrier into others.
    stores : list of Store, optional
        Storage of any carrier.
    demands : list of Demand, optional
        Demands for any carrier.
    pipes : list of Pipeline, optional
        Pipes for gas, heat, water or a carrier of your own.
    reserve : Reserve, optional
        The spinning reserve to hold.
    uncertainty : Uncertainty, optional
        The forecast errors for `solve_uncertain`.
    billing : Billing, optional
        Demand charges and yearly limits.
    planning : Planning, optional
        The terms of `size` and `harden`.
    expansion : Expansion, optional
        The terms of `expand`.
    sharing : Sharing, optional
        The terms of `share`.
    protected_meters : list of str, optional
        Meters that no attack can change. In a name, * stands for any text.
    power_factors : dict of float, optional
        AC only: by meter, the power factor of a demand or device that has no reactive power of its
        own. The default is 1, and a minus means leading.

    Examples
    --------
    >>> case = hubsec.Case(
    ...     buses=[hubsec.Bus(name="site", demand_mw=4)],
    ...     generators=[{"name": "diesel", "bus": "site", "capacity_mw": 5, "cost_per_mwh": 250}],
    ... )
    >>> round(hubsec.solve_dispatch(case).total_cost)  # 24 h of 4 MW at 250
    24000
    """

    name: Name = "case"
    description: str = ""
    time: Timeline = Field(default_factory=Timeline)
    carriers: dict[Name, Carrier] = Field(default_factory=dict)
    profiles: dict[Name, Profile] = Field(default_factory=dict)
    buses: tuple[Bus, ...] = ()
    lines: tuple[Line, ...] = ()
    connections: tuple[Connection, ...] = ()
    generators: tuple[Generator, ...] = ()
    pv: tuple[PV, ...] = ()
    wind: tuple[Wind, ...] = ()
    tidal: tuple[Tidal, ...] = ()
    hubs: tuple[Hub, ...] = ()
    sources: tuple[Source, ...] = ()
    converters: tuple[Converter, ...] = ()
    stores: tuple[Store, ...] = ()
    demands: tuple[Demand, ...] = ()
    pipes: tuple[Pipeline, ...] = ()
    reserve: Reserve | None = None
    uncertainty: Uncertainty | None = None
    billing: Billing | None = None
    planning: Planning | None = None
    expansion: Expansion | None = None
    sharing: Sharing | None = None
    protected_meters: tuple[Name, ...] = ()
    power_factors: dict[Name, PowerFactor] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _take_in_files(cls, data: Any) -> Any:
        for resolve in RESOLVERS if isinstance(data, Mapping) else ():
            data = resolve(dict(data))
        return data

    @model_validator(mode="after")
    def _check(self) -> Self:
        for carrier, unit in _STANDARD_UNITS.items():
            given = self.carriers.get(carrier)
            if given and "unit" in given.model_fields_set and given.unit != unit:
                raise ValueError(f'carriers, {carrier}: unit is "{given.unit}", but must be {unit}')
        if any(hub.name == GRID for hub in self.hubs):
            raise ValueError(f'a hub cannot be named "{GRID}": that is the party outside the hubs')
        built = self.full_network()
        if self.reserve and all(unit.reserve_cost is None for unit in built.units):
            raise ValueError("reserve: the case has no generator to hold it")
        if not built.units and not built.stores and not built.demands:
            raise ValueError("the case has no demand, supply or store")
        counts = Counter(part.name for part in built.parts() if not isinstance(part, Node))
        counts.update(f"bus {bus.name}" for bus in self.buses)
        counts.update(f"bus {name}" for hub in self.hubs for name in hub.buses())
        if twice := [name for name, count in counts.items() if count > 1]:
            raise ValueError(f'the name "{twice[0]}" is used more than once')
        factors = [*sorted({*_STANDARD_UNITS, *self.carriers}), *WEATHER]
        for name in self.uncertainty.deviation if self.uncertainty else ():
            if name not in factors:
                raise ValueError(f'uncertainty: unknown factor "{name}"; {suggest(name, factors)}')
        studies = [key for key in ("planning", "expansion", "sharing") if getattr(self, key)]
        if self.billing and studies:
            raise ValueError(f"billing is for dispatch alone, and cannot stand beside {studies[0]}")
        for key in set(studies) - {"planning"}:
            with located(key):
                _check_plain(built)
        if self.planning:
            with located("planning"):
                self.planning.check(built)
        if self.expansion:
            with located("expansion"):
                check_expansion(self.expansion, built)
        if self.sharing:
            with located("sharing"):
                self.sharing.check(built, Sampler(self.profiles, self.time))
        in_use = [*_STANDARD_UNITS, *(bus.carrier for bus in self.buses)]
        for name in self.carriers:
            if name not in in_use:
                raise ValueError(f'carriers: no bus carries "{name}"; {suggest(name, in_use)}')
        return self

    def network(self, factors: Mapping[str, float] | None = None) -> Network:
        """Reduce the case to nodes, units, stores, demands and lines, for a `DispatchModel`.

        Devices that an expansion has yet to build are left out.

        Parameters
        ----------
        factors : dict of float, optional
            Scales demand by carrier name, and the weather by "wind", "sun" and "tide".
        """
        full = self.full_network(factors)
        options = self.expansion.build if self.expansion else ()
        if not (unbuilt := [name for each in options if each.new for name in each.devices]):
            return full
        absent = matched(unbuilt, list(full.devices))
        return replace(
            full,
            units=tuple(unit for unit in full.units if unit.name not in absent),
            stores=tuple(store for store in full.stores if store.name not in absent),
        )

    def full_network(self, factors: Mapping[str, float] | None = None) -> Network:
        """As `network`, with the devices that an expansion has yet to build.

        Parameters
        ----------
        factors : dict of float, optional
            As for `network`.
        """
        time, factors = self.time, factors or {}
        sample = Sampler(self.profiles, time, factors)
        nodes = {node.name: node for node in self._nodes()}
        found = list(self._parts(sample, nodes))
        used = {name for part in found for name in _buses_of(part)}

        def only(kind: type[P]) -> tuple[P, ...]:
            return tuple(part for part in found if isinstance(part, kind))

        demands = tuple(
            replace(each, rate=each.rate * factors.get(nodes[each.node].carrier, 1.0))
            for each in only(parts.Load)
        )
        reserve, rules = None, ReserveRules()
        if self.reserve:
            rules = ReserveRules(
                self.reserve.response_h, self.reserve.down_ratio, self.reserve.stores
            )
            electric = (d.rate for d in demands if nodes[d.node].carrier == "electricity")
            with located("reserve"):
                reserve = sample(self.reserve, "up_mw") + self.reserve.demand_share * sum(electric)
        network = Network(
            self.name,
            time.index,
            time.step_h,
            tuple(node for node in nodes.values() if node.name in used),
            only(parts.Unit),
            only(parts.Storage),
            demands,
            only(parts.Branch),
            reserve,
            rules,
        )
        with located("billing"):
            return self.billing.applied(network, sample) if self.billing else network

    def lasting(self, hours: float) -> "Case":
        """Return the case with another horizon. Series given as lists must then be profiles.

        Parameters
        ----------
        hours : float
            The new horizon, in hours.
        """
        with located(self.name):
            return self.replace(time=self.time.replace(hours=hours))

    def _nodes(self) -> Iterator[Node]:
        places = [(bus.name, bus.carrier, GRID) for bus in self.buses]
        places += [(*bus, hub.name) for hub in self.hubs for bus in hub.buses().items()]
        known, unpriced = {*_STANDARD_UNITS, *self.carriers}, Carrier()
        pressures = {
            bus.name: (bus.min_pressure_bar, bus.max_pressure_bar)
            for bus in self.buses
            if bus.max_pressure_bar is not None
        }
        for name, carrier, party in places:
            if carrier not in known:
                raise InputError(
                    f'bus "{name}": carrier "{carrier}" is not declared under carriers; '
                    + suggest(carrier, sorted(known))
                )
            given = self.carriers.get(carrier, unpriced)
            unit = _STANDARD_UNITS.get(carrier, given.unit)
            costs = given.unserved_cost, given.spill_cost, given.imbalance_cost
            yield Node(name, carrier, party, unit, *costs, pressures.get(name))

    def _parts(self, sample: Sampler, nodes: Mapping[str, Node]) -> Iterator[Part]:
        for section in _SECTIONS:
            for device in getattr(self, section):
                with located(label(section, device.name)):
                    for part in device.parts(sample):
                        _check_buses(part, section, nodes)
                        yield part


def required(case: Case, terms: T | None, table: str, example: str) -> T:
    """Return some of a case's terms, or say which built-in case shows how to give them."""
    if terms is None:
        hint = f"hubsec cases export {example} gives an example"
        raise InputError(f"{case.name} has no [{table}] table; {hint}")
    return terms


def _check_plain(network: Network) -> None:
    """Refuse what only dispatch and sizing can follow."""
    if varying := [unit.name for unit in network.units if unit.factors]:
        raise InputError(f'"{varying[0]}" has an output that is a series; give it a number')
    for buyer, seller in ((network.units[a], network.units[b]) for a, b in network.connections):
        if (seller.cost > buyer.cost).any():
            raise InputError(f'"{buyer.name}" must not export at a higher price than it imports')


def _buses_of(part: Part) -> tuple[str, ...]:
    match part:
        case parts.Unit():
            return tuple(part.ports)
        case parts.Branch():
            return part.start, part.end
        case parts.Storage() | parts.Load():
            return (part.node,)
    return ()


def _check_buses(part: Part, section: str, nodes: Mapping[str, Node]) -> None:
    electric = section in _ELECTRIC_SECTIONS or getattr(part, "tariff", None) is not None
    for name in _buses_of(part):
        if name not in nodes:
            raise InputError(f'there is no bus "{name}"; {suggest(name, nodes)}')
        node = nodes[name]
        if electric and node.carrier != "electricity":
            raise InputError(f'bus "{name}" carries {node.carrier}, not electricity')
        if section == "buses" and node.unit != "MW":
            raise InputError(f"demand_mw does not suit {node.unit}; list it under demands")
    if isinstance(part, parts.Branch) and not part.electric:
        _check_pipe(part, nodes[part.start], nodes[part.end])
    holds_reserve = isinstance(part, parts.Unit) and part.reserve_cost is not None
    if holds_reserve and nodes[_buses_of(part)[0]].carrier != "electricity":
        raise InputError("reserve_cost needs electricity as the first output")


def _check_pipe(pipe: parts.Branch, start: Node, end: Node) -> None:
    if start.carrier != end.carrier:
        raise InputError(f"it joins {start.carrier} to {end.carrier}; that needs a converter")
    if start.carrier == "electricity":
        raise InputError("its buses carry electricity; that needs a line")
    for node in (start, end):
        if pipe.friction and not node.pressure:
            raise InputError(f'weymouth needs a max_pressure_bar at bus "{node.name}"')
