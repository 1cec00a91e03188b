"""pandapower's loads and supplies as a case's demands and generators."""

import math

from hubsec.errors import InputError
from hubsec.formats.networks.branches import PiSection
from hubsec.formats.networks.pandapower.file import DEVICE_TABLES, Element, Net
from hubsec.formats.networks.pandapower.grid import Grid
from hubsec.formats.networks.pandapower.transformers import Terminal
from hubsec.formats.networks.rows import UNLIMITED, Entry, refuse
from hubsec.system.grid import BASE_MW

_CONSUMERS = ("load", "storage")  # their power is positive when they take it


class Devices:
    """All that is in service at a bus. A generator without limits has infinite ones as yet."""

    def __init__(self, net: Net, grid: Grid) -> None:
        self._net, self._grid = net, grid
        self._costs = _costs_by_element(net)
        self.generators: list[Entry] = []
        self.demands: list[Entry] = []
        self.priced = bool(self._costs)
        for table in DEVICE_TABLES:
            for row in net.running(table):
                with row.reading():
                    if terminal := grid.terminal(row):
                        self._add(row, terminal)

    def add_shunt(self, name: str, bus: str, drawn: complex) -> None:
        if drawn:
            self.demands.append(_demand(name, bus, drawn) | {"constant_impedance": True})

    def _add(self, row: Element, at: Terminal) -> None:
        if row.table == "shunt":
            if row.flag("step_dependency_table"):
                refuse("step_dependency_table", "enter the values of the present step instead")
            factor = row.number("step", 1.0) * (at.kv / row.positive("vn_kv", at.kv)) ** 2
            self.add_shunt(row.name, at.bus, _power(row, "p_mw", "q_mvar") * factor)
        elif row.table in ("ward", "xward"):
            self._add_ward(row, at)
        elif row.table in ("motor", "asymmetric_load") or self._is_fixed_load(row):
            self.demands.append(_demand(row.name, at.bus, _scaled_power(row)))
        else:
            self.generators.append({"name": row.name, "bus": at.bus} | self._generator(row))

    def _is_fixed_load(self, row: Element) -> bool:
        if row.table != "load":
            return False
        if self._net.options.flag("voltage_depend_loads", True):
            for key in row.values:
                if key.startswith(("const_z", "const_i")) and row.number(key, 0.0):
                    refuse(key, "set it to 0, or voltage_depend_loads in user_pf_options to False")
        return not row.flag("controllable")

    def _add_ward(self, row: Element, at: Terminal) -> None:
        self.demands.append(_demand(row.name, at.bus, _power(row, "ps_mw", "qs_mvar")))
        self.add_shunt(f"{row.name}.shunt", at.bus, _power(row, "pz_mw", "qz_mvar"))
        if row.table == "xward":  # a voltage source behind an impedance
            source = self._grid.inner_bus(f"{row.name}.source")
            impedance = complex(row.number("r_ohm"), row.number("x_ohm")) * BASE_MW / at.kv**2
            self._grid.branches.append(
                PiSection(f"{row.name}.impedance", at.bus, source, impedance)
            )
            condenser = {"name": source, "bus": source, "voltage_pu": row.number("vm_pu")}
            zeros = dict.fromkeys(("capacity_mw", "min_mw", "setpoint_mw", "cost_per_mwh"), 0.0)
            self.generators.append(condenser | zeros)

    def _generator(self, row: Element) -> Entry:
        sign = -1.0 if row.table in _CONSUMERS else 1.0
        power = 0j if row.table == "ext_grid" else sign * _scaled_power(row)
        unit: Entry = {"setpoint_mw": power.real, "cost_per_mwh": 0.0}
        holds_voltage = row.table in ("ext_grid", "gen")
        if holds_voltage:
            unit |= _voltage_control(row)
        elif power.imag:
            unit["setpoint_mvar"] = power.imag
        if row.table == "ext_grid" or row.flag("controllable", row.table == "gen"):
            low, high = _limit(row, "min_p_mw", -math.inf), _limit(row, "max_p_mw", math.inf)
            if low > high:
                raise InputError(f"min_p_mw is {low:g}, above max_p_mw {high:g}")
            low, high = sorted((sign * low, sign * high))
        elif unit.get("slack") and not self.priced:
            low, high = -math.inf, math.inf
        elif holds_voltage and self.priced:  # rundcopp leaves out the scaling here
            low = high = row.number("p_mw")
        else:  # the cost of what is not dispatched does not count
            return unit | {"min_mw": power.real, "capacity_mw": power.real}
        if cost := self._costs.get(row):
            with cost.reading():
                unit |= self._cost(cost, sign)
        return unit | {"min_mw": low, "capacity_mw": high}

    def _cost(self, row: Element, sign: float) -> Entry:
        if row.table == "pwl_cost":
            return _cost_curve(row, sign)
        if (square := sign * row.number("cp2_eur_per_mw2", 0.0)) < 0:
            refuse("a cp2_eur_per_mw2 that is concave in pandapower's optimal power flow")
        # Beside piecewise costs, pandapower drops the constants.
        constant = 0.0 if self._net.rows("pwl_cost") else sign * row.number("cp0_eur", 0.0)
        cost = {"cost_per_mwh": sign * row.number("cp1_eur_per_mw", 0.0)}
        return cost | {k: v for k, v in (("cost_per_mw2h", square), ("cost_per_h", constant)) if v}


