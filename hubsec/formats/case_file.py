"""Cases as TOML files, and as the files of MATPOWER, pandapower and PyPSA."""

from collections.abc import Mapping
from itertools import product
from pathlib import Path
from typing import Any

import tomli_w

from hubsec.errors import InputError, located
from hubsec.formats.documents import VERSION_KEY, read_document
from hubsec.formats.files import PathLike, reading, write_text
from hubsec.formats.matpower import DcModel, read_grid
from hubsec.formats.networks.pandapower.case import read_pandapower
from hubsec.formats.networks.pypsa.case import read_pypsa
from hubsec.formats.networks.rows import valid_name
from hubsec.formats.profile_file import load_profiles
from hubsec.system.case import RESOLVERS, Case
from hubsec.system.definition import Definition, Name
from hubsec.system.timeline import Timeline

FORMAT_VERSION = 1

_POWERS = {
    "demands": ("rate", "reactive_mvar"),
    "generators": (
        "capacity_mw",
        "min_mw",
        "setpoint_mw",
        "setpoint_mvar",
        "voltage_pu",
        "cost_per_h",
    ),
    "sources": ("capacity", "minimum"),
    "converters": ("capacity", "minimum"),
    "stores": ("capacity",),
}


class GridFile(Definition):
    """Another tool's network, whose elements join the case.

    Parameters
    ----------
    file : str
        A MATPOWER, pandapower or PyPSA file.
    dc_model : {"matpower", "powermodels"}, optional
        How a MATPOWER file's branches become the lines of DC power flow.
    demand_profile : str, optional
        A profile that scales its loads.
    """

    file: str
    dc_model: DcModel = "matpower"
    demand_profile: Name | None = None


def read_case(path: PathLike, dc_model: DcModel | None = None) -> Case:
    """Read a TOML case, or another tool's network."""
    with reading(path) as source:
        if source.is_dir() or source.suffix.lower() in (".m", ".json", ".nc"):
            grid = _read_network(source, dc_model or "matpower")
            name = valid_name(source.resolve().name if source.is_dir() else source.stem)
            return Case.parse({"name": name or "case", "time": {"hours": 1}} | grid)
        data: dict[str, Any] = {"name": source.stem} | read_document(source, "case", FORMAT_VERSION)
        return Case.parse(_resolved(data, source.parent, dc_model))


def _read_network(path: Path, dc_model: DcModel, profile: str | None = None) -> dict[str, Any]:
    """Its devices by section, and for PyPSA its `time` and `carriers`."""
    suffix = path.suffix.lower()
    if not path.is_dir() and suffix not in (".json", ".nc"):
        return dict(read_grid(path, dc_model, profile))
    if dc_model != "matpower":
        raise InputError(f'dc_model "{dc_model}" is for MATPOWER files only')
    data = read_pandapower(path) if suffix == ".json" and not path.is_dir() else read_pypsa(path)
    # A device without any power gets no meter, so it would pass for a flow that can change unseen.
    for section, powers in _POWERS.items():
        if section in data:
            data[section] = [each for each in data[section] if any(map(each.get, powers))]
    loads = [each for each in data["demands"] if not each.get("constant_impedance")]
    for load, key in product(loads if profile else (), ("rate", "reactive_mvar")):
        if isinstance(load.get(key), dict):
            raise InputError(f'demand_profile cannot scale "{load["name"]}", which is a series')
        if key in load:
            load[key] = {"profile": profile, "scale": load[key]}
    return data


def _join_grid(
    data: dict[str, Any], grid: GridFile, folder: Path, dc_model: DcModel | None
) -> None:
    """Add a network file's elements to a case's data. An entry of the same name amends one."""
    with reading(folder / grid.file) as path:
        tables = _read_network(path, dc_model or grid.dc_model, grid.demand_profile)
    for key in ("time", "carriers"):  # the case's own keys come first
        if key in tables and isinstance(own := data.get(key, {}), Mapping):
            data[key] = tables[key] | dict(own)
        tables.pop(key, None)
    for section, entries in tables.items():
        own = data.get(section, [])
        if not isinstance(own, list) or not all(isinstance(entry, dict) for entry in own):
            raise InputError(f"{section} must be a list of tables")
        # An entry with the name of one from the file amends it, as to add a commitment.
        by_name = {entry["name"]: entry for entry in entries}
        for entry in own:
            if (known := by_name.pop(str(entry.get("name")), None)) is not None:
                known |= entry
            else:
                entries.append(entry)
        data[section] = entries


def _resolved(
    data: dict[str, Any], folder: Path = Path(), dc_model: DcModel | None = None
) -> dict[str, Any]:
    """A case's data, with its grid file joined and its profiles loaded."""
    if "grid" in data:
        with located("grid"):
            _join_grid(data, GridFile.parse(data.pop("grid")), folder, dc_model)
    if isinstance(data.get("profiles"), Mapping):
        with located("time"):
            time = Timeline.parse(data.get("time", {}))
        data["profiles"] = load_profiles(data["profiles"], folder, time)
    return data


RESOLVERS.append(_resolved)  # so that `Case(...)` takes all that a file does


def case_to_toml(case: Case) -> str:
    """The case as one self-contained document."""
    data = case.model_dump(exclude_unset=True, exclude_none=True)
    return tomli_w.dumps({VERSION_KEY: FORMAT_VERSION} | data)


def save_case(case: Case, path: PathLike) -> None:
    """Write a case as self-contained TOML. Profiles and grids from other files are copied in.

    Parameters
    ----------
    case : Case
        The case.
    path : str or Path
        The file to write.

    Examples
    --------
    >>> hubsec.save_case(hubsec.load_case("single-hub").replace(name="mine"), "mine.toml")
    >>> hubsec.load_case("mine.toml").name
    'mine'
    """
    write_text(path, case_to_toml(case))
