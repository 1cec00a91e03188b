"""Tells whether an alarm of a DC model comes from a line that has tripped.

The Kalman filter and the fitted equations know the grid with all lines in service. After a trip
their alarm is right, but the meters that they suspect are good. So in alarmed rows where a line
reads no flow, a static estimate tries the grid without that line. Scores are left as they are.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hubsec.detectors.findings import TRIPPED
from hubsec.detectors.incidents.grouping import Rows
from hubsec.detectors.physics import PhysicsModel
from hubsec.estimation.estimator import Estimator
from hubsec.estimation.grid.bad_data import default_threshold, diagnose
from hubsec.estimation.grid.trips import ZERO
from hubsec.estimation.grid.wls import GridEstimator
from hubsec.formats.archive import shaped
from hubsec.support import Floats, Ints
from hubsec.system.ac_grid import AcGrid
from hubsec.system.case import Case
from hubsec.system.circuit import Circuit

# Of a reading and of full scale. They allow for losses, and for line data that is off.
_SHARE, _FLOOR = 0.04, 0.005
_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Topology:
    """The model's channels at `columns`, times `scales`, are the circuit's at `meters`."""

    circuit: Circuit
    columns: Ints
    meters: Ints
    scales: Floats

    @classmethod
    def of(cls, case: Case, model: object) -> "Topology | None":
        """None if the model has no DC grid with metered lines."""
        solvable = case.lines and all(line.reactance_pu for line in case.lines)
        if not solvable or not isinstance(model, Estimator | PhysicsModel):
            return None
        circuit = AcGrid.of(case, case.network()).circuit
        names = model.channels if isinstance(model, Estimator) else model.meters
        scales = np.ones(len(names)) if isinstance(model, Estimator) else model.scales
        position = {name: k for k, name in enumerate(circuit.meters[: circuit.active])}
        meters = np.array([position.get(name, -1) for name in names], dtype=np.int64)
        columns = np.flatnonzero(meters >= 0)
        metered = (meters >= len(circuit.devices)).any()
        return cls(circuit, columns, meters[columns], scales[columns]) if metered else None

    @cached_property
    def _estimator(self) -> GridEstimator:
        return GridEstimator(self.circuit, self.meters, ac=False)

    def relabel(self, rows: Rows, values: Floats) -> None:
        """In `rows`, whose readings are `values`, put tripped lines in place of the suspects."""
        floor, lines = (
            _FLOOR * self.circuit.full_scale[self.meters],
            self.meters >= len(self.circuit.devices),
        )
        alarmed = np.flatnonzero(rows.alarm)
        readings, expected = (
            a[alarmed][:, self.columns] * self.scales for a in (values, rows.expected)
        )
        no_flow = lines & (np.abs(readings) < ZERO * floor) & ~(np.abs(expected) < ZERO * floor)
        if not (some := no_flow.any(axis=1)).any():
            return
        readings = np.where(np.isfinite(readings[some]), readings[some], np.nan)
        deviations = np.hypot(_SHARE * np.nan_to_num(readings), floor)
        threshold = default_threshold(len(self.meters))
        found = diagnose(self._estimator, readings, deviations, threshold=threshold, rounds=_ROUNDS)
        own = self._estimator.measurements.line_meters[:, 0]
        for row, tripped, bad in zip(
            alarmed[some], found.tripped & (own >= 0), found.bad, strict=True
        ):
            if tripped.any():
                channels, suspects = (
                    self.columns[own[tripped]],
                    self.columns[bad][: rows.named.shape[1]],
                )
                rows.faults[row, channels], rows.evident[row] = (
                    TRIPPED,
                    rows.evident[row] and bad.any(),
                )
                rows.named[row] = -1
                rows.named[row, : len(suspects)] = suspects

    def stored(self) -> dict[str, Any]:
        arrays = {key: getattr(self, key) for key in ("columns", "meters", "scales")}
        return {"circuit": self.circuit.stored()} | arrays

    @classmethod
    def restore(cls, stored: dict[str, Any], channels: int) -> "Topology":
        circuit, columns, meters = (
            Circuit.restore(stored["circuit"]),
            stored["columns"],
            stored["meters"],
        )
        scales = shaped(stored["scales"], len(columns))
        if np.setdiff1d(columns, range(channels)).size or len(
            np.intersect1d(meters, range(circuit.active))
        ) != len(columns):
            raise ValueError("the grid's meters do not fit")
        return cls(circuit, columns.astype(np.int64), meters.astype(np.int64), scales)
