"""Decides which columns are channels, labels and tags."""

import re
from collections import Counter
from dataclasses import dataclass

from hubsec.errors import InputError, located, some
from hubsec.formats.tables.options import TableOptions
from hubsec.formats.tables.reshape import TAG_NAME
from hubsec.formats.tables.values import STATES, Column
from hubsec.system.stream import find_channels, is_label_name

_LABEL_STATES = STATES | {"attack": 1.0, "a ttack": 1.0, "anomaly": 1.0, "normal": 0.0}
_ROW_NUMBER = re.compile(
    r"|#|unnamed: 0|index|row|row[ _]?(?:id|no|number)|nr\.?|no\.", re.IGNORECASE
)


@dataclass(frozen=True)
class Roles:
    channels: list[Column]
    label: Column | None
    tags: list[Column]  # columns that may name the channel, if the table proves to be long
    notes: list[str]


def assign_roles(columns: list[Column], options: TableOptions, separator: str | None) -> Roles:
    """Sort surveyed columns by their use, and settle how their numbers are written."""

    def chosen(key: str) -> list[Column]:
        with located("--" + key.replace("_", "-")):
            name = getattr(options, key)
            return [columns[find_channels([name], [c.name for c in columns])[0]]] if name else []

    notes = []
    labels = chosen("label_column")
    for column in columns:
        column.states = _LABEL_STATES if column in labels or is_label_name(column.name) else STATES
        if is_label_name(column.name) and column not in labels and _has_values(column):
            labels.append(column)
    if labels:
        notes.append(f"labels, never used as channels: {some(c.name for c in labels)}")
    rest = [column for column in columns if column not in labels]
    tags = chosen("tag_column") or [
        c for c in rest if (c.words and not _has_values(c)) or TAG_NAME.fullmatch(c.name)
    ]
    channels = []
    for position, column in enumerate(rest):
        if not (column.numbers or column.words or column.name):
            continue  # a trailing separator
        if position == 0 and column.index == 0 and _ROW_NUMBER.fullmatch(column.name):
            notes.append("column 1 numbers the rows, and is no channel")
        elif _has_values(column) or not column.words:
            if not column.name:
                raise InputError(
                    f"column {column.index + 1} has values but no name; if the rows have more "
                    "cells than the header, check --separator and the decimal commas"
                )
            channels.append(column)
    counts = Counter(column.name for column in channels)
    if twice := [name for name, count in counts.items() if count > 1]:
        raise InputError(f'more than one column is named "{twice[0]}"; rename one of them')
    marks = {mark for column in channels for mark in ".," if mark in column.evidence}
    usual = marks.pop() if len(marks) == 1 else None
    for column in channels + labels:
        column.settle(usual, options.decimal, separator)
    if any(c.point == "," for c in channels):
        notes.append("commas mark decimals (--decimal overrides)")
    notes += [remark for column in channels for remark in column.remarks()]
    label = min(labels, key=lambda c: "point" in c.name.lower(), default=None)
    return Roles(channels, label, tags, notes)


def _has_values(column: Column) -> bool:
    return column.is_numeric or column.is_status
