"""The buses and branches that a pandapower network has, with its switches as they stand."""

import math

from hubsec.errors import InputError
from hubsec.formats.networks.branches import PiSection, islands
from hubsec.formats.networks.pandapower.file import Element, Net
from hubsec.formats.networks.pandapower.transformers import (
    SIDES,
    Terminal,
    rating,
    three_windings,
    two_windings,
)
from hubsec.formats.networks.rows import refuse
from hubsec.system.grid import BASE_MW

_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
# The R/X ratios that pandapower takes for a switch with an impedance.
_SWITCH_AC, _SWITCH_DC = 2.0, 0.5


class Grid:
    """`buses` are names, and include the star points and the open ends of `branches`."""

    def __init__(self, net: Net) -> None:
        self._net = net
        self._open: set[tuple[Element, Element]] = set()  # a branch, and the bus it is cut from
        with net.options.reading():
            self._t_model = net.options.text("trafo_model", "t") != "pi"
        with net.settings.reading():
            self._hertz = net.settings.positive("f_hz")
        couplers = self._read_switches()
        joined = [(one, other) for row, one, other in couplers if row.number("z_ohm", 0.0) <= 0]
        self._merged = islands(net.running("bus"), joined)
        self.buses = [bus.name for bus, first in self._merged.items() if bus is first]
        self.branches: list[PiSection] = []
        builders = {
            "line": self._line,
            "trafo": self._trafo,
            "trafo3w": self._trafo3w,
            "impedance": self._impedance,
        }
        for table, build in builders.items():
            for row in net.running(table):
                with row.reading():
                    self.branches += build(row)
        for row, one, other in couplers:
            with row.reading():
                if row.number("z_ohm", 0.0) > 0:
                    self.branches.append(self._coupler(row, one, other))

    def terminal(self, row: Element, key: str = "bus") -> Terminal | None:
        """Where an element is connected, or None if that bus is out of service."""
        bus = self._net.referred(row, key)
        return Terminal(self._merged[bus].name, _kv(bus)) if bus in self._merged else None

    def inner_bus(self, name: str) -> str:
        """Add a bus that lies inside an element."""
        self.buses.append(name)
        return name

    def _read_switches(self) -> list[tuple[Element, Element, Element]]:
        """Note the open ends of branches, and return the closed switches between two buses."""
        couplers = []
        for row in self._net.rows("switch"):
            with row.reading():
                if (table := _SWITCHED.get(row.text("et"))) is None:
                    row.wrong("et", f"must be one of {', '.join(_SWITCHED)}")
                closed = row.flag("closed", True)
                if closed != (table == "bus"):
                    continue
                bus = self._net.referred(row, "bus")
                element = self._net.referred(row, "element", table)
                row.number("z_ohm", 0.0)
                if not closed:
                    ends = [element.raw(key) for key in element.values if key.endswith("_bus")]
                    if bus.index not in ends:
                        raise InputError(f"{element.place} does not end at its {bus.place}")
                    self._open.add((element, bus))
                elif bus.in_service and element.in_service:
                    couplers.append((row, bus, element))
        return couplers

    def _end(self, row: Element, side: str) -> Terminal | None:
        """A branch that is open at one end is still charged from the other."""
        bus = self._net.referred(row, f"{side}_bus")
        if (row, bus) in self._open or (row.table == "line" and not bus.in_service):
            return Terminal(self.inner_bus(f"{row.name}.open-{side}"), _kv(bus))
        return self.terminal(row, f"{side}_bus")

    def _line(self, row: Element) -> list[PiSection]:
        start, end = self._end(row, "from"), self._end(row, "to")
        assert start and end
        length, parallel = row.number("length_km"), row.positive("parallel", 1.0)
        base_ohm = start.kv**2 / BASE_MW
        series = complex(row.number("r_ohm_per_km"), row.number("x_ohm_per_km"))
        farads = row.number("c_nf_per_km", 0.0) * 1e-9
        shunt = complex(row.number("g_us_per_km", 0.0) * 1e-6, 2 * math.pi * self._hertz * farads)
        current_ka = (row.optional("max_i_ka") or 0.0) * row.number("df", 1.0) * parallel
        branch = PiSection(
            row.name,
            start.bus,
            end.bus,
            series * length / parallel / base_ohm,
            shunt * length * parallel * base_ohm,
            rating_mw=rating(row, math.sqrt(3) * start.kv * current_ka),
        )
        return [branch]

    def _trafo(self, row: Element) -> list[PiSection]:
        high, low = self._end(row, "hv"), self._end(row, "lv")
        return [two_windings(row, high, low, t_model=self._t_model)] if high and low else []

    def _trafo3w(self, row: Element) -> list[PiSection]:
        ends = {side: end for side in SIDES if (end := self._end(row, side))}
        star = Terminal(self.inner_bus(f"{row.name}.star"), _kv(self._net.referred(row, "hv_bus")))
        return three_windings(row, ends, star, t_model=self._t_model)

    def _impedance(self, row: Element) -> list[PiSection]:
        for one, other in (("rft", "rtf"), ("xft", "xtf"), ("gf", "gt"), ("bf", "bt")):
            if row.number(f"{one}_pu", 0.0) != row.number(f"{other}_pu", 0.0):
                refuse(f"a {one}_pu that differs from {other}_pu")
        start, end, size = self._end(row, "from"), self._end(row, "to"), row.positive("sn_mva")
        series = complex(row.number("rft_pu"), row.number("xft_pu")) * BASE_MW / size
        shunt = 2 * complex(row.number("gf_pu", 0.0), row.number("bf_pu", 0.0)) * size / BASE_MW
        if not (start and end):
            return []
        return [PiSection(row.name, start.bus, end.bus, series, shunt, rating_mw=size)]

    def _coupler(self, row: Element, one: Element, other: Element) -> PiSection:
        size = row.number("z_ohm") * BASE_MW / _kv(one) ** 2
        return PiSection(
            row.name,
            self._merged[one].name,
            self._merged[other].name,
            size * complex(_SWITCH_AC, 1) / math.hypot(_SWITCH_AC, 1),
            dc_reactance=size / math.hypot(_SWITCH_DC, 1),
        )


def _kv(bus: Element) -> float:
    with bus.reading():
        return bus.positive("vn_kv")
