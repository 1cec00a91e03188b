"""Tables as CSV files in which text can never run as a formula."""

import csv
import io
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from hubsec.formats.files import PathLike, writing
from hubsec.support import printable

_FORMULA = r"^([-=+@\t\r])"
_ROWS = 50_000


def _as_text(column: pd.Series) -> pa.Array:
    if pd.api.types.is_datetime64_any_dtype(column):
        stamps, form = pa.array(column.dt.as_unit("us")), "%Y-%m-%d %H:%M:%S%Ez"
        text = pc.strftime(stamps, form) if column.dt.tz else stamps.cast(pa.string())
        return pc.replace_substring(text, ".000000", "")
    if pd.api.types.is_bool_dtype(column):
        return pa.array(column.to_numpy(dtype=np.int8))
    if pd.api.types.is_numeric_dtype(column):
        return pa.array(column)
    codes, words = pd.factorize(column.astype("string"))
    text = pa.array(map(printable, words), pa.string()).take(pa.array(codes, mask=codes < 0))
    guarded = pc.replace_substring_regex(text, _FORMULA, r"'\1")
    if pd.api.types.infer_dtype(column) == "string":
        return guarded
    # Numbers among text or None stay numbers, so their minus sign gets no guard.
    return pc.if_else(pa.array([isinstance(cell, Real) for cell in column], "bool"), text, guarded)


def _encode(frame: pd.DataFrame) -> bytes:
    columns = [_as_text(frame.iloc[:, index]) for index in range(frame.shape[1])]
    table = pa.table(columns, names=list(map(str, range(len(columns)))))
    try:
        sink = io.BytesIO()
        options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
        pyarrow.csv.write_csv(table, sink, options)
        return sink.getvalue()
    except pa.ArrowInvalid:  # some cell needs quotes, which Arrow would put on every cell
        text = io.StringIO()
        rows = zip(*(column.to_pylist() for column in columns), strict=True)
        csv.writer(text, lineterminator="\n").writerows(rows)
        return text.getvalue().encode()


@contextmanager
def csv_writer(path: PathLike) -> Iterator[Callable[[pd.DataFrame], None]]:
    """Yield a function that appends frames. The file appears only when the block ends well."""
    with writing(path) as file:
        started = False

        def append(frame: pd.DataFrame) -> None:
            nonlocal started
            if not started:
                file.write(_encode(pd.DataFrame([list(map(str, frame.columns))])))
                started = True
            for first in range(0, len(frame), _ROWS):
                file.write(_encode(frame.iloc[first : first + _ROWS]))

        yield append


def write_csv(path: PathLike, frame: pd.DataFrame) -> None:
    """Write a frame's columns, but not its index."""
    with csv_writer(path) as append:
        append(frame)


def write_tables(folder: Path, tables: Mapping[str, pd.DataFrame]) -> None:
    """Write each table into the folder as NAME.csv."""
    for name, table in tables.items():
        write_csv(folder / f"{name}.csv", table)
