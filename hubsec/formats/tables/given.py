"""Readings in whatever form a caller gives them."""

import pandas as pd

from hubsec.formats.tables.options import TableOptions
from hubsec.formats.tables.reader import read_table
from hubsec.formats.tables.sources import Paths, place_of
from hubsec.formats.tables.table import MeterTable
from hubsec.system.stream import Readings, Stream, as_stream


def as_table(
    data: Paths | MeterTable | Readings, options: TableOptions | None
) -> tuple[MeterTable, str]:
    """Readings in any form as a table, and the place that messages about them should name."""
    if isinstance(data, Stream | pd.DataFrame):
        return MeterTable(as_stream(data).without_labels(), None, ()), ""
    if isinstance(data, MeterTable):
        return data, ""
    return read_table(data, options), place_of(data)
