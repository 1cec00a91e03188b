"""Single dispatch steps, settled on a coarse clock: quick enough to learn from."""

from dataclasses import replace

import numpy as np

from hubsec.defence.belief import Belief
from hubsec.defence.settlement import Ledger, check_priced
from hubsec.dispatch.model import DispatchModel
from hubsec.dispatch.rolling import continued
from hubsec.dispatch.schedule import Schedule
from hubsec.simulation.scheduled import Outcome, ScheduledPlant
from hubsec.support import HOUR_S, Floats, generator
from hubsec.system.metering import Metering
from hubsec.system.network import Network

SAMPLES = 60  # to a step


def coarse(plant: ScheduledPlant) -> ScheduledPlant:
    """An ideal DC plant, sampled `SAMPLES` times a step."""
    sample_s = plant.schedule.network.step_h * HOUR_S / min(SAMPLES, plant.clock.per_step)
    metering: Metering = plant.metering.replace(sample_s=sample_s)
    return ScheduledPlant(plant.schedule, metering, plant.dynamics, plant.protected)


def settle(
    ledger: Ledger, plant: ScheduledPlant, step: int, plan: Schedule, drift: Floats, levels: Floats
) -> Outcome:
    """Run one step of `plan` through `drift`, and record it."""
    point = plant.operate(step, plan.arrays, plan.network.demand[0])
    outcome = plant.advance(point, drift, levels)
    ledger.record(step, point, outcome)
    return outcome


class Damage:
    """The extra realised cost of one step that is planned on false demands.

    The step is re-planned between the day-ahead store levels, and settled on the same sample of
    true demands with and without the error. `plant` is on the coarse clock.
    """

    def __init__(self, plant: ScheduledPlant) -> None:
        self._plant = plant
        check_priced(plant.schedule.network)
        forecast, day = plant.schedule.network, plant.schedule.arrays
        self._steps: list[Network] = []
        for step in range(forecast.steps):
            network = forecast.window(step, step + 1)
            network = continued(network, forecast, day[:step]) if step else network
            ends = zip(network.stores, day.levels[step].tolist(), strict=True)
            self._steps.append(replace(network, stores=tuple(replace(s, final=e) for s, e in ends)))
        self._model = DispatchModel(self._steps[0])
        rng, count = generator(0, "damage"), plant.clock.per_step
        # Each draw comes with its opposite, so that the sample's mean demand is the forecast.
        drift = np.vstack([plant.disturbance.sample(1, rng) for _ in range((count + 1) // 2)])
        self._drift = np.stack([drift, -drift], axis=1).reshape(-1, drift.shape[1])[:count]
        self._honest: dict[int, float] = {}

    def _cost(self, step: int, ratios: Floats) -> float:
        network, ledger = self._steps[step], Ledger(self._plant)
        levels = np.array([store.initial for store in network.stores])
        self._model.forget()  # between equally cheap plans, the choice must not depend on the past
        plan = self._model.solve(Belief(ratios, levels).applied(network))
        settle(ledger, self._plant, step, plan, self._drift, levels)
        return ledger.total()

    def __call__(self, step: int, offsets: Floats) -> float:
        """The damage in `step` if the readings before it were off by `offsets`, one per meter."""
        wiring, before = self._plant.wiring, (step - 1) % len(self._steps)
        honest = Belief(np.ones(len(wiring.network.demands)), np.zeros(len(wiring.network.stores)))
        forecast = np.zeros(wiring.size + len(honest.levels))
        forecast[wiring.demands] = wiring.network.demand[before]
        ratios = honest.updated(
            wiring, forecast[wiring.demands], forecast[wiring.metered] + offsets
        ).ratios
        if step not in self._honest:
            self._honest[step] = self._cost(step, honest.ratios)
        return self._cost(step, ratios) - self._honest[step]
