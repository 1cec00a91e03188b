"""Files that say when attacks were."""

from pathlib import Path

import numpy as np
import pandas as pd

from hubsec.errors import InputError
from hubsec.formats.tables import stamps
from hubsec.formats.tables.cells import HEAD_ROWS, Block, Cells
from hubsec.formats.tables.clock import TimeColumns, localise
from hubsec.formats.tables.layout import Layout
from hubsec.formats.tables.options import TableOptions
from hubsec.formats.tables.reader import TableFile
from hubsec.formats.tables.survey import Survey
from hubsec.support import Floats


def read_intervals(
    path: Path, options: TableOptions
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex, Floats | None]:
    """Return starts and inclusive ends, with a label for each if the file lists single times.

    A file with two columns of dates lists attacks. Call this inside `files.reading`.
    """
    options = TableOptions(tz=options.tz, date_order=options.date_order)
    blocks = list(Cells(path, options).blocks())
    head = blocks[0].rows(HEAD_ROWS) if blocks else []
    dates = np.array([stamps.look_like_dates(row) for row in head], dtype=bool, ndmin=2)
    columns = np.flatnonzero(dates[dates.sum(axis=1) >= 2].any(axis=0))
    if len(columns) < 2 or dates[:, columns[1]].sum() < dates[:, columns[0]].sum() / 2:
        table = TableFile(path, options, need_channels=False).read()
        if table.labels is None:
            raise InputError("has neither a start and an end column, nor times with a label column")
        return table.stream.time, table.stream.time, table.labels
    first_line = int(blocks[0].lines[dates[:, columns[0]].argmax()])
    # Starts and ends go through as one column, so that they settle the order of dates together.
    survey = Survey(Layout(first_line, ["time"], TimeColumns("text", {"date": 0}), []), options)
    for column in columns[:2]:
        for block in blocks:
            survey.observe(Block(block.lines, [block.raw(int(column))]))
    kept = [int(mask.sum()) for mask in survey.masks]
    if sum(kept[: len(blocks)]) != sum(kept[len(blocks) :]):
        raise InputError("every attack needs both a start and an end")
    times = localise(survey.finish(), bool(survey.zoned), options.tz, None)
    starts, ends = times[: len(times) // 2], times[len(times) // 2 :]
    if (wrong := ends < starts).any():
        raise InputError(f"the attack that starts at {starts[wrong][0]} ends before that")
    return starts, ends, None
