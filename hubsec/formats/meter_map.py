"""Meter maps: which of a case's meters each of the user's channels is, and in what unit."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from hubsec.errors import InputError, located, suggest
from hubsec.formats.files import PathLike, reading
from hubsec.formats.tables.cells import CellReader
from hubsec.formats.tables.options import TableOptions
from hubsec.formats.tables.sources import TableBytes
from hubsec.system.stream import channel_key

_COLUMNS = ("channel", "meter", "scale")
_MOST_ROWS = 100_000


@dataclass(frozen=True)
class Tie:
    """`scale` times the channel's reading is the meter's. No `meter` means outside the case."""

    channel: str
    meter: str | None
    scale: float = 1.0


def _number(column: str, cell: str, separator: str | None) -> float:
    text = cell.replace("\N{MINUS SIGN}", "-")
    if separator != ";" and re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):
        raise InputError(f'{column} "{cell}" could be a whole number or a decimal; omit the comma')
    if separator == ";" and re.fullmatch(r"[-+]?[1-9]\d{0,2}\.000", text):
        raise InputError(f'{column} "{cell}" could be a whole number or a decimal; omit the point')
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        number = math.nan
    if not 1e-12 <= abs(number) <= 1e12:
        raise InputError(f'{column} is "{cell}", but must be a number other than 0, such as 0.001')
    return number


def _find(name: str, known: Sequence[str], problem: str) -> str:
    if name in known:
        return name
    found = [each for each in known if channel_key(each) == channel_key(name)]
    if not found:
        raise InputError(f'{problem} "{name}"; {suggest(name, known)}')
    return found[0]


def _numbered_rows(
    path: Path, separator: str | None = None
) -> tuple[list[tuple[int, list[str]]], str | None]:
    """The rows that are not blank, each with its line; and the separator."""
    cells = CellReader(TableBytes.of(path), TableOptions(separator=separator))
    rows = [(1, cells.header)] if cells.header else []
    for block in cells.blocks():
        rows += zip(block.lines.tolist(), block.rows(len(block)), strict=True)
        if len(rows) > _MOST_ROWS:
            raise InputError(f"has more than {_MOST_ROWS:,} rows, so it is no meter map")
    return [(line, row) for line, row in rows if any(row)], cells.separator


def _cells(header: list[str], row: list[str], separator: str | None) -> dict[str, str]:
    cells = dict(zip(header, row, strict=False))
    if any(row[len(header) :]) or (cells.get("") and separator == ","):
        raise InputError("has more cells than the header; a number needs a decimal point")
    return cells


def _read(path: Path, channels: Sequence[str], meters: Sequence[str]) -> dict[str, Tie]:
    rows, separator = _numbered_rows(path)
    headers = [k for k, (_, row) in enumerate(rows) if {*_COLUMNS[:2]} <= {*map(channel_key, row)}]
    if not headers:
        raise InputError("needs a header with channel, meter and, if you like, scale")
    line, header = rows[headers[0]][0], list(map(channel_key, rows[headers[0]][1]))
    for name in header:
        # Other columns are the user's own, unless they look like a scale that would be ignored.
        if name in _COLUMNS and header.count(name) > 1:
            raise InputError(f'line {line}: there are two columns "{name}"')
        if "scale" not in header and re.search("scal|factor|multipl|sign", name):
            raise InputError(f'line {line}: unknown column "{name}"; did you mean "scale"?')
    ties: dict[str, Tie] = {}
    for line, row in rows[headers[0] + 1 :]:
        with located(f"line {line}"):
            cells = _cells(header, row, separator)
            channel = _find(cells.get("channel", ""), channels, "the readings have no channel")
            meter = cells.get("meter") and _find(cells["meter"], meters, "the case has no meter")
            if channel in ties:
                raise InputError(f'channel "{channel}" is listed twice')
            if meter and (twin := next((t for t in ties.values() if t.meter == meter), None)):
                raise InputError(f'meter "{meter}" is tied to "{twin.channel}" already')
            scale = _number("scale", cells.get("scale") or "1", separator)
            ties[channel] = Tie(channel, meter or None, scale)
    if not ties:
        raise InputError("lists no channel")
    return ties


def tie_channels(
    channels: Sequence[str], meters: Sequence[str], meter_map: PathLike | None = None
) -> list[Tie]:
    """Tie each channel to one of the `meters`: by the map, or else by having that meter's name."""
    listed: dict[str, Tie] = {}
    if meter_map is not None:
        with reading(meter_map) as path:
            listed = _read(path, channels, meters)
    taken = {tie.meter for tie in listed.values()}
    free = {channel_key(meter): meter for meter in meters if meter not in taken}
    return [listed.get(name) or Tie(name, free.pop(channel_key(name), None)) for name in channels]


