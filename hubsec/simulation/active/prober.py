"""The operator's side of an active defence: commands, from reported readings alone."""

import copy
from typing import Protocol, Self

import numpy as np

from hubsec.estimation.probes import Probes
from hubsec.simulation.active.settings import Active
from hubsec.simulation.active.step import ProbedStep
from hubsec.support import Bools, Floats
from hubsec.system.clock import Clock


class Suspicion(Protocol):
    """Says which meters to probe."""

    def see(self, first: int, reported: Floats) -> None: ...

    def suspects(self, sample: int) -> Bools: ...

    def fork(self) -> Self: ...


class Prober:
    """Decides anew about every half minute. Without `suspicion`, it probes all meters.

    Regulation counts from where the units read since the last decision. That keeps the moves
    small and cheap. It hides nothing: if those readings are false, the true regulation is large.
    """

    def __init__(
        self, probes: Probes, active: Active, clock: Clock, suspicion: Suspicion | None
    ) -> None:
        self._suspicion, self._per_step = suspicion, clock.per_step
        self._every = max(clock.samples(active.hold_s), 1) * active.rounds_per_decision
        self._regulators = probes.sensors[: len(probes.regulator_areas)]
        self._read: list[Floats] = []  # by those, since the last decision
        self._reference: Floats = np.full(len(self._regulators), np.nan)
        self._suspects = suspicion.suspects(0) if suspicion else None

    def fork(self) -> "Prober":
        twin = copy.copy(self)
        twin._suspicion, twin._read = self._suspicion and self._suspicion.fork(), self._read.copy()
        return twin

    def _decide(self, first: int) -> None:
        self._suspects = self._suspicion.suspects(first) if self._suspicion else None
        if self._read:
            read, self._read = np.vstack(self._read), []
            with np.errstate(invalid="ignore"):
                self._reference = np.nansum(read, axis=0) / np.isfinite(read).sum(axis=0)

    def commands(self, step: ProbedStep, first: int, most: int) -> Floats:
        """The commands for the `most` samples from `first` on, or up to the next decision."""
        into = first % self._per_step
        if not into % self._every:
            self._decide(first)
        if not into:  # the set points move, so the readings say nothing of where they will be
            self._reference = np.full(len(self._regulators), np.nan)
        count = min(most, self._every - into % self._every)
        return step.commands(into, count, self._reference, self._suspects)

    def see(self, first: int, reported: Floats) -> None:
        """Take in the readings, with the commands after them."""
        self._read.append(reported[:, self._regulators])
        if self._suspicion:
            self._suspicion.see(first, reported)
