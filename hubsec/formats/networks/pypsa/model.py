"""A PyPSA network's snapshots and components, with attributes that may change over time."""

import math
import re
import warnings
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from hubsec.errors import HubsecWarning, InputError, located, suggest
from hubsec.formats.networks.pypsa.stored import Columns, Stored
from hubsec.formats.networks.rows import UNLIMITED, Entry, Row, refuse, tell_apart, valid_name
from hubsec.support import Floats

_NAMED = (
    *("lines", "transformers", "shunt_impedances", "loads"),
    *("generators", "links", "stores", "storage_units"),
)
_LIKE_A_DATE = re.compile(r"\d+[-/. ]\w+[-/. ]\d+|\d{5}\.\d+$")  # or a spreadsheet's day number


class Component(Row):
    """A component, whose `label` is its name in the file."""

    def __init__(self, model: "PypsaNetwork", table: str, values: dict[str, Any]) -> None:
        self.label, self._model = str(values["name"]), model
        self.kind = table.removesuffix("es" if table in ("buses", "processes") else "s")
        super().__init__(table, f'{self.kind} "{self.label}"', valid_name(self.label), values)

    def series(self, key: str, default: float) -> Floats:
        """The value at each snapshot. Only a `default` that is not finite lets it be so too."""
        values = self._model.columns(self.table, key).get(self.label)
        if values is None:
            static = self.optional(key)
            values = np.full(self._model.steps, default if static is None else static)
        if math.isfinite(default) and not np.isfinite(values).all():
            raise InputError(
                f"{key} is missing or infinite at snapshot {np.isfinite(values).argmin()}"
            )
        return values

    def constant(self, key: str, default: float) -> float:
        values = self.series(key, default)
        if not np.array_equal(values, np.full_like(values, values[0]), equal_nan=True):
            refuse(f"a {key} that changes over time")
        return float(values[0])

    def require_defaults(self, **defaults: float) -> None:
        """Refuse any of these attributes that is in use."""
        for key, default in defaults.items():
            values = self.series(key, default)
            if not np.array_equal(values, np.full_like(values, default), equal_nan=True):
                refuse(key)

    def size(self, key: str) -> float:
        """`p_nom`, `e_nom` or `s_nom`, or for an extendable one, what PyPSA has chosen."""
        if self.flag(f"{key}_extendable"):
            if not self._model.solved:
                refuse(f"{key}_extendable", "optimise the network before exporting it")
            self._model.extended.append(self.name)
            key = f"{key}_opt"
        if (size := self.optional(key) or 0.0) < -1e-6:
            self.wrong(key, "must be at least 0")
        return min(max(size, 0.0), UNLIMITED)

    def bus(self, key: str = "bus") -> "Component":
        if not (label := self.text(key)):
            raise InputError(f"{key} is missing")
        if label not in (buses := self._model.tables["buses"]):
            raise InputError(f'{key}: there is no bus "{label}"; {suggest(label, buses)}')
        return buses[label]


class PypsaNetwork:
    """`cost_factor` turns PyPSA's costs at each snapshot into a case's costs per hour."""

    def __init__(self, stored: Stored, path: Path) -> None:
        self._stored, self._path = stored, path
        self._columns: dict[tuple[str, str], Columns] = {}
        attributes = Row("network", "network", "", stored.attributes)
        self.solved = any(attributes.raw(key) is not None for key in ("_objective", "objective"))
        self.extended: list[str] = []
        periods = any("period" in snapshot for snapshot in stored.snapshots)
        if periods or stored.tables.get("investment_periods"):
            refuse("a network with investment periods", "export one period")
        if stored.tables.get("scenarios"):
            refuse("a network with scenarios", "export one scenario")
        for table, attribute in stored.piecewise:
            if not attribute.startswith("capital_cost"):
                refuse(f"{table}: a piecewise {attribute}")
        with located("snapshots"):
            self._read_snapshots()
        self.tables = {table: self._components(table) for table in stored.tables}
        tell_apart((bus, str(k)) for k, bus in enumerate(self.all("buses")))
        tell_apart((each, each.kind) for table in _NAMED for each in self.all(table))

    def all(self, table: str) -> list[Component]:
        return list(self.tables.get(table, {}).values())

    def active(self, table: str) -> list[Component]:
        found = []
        for component in self.all(table):
            with component.reading():
                found += [component] if component.flag("active", True) else []
        return found

    def columns(self, table: str, attribute: str) -> Columns:
        if (key := (table, attribute)) not in self._columns:
            read = self._stored.series.get(key)
            self._columns[key] = columns = read() if read else {}
            for name in sorted(columns.keys() - self.tables[table].keys()):
                known = suggest(name, self.tables[table])
                raise InputError(f'the series {table}-{attribute} has an unknown "{name}"; {known}')
        return self._columns[key]

    def profile(self, values: Floats) -> float | Entry:
        """The values as one of a case's series."""
        if not np.ptp(values):
            return float(values[0]) + 0.0
        when = {key: self.time[key] for key in ("start", "step_h") if key in self.time}
        return {"values": values.tolist()} | when

    def warn(self, text: str) -> None:
        warnings.warn(f"{self._path}: {text}", HubsecWarning, stacklevel=2)

    def _components(self, table: str) -> dict[str, Component]:
        found: dict[str, Component] = {}
        for position, record in enumerate(self._stored.tables[table], start=1):
            component = Component(self, table, record)
            if not component.name:
                raise InputError(f"{table}: entry {position} has no name")
            if found.setdefault(component.label, component) is not component:
                raise InputError(f"{component.place} appears twice")
        return found

    def _read_snapshots(self) -> None:
        """A step lasts as long as it does for PyPSA's stores, whatever the snapshots' dates."""
        rows = [
            Row("snapshots", f'"{record["snapshot"]}"', str(record["snapshot"]), record)
            for record in self._stored.snapshots
        ]
        if not rows:
            raise InputError("there are none")
        hours, weights = [], []
        for row in rows:
            with row.reading():
                only = row.positive("weightings", 1.0)  # before version 0.18
                hours.append(row.positive("stores") if "stores" in row.values else only)
                weights.append(row.number("objective") if "objective" in row.values else only)
        self.steps, self.step_h = len(rows), hours[0]
        if not np.allclose(hours, self.step_h, rtol=1e-9, atol=0):
            refuse("a stores weighting that changes over time", "steps must be of one length")
        self.cost_factor = np.array(weights) / self.step_h
        self.time: Entry = {"hours": self.steps * self.step_h, "step_h": self.step_h}
        if any(_LIKE_A_DATE.match(row.name) for row in rows):
            times = [_moment(row.name) for row in rows]
            self.time["start"] = times[0]
            clock = np.array([time.replace(tzinfo=None) for time in times], dtype="datetime64[ms]")
            if not np.allclose(np.diff(clock) / np.timedelta64(1, "h"), self.step_h, rtol=1e-3):
                self.warn(
                    f"each snapshot lasts {self.step_h:g} h by its weighting but not by its date, "
                    "so the case's times follow the weighting"
                )


def _moment(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f'write "{text}" in the form 2021-01-31 18:00') from None