def read_deviations(path: PathLike, channels: Sequence[str]) -> dict[str, float]:
    """Read a CSV file of `channel,deviation`: each meter's standard deviation, in its own unit."""
    found: dict[str, float] = {}
    with reading(path) as source:
        rows, separator = _numbered_rows(source)
        keys = [list(map(channel_key, row)) for _, row in rows]
        headers = [k for k, row in enumerate(keys) if {"channel", "deviation"} <= {*row}]
        if not headers or len(rows) == headers[0] + 1:
            raise InputError(
                "needs a header with channel and deviation, and a row for each channel"
            )
        for line, row in rows[headers[0] + 1 :]:
            with located(f"line {line}"):
                cells = _cells(keys[headers[0]], row, separator)
                channel = _find(cells.get("channel", ""), channels, "the readings have no channel")
                if channel in found:
                    raise InputError(f'channel "{channel}" is listed twice')
                found[channel] = _number("deviation", cells.get("deviation", ""), separator)
                if found[channel] < 0:
                    raise InputError(f"deviation is {found[channel]:g}, but must be above 0")
    return found


def read_sources(
    path: PathLike, channels: Sequence[str], kind: str, check: Callable[[str], str | None]
) -> dict[str, tuple[str, str]]:
    """Read a CSV file of `channel`, its topic or node under `kind`, and optionally `field`.

    `check` says what is wrong with a topic or node, if anything. An empty one means none.
    """
    found: dict[str, tuple[str, str]] = {}
    with reading(path) as source:
        for separator in (None, ",", "\t"):  # the semicolons of node ids can pass for separators
            rows, _ = _numbered_rows(source, separator)
            keys = [list(map(channel_key, row)) for _, row in rows]
            if headers := [k for k, row in enumerate(keys) if {"channel", kind} <= {*row}]:
                break
        if not headers or len(rows) == headers[0] + 1:
            raise InputError(f"needs a header with channel and {kind}, and a row for each channel")
        header = keys[headers[0]]
        for name in header:
            with located(f"line {rows[headers[0]][0]}"):
                if name in ("channel", kind, "field") and header.count(name) > 1:
                    raise InputError(f'there are two columns "{name}"')
                if re.search("scal|factor|multipl", name):
                    raise InputError(
                        f'"{name}" is not applied; send readings in the model\'s units'
                    )
        for line, row in rows[headers[0] + 1 :]:
            with located(f"line {line}"):
                if any(row[len(header) :]):
                    raise InputError(f"has more cells than the header; put the {kind} in quotes")
                cells = dict(zip(header, row, strict=False))
                channel = _find(cells.get("channel", ""), channels, "the model has no channel")
                place = cells.get(kind, ""), cells.get("field", "") if kind == "topic" else ""
                if channel in found:
                    raise InputError(f'channel "{channel}" is listed twice')
                if place[0] and (problem := check(place[0])):
                    raise InputError(f'{kind} "{place[0]}" {problem}')
                if place[0] and place in found.values():
                    raise InputError(f'{kind} "{place[0]}" is given to another channel already')
                found[channel] = place
        if not any(name for name, _ in found.values()):
            raise InputError(f"names no {kind}")
    return found