def _costs_by_element(net: Net) -> dict[Element, Element]:
    costs: dict[Element, Element] = {}
    for row in (*net.rows("poly_cost"), *net.rows("pwl_cost")):
        with row.reading():
            # pandapower too passes over the cost of an element that has been removed.
            element = net.tables.get(row.text("et"), {}).get(row.number("element"))
            if element and row.text("power_type", "p") == "p":
                if element in costs:
                    raise InputError(f"{element.place} has another cost already")
                costs[element] = row
    return costs


def _cost_curve(row: Element, sign: float) -> Entry:
    """`points` lists each stretch's lower end, upper end and price."""
    try:
        stretches = [(float(a), float(b), float(price)) for a, b, price in row.raw("points")]
    except (TypeError, ValueError):
        stretches = []
    if not stretches:
        row.wrong("points", "must list [from MW, to MW, price]")
    first, _, price = stretches[0]
    if len(stretches) == 1:
        return {"cost_per_mwh": sign * price}
    if sign < 0:
        refuse("a cost in several pieces on a load or storage")
    curve = [(first, first * price)]
    for low, high, price in stretches:
        if low != curve[-1][0]:
            row.wrong("points", "each stretch must begin where the last one ends")
        curve.append((high, curve[-1][1] + (high - low) * price))
    return {"cost_curve": curve}


def _voltage_control(row: Element) -> Entry:
    control: Entry = {"voltage_pu": row.number("vm_pu", 1.0)}
    if row.table == "ext_grid" or row.flag("slack"):
        control |= {"slack": True, "angle_deg": row.number("va_degree", 0.0)}
    low, high = _limit(row, "min_q_mvar", -math.inf), _limit(row, "max_q_mvar", math.inf)
    return control | ({"min_mvar": low, "max_mvar": high} if math.isfinite(high - low) else {})


def _limit(row: Element, key: str, none: float) -> float:
    limit = row.optional(key)
    return none if limit is None or abs(limit) >= UNLIMITED else limit


def _power(row: Element, active: str, reactive: str) -> complex:
    return complex(row.number(active), row.number(reactive, 0.0))


def _scaled_power(row: Element) -> complex:
    """In MW and Mvar, with pandapower's sign for that kind of element."""
    if row.table == "motor":
        if (factor := row.positive("cos_phi")) > 1:
            row.wrong("cos_phi", "must be at most 1")
        shaft = row.number("pn_mech_mw") * row.number("loading_percent", 100.0)
        active = shaft / row.positive("efficiency_percent", 100.0)
        power = active * complex(1, math.sqrt(factor**-2 - 1))
    elif row.table.startswith("asymmetric"):  # a balanced power flow takes the phases' sum
        power = sum(_power(row, f"p_{phase}_mw", f"q_{phase}_mvar") for phase in "abc")
    else:
        power = _power(row, "p_mw", "q_mvar")
    return power * row.number("scaling", 1.0)


def _demand(name: str, bus: str, drawn: complex) -> Entry:
    return {"name": name, "bus": bus, "rate": drawn.real, "reactive_mvar": drawn.imag}
