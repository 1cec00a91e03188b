"""The residual model of a plant under an active defence."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from hubsec.detectors.findings import SOUND, UNANSWERED, Findings
from hubsec.detectors.physics import PhysicsModel
from hubsec.detectors.probes.check import ProbeCheck
from hubsec.support import Floats, Ints, Memory
from hubsec.system.stream import Stream


@dataclass(frozen=True, eq=False)
class ProbedModel(PhysicsModel):
    """Fitted equations on readings without the probes, and the `check` that these were answered.

    `probed` names the check's meters. The residuals are those of a passive plant, so every rule
    can judge them, and a meter that fails the check raises any rule's alarm.
    """

    check: ProbeCheck = field(kw_only=True)
    probed: tuple[str, ...] = field(kw_only=True)

    kind = "probed"

    @classmethod
    def of(cls, model: PhysicsModel, check: ProbeCheck, probed: tuple[str, ...]) -> "ProbedModel":
        if len(probed) != len(check.floor) or not set(model.channels) <= set(probed):
            raise ValueError("the probes do not fit the model's channels")
        passive = (getattr(model, each.name) for each in fields(PhysicsModel))
        return cls(*passive, check=check, probed=probed)

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        """The columns that it reads: its channels, any other meters, and the commands."""
        return (*dict.fromkeys((*self.channels, *self.probed)), *self.check.probes.commands)

    @cached_property
    def _places(self) -> tuple[Ints, Ints]:
        """Of the check's meters among the inputs, and of the channels among those meters."""
        meters = np.array([self.inputs.index(name) for name in self.probed])
        return meters, np.argsort(meters)[: len(self.channels)]

    def _split(self, stream: Stream) -> tuple[Floats, Floats]:
        values = stream.select(self.inputs).values
        return values[:, self._places[0]], values[:, len(self.probed) :]

    def start(self) -> Memory:
        return super().start() | {"probes": self.check.start()}

    def readings(self, stream: Stream) -> Floats:
        """The case's meters, in the case's units, as they would read without probes."""
        if stream.channels != self.channels:
            read, log = self._split(stream)
            left = self.check.without(read, self.check.moves(read, self.check.probes.split(log)))
            stream = Stream(stream.time, self.channels, left[:, self._places[1]])
        return super().readings(stream)

    def failed(self, memory: Memory) -> list[str]:
        """The meters that a run holds to have falsified a flow of the moving target."""
        return [self.probed[int(k)] for k in memory["probes"]["sensed"]["named"] if k >= 0]

    def examine(self, stream: Stream, memory: Memory) -> Findings:
        left, failed = self.check.run(*self._split(stream), memory["probes"])
        own = self._places[1]
        left = left[:, own]
        found = super().examine(Stream(stream.time, self.channels, left), memory)
        assert found.expected is not None
        probes = np.nan_to_num(stream.values[:, : len(own)] - left)
        others = np.int8(SOUND) if found.faults is None else found.faults
        faults = np.where(failed[:, own], np.int8(UNANSWERED), others)
        return found._replace(expected=found.expected + probes, faults=faults)

    def stored(self) -> dict[str, Any]:
        return super().stored() | {"check": self.check.stored(), "probed": self.probed}

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "ProbedModel":
        check, probed = ProbeCheck.restore(stored["check"]), tuple(map(str, stored["probed"]))
        return cls.of(PhysicsModel.restore(stored), check, probed)
