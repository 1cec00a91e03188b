"""Numbers and tables as text, the same on a page and in a terminal."""

import math
import re
from numbers import Integral, Real
from typing import Any, NamedTuple

import pandas as pd

_UNITS = {"mw": "MW", "mwh": "MWh", "kw": "kW", "kwh": "kWh", "s": "s", "h": "h"}


def heading(name: str) -> str:
    """A column's name in words that can wrap, as in "mean delay (s)"."""
    stem, _, last = name.rpartition("_")
    with_unit = stem and last in _UNITS and not stem.endswith("_per")
    words = (f"{stem} ({_UNITS[last]})" if with_unit else name).replace("_", " ")
    return re.sub(r"\bf score\b", "F-score", words)


def shown(value: Any) -> str:
    """A value with about as many digits as a reader can use."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None or (isinstance(value, Real) and math.isnan(value)):
        return "-"
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if not isinstance(value, Real):
        return str(value)
    number = float(value)
    size = abs(number)
    digits = 0 if size >= 100 else 1 if size >= 10 else 3
    return f"{round(number, digits) + 0.0:,.{digits}f}"


class Cells(NamedTuple):
    names: list[str]
    text: list[bool]  # which columns hold text, and align left
    rows: list[list[str]]


def cells(table: pd.DataFrame, *, intervals: bool = True) -> Cells:
    """Format a table, folding each `_low` and `_high` column into the figure that it belongs to."""
    names = [str(name) for name in table.columns]
    ends = {f"{name}_{end}" for name in names for end in ("low", "high")}
    kept = [name for name in names if name not in ends]
    rows = []
    for values in table.astype(object).to_numpy():
        row = dict(zip(names, map(shown, values), strict=True))
        if "time_in_alarm" in row:  # far below the three decimals that suit other shares
            share = values[names.index("time_in_alarm")]
            row["time_in_alarm"] = "-" if pd.isna(share) else f"{share:.3%}"
        ranged = [name for name in kept if intervals and f"{name}_low" in row]
        row |= {n: f"{row[n]} ({row[f'{n}_low']} to {row[f'{n}_high']})" for n in ranged}
        rows.append([row[name] for name in kept])
    text = [
        table.iloc[:, names.index(name)].map(lambda v: isinstance(v, str)).any() for name in kept
    ]
    return Cells(kept, text, rows)
