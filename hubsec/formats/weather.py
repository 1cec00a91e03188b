"""Typical-year weather files, TMY3, EPW, NSRDB and PVGIS, as profiles."""

import calendar
import io
import warnings
from datetime import datetime, timedelta, timezone
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from hubsec.errors import InputError
from hubsec.formats.files import read_text
from hubsec.system.series import Profile

Quantity: TypeAlias = Literal["irradiance", "wind_speed", "temperature"]

_SHIPPED = {"sand-point": "703165TY.csv", "greensboro": "723170TYA.CSV"}
_COLUMNS = {"irradiance": "ghi", "wind_speed": "wind_speed", "temperature": "temp_air"}
_MISSING_FROM = {"irradiance": 9999, "wind_speed": 999, "temperature": 99.9}  # EPW's markers
_LEAP_DAY = 59  # of the year, from 0


class _Year(NamedTuple):
    """A file's table, the offsets from UTC of its times and of its site, and its wind's height."""

    table: pd.DataFrame
    written_h: float
    site_h: float
    wind_m: float = 10.0


def weather_path(name: str, folder: Path) -> Path:
    """Find a weather file: one that pvlib ships, by its short name, or else the user's own."""
    if name in _SHIPPED and (package := find_spec("pvlib")) and package.origin:
        return Path(package.origin).parent / "data" / _SHIPPED[name]
    return folder / name


def _parsed(text: str) -> _Year:
    from pvlib import iotools

    start = text[:200].upper()
    site: dict[str, Any]
    if start.startswith("SOURCE"):
        table, site = iotools.read_nsrdb_psm4(io.StringIO(text))
        written_h = float(site["Time Zone"])
        return _Year(table, written_h, float(site.get("Local Time Zone", written_h)), wind_m=2.0)
    if start.startswith("LATITUDE"):
        table, site = iotools.read_pvgis_tmy(io.BytesIO(text.encode()), pvgis_format="csv")
        return _Year(table, 0.0, round(float(site["inputs"]["longitude"]) / 15))
    reader = iotools.read_epw if start.startswith("LOCATION") else iotools.read_tmy3
    table, site = reader(io.StringIO(text))
    return _Year(table, float(site["TZ"]), float(site["TZ"]))


def read_weather(path: Path, quantity: Quantity, year: int) -> Profile:
    """Lay the file's steps over `year`, in its site's standard time. Call it inside `reading`.

    The year repeats. A leap year repeats 28 February unless the file has the extra day.
    """
    text = read_text(path).strip()
    try:
        with warnings.catch_warnings(action="ignore"):
            found = _parsed(text)
        values = pd.to_numeric(found.table[_COLUMNS[quantity]], errors="coerce").to_numpy(float)
        first, zone = found.table.index[0], timezone(timedelta(hours=found.site_h))
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
        cause = str(error).partition("\n")[0][:120]
        raise InputError(f"is not a TMY3, EPW, NSRDB or PVGIS weather file ({cause})") from None
    per_hour = round(len(values) / 8760)
    whole = per_hour and len(values) in (8760 * per_hour, 8784 * per_hour)
    if not whole or (first.month, first.day) != (1, 1):
        raise InputError(f"has {len(values)} rows, but must hold each hour from 1 January on")
    values = np.where((values <= -999) | (values >= _MISSING_FROM[quantity]), np.nan, values)
    days = values.reshape(-1, 24 * per_hour)
    if calendar.isleap(year) and len(days) == 365:
        days = np.insert(days, _LEAP_DAY, days[_LEAP_DAY - 1], axis=0)
    elif not calendar.isleap(year) and len(days) == 366:
        days = np.delete(days, _LEAP_DAY, axis=0)
    # A file in UTC is moved to the site's clock, which a case without a zone goes by.
    moved = round((found.site_h - found.written_h) * per_hour)
    zone = timezone(timedelta(hours=found.written_h + moved / per_hour)) if moved else zone
    return Profile(
        values=tuple(np.roll(days.ravel(), moved).tolist()),
        step_h=1 / per_hour,
        start=datetime(year, 1, 1, tzinfo=zone),
        repeat=True,
        source=path.name,
        height_m=found.wind_m if quantity == "wind_speed" else None,
    )
