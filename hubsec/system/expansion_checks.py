"""Checks a case's expansion terms against its network."""

from collections.abc import Collection, Iterator, Sequence

from hubsec.errors import InputError, choose, located
from hubsec.support import matched
from hubsec.system.expansion import Build, Expansion, Harden
from hubsec.system.network import Network
from hubsec.system.parts import Branch, Storage, rating
from hubsec.system.uncertainty import WEATHER


def _device_lists(terms: Expansion) -> Iterator[tuple[str, Collection[str]]]:
    yield from (("pairings", (*each.devices, *each.of)) for each in terms.pairings)
    yield from ((f'disruption "{each.name}"', each.devices) for each in terms.disruptions)
    yield "ranking", terms.ranking.devices if terms.ranking else ()
    yield "sabotage", list(terms.sabotage.costs) if terms.sabotage else ()


def _check_names(terms: Expansion, network: Network) -> None:
    for place, patterns in _device_lists(terms):
        with located(place):
            matched(patterns, list(network.devices))
    suppliers = network.names("units") + network.names("stores")
    for place, patterns, kind, names in (
        ("coupled_stores", terms.coupled_stores, "store", network.names("stores")),
        ("recovery, switches", terms.recovery.switches, "line or pipe", network.names("lines")),
        *(
            (f'scenario "{s.name}"', s.availability, "unit", network.names("units"))
            for s in terms.scenarios
        ),
        ("recovery, grid_forming", terms.recovery.grid_forming, "unit or store", suppliers),
    ):
        with located(place):
            matched(patterns, names, kind)
    carriers = list(dict.fromkeys(node.carrier for node in network.nodes))
    for key, what, known in (
        *((k, "carrier", carriers) for k in ("load_growth", "reserve_margin", "stock_h")),
        ("converter_load", "carrier", carriers),
        ("capacity_credit", "weather", WEATHER),
        ("retire", "unit or store", suppliers),
    ):
        with located(key):
            for name in getattr(terms, key):
                choose(what, name, known)
    electric = [node.name for node in network.nodes if node.carrier == "electricity"]
    taken: set[str] = set()
    for zone in terms.zones:
        with located(f'zone "{zone.name}"'):
            buses = matched(zone.buses, electric, "electric bus")
            if twice := [bus for bus in buses if bus in taken]:
                raise InputError(f'bus "{twice[0]}" is in another zone too')
        taken.update(buses)


def _check_options(options: Sequence[Build | Harden], network: Network) -> None:
    seen: set[str] = set()
    for option in options:
        for name in matched(option.devices, list(network.devices)):
            part = network.devices[name]
            if name in seen:
                raise InputError(f'"{name}" is in two entries')
            if network.node(network.home(part)).unit != "MW":
                raise InputError(f'"{name}" is not rated in MW')
            if not 0 < rating(part) < float("inf"):
                raise InputError(f'"{name}" needs a capacity or rating above 0 in the case')
            if isinstance(option, Build) and option.new and isinstance(part, Branch):
                raise InputError(f'"{name}" cannot be new: lines and pipes can only be reinforced')
            if isinstance(option, Build) and option.cost_per_kwh and not isinstance(part, Storage):
                raise InputError(f'cost_per_kwh applies to stores only, and "{name}" is none')
            seen.add(name)


def check_expansion(terms: Expansion, network: Network) -> None:
    """Refuse names that the case does not have, and devices that cannot be planned."""
    if network.steps % len(terms.seasons):
        raise InputError(
            f"the case's {network.steps} steps cannot be split into {len(terms.seasons)} seasons"
        )
    _check_names(terms, network)
    for key in ("build", "harden"):
        with located(key):
            _check_options(getattr(terms, key), network)
    for unit in network.units:
        if unit.part_load:
            raise InputError(f'"{unit.name}" has a part_load, but needs a constant efficiency')
    for demand in network.demands:
        if (node := network.node(demand.node)).unserved_cost is None:
            raise InputError(f"{node.carrier} needs an unserved_cost under carriers")
