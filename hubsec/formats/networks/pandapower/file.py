"""The tables in a file from `pandapower.to_json`. The classes that it names are never loaded."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hubsec.errors import InputError, located
from hubsec.formats.files import read_text
from hubsec.formats.networks.rows import Row, tell_apart, valid_name

BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance")
DEVICE_TABLES = (
    *("ext_grid", "gen", "sgen", "storage", "load", "motor", "shunt", "ward", "xward"),
    *("asymmetric_load", "asymmetric_sgen"),
)


class Element(Row):
    """A row with pandapower's index. Without a name it is `load-3`, or for a bus `3`."""

    def __init__(self, table: str, index: Any, values: dict[str, Any]) -> None:
        super().__init__(table, f"{table} {index}", "", values)
        self.index = index
        if given := valid_name(self.text("name")):
            self.place += f' "{given}"'
        self.name = given or (str(index) if table == "bus" else f"{table}-{index}")

    @property
    def in_service(self) -> bool:
        with self.reading():
            return self.flag("in_service", True)


@dataclass(frozen=True)
class Net:
    """`tables` hold their rows by index. `settings` has the rest, such as `sn_mva`."""

    tables: dict[str, dict[Any, Element]]
    settings: Row
    options: Row

    def rows(self, table: str) -> list[Element]:
        return list(self.tables.get(table, {}).values())

    def running(self, table: str) -> list[Element]:
        return [row for row in self.rows(table) if row.in_service]

    def referred(self, row: Row, key: str, table: str = "bus") -> Element:
        """The element whose index stands in a row's column `key`."""
        index = row.number(key)
        if (element := self.tables.get(table, {}).get(index)) is None:
            raise InputError(f"{key} is {index:g}, but there is no such {table}")
        return element


def read_net(path: Path) -> Net:
    """Call this inside `files.reading`."""
    content = _parsed(read_text(path))
    if isinstance(content, dict) and content.get("_class") == "pandapowerNet":
        content = _parsed(content.get("_object"))
    if not isinstance(content, dict) or not _is_table(content.get("bus")):
        raise InputError("is not a network from pandapower's to_json: it has no bus table")
    settings = {key: _unwrapped(value) for key, value in content.items() if not _is_table(value)}
    if re.match(r"[01]\.", version := str(settings.get("version"))):
        raise InputError(f"is from pandapower {version}; save it again with version 2 or later")
    tables = {}
    for name, value in content.items():
        if _is_table(value) and not name.startswith(("res_", "_")) and "geodata" not in name:
            with located(f"table {name}"):
                tables[name] = _table(name, value)
    options = settings.get("user_pf_options")
    net = Net(
        tables,
        Row("net", "the network", "", settings),
        Row("net", "user_pf_options", "", options if isinstance(options, dict) else {}),
    )
    tell_apart((bus, str(bus.index)) for bus in net.rows("bus"))
    named = [row for table in (*BRANCH_TABLES, *DEVICE_TABLES) for row in net.rows(table)]
    named += [row for row in net.rows("switch") if row.raw("z_ohm")]  # these become lines
    tell_apart((row, f"{row.table}-{row.index}") for row in named)
    return net


def _parsed(value: Any) -> Any:
    """Tables, and in some versions the whole network, are JSON inside a JSON string."""
    if not isinstance(value, str):
        return value
    try:
        return json.loads(value)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise InputError(f"is not valid JSON at {place}: {error.msg.lower()}") from None
    except (RecursionError, ValueError):
        raise InputError("is nested too deeply, or holds a number that is too long") from None


def _is_table(value: Any) -> bool:
    return isinstance(value, dict) and value.get("_class") in ("DataFrame", "GeoDataFrame")


def _unwrapped(value: Any) -> Any:
    """NumPy's numbers are stored with their class."""
    return value["_object"] if isinstance(value, dict) and "_object" in value else value


def _table(name: str, stored: dict[str, Any]) -> dict[Any, Element]:
    frame = _parsed(stored.get("_object"))
    if stored["_class"] == "GeoDataFrame":
        raise InputError("is a GeoDataFrame; make it a plain DataFrame before saving")
    if not isinstance(frame, dict):
        raise InputError("holds no rows and columns")
    if stored.get("orient") == "columns" and all(isinstance(c, dict) for c in frame.values()):
        labels = dict.fromkeys(label for column in frame.values() for label in column)
        index = [int(label) if label.isdecimal() else label for label in labels]
        columns, data = list(frame), [[c.get(k) for c in frame.values()] for k in labels]
    else:
        columns, index, data = (frame.get(key, 0) for key in ("columns", "index", "data"))
    if not all(isinstance(part, list) for part in (columns, index, data)):
        raise InputError("needs lists of columns, index and data")
    if len(index) != len(data):
        raise InputError(f"has {len(data)} rows, but its index has {len(index)}")
    rows, keys = {}, [str(column) for column in columns]
    for position, (label, values) in enumerate(zip(index, data, strict=True)):
        if not isinstance(values, list) or len(values) != len(keys):
            raise InputError(f"row {label} does not have {len(keys)} values")
        key = label if isinstance(label, int | float) else f"at {position}"
        if key in rows:
            if name in ("bus", "switch", *BRANCH_TABLES, *DEVICE_TABLES):
                raise InputError(f"the index {label} appears twice")
            key = f"at {position}"
        rows[key] = Element(name, key, dict(zip(keys, map(_unwrapped, values), strict=True)))
    return rows
