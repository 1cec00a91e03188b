"""A file's readings, as the reader gives them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hubsec.errors import some
from hubsec.formats.files import PathLike, writing
from hubsec.formats.tables.conventions import PLAIN, Conventions
from hubsec.formats.tables.writer import write_csv
from hubsec.support import Bools, Floats
from hubsec.system.stream import Stream, is_counter


@dataclass(frozen=True, eq=False)
class MeterTable:
    """A file's readings, with its labels kept apart.

    Attributes
    ----------
    stream : Stream
        The readings, with a row for each time and a column for each channel.
    labels : ndarray or None
        For each row: 1 under attack, 0 normal, NaN unknown.
    notes : tuple of str
        All that was skipped or inferred.
    date_order : str or None
        "dmy", "mdy" or "ymd", where the order made a difference.
    held : ndarray or None
        Which of the stream's values stand from an earlier reading, if any do.

    Examples
    --------
    >>> hubsec.simulate("single-hub", "bursts", hours=0.05).save("readings.csv")
    >>> table = hubsec.read_table("readings.csv")
    >>> len(table.stream), int(table.labels.sum())
    (180, 42)
    """

    stream: Stream
    labels: Floats | None = None
    notes: tuple[str, ...] = ()
    date_order: str | None = None
    held: Bools | None = None
    _conventions: Conventions = PLAIN

    def save(self, path: PathLike) -> None:
        """Write the readings, with any labels as the last column.

        Parameters
        ----------
        path : str or Path
            A CSV file, or Parquet if the name says so.
        """
        frame = self.stream.to_frame().reset_index()
        if self.labels is not None:
            frame = pd.concat([frame, pd.Series(self.labels, name="label").astype("Int8")], axis=1)
        if Path(path).suffix.lower() == ".parquet":
            with writing(path) as file:
                frame.to_parquet(file, index=False)
        else:
            write_csv(path, frame)

    def summary(self) -> dict[str, Any]:
        """What `hubsec inspect --json` prints. A held value is not counted or summed again."""
        stream = self.stream
        own = stream.values if self.held is None else np.where(self.held, np.nan, stream.values)
        columns = dict(zip(stream.channels, own.T, strict=True))
        counters = [name for name, values in columns.items() if is_counter(values)]
        channels = {
            name: {"count": int(np.isfinite(values).sum()), "sum": float(np.nansum(values))}
            for name, values in columns.items()
        }
        if self.held is not None:
            for figures, held in zip(channels.values(), self.held.sum(axis=0), strict=True):
                figures["held"] = int(held)
        notes = list(self.notes)
        if counters:
            notes.append(f"running counters, modelled by their rate: {some(counters)}")
        summary = {
            "rows": len(stream),
            "start": stream.time[0].isoformat(),
            "end": stream.time[-1].isoformat(),
            "step_s": None if np.isnan(step := stream.step_s) else step,
            "channels": channels,
            "notes": notes,
        }
        if self.labels is not None:
            summary["attack_rows"] = int((self.labels > 0).sum())
        return summary
