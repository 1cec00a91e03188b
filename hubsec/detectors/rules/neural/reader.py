"""What the network must know of one plant. Its weights know nothing of any."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hubsec.detectors.evidence import WINDOWS
from hubsec.detectors.residuals import norms_of
from hubsec.detectors.rules.neural import filters
from hubsec.detectors.rules.neural.filters import MEANS, Scales, Unusual
from hubsec.detectors.rules.neural.graph import MeterGraph
from hubsec.detectors.training import PIECE, HistoryTraining, Training
from hubsec.support import Floats, Memory

_AT_ONCE = 2**17  # rows times meters
_SIMULATED_DAYS = 2.0  # of 86,400 samples each


def clean_pieces(training: Training, purpose: str) -> Iterator[Floats]:
    """Attack-free residuals: all of a history, or fresh simulated ones for each `purpose`."""
    if isinstance(training, HistoryTraining):
        rows = training._held_out
        return (rows[first : first + PIECE] for first in range(0, len(rows), PIECE))
    return (piece.residuals for run in training.clean(purpose, _SIMULATED_DAYS) for piece in run)


@dataclass(frozen=True, eq=False)
class InputReader:
    """Turns a plant's residuals into the network's input."""

    graph: MeterGraph
    scales: Scales

    @classmethod
    def measured(cls, training: Training) -> "InputReader":
        """From a plant's attack-free data alone."""
        graph = MeterGraph.probed(training)
        centre = np.zeros((filters.SERIES, graph.inputs.shape[1]), np.float32)
        # The means must be known before the deviations about them.
        for _ in range(2):
            sums, squares, rows = np.zeros(centre.shape), np.zeros((MEANS, centre.shape[1])), 0
            for residuals in clean_pieces(training, "neural scales"):
                more = filters.moments(residuals, graph, centre)
                sums, squares, rows = sums + more[0], squares + more[1], rows + len(residuals)
            centre = np.where(filters.CENTRED[:, None], sums / rows, 0.0).astype(np.float32)
        deviation = np.maximum(np.sqrt(squares / rows), filters.NOMINAL[:, None])
        # A model that was learned from a file, or from a short history, vouches for short windows
        # only. Over longer ones, real plants drift in ways that their history does not show.
        scales = norms_of(training.model).scales[:, graph.inputs].min(axis=1)
        reach = (WINDOWS[:, None] * np.isfinite(scales)).max(axis=0)
        trusted = (2 * filters.TAUS[:, None] <= np.maximum(reach, 2)) | (reach == WINDOWS[-1])
        return cls(graph, Scales(centre, (trusted / deviation).astype(np.float32)))

    @classmethod
    def restore(cls, stored: dict[str, Any], width: int) -> "InputReader":
        graph = MeterGraph.restore(stored, width)
        return cls(graph, Scales.restore(stored, graph.inputs.shape[1]))

    def stored(self) -> dict[str, Any]:
        return self.graph._asdict() | self.scales._asdict()

    @property
    def meters(self) -> int:
        return int(self.graph.inputs.shape[1])

    @property
    def longest_tau(self) -> int:
        """The time constant, in samples, of the slowest mean that is in use."""
        return int(filters.TAUS[self.scales.gain.any(axis=1)].max())

    def ageing(self, training: Training) -> Floats:
        """By meter, the lasting offset that the residual model allows for, in deviations."""
        scales = norms_of(training.model).scales[:, self.graph.inputs[1]]
        allowed = (scales**2 - WINDOWS[:, None]) / WINDOWS[:, None] ** 2
        return np.asarray(np.sqrt(np.clip(allowed[1:].min(axis=0), 0.0, 1.0)))

    def follow(self, residuals: Floats, memory: Memory) -> Unusual:
        """Continue a run over further rows."""
        size, found = max(_AT_ONCE // self.meters, 1), []
        for first in range(0, max(len(residuals), 1), size):
            piece = filters.follow(residuals[first : first + size], self.graph, self.scales, memory)
            found.append((piece.rows + first, piece.meters.copy(), piece.features.copy()))
        return Unusual(*map(np.concatenate, zip(*found, strict=True)))
