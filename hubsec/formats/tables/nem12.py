"""NEM12, the interval meter data format of Australia's electricity market."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np

from hubsec.errors import InputError, located
from hubsec.formats.tables.cells import Block
from hubsec.formats.tables.clock.clock import BAD
from hubsec.formats.tables.clock.tracks import Track, Tracks
from hubsec.formats.tables.columns.units import common_unit, factor
from hubsec.formats.tables.times.stamps import DAY, HOUR
from hubsec.support import Floats, printable

_MARKET_OFFSET_US = 10 * HOUR  # all year


@dataclass
class _Register:
    """One data stream of a connection point: its values by day, in its first unit."""

    unit: str
    days: dict[int, Floats] = field(default_factory=dict)


def is_nem12(first: Block) -> bool:
    rows = [row for row in first.rows(5) if any(row) and len(row) > 1]
    kinds = [row[0] for row in rows]
    if kinds[:1] == ["100"] and rows[0][1].upper() == "NEM13":
        raise InputError("is NEM13, which has no interval readings; ask for NEM12")
    return kinds[:2] == ["200", "300"] or (kinds[:1] == ["100"] and rows[0][1].upper() == "NEM12")


def read_nem12(blocks: Iterable[Block], name: str, zone: str | None) -> list[Tracks]:
    """A table for each connection point. Each value is stamped with its interval's start."""
    points: dict[str, dict[str, _Register]] = {}
    register, scale, count = None, 1.0, 0
    day: Floats = np.zeros(0)
    revised = estimated = 0
    for block in blocks:
        for line, row in zip(block.lines.tolist(), block.rows(len(block)), strict=True):
            with located(f"line {line}"):
                try:
                    if row[0] == "200":
                        registers = points.setdefault(printable(row[1]), {})
                        register = registers.setdefault(printable(row[4]), _Register(row[7]))
                        common_unit([register.unit, row[7]], f'"{row[4]}"')
                        scale, count = factor(row[7], register.unit), _intervals(row[8])
                    elif row[0] == "300" and register:
                        start, day, quality = _day(row, count)
                        revised += start in register.days
                        estimated += quality in "EFS"
                        register.days[start] = day = day * scale
                    elif row[0] == "400" and row[3].upper().startswith("N"):
                        day[int(row[1]) - 1 : int(row[2])] = BAD
                    elif row[0] not in ("100", "400", "500", "900") and any(row):
                        raise InputError(f'"{row[0][:20]}" is no NEM12 record that can stand here')
                except InputError:
                    raise
                except (ValueError, IndexError):
                    raise InputError(f"this {row[0]} record is damaged") from None
    notes = ["NEM12, in market time (UTC+10); each value is stamped with its interval's start"]
    if revised:
        notes.append(f"{revised:,} days come again, and the later version stands")
    if estimated:
        notes.append(f"{estimated:,} days are estimated or substituted, and are kept")
    tables = [
        _table(name, (f"{point} " if len(points) > 1 else ""), registers, zone, notes)
        for point, registers in points.items()
    ]
    if not any(table.channels for table in tables):
        raise InputError("is NEM12, but has no 300 record of readings")
    return tables


def _intervals(minutes: str) -> int:
    if not minutes.isdecimal() or not int(minutes) or 1440 % int(minutes):
        raise InputError(f'"{minutes[:20]}" is no interval length in minutes')
    return 1440 // int(minutes)


def _day(row: list[str], count: int) -> tuple[int, Floats, str]:
    """A 300 record's midnight, its values, and the letter of their quality."""
    quality = row[2 + count][:1].upper() if len(row) > 2 + count else ""
    if not quality.isalpha():
        raise InputError(f"this day does not have {count} values and then a quality flag")
    start = (datetime.strptime(row[1], "%Y%m%d") - datetime(1970, 1, 1)).days * DAY
    values = np.array([float(cell) if cell else BAD for cell in row[2 : 2 + count]])
    return start, np.where(np.isfinite(values) & (quality != "N"), values, BAD), quality


def _table(
    name: str, prefix: str, registers: dict[str, _Register], zone: str | None, notes: list[str]
) -> Tracks:
    table = Tracks(name, {}, zone, notes=list(notes))
    for suffix, register in registers.items():
        if days := register.days:
            times = [start + np.arange(len(day)) * (DAY // len(day)) for start, day in days.items()]
            table.channels[prefix + suffix] = Track.ordered(
                np.concatenate(times) - (_MARKET_OFFSET_US if zone else 0),
                np.concatenate(list(days.values())),
            )
            table.units[prefix + suffix] = register.unit
    return table
