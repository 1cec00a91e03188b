"""Typical-year weather files, TMY3 and EPW, as profiles."""

import calendar
import io
import warnings
from datetime import datetime, timedelta, timezone
from importlib.util import find_spec
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from hubsec.errors import InputError
from hubsec.formats.files import read_text
from hubsec.system.series import Profile

Quantity: TypeAlias = Literal["irradiance", "wind_speed", "temperature"]

_SHIPPED = {"sand-point": "703165TY.csv", "greensboro": "723170TYA.CSV"}
_COLUMNS = {"irradiance": "ghi", "wind_speed": "wind_speed", "temperature": "temp_air"}
_MISSING_FROM = {"irradiance": 9999, "wind_speed": 999, "temperature": 99.9}  # EPW's markers
_LEAP_DAY = slice(59 * 24, 60 * 24)


def weather_path(name: str, folder: Path) -> Path:
    """Find a weather file: one that pvlib ships, by its short name, or else the user's own."""
    if name in _SHIPPED and (package := find_spec("pvlib")) and package.origin:
        return Path(package.origin).parent / "data" / _SHIPPED[name]
    return folder / name


def read_weather(path: Path, quantity: Quantity, year: int) -> Profile:
    """Lay the file's hours over `year`, in its own standard time. Call it inside `reading`.

    The year repeats. A leap year repeats 28 February unless the file has the extra day.
    """
    from pvlib import iotools

    text = read_text(path)
    is_epw = text.lstrip().upper().startswith("LOCATION")
    try:
        with warnings.catch_warnings(action="ignore"):
            reader = iotools.read_epw if is_epw else iotools.read_tmy3
            data, site = reader(io.StringIO(text.strip()))
        values = pd.to_numeric(data[_COLUMNS[quantity]], errors="coerce").to_numpy(float)
        zone = timezone(timedelta(hours=float(site["TZ"])))
        first = data.index[0]
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
        cause = str(error).partition("\n")[0][:120]
        raise InputError(f"is not a TMY3 or EPW weather file ({cause})") from None
    if len(values) not in (8760, 8784) or (first.month, first.day) != (1, 1):
        raise InputError(f"has {len(values)} rows, but must hold each hour from 1 January on")
    values = np.where((values <= -9900) | (values >= _MISSING_FROM[quantity]), np.nan, values)
    if calendar.isleap(year) and len(values) == 8760:
        values = np.insert(values, _LEAP_DAY.start, values[_LEAP_DAY.start - 24 : _LEAP_DAY.start])
    elif not calendar.isleap(year) and len(values) == 8784:
        values = np.delete(values, _LEAP_DAY)
    start = datetime(year, 1, 1, tzinfo=zone)
    return Profile(values=tuple(values.tolist()), start=start, repeat=True, source=path.name)
