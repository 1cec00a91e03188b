"""A plant that differs from its case."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy  # it loads `signal`, which is slow, on first use

from hubsec.dispatch.flows import Flows
from hubsec.dispatch.model import DispatchModel
from hubsec.dispatch.schedule import Schedule
from hubsec.errors import InputError
from hubsec.estimation.state_space import StateSpace
from hubsec.simulation.ac import AcPhysics, AcPlant
from hubsec.simulation.differences import Differences, forecast_of, true_network, within
from hubsec.simulation.instruments import Instruments
from hubsec.simulation.losses import TrueBalances
from hubsec.simulation.plant import Plant
from hubsec.simulation.regulation import OperatingPoint, operating_point
from hubsec.simulation.scheduled import Outcome, ScheduledPlant
from hubsec.support import DAY_S, Floats, generator
from hubsec.system.ac_grid import AcGrid
from hubsec.system.case import Case
from hubsec.system.network import Network
from hubsec.system.stream import Stream
from hubsec.system.uncertainty import WEATHER

_KEPT_DAYS = 16
_HOURLY_MEMORY = 0.7  # how much of a demand's departure from its usual shape lasts an hour
_PIECE = 7200  # samples simulated at once


class ImperfectPlant(Plant):
    """The `nominal` plant with its `differences`, drawn from `seed`.

    A day here is one horizon of the case. Each has its own demand, weather, costs and schedule.
    Samples before `unseen` are the history that detectors get; tests use the days after it.
    """

    def __init__(
        self, case: Case, nominal: ScheduledPlant, differences: Differences, seed: int
    ) -> None:
        if varying := [unit.name for unit in nominal.schedule.network.units if unit.factors]:
            raise InputError(
                f'"{varying[0]}" has an output that is a series, so the plant must be ideal'
            )
        self.nominal, self.differences, self.seed = nominal, differences, seed
        self._case, self.clock = case, nominal.clock
        network = true_network(nominal.schedule.network, differences, generator(seed, "plant"))
        self.wiring = nominal.wiring.rebuilt(network)
        self.balances = TrueBalances(self.wiring, differences, generator(seed, "losses"))
        # Attackers know the true equations, which is the worst case.
        self.meters = replace(nominal.wiring.meters, physics=self.wiring.meters.physics)
        full_scale, self.ac = self.meters.floor / nominal.metering.noise_floor, None
        if isinstance(nominal, AcPlant):
            grid = AcGrid.of(case, network)
            lines = grid.circuit.branches.off_by(differences.reactance, generator(seed, "lines"))
            grid = replace(grid, circuit=replace(grid.circuit, branches=lines))
            self.meters = meters = replace(
                nominal.ac.meters, linear=self.meters, circuit=grid.circuit
            )
            self.ac, added = AcPhysics(grid, meters), len(meters) - len(full_scale)
            full_scale = np.append(full_scale, np.zeros(added))
            full_scale[meters.places >= 0] = grid.circuit.full_scale[
                meters.places[meters.places >= 0]
            ]
        self.instruments = Instruments(
            self.meters,
            full_scale,
            differences,
            self.clock.sample_s,
            generator(seed, "instruments"),
        )
        self.history = max(self.clock.samples(differences.history_days * DAY_S), 1)
        self.unseen = -(-self.history // self.clock.period) * self.clock.period
        self._days: dict[int, ImperfectDay] = {}

    @property
    def regimes(self) -> list[StateSpace]:
        return self.nominal.regimes

    @cached_property
    def _dispatch(self) -> DispatchModel:
        return DispatchModel(self._planned_on(self.nominal.schedule.network))

    def _planned_on(self, network: Network) -> Network:
        """Allow for what stores, lines and mains really lose, as a site's controllers do."""
        network = network.with_demand(
            network.demand * self.balances.send_out(self.nominal.schedule)
        )
        return replace(network, stores=self.wiring.network.stores)

    def _conditions(self, number: int) -> Network:
        """The nominal network with one day's demand, weather and costs."""
        differences, rng = self.differences, generator(self.seed, "day", number)
        carriers = sorted({node.carrier for node in self.wiring.network.nodes})
        factors = {carrier: within(differences.daily_demand, rng) for carrier in carriers}
        factors |= {kind: within(differences.daily_weather, rng) for kind in WEATHER}
        network = self._case.network(factors)
        memory = _HOURLY_MEMORY**network.step_h
        shocks = rng.uniform(-1, 1, network.demand.shape) * differences.daily_demand
        shapes = 1 + scipy.signal.lfilter([1 - memory], [1, -memory], shocks, axis=0)
        units = (
            replace(u, cost=u.cost * within(differences.daily_cost, rng)) for u in network.units
        )
        return replace(network.with_demand(network.demand * shapes), units=tuple(units))

    def day(self, number: int) -> "ImperfectDay":
        """The plant on one day. It depends on the seed and the number alone."""
        number = number if self.differences.days_differ else 0
        if number not in self._days:
            if len(self._days) >= _KEPT_DAYS:
                del self._days[next(iter(self._days))]
            network = self._conditions(number)
            self._dispatch.forget()  # the choice between equally cheap plans must not vary
            plan = self._dispatch.solve(self._planned_on(network))
            kind = ImperfectAcDay if self.ac else ImperfectDay
            self._days[number] = day = kind(self, replace(plan, network=network))
            rng = generator(self.seed, "forecast", number)
            day.forecast = forecast_of(network, self.differences, rng)
        return self._days[number]

    def _ramp(self, step: int) -> float:
        """The samples that the set points take to reach those of a step, counted from the start."""
        seconds = generator(self.seed, "ramp", step).uniform(*self.differences.ramp_s)
        return float(min(seconds / self.clock.sample_s, self.clock.per_step)) if step else 0.0

    def _flows(self, number: int, into: int, deviations: Floats) -> Floats:
        """The flows in step `number`, counted from the start, from its sample `into` on."""
        steps = self.clock.steps
        day = self.day(number // steps)
        point, ramp = day.point(number % steps), self._ramp(number)
        flows = day.flows(point, deviations)
        reached = np.arange(into + 1, ramp)[: len(flows), None] / ramp
        if ramping := len(reached):
            before = self.day((number - 1) // steps).point((number - 1) % steps)
            moving = (1 - reached) * day.flows(before, deviations[:ramping])
            moving += reached * flows[:ramping]
            for _ in range(2):  # losses are not linear, so the blend is slightly off balance
                gaps = self.balances.imbalance(moving)
                moving += (1 - reached) * (gaps @ before.balancing.T)
                moving += reached * (gaps @ point.balancing.T)
            flows[:ramping] = moving
        return flows

    def levels_at(self, sample: int) -> Floats:
        return self.day(sample // self.clock.period).levels_at(sample)

    def _drift(
        self, first: int, count: int, rng: np.random.Generator
    ) -> Iterator[tuple[int, Floats]]:
        """The deviations of one unbroken run in pieces, each with its first sample."""
        last = None
        for begin in range(first, first + count, _PIECE):
            deviations = self.nominal.disturbance.sample(
                min(_PIECE, first + count - begin), rng, last
            )
            last = deviations[-1]
            yield begin, deviations

    def _follow(self, first: int, deviations: Floats, levels: Floats) -> tuple[Floats, Floats]:
        """The truth from sample `first` on, and the levels after it."""
        clock, truth = self.clock, np.empty((len(deviations), len(self.meters)))
        for step, rows in clock.spans(first, len(deviations)):
            number, into = divmod(first + rows.start, clock.per_step)
            day = self.day(number // clock.steps)
            outcome = day.outcome(
                day.point(step), self._flows(number, into, deviations[rows]), levels
            )
            truth[rows], levels = outcome.truth, outcome.levels[-1]
        return truth, levels

    def _pieces(self, first: int, count: int, rng: np.random.Generator) -> Iterator[Floats]:
        levels = self.levels_at(first)
        for begin, deviations in self._drift(first, count, rng):
            truth, levels = self._follow(begin, deviations, levels)
            yield truth

    def answer(self, first: int, shares: Floats) -> Floats:
        day = self.day(first // self.clock.period)
        return day.difference(lambda *run: self._follow(first, *run)[0], shares)

    def truth(self, first: int, count: int, rng: np.random.Generator) -> Floats:
        return np.vstack(list(self._pieces(first, count, rng)))

    def readings(self, first: int, count: int, rng: np.random.Generator) -> Floats:
        return self._reported(first, np.empty((count, len(self.channels))), rng)

    def recorded(self) -> Stream:
        """The clean history that detectors get, in single precision as historians keep it."""
        values = np.empty((self.history, len(self.channels)), dtype=np.float32)
        return self.stream(0, self._reported(0, values, generator(self.seed, "history")))

    def _reported(self, first: int, values: Floats, rng: np.random.Generator) -> Floats:
        for number, truth in enumerate(self._pieces(first, len(values), rng)):
            noise = self.instruments.noise(len(truth), rng)
            values[number * _PIECE :][:_PIECE] = self.instruments.report(truth, noise)
        return values


class ImperfectDay(ScheduledPlant):
    """One day of an imperfect plant. `schedule` is made for its true mean demands."""

    def __init__(self, plant: ImperfectPlant, schedule: Schedule) -> None:
        nominal, true = plant.nominal, plant.wiring.network
        pairs = zip(schedule.network.units, true.units, strict=True)
        network = replace(
            schedule.network,
            units=tuple(replace(unit, ports=real.ports) for unit, real in pairs),
            stores=true.stores,
            lines=true.lines,
        )
        wiring = nominal.wiring.rebuilt(network)
        super().__init__(schedule, nominal.metering, nominal.dynamics, nominal.protected, wiring)
        self.meters, self._balances = plant.meters, plant.balances
        self._instruments = plant.instruments

    def operate(self, step: int, plan: Flows, believed: Floats) -> OperatingPoint:
        return operating_point(
            self.wiring,
            self.disturbance,
            self.dynamics,
            step,
            plan,
            believed,
            self._balances.imbalance,
        )

    def flows(self, point: OperatingPoint, deviations: Floats) -> Floats:
        flows = super().flows(point, deviations)
        return np.asarray(flows + self._balances.imbalance(flows) @ point.balancing.T)

    def as_balanced(
        self, point: OperatingPoint, moved: Floats, flows: Floats, gaps: Floats
    ) -> Floats:
        """The `moved` flows once regulation has taken up `gaps`, and the change in losses."""
        gaps = gaps + self._balances.imbalance(moved) - self._balances.imbalance(flows)
        return np.asarray(moved + gaps @ point.balancing.T)

    def difference(self, truth: Callable[[Floats, Floats], Floats], shares: Floats) -> Floats:
        return np.asarray(super().difference(truth, shares) * self._instruments.gain)

    def outcome(self, point: OperatingPoint, flows: Floats, levels: Floats) -> Outcome:
        held, overflow = self.filled(flows, levels)
        return Outcome(flows, held, overflow, self._balances.read(flows, held))

    def surplus(self, point: OperatingPoint, flows: Floats) -> Floats:
        return self._balances.imbalance(flows)[:, : len(self.wiring.network.nodes)]

    def noise(self, count: int, rng: np.random.Generator) -> Floats:
        return self._instruments.noise(count, rng)

    def report(self, truth: Floats, noise: Floats) -> Floats:
        return self._instruments.report(truth, noise)


class ImperfectAcDay(AcPlant, ImperfectDay):
    """The same under AC power flow."""

    def __init__(self, plant: ImperfectPlant, schedule: Schedule) -> None:
        super().__init__(plant, schedule)
        assert plant.ac
        self._attach(plant.ac)
