"""The residual model from a case and a history together."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from hubsec.detectors.checks.checks import Checks
from hubsec.detectors.evidence import Norms
from hubsec.detectors.findings import SOUND, STEPPED, Findings
from hubsec.detectors.learned.model import LearnedModel
from hubsec.estimation.fitted import storage
from hubsec.estimation.fitted.model import FittedEquations
from hubsec.formats.archive import shaped
from hubsec.support import Floats, Memory
from hubsec.system.stream import Stream, microseconds


def seconds_of(stream: Stream) -> Floats:
    return microseconds(stream.time) / 1e6


def arranged(own: Floats, learned: Floats | None, tied: int, count: int) -> Floats:
    """Lay out the equations' two blocks and the learned model's in blocks of all channels."""
    if learned is None:
        return own
    blocks = learned.reshape(len(own), -1, count)
    joined = np.zeros((len(own), max(blocks.shape[1], 2), count), dtype=own.dtype)
    joined[:, : blocks.shape[1], tied:] = blocks[:, :, tied:]
    joined[:, :2, :tied] = own.reshape(len(own), 2, tied)
    return joined.reshape(len(own), -1)


@dataclass(frozen=True, eq=False)
class PhysicsModel:
    """The case's equations as fitted to a plant, and a learned model for any other channels.

    The first channels are the case's `meters`, once multiplied by `scales`. Column `k` of the
    residuals belongs to channel `k % len(channels)`. The first block is each meter against its own
    last readings, and reacts at once. The second is against the equations, and lasts.
    """

    channels: tuple[str, ...]
    meters: tuple[str, ...]
    scales: Floats
    equations: FittedEquations
    learned: LearnedModel | None
    norms: Norms
    plant_seed: int | None = None  # that drew the plant, if the history was simulated
    checks: Checks | None = None  # of each meter by itself, if the history was recorded

    kind = "physics"

    @property
    def step_s(self) -> float:
        return self.equations.step_s

    def start(self) -> Memory:
        learned = self.learned.start() if self.learned else {}
        checks = self.checks.start() if self.checks else {}
        return {"equations": self.equations.start(), "learned": learned, "checks": checks}

    def readings(self, stream: Stream) -> Floats:
        """The case's meters, in the case's units."""
        return np.asarray(stream.values[:, : len(self.meters)] * self.scales)

    def examine(self, stream: Stream, memory: Memory) -> Findings:
        """Continue a run over rows whose times rise."""
        tied, count, faults = len(self.meters), len(self.channels), None
        if self.checks:
            faults, stream = self.checks.run(stream, memory["checks"])
        readings = self.readings(stream)
        own, checked = self.equations.examine(readings, seconds_of(stream), memory["equations"])
        # The bias that would explain a residual; a reading that is missing follows from the rest.
        with np.errstate(divide="ignore", invalid="ignore"):
            implied = readings - checked.residuals / checked.sensitivity
        expected = np.where(np.isnan(readings), checked.reconciled, implied) / self.scales
        if not self.learned:
            return Findings(own, expected, faults)
        rest = self.learned.examine(stream, memory["learned"])
        assert rest.expected is not None
        assert rest.faults is not None
        stepped = (rest.faults == STEPPED) & (np.arange(count) >= tied)
        faults = np.where(stepped, np.int8(STEPPED), np.int8(SOUND) if faults is None else faults)
        expected = np.hstack([expected, rest.expected[:, tied:]])
        return Findings(arranged(own, rest.residuals, tied, count), expected, faults, rest.switches)

    def stored(self) -> dict[str, Any]:
        return {
            "channels": self.channels,
            "meters": self.meters,
            "scales": self.scales,
            "equations": storage.to_stored(self.equations),
            "learned": self.learned and self.learned.stored(),
            "norms": asdict(self.norms),
            "plant_seed": self.plant_seed,
            "checks": self.checks and self.checks.stored(),
        }

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "PhysicsModel":
        channels, meters = (tuple(map(str, stored[key])) for key in ("channels", "meters"))
        equations = storage.restore(stored["equations"])
        learned = LearnedModel.restore(stored["learned"]) if stored["learned"] else None
        width = max(2 * len(channels), learned.norms.width if learned else 0)
        norms, scales = Norms.restore(stored["norms"], width), shaped(stored["scales"], len(meters))
        known = learned.channels if learned else channels[: len(meters)]
        if channels != known or not len(channels) >= len(meters) == equations.meters or 0 in scales:
            raise ValueError("the model's channels do not fit")
        seed = None if stored["plant_seed"] is None else int(stored["plant_seed"])
        checks = Checks.restore(stored["checks"], channels) if stored.get("checks") else None
        return cls(channels, meters, scales, equations, learned, norms, seed, checks)
