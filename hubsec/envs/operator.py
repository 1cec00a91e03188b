"""Running the hubs from readings that may be false."""

from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from hubsec.attacks.attack import Attack
from hubsec.attacks.injection import Injection
from hubsec.attacks.scenarios import named_attack
from hubsec.defence.belief import Belief
from hubsec.defence.hourly import coarse, settle
from hubsec.defence.settlement import Ledger
from hubsec.dispatch import repair
from hubsec.dispatch.controls import hubs_of
from hubsec.dispatch.model import DispatchModel
from hubsec.dispatch.rolling import continued
from hubsec.dispatch.schedule import Schedule
from hubsec.envs.environment import EnvironmentLike, load_environment
from hubsec.errors import InfeasibleError, InputError
from hubsec.support import Floats
from hubsec.system.network import Network

_STEERED = 3  # CHP, battery and desalination; water is bought only when needed


class OperatorEnv(gymnasium.Env[Any, Any]):
    """`hubsec/Operator-v0`: set each hub's CHP, battery and desalination, step by step.

    Actions run from -1 to 1: off to full, or for the battery charging to discharging. They are
    repaired to the limits as the operator believes them, and the grid is dispatched to suit. The
    reward is minus the step's realised cost. The observation is the share of the day gone, each
    hub demand as read over its forecast, each store's level as read over its capacity, and each
    hub's day-ahead price over the highest. `attack` strikes in `attack_chance` of the episodes.

    `optimal_action` and `rule_action` are baselines that see the same readings.
    """

    def __init__(
        self,
        environment: EnvironmentLike = "smart-island",
        attack: str | Attack | None = "heat-water",
        attack_chance: float = 0.5,
    ) -> None:
        self._plant = plant = coarse(load_environment(environment).scheduled_plant)
        self._forecast = forecast = plant.schedule.network
        if not 0 <= attack_chance <= 1:
            raise InputError(f"attack_chance is {attack_chance}, but must be from 0 to 1")
        span_s = 0.0, plant.clock.period * plant.clock.sample_s
        self._attack = (
            named_attack(attack, plant.meters, span_s) if isinstance(attack, str) else attack
        )
        self._chance, names = attack_chance, [hub.name for hub in hubs_of(forecast)]
        self._demands = [
            k for k, d in enumerate(forecast.demands) if forecast.node(d.node).party in names
        ]
        buses = [
            k
            for k, n in enumerate(forecast.nodes)
            if n.party in names and n.carrier == "electricity"
        ]
        prices = plant.schedule.marginal[:, buses]
        self._prices = prices / max(np.abs(prices).max(initial=0.0), 1e-9)
        self._capacity = np.array([store.capacity or 1.0 for store in forecast.stores])
        self._model = DispatchModel(forecast.window(0, 1))
        self.action_space = spaces.Box(-1.0, 1.0, (_STEERED * len(names),), np.float32)
        size = 1 + len(self._demands) + len(self._capacity) + len(buses)
        self.observation_space = spaces.Box(-1.0, 5.0, (size,), np.float32)
        self._step = forecast.steps

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        plant, self._rng = self._plant, np.random.default_rng(self.np_random.integers(2**63))
        self._drift = plant.disturbance.sample(plant.clock.period, self._rng)
        attack = self._attack if self._rng.random() < self._chance else None
        self._injection = attack and Injection(
            attack, plant.meters, plant.clock.sample_s, self._rng
        )
        self._levels = plant.levels_at(0)
        self._belief = Belief(np.ones(len(self._forecast.demands)), self._levels)
        self._ledger, self._paid, self._step = Ledger(plant), 0.0, 0
        self._last: Schedule | None = None
        return self._observation(), {}

    def _observation(self) -> Floats:
        steps, belief = self._forecast.steps, self._belief
        seen = (
            belief.ratios[self._demands],
            belief.levels / self._capacity,
            self._prices[self._step % steps],
        )
        return np.clip(np.concatenate([[self._step / steps], *seen]), -1.0, 5.0).astype(np.float32)

    def _ahead(self) -> Network:
        if self._step >= self._forecast.steps:
            raise gymnasium.error.ResetNeeded("the episode is over; call reset")
        network, last = self._forecast.window(self._step, self._forecast.steps), self._last
        return self._belief.applied(
            continued(network, last.network, last.arrays) if last else network
        )

    def rule_action(self) -> Floats:
        """CHP follows heat, the battery rests, and desalination follows use."""
        rules = [hub.rule()[0, 0, :_STEERED] for hub in hubs_of(self._ahead())]
        return (2 * np.concatenate(rules) - 1).astype(np.float32)

    def optimal_action(self) -> Floats:
        """The first step of the exact dispatch for the rest of the day."""
        ahead = self._ahead()
        flows = DispatchModel(ahead).solve().flows.iloc[0]
        controls = [hub.controls_for(flows)[:_STEERED] for hub in hubs_of(ahead)]
        return np.clip(2 * np.concatenate(controls) - 1, -1.0, 1.0).astype(np.float32)

    def _plan(self, action: Floats) -> Schedule:
        ahead = self._ahead()
        free = ahead.window(0, 1)
        free = held = replace(free, stores=tuple(replace(s, final=s.minimum) for s in free.stores))
        for hub, wanted in zip(hubs_of(ahead), action.reshape(-1, _STEERED), strict=True):
            controls = np.zeros((1, ahead.steps, repair.CONTROLS))
            controls[0, 0, :_STEERED] = (wanted + 1) / 2
            held = hub.hold(held, hub.flows(controls)[0, :1])
        self._model.forget()
        try:
            return self._model.solve(held)
        except InfeasibleError:  # as local controls would, overrule what the plant cannot do
            return self._model.solve(free)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        plant, count, step = self._plant, self._plant.clock.per_step, self._step
        self._last = self._plan(np.clip(np.nan_to_num(np.asarray(action, dtype=float)), -1.0, 1.0))
        drift = self._drift[step * count : (step + 1) * count]
        outcome = settle(self._ledger, plant, step, self._last, drift, self._levels)
        readings = plant.meters.read(outcome.truth, self._rng)
        if self._injection:
            readings = self._injection.falsify(readings, step * count)
        self._levels, self._step = outcome.levels[-1], step + 1
        expected = replace(self._belief, levels=self._last.arrays.levels[0])
        self._belief = expected.updated(plant.wiring, step, readings[-1])
        before, self._paid = self._paid, float(self._ledger.bill()["cost"].sum())
        over = self._step == self._forecast.steps
        return (
            self._observation(),
            before - self._paid,
            over,
            False,
            {"cost": self._paid} if over else {},
        )
