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
from hubsec.detectors.incidents.grouping import ScoredRows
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
    """The model's channels at `columns`, times `scales`, are the circuit's at `meters`.

    `floor` is the least error to allow each of those, in MW.
    """

    circuit: Circuit
    columns: Ints
    meters: Ints
    scales: Floats
    floor: Floats

    @classmethod
    def of(cls, case: Case, model: object) -> "Topology | None":
        """None if the model has no DC grid with metered lines."""
        if not case.lines or not all(line.reactance_pu for line in case.lines):
            return None
        scales: Floats
        if isinstance(model, Estimator):
            names, scales, noise = model.channels, np.ones(len(model.channels)), model._noise[1]
        elif isinstance(model, PhysicsModel):
            names, scales = model.meters, model.scales
            noise = model.equations.errors.noise.min(axis=1)
        else:
            return None
        circuit = AcGrid.of(case, case.network()).circuit
        position = {name: k for k, name in enumerate(circuit.meters[: circuit.active])}
        columns = np.flatnonzero([name in position for name in names])
        meters = np.array([position[names[k]] for k in columns.tolist()], dtype=np.int64)
        if not (meters >= len(circuit.devices)).any():
            return None
        floor = np.hypot(_FLOOR * circuit.full_scale[meters], noise[columns])
        return cls(circuit, columns, meters, scales[columns], floor)

    @cached_property
    def _estimator(self) -> GridEstimator:
        return GridEstimator(self.circuit, self.meters, ac=False)

    def relabel(self, rows: ScoredRows, values: Floats) -> None:
        """In `rows`, whose readings are `values`, put tripped lines in place of the suspects."""
        alarmed, zero = np.flatnonzero(rows.alarm), ZERO * self.floor
        readings = values[alarmed][:, self.columns] * self.scales
        expected = rows.expected[alarmed][:, self.columns] * self.scales
        no_flow = (np.abs(readings) < zero) & ~(np.abs(readings - expected) < 1.5 * zero)
        if not (some := no_flow[:, self.meters >= len(self.circuit.devices)].any(axis=1)).any():
            return
        readings = np.where(np.isfinite(readings[some]), readings[some], np.nan)
        deviations = np.hypot(_SHARE * np.nan_to_num(readings), self.floor)
        threshold = default_threshold(len(self.meters))
        found = diagnose(self._estimator, readings, deviations, threshold=threshold, rounds=_ROUNDS)
        own = self._estimator.measurements.line_meters[:, 0]
        tripped = found.tripped & (own >= 0)
        for k in np.flatnonzero(tripped.any(axis=1)):
            row, suspects = alarmed[some][k], self.columns[found.bad[k]][: rows.named.shape[1]]
            rows.faults[row, self.columns[own[tripped[k]]]] = TRIPPED
            rows.evident[row] &= len(suspects) > 0
            rows.named[row] = -1
            rows.named[row, : len(suspects)] = suspects

    def stored(self) -> dict[str, Any]:
        arrays = {key: getattr(self, key) for key in ("columns", "meters", "scales", "floor")}
        return {"circuit": self.circuit.stored()} | arrays

    @classmethod
    def restore(cls, stored: dict[str, Any], channels: int) -> "Topology":
        circuit, count = Circuit.restore(stored["circuit"]), len(stored["columns"])
        columns, meters = (
            shaped(stored[key], count).astype(np.int64) for key in ("columns", "meters")
        )
        for places, limit in ((columns, channels), (meters, circuit.active)):
            if len(np.intersect1d(places, np.arange(limit))) < count:
                raise ValueError("the grid's meters do not fit")
        return cls(
            circuit, columns, meters, *(shaped(stored[key], count) for key in ("scales", "floor"))
        )
