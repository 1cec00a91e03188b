"""One dispatch step under probes: the secret commands, and what the true plant makes of them."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from hubsec.dispatch.schedule import Schedule
from hubsec.simulation.active.candidates import Candidates
from hubsec.simulation.active.choice import choose
from hubsec.simulation.active.levers import Levers
from hubsec.simulation.active.settings import Active
from hubsec.simulation.imperfect import ImperfectDay
from hubsec.simulation.regulation import OperatingPoint
from hubsec.simulation.scheduled import Outcome
from hubsec.support import Bools, Floats, Ints

_PASSES = 4  # a move changes the flow that it is a multiple of, so it is found by iteration


class ProbedStep:
    """The `day`'s plant at `point`, which is step `row` of `plan`. `rng` draws the secrets."""

    def __init__(
        self,
        levers: Levers,
        active: Active,
        day: ImperfectDay,
        point: OperatingPoint,
        plan: Schedule,
        row: int,
        rng: np.random.Generator,
    ) -> None:
        self.day, self.point, self._levers = day, point, levers
        self._candidates, clock = Candidates(levers, active, day, point, plan, row), day.clock
        self._hold = max(clock.samples(active.hold_s), 1)
        self._settle = clock.samples(active.settle_s)
        shape = clock.per_step // self._hold + 1, len(levers.device)
        self._secrets = 2 * rng.integers(2, size=shape, dtype=np.int8) - 1
        hourly = plan.arrays.units[row] @ [unit.cost[row] for unit in plan.network.units]
        self._budget = active.cost_share * abs(hourly)
        self._response = levers.response(point.balance, point.participation.weight)
        self._gaps = levers.gaps(point.balance)[levers.probes.shares.stop :]
        self._planned = point.planned[levers.sensed[: len(levers.probes.regulator_areas)]]
        self._chosen: dict[bytes, tuple[Ints, Floats, Floats]] = {}

    @cached_property
    def effects(self) -> Floats:
        """Levers by meters, on the true plant."""
        return self._levers.effects(self.day.wiring, self._response)

    def _choice(self, suspects: Bools) -> tuple[Ints, Floats, Floats]:
        """The levers whose secrets are used, what each secret commands, and the steady commands."""
        if (key := suspects.tobytes()) not in self._chosen:
            offer, probes = self._candidates, self._levers.probes
            claims = np.arange(len(probes.effects))  # a device serves one area at a time
            claims[probes.shares] = len(claims) + self._levers.device[probes.shares]
            chosen = choose(offer.found, claims, offer.room, self._budget, suspects)
            self._chosen[key] = (
                np.array([each.lever for each in chosen], dtype=int),
                np.array([each.varying for each in chosen]).reshape(-1, len(offer.steady)),
                offer.steady + sum(each.steady for each in chosen),
            )
        return self._chosen[key]

    def commands(self, into: int, count: int, reference: Floats, suspects: Bools | None) -> Floats:
        """The log from sample `into` of the step, for probes of the `suspects` or of all meters.

        Regulation counts from the regulating units' `reference` flows; if NaN, from their plan.
        """
        every = np.ones(len(self.day.meters), dtype=bool)
        levers, varying, steady = self._choice(every if suspects is None else suspects)
        rounds = np.arange(into, into + count) // self._hold
        settled = rounds * self._hold >= self._settle
        commands = self._secrets[rounds][:, levers] @ varying + steady
        commands[~settled, : len(self._levers.device)] = 0.0
        probes = self._levers.probes
        reference = np.where(np.isnan(reference), self._planned, reference)
        probes.split(commands).references[:] = (
            probes.split(steady).weights * reference
        ) @ probes.members
        commands[:, -1] = (1 + rounds % 2) * np.where(settled, 1, -1)
        return np.asarray(commands)

    def outcome(self, flows: Floats, levels: Floats, commands: Floats) -> Outcome:
        """What happens under these commands, where without them there would be `flows`."""
        levers, probes, day = self._levers, self._levers.probes, self.day
        given, unprobed = probes.split(commands), flows[:, levers.sensed]
        if not given.levers.any():
            return day.outcome(self.point, flows, levels)
        moves = probes.moves(given, unprobed)
        for _ in range(_PASSES):
            moves = probes.moves(given, unprobed + moves @ self._response[:, levers.sensed])
        moved = flows + moves @ self._response
        # A device that has drifted to a limit does not follow its command past it.
        own = levers.device[: probes.shifts]
        lower, upper = self._candidates.limits[:, own]
        commanded = given.levers[:, : probes.shifts].any(axis=0)
        within = np.clip(
            moved[:, own], np.minimum(lower, flows[:, own]), np.maximum(upper, flows[:, own])
        )
        moved[:, own] = np.where(commanded, within, moved[:, own])
        gaps = moves[:, probes.shares.stop :] @ self._gaps
        outcome = day.outcome(self.point, day.as_balanced(self.point, moved, flows, gaps), levels)
        converted = gaps[:, : len(day.wiring.network.nodes)]
        return replace(outcome, truth=outcome.truth + moves @ levers.direct, converted=converted)
