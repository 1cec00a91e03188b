"""Writes one table of readings in the forms that historians and utilities export."""

import gzip
import zipfile
from dataclasses import dataclass

import numpy as np
import pandas as pd

UNITS = {"FT101": "l/s", "PT102": "bar", "JT103": "W"}
QUALITIES = {"words": ("Good", "Bad"), "opc": ("192", "0"), "flags": ("{ok}", "{down}")}
LABELS = {
    "Label_n": ("0", "1"),
    "EVENT": ("FALSE", "TRUE"),
    "Fault Detection Ground Truth": ("0", "1"),
    "Normal/Attack": ("Normal", "Attack"),
    "Attack LABLE (1:No Attack, -1:Attack)": ("1", "-1"),
}
MINUTE = pd.Timedelta(minutes=1)

# For each way to write a time: its columns, and their cells. The first ones can show jitter.
EXACT_TIMES = {
    "iso": lambda t: {"Timestamp": f"{t:%Y-%m-%d %H:%M:%S.%f}"},
    "apart": lambda t: {"Date": f"{t:%d.%m.%Y}", "Time": f"{t:%H:%M:%S.%f}"},
    "unix": lambda t: {"t_stamp": str(t.value // 10**6)},
    "aest": lambda t: {"Timestamp": f"{t:%d-%b-%y %I:%M:%S.%f %p} AEST"},
}
TIMES = EXACT_TIMES | {
    "java": lambda t: {"t_stamp": f"{t:%a %b %d %H:%M:%S} CDT {t.year}"},
    "range": lambda t: {"Period": f"{t} to {t + MINUTE}"},
    "hhmm": lambda t: {"Date": f"{t:%m/%d/%Y}", "Time": f"{t:%H%M}"},
    "doy": lambda t: {"Year": str(t.year), "DOY": f"{t:%j}", "HHMM": str(t.hour * 100 + t.minute)},
    "from-to": lambda t: {"From": f"{t:%d/%m/%Y %H:%M}", "To": f"{t + MINUTE:%d/%m/%Y %H:%M}"},
    "several": lambda t: {"Data Date": f"{t:%m/%d/%Y}", "Local Time": f"{t:%m/%d/%Y %I:%M:%S %p}"},
}


@dataclass(frozen=True)
class Form:
    layout: str = "wide"  # or long, or paired
    time: str = "iso"
    jitter: bool = False
    bad: str = ""  # how a missing value is written: that text, or a key of QUALITIES
    tag: str = "Tag"  # a long table's column of names
    label: str | None = None
    comma: bool = False
    extras: frozenset = frozenset()  # title, units, unit row, row number, id, total
    split: str | None = None  # into sections, or into files by "time" or by "channel"
    packing: str | None = None

    def write(self, frame, folder, labels=None):
        """Return the file, or the folder of files."""
        half = len(frame) // 2
        frame = frame.assign(label=labels)
        parts = [frame]
        if self.split == "channel":
            parts = [frame.drop(columns=frame.columns[0]), frame[[frame.columns[0], "label"]]]
        elif self.split:  # the second part has its columns the other way round
            parts = [frame[:half], frame[frame.columns[::-1]][half:]]
        texts = [self.text(part) for part in parts]
        texts = ["".join(texts)] if self.split == "sections" else texts
        files = {f"part{k}.csv": text.encode() for k, text in enumerate(texts)}
        folder.mkdir(parents=True)
        if self.packing == "zip":
            with zipfile.ZipFile(folder / "export.zip", "w", zipfile.ZIP_DEFLATED) as archive:
                for name, content in files.items():
                    archive.writestr(name, content)
            return folder / "export.zip"
        if self.packing == "gzip":
            files = {f"{name}.gz": gzip.compress(content) for name, content in files.items()}
        for name, content in files.items():
            (folder / name).write_bytes(content)
        return folder if len(files) > 1 else folder / next(iter(files))

    def text(self, frame):
        labels, frame = frame["label"], frame.drop(columns="label")
        rows = list(self._rows(frame, labels))
        if "id" in self.extras and self.layout != "paired":
            rows = [[("Site ID", "4711"), *row] for row in rows]
        if "row number" in self.extras:
            rows = [[("RECORD", str(k)), *row] for k, row in enumerate(rows)]
        names = [name for name, _ in rows[0]]
        lines = [names] + [[cell for _, cell in row] for row in rows]
        if "unit row" in self.extras and self.layout != "long":
            lines.insert(1, [UNITS.get(name, "") for name in names])
        if "total" in self.extras and self.layout == "wide":
            sums = {name: self._number(name, frame[name].sum()) for name in frame}
            lines.append([sums.get(name, cell) for name, cell in rows[0]])
        if "title" in self.extras:
            lines[:0] = [["Plant", "North"], ["From", "2024-05-01"], ["To", "2024-06-01"], []]
        mark = ";" if self.comma else ","
        quoted = ([f'"{cell}"' if mark in cell else cell for cell in line] for line in lines)
        return "".join(mark.join(line) + "\n" for line in quoted)

    def _rows(self, frame, labels):
        """Each row as pairs of a column's name and its cell."""
        jittered = self.jitter and self.time in EXACT_TIMES and self.layout != "wide"
        delays_ms = np.random.default_rng(len(frame)).integers(0, 900, frame.shape) * jittered
        for time, values, delays in zip(frame.index, frame.to_numpy(), delays_ms, strict=True):
            marks = [(self.label, LABELS[self.label][int(labels[time])])] if self.label else []
            row = list(TIMES[self.time](time).items()) if self.layout == "wide" else []
            for name, value, delay in zip(frame, values, delays, strict=True):
                stamp = TIMES[self.time](time + pd.Timedelta(milliseconds=delay)).items()
                if self.layout == "long":
                    yield [(self.tag, name), *stamp, *self._cells("Value", name, value), *marks]
                    continue
                row += [(f"{name} {key}", cell) for key, cell in stamp] * (self.layout == "paired")
                row += self._cells(name, name, value)
            if row:
                yield row + marks

    def _cells(self, column, name, value):
        if self.bad in QUALITIES:
            written = self._number(name, np.nan_to_num(value))
            return [(column, written), ("Quality", QUALITIES[self.bad][int(np.isnan(value))])]
        return [(column, self.bad if np.isnan(value) else self._number(name, value))]

    def _number(self, name, value):
        unit = f" {UNITS[name]}" if "units" in self.extras else ""
        if unit == " W" and value >= 1000:
            value, unit = value / 1000, " kW"
        return f"{value:.10g}".replace(".", "," if self.comma else ".") + unit


def readings(rows, start="2024-05-13 09:45", seed=0):
    """A pump's flow, pressure and power, every minute."""
    rng, time = np.random.default_rng(seed), pd.date_range(start, periods=rows, freq="min")
    load = np.sin(np.arange(rows) / 40)
    means = np.column_stack([50 + 5 * load, 4 - 0.3 * load, 1000 + 100 * load])
    values = means + rng.normal(size=means.shape) * [0.3, 0.02, 9]
    return pd.DataFrame(values.round(2), time, list(UNITS))
