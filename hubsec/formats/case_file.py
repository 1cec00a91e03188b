"""Cases as TOML or MATPOWER files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from hubsec.errors import InputError, located
from hubsec.formats.documents import VERSION_KEY, read_document
from hubsec.formats.files import PathLike, reading, write_text
from hubsec.formats.matpower import DcModel, read_grid
from hubsec.formats.profile_file import load_profiles
from hubsec.system.case import RESOLVERS, Case
from hubsec.system.definition import Definition, Name
from hubsec.system.timeline import Timeline

FORMAT_VERSION = 1


class GridFile(Definition):
    """A MATPOWER file whose elements join the case. `demand_profile` scales all its loads."""

    file: str
    dc_model: DcModel = "matpower"
    demand_profile: Name | None = None


def read_case(path: PathLike, dc_model: DcModel | None = None) -> Case:
    """Read a TOML case, or a MATPOWER `.m` file as a case of one hour."""
    with reading(path) as source:
        if source.suffix.lower() == ".m":
            grid = read_grid(source, dc_model or "matpower")
            return Case.parse({"name": source.stem, "time": {"hours": 1}} | grid)
        data: dict[str, Any] = {"name": source.stem} | read_document(source, "case", FORMAT_VERSION)
        return Case.parse(_resolved(data, source.parent, dc_model))


def _join_grid(
    data: dict[str, Any], grid: GridFile, folder: Path, dc_model: DcModel | None
) -> None:
    with reading(folder / grid.file) as path:
        tables = read_grid(path, dc_model or grid.dc_model, grid.demand_profile)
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
    """Write a case as self-contained TOML: profiles and grids from other files are copied in."""
    write_text(path, case_to_toml(case))
