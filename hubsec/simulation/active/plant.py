"""An imperfect plant under an active defence."""

import copy
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hubsec.dispatch.schedule import Schedule
from hubsec.errors import InputError
from hubsec.simulation.active.levers import Levers
from hubsec.simulation.active.prober import Prober, Suspicion
from hubsec.simulation.active.settings import Active, movable_devices
from hubsec.simulation.active.step import ProbedStep
from hubsec.simulation.differences import Differences
from hubsec.simulation.imperfect import ImperfectPlant
from hubsec.simulation.regulation import OperatingPoint
from hubsec.simulation.scheduled import Outcome, ScheduledPlant
from hubsec.support import Floats, generator
from hubsec.system.case import Case

_KEPT_STEPS = 48


class Unprobed(NamedTuple):
    """Rows of one step, from sample `first`: the flows without probes, and the meters' noise."""

    first: int
    flows: Floats
    noise: Floats

    def part(self, rows: slice) -> "Unprobed":
        return Unprobed(self.first + rows.start, self.flows[rows], self.noise[rows])


class ActivePlant(ImperfectPlant):
    """Its readings are followed by the operator's commands, and all its probes are on.

    The demands, weather and noise are those that the plant would have without probes, and so is
    its `truth`.
    """

    def __init__(
        self,
        case: Case,
        nominal: ScheduledPlant,
        differences: Differences,
        seed: int,
        active: Active,
    ) -> None:
        super().__init__(case, nominal, differences, seed)
        step_s = self.clock.per_step * self.clock.sample_s
        if active.settle_s + active.hold_s > step_s:
            raise InputError(f"active: settle_s and hold_s must fit in a step of {step_s:g} s")
        self.active = active
        self.levers = Levers(nominal.wiring, movable_devices(case, active), active)
        self.probes = self.levers.probes
        self._steps: dict[int, ProbedStep] = {}

    @property
    def channels(self) -> tuple[str, ...]:
        return (*self.meters.names, *self.probes.commands)

    def probed(self, number: int, point: OperatingPoint, plan: Schedule, row: int) -> ProbedStep:
        """Step `number`, counted from the start, if it is run as step `row` of `plan`."""
        day, rng = self.day(number // self.clock.steps), generator(self.seed, "secret", number)
        return ProbedStep(self.levers, self.active, day, point, plan, row, rng)

    def step_at(self, sample: int) -> ProbedStep:
        """The step of the day's own schedule that a sample lies in."""
        if (number := sample // self.clock.per_step) not in self._steps:
            if len(self._steps) >= _KEPT_STEPS:
                del self._steps[next(iter(self._steps))]
            day, row = self.day(number // self.clock.steps), number % self.clock.steps
            self._steps[number] = self.probed(number, day.point(row), day.schedule, row)
        return self._steps[number]

    def unprobed(self, first: int, count: int, rng: np.random.Generator) -> Iterator[Unprobed]:
        for begin, deviations in self._drift(first, count, rng):
            noise = self.instruments.noise(len(deviations), rng)
            for _, rows in self.clock.spans(begin, len(deviations)):
                number, into = divmod(begin + rows.start, self.clock.per_step)
                yield Unprobed(
                    begin + rows.start, self._flows(number, into, deviations[rows]), noise[rows]
                )

    def _reported(self, first: int, values: Floats, rng: np.random.Generator) -> Floats:
        run = ProbedRun(self, first)
        for piece in self.unprobed(first, len(values), rng):
            values[piece.first - first :][: len(piece.flows)] = run.feed(piece)
        return values


class ProbedRun:
    """The plant on its own schedule from sample `first`, with a `Prober` at work."""

    def __init__(self, plant: ActivePlant, first: int, suspicion: Suspicion | None = None) -> None:
        self._plant, self._levels = plant, plant.levels_at(first)
        self._prober = Prober(plant.probes, plant.active, plant.clock, suspicion)

    def fork(self) -> "ProbedRun":
        twin = copy.copy(self)
        twin._prober = self._prober.fork()
        return twin

    def feed(
        self,
        piece: Unprobed,
        falsify: Callable[[Floats, int], Floats] | None = None,
        record: Callable[[Outcome], None] | None = None,
    ) -> Floats:
        """Return the reported readings and the commands, and `record` what really flows.

        `falsify` takes readings and their first sample. The prober sees what it returns.
        """
        step, reported = self._plant.step_at(piece.first), []
        while len(piece.flows):
            count = len(commands := self._prober.commands(step, piece.first, len(piece.flows)))
            outcome = step.outcome(piece.flows[:count], self._levels, commands)
            if record:
                record(outcome)
            values = np.hstack([step.day.report(outcome.truth, piece.noise[:count]), commands])
            reported.append(falsify(values, piece.first) if falsify else values)
            self._prober.see(piece.first, reported[-1])
            piece, self._levels = piece.part(slice(count, None)), outcome.levels[-1]
        return np.vstack(reported)
