"""Running the hubs from readings that may be false."""

from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from hubsec.attacks.attack import Attack
from hubsec.attacks.injection import Injection
from hubsec.attacks.mimic import Insight
from hubsec.attacks.scenarios import named_attack
from hubsec.defence.belief import Belief
from hubsec.defence.dispatchers import ToTheEnd
from hubsec.defence.hourly import settle
from hubsec.defence.settlement import Ledger
from hubsec.dispatch import repair
from hubsec.dispatch.controls import hubs_of
from hubsec.dispatch.rolling import continued
from hubsec.dispatch.schedule import Schedule
from hubsec.envs.arguments import checked_action, refuse_rendering
from hubsec.envs.days import DAYS, Days
from hubsec.envs.loading import EnvironmentLike, load_environment
from hubsec.errors import InfeasibleError, InputError
from hubsec.support import Floats
from hubsec.system.network import Network

_STEERED = ("chp", "battery", "desalination")  # water is bought only when needed


class OperatorEnv(gymnasium.Env[Any, Any]):
    """`hubsec/Operator-v0`: set each hub's CHP, battery and desalination, step by step.

    Actions run from -1 to 1: off to full, or for the battery charging to discharging. They are
    repaired to the limits as the operator believes them, and the grid is dispatched to suit. The
    reward is minus the step's realised cost. The observation is the share of the day gone, each
    hub demand as read over its forecast, each store's level as read over its capacity, and each
    hub's day-ahead price over the highest. `attack` strikes in `attack_chance` of the episodes.

    `optimal_action` and `rule_action` are baselines that see the same readings. On an imperfect
    plant, all plans are made with the case's own equipment and that day's forecast. `reset` takes
    the options `day` and `attacked`. The last `info` has the day's `cost`, and `cost_with_refill`,
    in which stores that end short are refilled at the day's highest price.

    Parameters
    ----------
    environment : str, Path, Case or Environment
        A DC plant with hubs, ideal or imperfect.
    attack : str, Attack or None
        By name, as for `defend`.
    attack_chance : float
        The share of episodes that are attacked, from 0 to 1.
    days : int
        The number of different days, if the plant's days differ.
    render_mode : None
        Nothing is drawn.

    Examples
    --------
    >>> import gymnasium
    >>> env = gymnasium.make("hubsec/Operator-v0", environment="single-hub")
    >>> observation, info = env.reset(seed=0)
    >>> env.step(env.unwrapped.rule_action())[1] < 0
    True
    """

    def __init__(
        self,
        environment: EnvironmentLike = "smart-island",
        attack: str | Attack | None = "heat-water",
        attack_chance: float = 0.5,
        *,
        days: int = DAYS,
        render_mode: str | None = None,
    ) -> None:
        refuse_rendering(render_mode)
        self.days = Days(load_environment(environment), days)
        self._plant = plant = self.days.coarse(0)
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
        self._buses = [
            k
            for k, n in enumerate(forecast.nodes)
            if n.party in names and n.carrier == "electricity"
        ]
        self._day_prices: dict[int, Floats] = {}
        self._capacity = np.array([store.capacity or 1.0 for store in forecast.stores])
        self._solve = ToTheEnd()
        self.observation_names = (
            "day_gone",
            *(f"{forecast.demands[k].name}.ratio" for k in self._demands),
            *(f"{store.name}.level" for store in forecast.stores),
            *(f"{forecast.nodes[k].name}.price" for k in self._buses),
        )
        self.action_names = tuple(f"{hub}.{device}" for hub in names for device in _STEERED)
        self.action_space = spaces.Box(-1.0, 1.0, (len(self.action_names),), np.float32)
        self.observation_space = spaces.Box(-1.0, 5.0, (len(self.observation_names),), np.float32)
        self.steps = self._step = forecast.steps

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._rng = np.random.default_rng(self.np_random.integers(2**63))
        options = options or {}
        day = self.days.choose(options.get("day"), self.np_random)
        self._plant = plant = self.days.coarse(day)
        self._forecast, self._prices = plant.schedule.network, self._prices_on(day)
        self._drift = plant.disturbance.sample(plant.clock.period, self._rng)
        attacked = options.get("attacked", self._rng.random() < self._chance)
        attack = self._attack if attacked else None
        self._injection = attack and Injection(
            attack, plant.meters, plant.clock.sample_s, self._rng, insight=Insight.of(plant)
        )
        self._levels = plant.levels_at(0)
        self._belief = Belief(np.ones(len(self._forecast.demands)), self._levels)
        self._ledger, self._paid, self._step = Ledger(plant), 0.0, 0
        self._last: Schedule | None = None
        self._believed: Network | None = None
        return self._observation(), {}

    def _prices_on(self, day: int) -> Floats:
        """Steps by hubs: the day-ahead price of electricity, as a share of the highest."""
        if day not in self._day_prices:
            plan = self.days.coarse(day).schedule
            if self.days.environment.differences:  # the plant's own plan knows its true losses
                plan = self._solve(plan.network)
            prices = plan.marginal[:, self._buses]
            self._day_prices[day] = prices / max(np.abs(prices).max(initial=0.0), 1e-9)
        return self._day_prices[day]

    def _observation(self) -> Floats:
        steps, belief = self._forecast.steps, self._belief
        seen = (
            belief.ratios[self._demands],
            belief.levels / self._capacity,
            self._prices[self._step % steps],
        )
        return np.clip(np.concatenate([[self._step / steps], *seen]), -1.0, 5.0).astype(np.float32)

    def _ahead(self) -> Network:
        """The rest of the day as the operator believes it."""
        if self._step >= self._forecast.steps:
            raise gymnasium.error.ResetNeeded("the episode is over; call reset")
        if self._believed is None:
            network, last = self._forecast.window(self._step, self._forecast.steps), self._last
            network = continued(network, last.network, last.arrays) if last else network
            self._believed = self._belief.applied(network)
        return self._believed

    def rule_action(self) -> Floats:
        """CHP follows heat, the battery rests, and desalination follows use."""
        rules = [hub.rule()[0, 0, : len(_STEERED)] for hub in hubs_of(self._ahead())]
        return (2 * np.concatenate(rules) - 1).astype(np.float32)

    def optimal_action(self) -> Floats:
        """The first step of the exact dispatch for the rest of the day."""
        ahead = self._ahead()
        flows = self._solve(ahead).flows.iloc[0]
        controls = [hub.controls_for(flows)[: len(_STEERED)] for hub in hubs_of(ahead)]
        return np.clip(2 * np.concatenate(controls) - 1, -1.0, 1.0).astype(np.float32)

    def _plan(self, action: Floats) -> Schedule:
        ahead = self._ahead()
        free = ahead.window(0, 1)
        free = held = replace(free, stores=tuple(replace(s, final=s.minimum) for s in free.stores))
        for hub, wanted in zip(hubs_of(ahead), action.reshape(-1, len(_STEERED)), strict=True):
            controls = np.zeros((1, ahead.steps, repair.CONTROLS))
            controls[0, 0, : len(_STEERED)] = (wanted + 1) / 2
            held = hub.hold(held, hub.flows(controls)[0, :1])
        try:
            return self._solve(held)
        except InfeasibleError:  # as local controls would, overrule what the plant cannot do
            return self._solve(free)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        plant, count, step = self._plant, self._plant.clock.per_step, self._step
        self._last = self._plan(checked_action(action, self.action_space))
        drift = self._drift[step * count : (step + 1) * count]
        outcome = settle(self._ledger, plant, step, self._last, drift, self._levels)
        readings = plant.report(outcome.truth, plant.noise(count, self._rng))
        if self._injection:
            readings = self._injection.falsify(readings, step * count)
        self._levels, self._step, self._believed = outcome.levels[-1], step + 1, None
        expected = replace(self._belief, levels=self._last.arrays.levels[0])
        self._belief = expected.updated(plant.wiring, self._forecast.demand[step], readings[-1])
        before, self._paid = self._paid, self._ledger.total()
        over = self._step == self._forecast.steps
        info = {}
        if over:
            refilled = self._paid + self._ledger.stock_margin()
            info = {"cost": self._paid, "cost_with_refill": refilled}
        return self._observation(), before - self._paid, over, False, info

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_solve": ToTheEnd()}  # a copy compiles its own
