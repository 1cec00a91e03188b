"""A file from PyPSA's `export_to_netcdf`, which is HDF5 underneath.

`TABLE_i` holds a table's names, and `TABLE_ATTRIBUTE` a column. `TABLE_t_ATTRIBUTE` is a series,
snapshots by components, with those components' names in `TABLE_t_ATTRIBUTE_i`.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hubsec.errors import InputError, located
from hubsec.formats.networks.pypsa.stored import TABLES, Columns, Records, Stored

_MOST_VALUES = 200_000_000  # in one variable; compression lets a small file claim any size


def read_netcdf(path: Path) -> Stored:
    """Call this inside `files.reading`."""
    with _opened(path) as file:
        keys = list(file)
        if "buses_i" not in keys:
            raise InputError("is not a file from PyPSA's export_to_netcdf: it has no buses")
        attributes = {
            key.removeprefix("network_"): _plain(file.attrs[key])
            for key in file.attrs
            if key.startswith("network_")
        }
        stored = Stored(attributes, _snapshots(file))
        if "scenario" in keys:
            stored.tables["scenarios"] = [{"name": name} for name in _listed(file, "scenario")]
            return stored
        for table in (table for table in TABLES if f"{table}_i" in keys):
            own = [key.removeprefix(f"{table}_") for key in keys if key.startswith(f"{table}_")]
            static = [key for key in own if key != "i" and not key.startswith(("t_", "pw_"))]
            columns = {"name": f"{table}_i"} | {key: f"{table}_{key}" for key in static}
            stored.tables[table] = _records(file, columns)
            for key in own:
                if key.startswith("pw_"):
                    stored.piecewise.append((table, key.removeprefix("pw_").removesuffix("_i")))
                elif key.startswith("t_") and not key.endswith("_i"):
                    reader = partial(_series, path, f"{table}_{key}", len(stored.snapshots))
                    stored.series[table, key.removeprefix("t_")] = reader
        return stored


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import h5py

    with path.open("rb") as raw:
        if raw.read(3) == b"CDF":
            raise InputError("is netCDF 3; install netCDF4, and export the network again")
        try:
            with h5py.File(raw, "r") as file:
                yield file
        except InputError:
            raise
        # h5py reports damage under any of these.
        except (OSError, KeyError, RuntimeError, ValueError, TypeError, OverflowError) as error:
            raise InputError(f"is damaged, or is not a netCDF 4 file: {error}") from None


def _array(file: Any, key: str) -> Any:
    """A variable's values, if the file itself holds them."""
    import h5py

    with located(f"variable {key}"):
        if key not in file or not isinstance(file.get(key, getlink=True), h5py.HardLink):
            raise InputError("is missing")
        data = file[key]
        if not isinstance(data, h5py.Dataset) or data.external or data.is_virtual:
            raise InputError("is not stored in this file")
        if math.prod(data.shape) > _MOST_VALUES:
            raise InputError(f"has more than {_MOST_VALUES:,} values")
        values = data[()]
        if values.dtype == "S1" and values.ndim == 2:  # text as rows of characters
            return np.array([b"".join(row) for row in values.tolist()])
        if values.dtype.kind not in "iuf":
            return values
        # Users pack large series into small integers.
        fill, scale, offset = (
            _plain(data.attrs.get(name)) for name in ("_FillValue", "scale_factor", "add_offset")
        )
        if fill is not None and (values == fill).any():
            values = np.where(values == fill, np.nan, values)
        return values * float(scale or 1) + float(offset or 0) if scale or offset else values


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.item() if value.size == 1 else None
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str | int | float) else None


def _listed(file: Any, key: str) -> list[Any]:
    if np.ndim(values := _array(file, key)) != 1:
        raise InputError(f"variable {key}: must have one dimension")
    return [_plain(value) for value in values.tolist()]


def _records(file: Any, variables: dict[str, str]) -> Records:
    columns = {column: _listed(file, key) for column, key in variables.items()}
    for column, values in columns.items():
        if len(values) != (count := len(columns["name"])):
            raise InputError(f"variable {variables[column]}: has {len(values)} values, not {count}")
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _snapshots(file: Any) -> Records:
    if "snapshots" not in file:
        return [{"snapshot": "now"}]
    own = {key.removeprefix("snapshots_"): key for key in file if key.startswith("snapshots_")}
    variables = {"name": "snapshots", "snapshot": "snapshots"} | own
    records = _records(file, variables)
    units = str(_plain(file[variables["snapshot"]].attrs.get("units")))
    unit, since, origin = units.partition(" since ")
    if since:
        try:
            times = pd.Timestamp(origin) + pd.to_timedelta([r["snapshot"] for r in records], unit)
        except ValueError:
            raise InputError(f'the snapshots are not times in "{units}"') from None
        for record, time in zip(records, times, strict=True):
            record["snapshot"] = str(time)
    return records


def _series(path: Path, key: str, snapshots: int) -> Columns:
    with _opened(path) as file:
        names, values = _listed(file, f"{key}_i"), _array(file, key)
        if np.shape(values) != (snapshots, len(names)) or values.dtype.kind not in "iufb":
            raise InputError(f"variable {key}: must hold {snapshots} by {len(names)} numbers")
        return dict(zip(map(str, names), values.astype(float).T, strict=True))
