"""When an active defence probes, and its part in the closed loop."""

import copy

import numpy as np

from hubsec.detectors.probes.model import ProbedModel
from hubsec.detectors.residuals import Observer, ResidualModel
from hubsec.dispatch.schedule import Schedule
from hubsec.errors import InputError
from hubsec.simulation.active.plant import ActivePlant
from hubsec.simulation.active.prober import Prober
from hubsec.simulation.active.step import ProbedStep
from hubsec.simulation.regulation import OperatingPoint
from hubsec.simulation.scheduled import Outcome
from hubsec.support import Bools, Floats
from hubsec.system.stream import find_channels


class ResidualSuspicion:
    """A meter is a suspect for `probe_s` after one of its residuals has shifted.

    So is a demand that has left its level, as a mimic leaves no other trace.
    """

    def __init__(self, plant: ActivePlant, model: ProbedModel) -> None:
        self._plant, self._model, self._observer = plant, model, Observer(model)
        self._meters = np.array(find_channels(model.channels, plant.meters.names))
        self._until = np.zeros(len(plant.meters), dtype=np.int64)  # samples

    def fork(self) -> "ResidualSuspicion":
        twin = copy.copy(self)
        twin._observer, twin._until = self._observer.fork(), self._until.copy()
        return twin

    def suspects(self, sample: int) -> Bools:
        return np.asarray(self._until > sample)

    def see(self, first: int, reported: Floats) -> None:
        plant, model, observer = self._plant, self._model, self._observer
        evidence = observer.observe(plant.stream(first, reported).select(model.inputs))
        shifted = evidence.suspects[evidence.suspicion >= plant.active.suspicion]
        doubted = model.check.doubted(observer.memory["model"]["probes"])
        doubted[self._meters[shifted % len(self._meters)]] = True
        self._until[doubted] = first + len(reported) + plant.clock.samples(plant.active.probe_s)


def suspicion_of(plant: ActivePlant, model: ResidualModel) -> ResidualSuspicion | None:
    """What starts the probes, or None if they are always on."""
    if (
        not isinstance(model, ProbedModel)
        or (*model.probed, *model.check.probes.commands) != plant.channels
    ):
        raise InputError("the model does not know these probes; train it in this environment")
    return ResidualSuspicion(plant, model) if plant.active.when == "suspicion" else None


class ProbedDay:
    """The day that begins at the plant's sample `origin`, from which its own samples count."""

    step: ProbedStep

    def __init__(self, plant: ActivePlant, model: ResidualModel, origin: int) -> None:
        self.plant, self._origin, self._first = plant, origin, 0
        self._prober = Prober(plant.probes, plant.active, plant.clock, suspicion_of(plant, model))
        self._commands: Floats = np.zeros((0, 0))

    def follow(self, step: int, point: OperatingPoint, plan: Schedule) -> None:
        """Take note of a new plan, which begins with `step`."""
        self.step = self.plant.probed(
            self._origin // self.plant.clock.per_step + step, point, plan, 0
        )

    def advance(self, first: int, deviations: Floats, levels: Floats) -> Outcome:
        """Run through the deviations, or through as many as come before the next decision."""
        step = self.step
        self._first, self._commands = first, self._prober.commands(step, first, len(deviations))
        flows = step.day.flows(step.point, deviations[: len(self._commands)])
        return step.outcome(flows, levels, self._commands)

    def logged(self, first: int, readings: Floats) -> Floats:
        """Readings from within the last `advance`, with their commands after them."""
        return np.hstack([readings, self._commands[first - self._first :][: len(readings)]])

    def see(self, first: int, reported: Floats) -> None:
        self._prober.see(first, self.logged(first, reported))
