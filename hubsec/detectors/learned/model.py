"""The learned residual model at work, and in a file."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from hubsec.detectors.checks.checks import Checks
from hubsec.detectors.evidence import WINDOWS, Norms, soften
from hubsec.detectors.findings import OUT_OF_RANGE, SOUND, STEPPED, Findings
from hubsec.detectors.learned import kernel
from hubsec.detectors.learned.envelopes import Envelopes
from hubsec.detectors.learned.history import continued
from hubsec.detectors.learned.kernel import Parts
from hubsec.detectors.learned.predicting import Predictor
from hubsec.detectors.learned.regressions import Regressions
from hubsec.detectors.learned.steps import StepLimits
from hubsec.detectors.learned.terms import BLOCKS, Scaling
from hubsec.detectors.learned.tracking import Tracking
from hubsec.formats.archive import shaped
from hubsec.support import Floats, Ints, Memory
from hubsec.system.stream import Stream


@dataclass(frozen=True, eq=False)
class LearnedModel:
    """Predicts each channel from the others, from the recent past and from the time of week.

    Column `k` of the residuals belongs to channel `k % len(channels)`. The first block may use
    the channel's own last values, and so reacts at once. The second does without them, and so stays
    off for as long as a bias lasts. The third says how abruptly the second has stepped. If there
    are on/off channels, a last block says how far their switching rules are broken.
    """

    channels: tuple[str, ...]
    step_s: float
    cycle_s: float
    parts: Parts
    spread: Floats  # of the held-out residuals
    softness: Floats
    norms: Norms
    checks: Checks | None

    kind = "learned"

    @property
    def regressions(self) -> Regressions:
        return self.parts.fit.regressions

    @property
    def scaling(self) -> Scaling:
        return self.parts.scaling

    def start(self) -> Memory:
        return kernel.start(self.parts) | {"checks": self.checks.start() if self.checks else {}}

    def examine(self, stream: Stream, memory: Memory) -> Findings:
        """Continue a run over rows whose times rise."""
        scaling = self.scaling
        faults: Ints = np.zeros(stream.values.shape, dtype=np.int8)
        if self.checks:
            faults, stream = self.checks.run(stream, memory["checks"])
        rows = continued(stream, self.step_s, self.cycle_s, len(scaling.usual), memory)
        changing = np.flatnonzero(scaling.differenced)
        before = np.vstack([memory["reading"][changing], stream.values[:-1, changing]])
        found = kernel.run(rows, self.parts, memory)
        faults[found.held & ((faults == SOUND) | (faults == OUT_OF_RANGE))] = STEPPED
        expected = scaling.mean + scaling.deviation * found.expected
        expected[:, changing] = before + expected[:, changing] * rows[1][:, None]
        switches = found.switches if len(self.parts.envelopes.switch) else None
        residuals = soften(found.residuals / self.spread, self.softness)
        return Findings(residuals, expected, faults, switches)

    def _unit(self) -> Floats:
        """For the first two blocks, the bias in the channel's unit that makes a residual of 1."""
        count = len(self.channels)
        tracking = self.parts.tracking
        usual = tracking.usual_noise * (1 + tracking.allowance) * self.spread[: 2 * count]
        return np.asarray(usual.reshape(2, count) * self.scaling.deviation)

    def deviation(self) -> Floats:
        """How far each channel must move, in its own unit, to shift its residual by 1."""
        return np.asarray(self._unit()[0])

    def smallest_bias(self, shift: float) -> Floats:
        """By channel, the least sudden bias that gives a window this shift, or a held step."""
        count, limits = len(self.channels), self.parts.limits
        quick, lasting = self._unit()
        scales = self.norms.scales[:, : 3 * count]
        # A bias shows in the first and third block for one row, and in the second for all.
        shift = max(shift, 3.0)  # a history that never moves gives no threshold to go by
        needed = shift * scales[0]
        needed[count : 2 * count] = shift * (scales / WINDOWS[:, None]).min(0)[count : 2 * count]
        softness = self.softness[: 3 * count]
        sizes = (softness * np.sinh(np.minimum(needed / softness, 50))).reshape(3, count)
        # In the third, the lowest of its rows counts too, which costs about a deviation.
        stepping = sizes[2] * limits.scale + 1
        held = np.maximum(
            lasting * (limits.limit + 1), limits.least_size() * self.scaling.deviation
        )
        return np.asarray(
            np.min([quick * sizes[0], lasting * sizes[1], lasting * stepping, held], 0)
        )

    def stored(self) -> dict[str, Any]:
        names = ("channels", "step_s", "cycle_s", "spread", "softness")
        parts, fit = self.parts, self.parts.fit
        return {name: getattr(self, name) for name in names} | {
            "scaling": parts.scaling._asdict(),
            "fit": fit.regressions._asdict() | {"low": fit.low, "high": fit.high},
            "envelopes": parts.envelopes._asdict(),
            "tracking": parts.tracking._asdict(),
            "steps": parts.limits._asdict(),
            "norms": asdict(self.norms),
            "checks": self.checks and self.checks.stored(),
        }

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "LearnedModel":
        """Rebuild a model, checking every size and index that the compiled loop relies on."""
        channels = tuple(map(str, stored["channels"]))
        count, given = len(channels), stored["fit"]
        low, high = (shaped(given[name], 1 + BLOCKS * count) for name in ("low", "high"))
        parts = Parts(
            Scaling.restore(stored["scaling"], count),
            Predictor(Regressions.restore(given, count), low, high),
            Envelopes.restore(stored["envelopes"], count),
            Tracking.restore(stored["tracking"], 2 * count),
            StepLimits.restore(stored["steps"], count),
        )
        width = count * (4 if len(parts.envelopes.switch) else 3)
        spread, softness = shaped(stored["spread"], width), shaped(stored["softness"], width)
        step_s, cycle_s = float(stored["step_s"]), float(stored["cycle_s"])
        positive = min(step_s, cycle_s, spread.min(), softness.min()) > 0
        if not positive or len(parts.fit.regressions.pairs) != 2 * count:
            raise ValueError("the learned model's numbers do not fit")
        norms = Norms.restore(stored["norms"], width)
        checks = stored["checks"] and Checks.restore(stored["checks"], channels)
        return cls(channels, step_s, cycle_s, parts, spread, softness, norms, checks or None)
