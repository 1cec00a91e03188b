"""A PyPSA network as the data of a case."""

import math
from pathlib import Path

import numpy as np

from hubsec.errors import some
from hubsec.formats.networks.branches import islands
from hubsec.formats.networks.pypsa import stores, units
from hubsec.formats.networks.pypsa.folder import read_folder
from hubsec.formats.networks.pypsa.grid import line_entry
from hubsec.formats.networks.pypsa.model import Component, PypsaNetwork
from hubsec.formats.networks.pypsa.netcdf import read_netcdf
from hubsec.formats.networks.rows import Entry, refuse, valid_name

_SECTIONS = ("buses", "lines", "generators", "sources", "converters", "stores", "demands")
_ELECTRIC = ("AC", "DC", "electricity")
# These limit only what is built, which is settled by now.
_ON_INVESTMENT = (
    "tech_capacity_expansion_limit",
    "transmission_expansion_cost_limit",
    "transmission_volume_expansion_limit",
)
_SLACK_PRICE = 40.0  # per MWh, in a network without costs


def read_pypsa(path: Path) -> Entry:
    """Read a CSV folder or a netCDF file. Call this inside `files.reading`."""
    return _Reader(
        PypsaNetwork(read_folder(path) if path.is_dir() else read_netcdf(path), path)
    ).case()


