"""Decides which columns are channels, labels, tags, quality codes and helpers."""

from collections import Counter
from dataclasses import dataclass, field

from hubsec.errors import InputError, located, some
from hubsec.formats.tables.cells import Block
from hubsec.formats.tables.columns import helpers
from hubsec.formats.tables.columns.labels import Label, is_label
from hubsec.formats.tables.columns.quality import (
    Quality,
    holds_verdicts,
    judged_columns,
    quality_name,
)
from hubsec.formats.tables.columns.tags import TAG_NAME, VALUE_NAME
from hubsec.formats.tables.columns.values import Column
from hubsec.formats.tables.conventions import Conventions
from hubsec.formats.tables.options import TableOptions
from hubsec.system.stream import channel_key, find_channels, is_label_name, may_be_label_name


@dataclass
class Roles:
    """A table's columns, by what they are for."""

    channels: list[Column] = field(default_factory=list)
    labels: list[Column] = field(default_factory=list)  # the first is the one that counts
    label: Label | None = None
    texts: list[Column] = field(default_factory=list)
    helpers: list[Column] = field(default_factory=list)
    qualities: list[Quality] = field(default_factory=list)
    tag: Column | None = None  # the user's choice
    notes: list[str] = field(default_factory=list)


def needs_codes(name: str, options: TableOptions) -> bool:
    """Whether the survey must count a column's different cells, as it may hold codes."""
    chosen = channel_key(name) == channel_key(options.label_column or "|")
    return chosen or is_label_name(name) or may_be_label_name(name) or bool(quality_name(name))


def assign_roles(
    columns: list[Column],
    head: Block,
    options: TableOptions,
    usual: Conventions,
    missing: tuple[str, ...],
) -> Roles:
    """Sort surveyed columns by their use. A column that a model has as a channel is no helper."""

    def chosen(key: str) -> list[Column]:
        with located("--" + key.replace("_", "-")):
            name = getattr(options, key)
            return [columns[find_channels([name], [c.name for c in columns])[0]]] if name else []

    roles = Roles(labels=chosen("label_column"), tag=next(iter(chosen("tag_column")), None))
    found = []
    for column in columns:
        kept, codes = usual.knows(column.name), column.codes or column.words
        if column in roles.labels or column is roles.tag:
            continue
        if not (column.numbers or column.words or column.name):
            continue  # a trailing separator
        if (is_label_name(column.name) or not kept) and is_label(column.name, codes):
            found.append(column)
        elif _is_text(column) and not (kept and column.is_numeric):
            roles.texts.append(column)
        elif not kept and _is_helper(column, head) and not usual.knows_ending(column.name):
            roles.helpers.append(column)
        elif not column.name:
            raise InputError(
                f"column {column.index + 1} has values but no name; if the rows have more "
                "cells than the header, check --separator and the decimal commas"
            )
        else:
            roles.channels.append(column)
    roles.labels += sorted(
        found, key=lambda c: (not is_label_name(c.name), "point" in c.name.lower())
    )
    if roles.labels:
        first = roles.labels[0]
        roles.label = Label.of(first.name, first.codes or first.words, options)
        roles.notes.append(f"labels, never used as channels: {some(c.name for c in roles.labels)}")
        roles.notes += roles.label.notes
    _find_qualities(roles, columns, usual, missing)
    _number_channels(roles)
    return roles


def _is_text(column: Column) -> bool:
    if len(column.units) > 1 and not column.evidence and TAG_NAME.fullmatch(column.name):
        return True  # such as 1A and 2B
    return bool(column.words) and not (column.is_numeric or column.is_status)


def _is_helper(column: Column, head: Block) -> bool:
    if not helpers.may_be_helper(column.name, str(head.raw(column.index)[0].as_py())):
        return False
    return helpers.is_helper(column.name, column.index, column.as_written().parse(head))


def _find_qualities(
    roles: Roles, columns: list[Column], usual: Conventions, missing: tuple[str, ...]
) -> None:
    """Find the columns of quality codes, and the channels that each one vouches for."""
    names = [""] * (max((column.index for column in columns), default=0) + 1)
    for column in columns:
        names[column.index] = column.name
    counts, found = Counter(names), {}
    long = any(VALUE_NAME.match(c.name) for c in roles.channels) and (
        roles.tag or any(TAG_NAME.fullmatch(c.name) for c in roles.texts)
    )
    for column in (*roles.channels, *roles.texts):
        kind = (quality_name(column.name) or ("", ""))[1]
        if column.name.startswith("column ") and holds_verdicts(column.words):
            kind = "quality"
        if kind and not usual.knows(column.name) and not usual.knows_ending(column.name):
            codes = column.codes or column.words
            quality = Quality(column.index, column.name, kind, [], codes, missing)
            beside_each = kind == "status" and (long or counts[column.name] > 1)
            if quality.is_plausible or (beside_each and len(codes) <= 40):
                found[column] = quality
    channels = [column.index for column in roles.channels if column not in found]
    for column, quality in found.items():
        quality.judged = judged_columns(column.index, names, channels) if channels else []
        if quality.judged:  # or else it is a meter of air quality, say
            (roles.channels if column in roles.channels else roles.texts).remove(column)
            roles.qualities.append(quality)
    if used := dict.fromkeys(quality.name for quality in roles.qualities):
        roles.notes.append(f"quality codes, never used as channels: {some(used)}")
        roles.notes += [note for quality in roles.qualities for note in quality.notes()][:10]


def number_repeats(names: list[str]) -> list[str]:
    """The names, with a second "flow" as "flow (2)"."""
    taken, numbered = set(names), []
    seen: Counter[str] = Counter()
    for name in names:
        seen[name] += 1
        while seen[name] > 1 and f"{name} ({seen[name]})" in taken:
            seen[name] += 1
        numbered.append(f"{name} ({seen[name]})" if seen[name] > 1 else name)
    return numbered


def _number_channels(roles: Roles) -> None:
    names, repeated = number_repeats([column.name for column in roles.channels]), []
    for column, name in zip(roles.channels, names, strict=True):
        if name != column.name:
            repeated.append(name)
        column.name = name
    if repeated:
        roles.notes.append(f"columns that repeat a name are numbered: {some(repeated)}")
