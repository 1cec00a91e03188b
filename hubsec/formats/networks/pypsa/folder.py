"""A folder from PyPSA's `export_to_csv_folder`, also after a spreadsheet has saved its files."""

import csv
import io
import re
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np

from hubsec.errors import InputError, located
from hubsec.formats.files import read_text
from hubsec.formats.networks.pypsa.stored import TABLES, Columns, Records, Stored

_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")


def read_folder(folder: Path) -> Stored:
    """Call this inside `files.reading`."""
    files = {path.stem: path for path in folder.iterdir() if path.suffix.lower() == ".csv"}
    if "buses" not in files:
        raise InputError("is not a folder from PyPSA's export_to_csv_folder: it has no buses.csv")
    attributes = _records(files["network"]) if "network" in files else []
    snapshots = _records(files["snapshots"]) if "snapshots" in files else [{"name": "now"}]
    for record in snapshots:  # in older files, the first column holds the snapshots themselves
        record.setdefault("snapshot", record["name"])
    stored = Stored(attributes[0] if attributes else {}, snapshots)
    labels = [record["snapshot"] for record in snapshots]
    for stem, path in files.items():
        table, _, attribute = stem.partition("-")
        if table not in TABLES:
            continue
        if not attribute:
            stored.tables[table] = _records(path)
        elif attribute.endswith("-pw"):
            stored.piecewise.append((table, attribute.removesuffix("-pw")))
        else:
            stored.series[table, attribute] = partial(_series, path, labels)
    return stored


def _cells(path: Path) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The header, and each row with its line number."""
    try:
        text = read_text(path)
    except OSError as error:
        raise InputError(f"cannot be read: {(error.strerror or str(error)).lower()}") from None
    delimiter = max(",;\t", key=text.lstrip("\n ").partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        lines = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}") from None
    rows = [(number, row) for number, row in lines if any(row)]
    if not rows:
        raise InputError("is empty")
    (_, header), *rows = rows
    for number, row in rows:
        if len(row) != len(header):
            raise InputError(f"line {number} has {len(row)} cells, but the header {len(header)}")
        if any(cell and not key for key, cell in zip(header[1:], row[1:], strict=True)):
            raise InputError(f"line {number} has a value in a column without a header")
    if twice := [key for key, count in Counter(header[1:]).items() if key and count > 1]:
        raise InputError(f'the column "{twice[0]}" appears twice')
    if delimiter != ",":
        _use_decimal_points(rows)
    return header, rows


def _use_decimal_points(rows: list[tuple[int, list[str]]]) -> None:
    if not any(_DECIMAL_COMMA.fullmatch(cell) for _, row in rows for cell in row[1:]):
        return
    for number, row in rows:
        if grouped := next(filter(_GROUPED.fullmatch, row[1:]), None):
            raise InputError(f"line {number}: {grouped} is ambiguous beside decimal commas")
        row[1:] = [c.replace(",", ".") if _DECIMAL_COMMA.fullmatch(c) else c for c in row[1:]]


def _records(path: Path) -> Records:
    with located(path.name):
        header, rows = _cells(path)
        # "P nom" is taken for p_nom, unless that is there too.
        usual = ["_".join(key.lower().split()) for key in header]
        keys = [key if own in header else own for key, own in zip(header, usual, strict=True)]
        if "name" in keys[1:] and keys[0] != "scenario" and path.stem in TABLES:
            raise InputError("name must be the first column")
        return [dict(zip(keys, row, strict=True)) | {"name": row[0]} for _, row in rows]


def _series(path: Path, snapshots: list[str]) -> Columns:
    """Its rows are labelled by position or, in older files, by snapshot."""
    with located(path.name):
        header, rows = _cells(path)
        if len(rows) != len(snapshots):
            raise InputError(f"has {len(rows)} rows, but there are {len(snapshots)} snapshots")
        by_label = {row[0]: (number, row) for number, row in rows}
        positions = [str(position) for position in range(len(snapshots))]
        order = positions if by_label.keys() == set(positions) else snapshots
        values = np.zeros((len(order), len(header) - 1))
        for position, label in enumerate(order):
            if label not in by_label:
                raise InputError(f'has no row for snapshot {position}, "{snapshots[position]}"')
            number, row = by_label[label]
            try:
                values[position] = [float(cell or "nan") for cell in row[1:]]
            except ValueError as error:
                cell = str(error).partition(": ")[2]
                raise InputError(f"line {number}: {cell} is not a number") from None
        return {name: column for name, column in zip(header[1:], values.T, strict=True) if name}