class _Reader:
    """Collects the case's entries, one kind of component after another."""

    def __init__(self, model: PypsaNetwork) -> None:
        self._model = model
        self._sections: dict[str, list[Entry]] = {section: [] for section in _SECTIONS}
        for row in model.active("processes"):
            refuse(row.place, "state it as a link")
        for row in model.all("global_constraints"):
            if row.text("type") not in _ON_INVESTMENT:
                refuse(row.place, "remove it, or add its shadow price to the marginal costs")
        ends = []
        for row in (*model.active("lines"), *model.active("transformers")):
            with row.reading():
                ends.append((row.bus("bus0"), row.bus("bus1")))
        self._wired = {bus for pair in ends for bus in pair}
        self._buses = {bus: self._bus(bus) for bus in model.all("buses")}
        self._slacks = self._find_slacks(islands(self._buses, ends))
        self._set_points = self._is_for_power_flow()
        self._reach = 0.0  # the sum of all fixed powers, which a slack may have to balance

    def case(self) -> Entry:
        model, sections = self._model, self._sections
        sections["buses"] += self._buses.values()
        readers = {
            **dict.fromkeys(("lines", "transformers"), self._add_line),
            "loads": self._add_load,
            "shunt_impedances": self._add_shunt,
            "generators": self._add_generator,
            "links": self._add_link,
            **dict.fromkeys(("stores", "storage_units"), self._add_store),
        }
        for table, add in readers.items():
            for row in model.active(table):
                with row.reading():
                    add(row)
        if self._set_points:
            self._free_the_slacks()
        if model.extended:
            model.warn(
                f"the sizes that PyPSA chose for {some(dict.fromkeys(model.extended))} are taken "
                "as given, and their capital costs are not counted"
            )
        carriers: Entry = {bus["carrier"]: {} for bus in sections["buses"] if "carrier" in bus}
        return {"time": model.time, "carriers": carriers} | sections

    def _bus(self, bus: Component) -> Entry:
        carrier = valid_name(bus.text("carrier")) or "AC"
        electric = carrier in _ELECTRIC or bus in self._wired
        return {"name": bus.name} | ({} if electric else {"carrier": carrier})

    def _find_slacks(self, island: dict[Component, Component]) -> set[Component]:
        """In each island, the first generator that is marked so, or else the first of all."""
        chosen: dict[Component, Component] = {}
        for row in sorted(
            self._model.active("generators"), key=lambda g: g.text("control") != "Slack"
        ):
            with row.reading():
                chosen.setdefault(island[row.bus()], row)
        return set(chosen.values())

    def _is_for_power_flow(self) -> bool:
        """Whether it has set points or no capacities, and no costs for `optimize` to work on."""
        model, fixed, sized = self._model, False, False
        for table in ("generators", "links", "storage_units"):
            for row in model.active(table):
                with row.reading():
                    keys = ("marginal_cost", "marginal_cost_quadratic", "stand_by_cost")
                    if any(row.series(key, 0.0).any() for key in (*keys, "start_up_cost")):
                        return False
                    fixed |= not np.isnan(row.series("p_set", math.nan)).all()
                    sized |= bool(row.optional("p_nom")) or row.flag("p_nom_extendable")
        return bool(self._slacks) and (fixed or not sized)

    def _add_line(self, row: Component) -> None:
        self._sections["lines"].append(line_entry(self._model, row, rated=not self._set_points))

    def _add_load(self, row: Component) -> None:
        sign = -row.number("sign", -1.0)
        active, reactive = sign * row.series("p_set", 0.0), sign * row.series("q_set", 0.0)
        self._reach += float(np.abs(active).max())
        demand = {"name": row.name, "bus": row.bus().name, "rate": self._model.profile(active)}
        if reactive.any():
            demand["reactive_mvar"] = self._model.profile(reactive)
        self._sections["demands"].append(demand)

    def _add_shunt(self, row: Component) -> None:
        bus = self._buses[row.bus()]
        square_kv = row.bus().positive("v_nom", 1.0) ** 2
        drawn_mw, given_mvar = (row.number(key, 0.0) * square_kv for key in "gb")
        if not drawn_mw:
            bus["shunt_mvar"] = bus.get("shunt_mvar", 0.0) + given_mvar
            return
        if not self._set_points:
            self._model.warn(f"{row.place}: dispatch counts its g as load, but optimize does not")
        self._reach += abs(drawn_mw)
        shunt = {"name": row.name, "bus": bus["name"], "constant_impedance": True}
        self._sections["demands"].append(shunt | {"rate": drawn_mw, "reactive_mvar": -given_mvar})

    def _add_generator(self, row: Component) -> None:
        model, bus, slack = self._model, row.bus(), row in self._slacks
        if "carrier" in self._buses[bus]:
            self._sections["sources"].append(units.source(model, row))
            return
        if self._set_points and slack:
            entry: Entry = {"name": row.name, "bus": bus.name, "cost_per_mwh": _SLACK_PRICE}
        else:
            entry = (units.at_set_point if self._set_points else units.generator)(model, row)
            self._reach += max(abs(entry["capacity_mw"]), abs(entry["min_mw"]))
        entry |= {"slack": True} if slack else {}
        if bus in self._wired and (slack or row.text("control") in ("PV", "Slack")):
            with bus.reading():
                entry["voltage_pu"] = bus.constant("v_mag_pu_set", 1.0)
        elif bus in self._wired and (reactive := row.constant("q_set", 0.0)):
            entry["setpoint_mvar"] = reactive * row.number("sign", 1.0)
        self._sections["generators"].append(entry)

    def _add_link(self, row: Component) -> None:
        entry = units.converter(self._model, row, set_points=self._set_points)
        self._reach += max(abs(entry["capacity"]), abs(entry.get("minimum", 0.0)))
        self._sections["converters"].append(entry)

    def _add_store(self, row: Component) -> None:
        if row.table == "stores":
            self._sections["stores"].append(stores.store(self._model, row))
            return
        for section, entries in stores.storage_unit(self._model, row).items():
            self._sections[section] += entries

    def _free_the_slacks(self) -> None:
        for entry in self._sections["generators"]:
            if entry.get("slack"):
                entry |= {"capacity_mw": 2 * self._reach, "min_mw": -2 * self._reach}
        self._model.warn(
            "has no costs, so it is read as for a power flow: units stay at p_set, lines have no "
            f"limits, and the slack makes up the rest at {_SLACK_PRICE:g} per MWh"
        )
