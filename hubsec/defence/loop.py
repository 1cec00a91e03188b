"""One run of a case in closed loop.

Three copies of the truth stay apart: `outcome` is what flows, `reported` is what the meters say,
and `belief` is what the operator plans on. Only the ledger and the trace read the first.
"""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hubsec.attacks.attack import Attack
from hubsec.attacks.injection import Injection
from hubsec.attacks.mimic import Insight
from hubsec.defence.belief import NO_MARGINS, REACTION, READING_S, Belief, Margins
from hubsec.defence.dispatchers import Dispatcher
from hubsec.defence.fitted_guard import FittedGuard
from hubsec.defence.grid_guard import GridGuard
from hubsec.defence.guard import make_guard
from hubsec.defence.probing import ProbedDay
from hubsec.defence.settlement import Ledger
from hubsec.detectors.detector import Detector
from hubsec.dispatch.flows import Flows, totals
from hubsec.dispatch.rolling import continued
from hubsec.dispatch.schedule import Schedule
from hubsec.simulation.scheduled import ScheduledPlant
from hubsec.support import Bools, Floats, generator, track
from hubsec.system.network import Network

_LONGEST_STRETCH = 200 * REACTION
_NOTABLE = 0.01  # a correction smaller than this share is within noise, and not worth a re-plan
_TRACE_ROWS = 10_000
_TRUE, _REPORTED, _RESTORED = range(3)  # the three versions of a step's readings


@dataclass(frozen=True, eq=False)
class Operation:
    """One settled run of the closed loop.

    Attributes
    ----------
    realised_cost : float
        The total of the bill.
    bill : DataFrame
        Every cost, as a row of item, kind, carrier, party and cost.
    planned : Schedule
        The first step of each plan, on the demands that the operator believed.
    actual : Schedule
        What really flowed.
    unserved : dict of float
        By carrier: the demand that was not met, in MWh or m3.
    violations : DataFrame
        The limits that the true flows passed.
    true, reported, restored : DataFrame
        The meters' readings, thinned out for plotting.
    alarm, attacked : ndarray
        For every sample, whether it was in alarm and under attack.
    falsified : tuple of str
        The meters that the attack changed.
    events : DataFrame
        When meters were distrusted, and trusted again.

    Examples
    --------
    >>> hub = hubsec.Environment(case="single-hub", calibration_days=1, false_alarms="4/day")
    >>> hubsec.defend(hub, "heat").defended.falsified
    ('hub.heat_demand',)
    """

    bill: pd.DataFrame
    planned: Schedule
    actual: Schedule
    unserved: dict[str, float]
    violations: pd.DataFrame
    true: pd.DataFrame
    reported: pd.DataFrame
    restored: pd.DataFrame
    alarm: Bools
    attacked: Bools
    falsified: tuple[str, ...]
    events: pd.DataFrame

    @property
    def realised_cost(self) -> float:
        return float(self.bill["cost"].sum())

    def summary(self) -> dict[str, Any]:
        """Realised and scheduled costs by carrier, unserved demand and violations."""
        return {
            "realised": totals(self.bill, "carrier"),
            "scheduled": self.planned.cost,
            "unserved": self.unserved,
            "violations": self.violations.to_dict("records"),
        }


def _drift_by_step(plant: ScheduledPlant, rng: np.random.Generator) -> Iterator[Floats]:
    clock = plant.clock
    if clock.has_days_of_short_steps:  # too much to hold at once
        return plant.disturbance.pieces(clock.period, clock.per_step, rng)
    return iter(np.split(plant.disturbance.sample(clock.period, rng), clock.steps))


