"""The result of a state estimate."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri

from hubsec.estimation.grid.bad_data import Diagnosis
from hubsec.estimation.grid.channels import GridChannels
from hubsec.estimation.grid.wls import GridEstimator
from hubsec.support import Bools
from hubsec.system.stream import Stream

TABLES = ("state", "rows", "residuals", "estimates", "bad_data")
_LISTED = 1000


@dataclass(frozen=True, eq=False)
class StateEstimate:
    """A grid's state in each row of a file, and what was wrong with the readings.

    Meters go by the file's own names. Tables with a row for each row have the times as index.

    Attributes
    ----------
    physics : str
        "ac" or "dc".
    voltage_pu, angle_deg : DataFrame
        By bus, without the bad meters and tripped lines. NaN where a bus is unobservable, or
        where the estimate did not converge. Under DC, every voltage is NaN.
    rows : DataFrame
        From all readings: `chi_square`, its degrees of `freedom`, the `limit` at the chosen
        confidence, whether the row `passed`, and the `largest_residual` (normalised) with its
        `meter`. Then what was found, joined by "|": `bad_meters`, `tripped_lines`,
        `critical_meters` and `unobservable_buses`; and whether the rest of the row is `consistent`.
    residuals : DataFrame
        By meter: the normalised residual from all readings; NaN if nothing checks the meter.
    estimates : DataFrame
        By meter: its value in the estimated state, in the file's unit.
    bad_data : DataFrame
        A row for each bad reading: `time`, `meter`, `reading`, `estimate`, `residual`, and the
        `alternatives`, which are other meters whose error would explain the row as well.
    smallest_error : Series
        By meter, in the file's unit: the error whose normalised residual reaches the threshold in
        half of the rows. It is infinite for a critical meter, and far above the noise of a small
        meter beside large ones.
    nearly_critical_meters : tuple of str
        Those of which less than a tenth of an error stays in the residual, in a tenth of the
        rows or more. An error of 15 deviations on one of them can pass.
    threshold : float
        The normalised residual above which a meter was taken as bad.
    notes : tuple of str
        How the file was read, and which channels were not used.

    Examples
    --------
    >>> grid = hubsec.Environment(case="ieee14", physics="ac")
    >>> state = hubsec.estimate(grid, hubsec.simulate(grid, hours=0.01).stream)
    >>> state.voltage_pu.shape, state.bad_meters
    ((36, 14), {})
    """

    physics: str
    voltage_pu: pd.DataFrame
    angle_deg: pd.DataFrame
    rows: pd.DataFrame
    residuals: pd.DataFrame
    estimates: pd.DataFrame
    bad_data: pd.DataFrame
    smallest_error: pd.Series
    nearly_critical_meters: tuple[str, ...]
    threshold: float
    notes: tuple[str, ...]
    _counts: dict[str, pd.Series]  # for the four columns of names, in how many rows each stands

    def _found(self, column: str) -> dict[str, int]:
        counts = self._counts[column]
        return counts[counts > 0].sort_values(ascending=False, kind="stable").to_dict()

    @property
    def bad_meters(self) -> dict[str, int]:
        """Each meter that was found bad, with its number of rows."""
        return self._found("bad_meters")

    @property
    def tripped_lines(self) -> dict[str, int]:
        """Each line that was found out of service, with its number of rows."""
        return self._found("tripped_lines")

    @property
    def critical_meters(self) -> dict[str, int]:
        """Each meter that nothing else checks, with its number of rows. Its errors never show."""
        return self._found("critical_meters")

    @property
    def unobservable_buses(self) -> dict[str, int]:
        """Each bus whose angle or voltage the readings leave open, with its number of rows."""
        return self._found("unobservable_buses")

    def tables(self) -> dict[str, pd.DataFrame]:
        """What `estimate --out` writes, each with the time as a column."""
        voltages = [self.voltage_pu.add_suffix(".voltage")] if self.physics == "ac" else []
        state = pd.concat([*voltages, self.angle_deg.add_suffix(".angle_deg")], axis=1)
        by_row = {
            "state": state,
            "rows": self.rows,
            "residuals": self.residuals,
            "estimates": self.estimates,
        }
        flat = {
            name: table.copy().reset_index(allow_duplicates=True) for name, table in by_row.items()
        }
        return flat | {"bad_data": self.bad_data}

    def summary(self) -> dict[str, Any]:
        """What `estimate --json` prints. It lists the first 1,000 bad readings."""
        listed = self.bad_data.head(_LISTED)
        return {
            "physics": self.physics,
            "rows": len(self.rows),
            "meters": self.residuals.shape[1],
            "failed_chi_square": int((~self.rows["passed"]).sum()),
            "inconsistent": int((~self.rows["consistent"]).sum()),
            "largest_residual": float(np.max(self.rows["largest_residual"])),
            "threshold": self.threshold,
            **{column: self._found(column) for column in self._counts},
            "nearly_critical_meters": list(self.nearly_critical_meters),
            "smallest_error": self.smallest_error.to_dict(),
            "bad_data": listed.assign(time=[t.isoformat() for t in listed["time"]]).to_dict(
                "records"
            ),
            "notes": list(self.notes),
        }


def _joined(marks: Bools, names: Sequence[str]) -> list[str]:
    """For each row, the marked names."""
    known, joined = dict[bytes, str](), [""] * len(marks)
    for row in np.flatnonzero(marks.any(axis=1)).tolist():
        if (key := marks[row].tobytes()) not in known:
            known[key] = "|".join(names[k] for k in np.flatnonzero(marks[row]).tolist())
        joined[row] = known[key]
    return joined


def tabulate(
    found: Diagnosis,
    estimator: GridEstimator,
    channels: GridChannels,
    stream: Stream,
    confidence: float,
    threshold: float,
) -> tuple[dict[str, pd.DataFrame], dict[str, pd.Series]]:
    """Some rows' part of each table of a `StateEstimate`, and of its counts."""
    first, last = found.first, found.last
    circuit, buses = estimator.circuit, len(estimator.circuit.buses)
    names, time = np.array(channels.names, object), stream.time.rename("time")
    state = np.where(last.unobservable | ~last.converged[:, None], np.nan, last.state)
    estimates = np.where(last.converged[:, None], last.estimates / channels.scales, np.nan)
    marks: dict[str, tuple[Any, Sequence[str]]] = {
        "bad_meters": (found.bad, channels.names),
        "tripped_lines": (found.tripped, circuit.lines),
        "critical_meters": (first.critical, channels.names),
        "unobservable_buses": (
            last.unobservable.reshape(len(time), -1, buses).any(axis=1),
            circuit.buses,
        ),
    }
    limit = np.where(
        first.freedom > 0, chdtri(np.maximum(first.freedom, 1), 1 - confidence), np.nan
    )
    worst = np.abs(first.residuals).argmax(axis=1)
    largest = np.abs(first.residuals[np.arange(len(time)), worst])
    rest_fits = last.objective < chdtri(np.maximum(last.freedom, 1), 1e-6)
    tests = {
        "chi_square": first.objective,
        "freedom": first.freedom,
        "limit": limit,
        "passed": first.converged & ~(first.objective > limit),
        "largest_residual": largest,
        "meter": np.where(largest > 0, names[worst], ""),
        **{column: _joined(*each) for column, each in marks.items()},
        "consistent": last.converged
        & rest_fits
        & (np.abs(last.residuals) <= threshold).all(axis=1),
    }
    row, meter = np.nonzero(found.bad)
    bad_data = {
        "time": time[row],
        "meter": pd.array(names[meter], "str"),
        "reading": stream.select(channels.names).values[row, meter] if len(row) else np.zeros(0),
        "estimate": estimates[row, meter],
        "residual": found.residuals[row, meter],
        "alternatives": pd.array(
            _joined(found.instead_of[row] == meter[:, None], channels.names), "str"
        ),
    }
    tables = {
        "voltage_pu": pd.DataFrame(
            state[:, buses:] if estimator.ac else np.nan, time, circuit.buses
        ),
        "angle_deg": pd.DataFrame(np.degrees(state[:, :buses]), time, circuit.buses),
        "rows": pd.DataFrame(tests, time),
        "residuals": pd.DataFrame(
            np.where(first.sensitivity > 0, first.residuals, np.nan), time, names
        ),
        "estimates": pd.DataFrame(estimates, time, names),
        "bad_data": pd.DataFrame(bad_data),
    }
    return tables, {
        key: pd.Series(each.sum(axis=0), labels) for key, (each, labels) in marks.items()
    }