class _Loop:
    """The operator, the plant and the ledger, as they go through a case step by step."""

    def __init__(
        self,
        plant: ScheduledPlant,
        dispatcher: Dispatcher,
        attack: Attack | None,
        detector: Detector | None,
        seed: int,
        band: float,
        margins: Margins,
        probing: ProbedDay | None,
    ) -> None:
        self.margins, self.probing = margins, probing
        self.plant, self.dispatcher, self.seed, self.band = plant, dispatcher, seed, band
        self.forecast, clock = plant.forecast, plant.clock
        self.ledger, self.guard = Ledger(plant), detector and make_guard(detector, plant, probing)
        rng = generator(seed, "closed-loop attack")
        self.injection: Injection | None = None
        if attack:
            self.injection = Injection(attack, plant.meters, clock.sample_s, rng, 0, self.insight())
        self.drift = _drift_by_step(plant, generator(seed, "closed-loop drift"))
        self.levels = plant.levels_at(0)
        self.belief = Belief(np.ones(len(self.forecast.demands)), self.levels)
        self.plans: list[Schedule] = []
        # What the dispatcher was last given, in this step and in the one before.
        self.believed = self.previous = self.forecast
        self.stretch = REACTION  # samples that the guard next tries to pass at once
        self.alarm = np.zeros(clock.period, dtype=bool)
        self.stride = max(clock.period // _TRACE_ROWS, 1)
        self.traces: list[Floats] = []
        self.events: list[tuple[float, str, str]] = []

    def insight(self) -> Insight:
        """What a mimic knows: how the plant answers under the plan in force."""

        def answer(first: int, shares: Floats) -> Floats:
            return self.plant.difference(
                lambda *run: self.plant.advance(self.point, *run).truth, shares
            )

        if not (probing := self.probing):
            return Insight(answer)
        return Insight(answer, probing.plant.probes, lambda _: probing.step.effects)

    def ahead(self, step: int) -> Network:
        """The forecast from `step` on, with the on/off states that the last plan left."""
        network = self.forecast.window(step, self.forecast.steps)
        if not step:
            return network
        return continued(network, self.previous, self.plans[step - 1].arrays[:1])

    def plan(self, step: int) -> None:
        """Dispatch on the present belief, and move the plant to that plan's set points."""
        self.believed = self.belief.applied(self.ahead(step), self.margins)
        plan = self.dispatcher(self.believed)
        self.plans[step:] = [plan]
        expected = plan.network.demand[0] / self.margins.send_out
        self.point = self.plant.operate(step, plan.arrays, expected)
        if self.probing:
            self.probing.follow(step, self.point, plan)
        if self.guard:
            self.guard.follow(step, self.point, self.belief.levels)

    def run_step(self, step: int) -> None:
        """Run one dispatch step sample by sample. An alarm may make the operator plan it again."""
        plant, count = self.plant, self.plant.clock.per_step
        first = step * count
        noise = plant.noise(count, generator(self.seed, "closed-loop meters", step))
        seen = np.empty((3, *noise.shape))
        self.plan(step)
        drift, done = next(self.drift), 0
        while done < count:
            if self.probing:
                outcome = self.probing.advance(first + done, drift[done:], self.levels)
            else:
                outcome = plant.advance(self.point, drift[done:], self.levels)
            rows = slice(done, done + len(outcome.truth))
            seen[_TRUE, rows] = outcome.truth
            seen[_REPORTED, rows] = plant.report(outcome.truth, noise[rows])
            length, belief = self.meter(
                step, first + done, seen[_REPORTED, rows], seen[_RESTORED, rows]
            )
            if self.probing:
                self.probing.see(first + done, seen[_REPORTED, rows][:length])
            self.ledger.record(step, self.point, outcome, slice(length))
            self.levels, done = outcome.levels[length - 1], done + length
            if belief and done < count:
                self.belief = belief
                self.plan(step)
        self.traces.append(seen[:, -first % self.stride :: self.stride].copy())
        self.read(step, seen[_RESTORED])
        self.previous = self.believed

    def meter(
        self, step: int, first: int, reported: Floats, restored: Floats
    ) -> tuple[int, Belief | None]:
        """Report, guard and restore in place, until the step ends or a new plan is called for."""
        guard, end = self.guard, 0
        if not guard:
            restored[:] = reported[:] = self.falsified(reported, first)
            return len(reported), None
        while end < len(reported):
            begin = end + self.skim(first + end, reported[end:], restored[end:])
            if begin == len(reported):
                break
            end = min(begin + REACTION, len(reported))
            rows = slice(begin, end)
            restored[rows] = reported[rows] = self.falsified(reported[rows], first + begin)
            before = guard.distrusted.copy()
            estimates, alarms, named = guard.observe(first + begin, reported[rows])
            self.alarm[first + begin : first + end] = alarms
            restored[rows, guard.distrusted] = estimates[:, guard.distrusted]
            time_s, names = (first + end) * self.plant.clock.sample_s, self.plant.meters.names
            for meter in np.flatnonzero(before != guard.distrusted):
                event = "distrusted" if named[meter] else "trusted"
                self.events.append((time_s, names[meter], event))
            if named.any():
                # What these meters said just before the alarm must not reach the next plan.
                restored[max(end - self.window, 0) : end, named] = estimates[-1, named]
                corrections = np.where(named, estimates[-1], np.nan)
                if belief := self.corrected(step, first + end, corrections):
                    return end, belief
        return len(reported), None

    def falsified(self, readings: Floats, first: int, injection: Injection | None = None) -> Floats:
        """What the meters report in place of these readings."""
        if not (injection := injection or self.injection):
            return readings
        logged = self.probing.logged(first, readings) if self.probing else readings
        return injection.falsify(logged, first)[:, : readings.shape[1]]

    def skim(self, first: int, reported: Floats, restored: Floats) -> int:
        """Report and restore the samples before the guard's next decision, and count them.

        Stretches grow while nothing happens, so that little work is undone when something does.
        """
        guard, done = self.guard, 0
        while guard and not isinstance(guard, GridGuard) and done < len(reported):
            tried, at = reported[done : done + self.stretch], first + done
            # The attack must not go past the decision: a new plan may change what it falsifies.
            rehearsal = copy.deepcopy(self.injection, {id(self.plant.meters): self.plant.meters})
            estimates, alarms = guard.skim(at, self.falsified(tried, at, rehearsal))
            rows = slice(done, done + len(alarms))
            done = rows.stop
            restored[rows] = reported[rows] = self.falsified(reported[rows], at)
            restored[rows, guard.distrusted] = estimates[:, guard.distrusted]
            self.alarm[at : first + done] = alarms
            if len(alarms) < len(tried):
                self.stretch = max(len(alarms), REACTION)
                break
            self.stretch = min(2 * self.stretch, _LONGEST_STRETCH)
        return done

    @property
    def window(self) -> int:
        return max(self.plant.clock.samples(READING_S), 1)

    def corrected(self, step: int, sample: int, readings: Floats) -> Belief | None:
        """The belief as of the step's start after new readings, if they change it."""
        belief = self.belief.updated(self.plant.wiring, self.forecast.demand[step], readings)
        elapsed = sample / self.plant.clock.per_step - step
        moved = elapsed * (self.plans[step].arrays.levels[0] - self.belief.levels)
        levels = np.where(belief.levels != self.belief.levels, belief.levels - moved, belief.levels)
        capacity = np.array([store.capacity for store in self.forecast.stores])
        least = self.guard.notable if isinstance(self.guard, FittedGuard) else _NOTABLE
        notable = (np.abs(belief.ratios - self.belief.ratios) > least).any()
        notable |= (np.abs(levels - self.belief.levels) > least * capacity).any()
        return Belief(belief.ratios, levels) if notable else None

    def read(self, step: int, readings: Floats) -> None:
        """Form the belief for the next plan from the step's last readings."""
        recent, expected = readings[-self.window :], self.plans[step].arrays.levels[0]
        # The mean level is that of half a window ago.
        since = (expected - self.belief.levels) * (len(recent) - 1) / (2 * len(readings))
        belief = replace(self.belief, levels=expected - since).updated(
            self.plant.wiring, self.forecast.demand[step], recent.mean(axis=0), self.band
        )
        self.belief = replace(belief, levels=belief.levels + since)

    def result(self) -> Operation:
        clock, names = self.plant.clock, self.plant.meters.names
        believed = self.forecast.with_demand(
            np.array([plan.network.demand[0] for plan in self.plans])
        )
        first_steps = Flows.join([plan.arrays[:1] for plan in self.plans])
        prices = np.array([plan.marginal[0] for plan in self.plans])
        time = clock.times(0, clock.period)[:: self.stride]
        true, reported, restored = (
            pd.DataFrame(v, time, names) for v in np.concatenate(self.traces, axis=1)
        )
        injection = self.injection
        return Operation(
            self.ledger.bill(),
            Schedule(believed, first_steps, prices, "feasible", None),
            Schedule(*self.ledger.by_step(), np.full_like(prices, np.nan), "feasible", None),
            self.ledger.unserved(),
            self.ledger.violations(),
            true,
            reported,
            restored,
            self.alarm,
            injection.active(0, clock.period) if injection else np.zeros(clock.period, dtype=bool),
            tuple(names[k] for k in np.flatnonzero(injection.falsified)) if injection else (),
            pd.DataFrame(self.events, columns=["time_s", "meter", "event"]),
        )


def operate(
    plant: ScheduledPlant,
    dispatcher: Dispatcher,
    attack: Attack | None = None,
    detector: Detector | None = None,
    seed: int = 0,
    band: float = math.inf,
    margins: Margins = NO_MARGINS,
    probing: ProbedDay | None = None,
) -> Operation:
    """Re-plan at each step from the meters, let the plant follow true demand, and settle.

    Runs with the same seed share their demands, weather and meter noise. A demand that reads more
    than the share `band` off its forecast is taken to be as forecast.
    """
    loop = _Loop(plant, dispatcher, attack, detector, seed, band, margins, probing)
    if band < math.inf:
        label = "baseline"
    elif detector:
        label = "defended"
    else:
        label = "attacked" if attack else "normal"
    for step in track(range(plant.clock.steps), f"Operating ({label})"):
        loop.run_step(step)
    return loop.result()
