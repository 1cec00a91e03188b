"""Tabular SARSA on the detection POMDP, after Kurt, Ogundijo, Li and Wang (2019)."""

from functools import reduce
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from hubsec.detectors.detector import Detector
from hubsec.detectors.evidence import FEATURE_RANGE, Evidence
from hubsec.detectors.training import Examples, Training
from hubsec.envs.episodes import CONTINUE, STOP, first_sample
from hubsec.envs.observation import Quantiser
from hubsec.optimize.compiling import compiled
from hubsec.support import Floats, Ints, Memory, generator
from hubsec.system.definition import Count, Definition, Positive, Share

# Exploring at the full rate before the onset would end most episodes before their attack.
CALM_EXPLORATION = 0.05
_LEAST_COST = 1e-9


class SarsaSettings(Definition):
    """The settings of `Sarsa`."""

    learning_rate: Annotated[float, Field(strict=True, gt=0, le=1)] = 0.002
    delay_cost: Positive = 0.2
    exploration: Share = 0.1
    episodes: Annotated[Count, Field(le=50_000_000)] = 400_000
    quantiser: Quantiser = Field(default_factory=Quantiser)


def learn_table(examples: Examples, settings: SarsaSettings, seed: int) -> Floats:
    """Return the expected cost of each state and action.

    These are the updates of stepping `DetectionEnv(examples)`, reset with `seed`, compiled.
    """
    which, where = np.random.default_rng(seed).random((settings.episodes, 2)).T
    episodes = (which * len(examples)).astype(np.int64)
    onsets = examples.onsets[episodes]
    firsts = first_sample(onsets, where, examples.features.shape[1])
    table = np.tile([0.0, 1.0], (settings.quantiser.states, 1))  # until shown otherwise, wait
    rates = settings.learning_rate, settings.delay_cost, settings.exploration
    states = settings.quantiser.encode(examples.features)
    _sarsa(table, states, (episodes, onsets, firsts), rates, generator(seed, "exploration"))
    return table


@compiled(inline="always")
def _act(table: Floats, state: int, chance: float, rng: np.random.Generator) -> int:
    greedy = int(table[state, STOP] < table[state, CONTINUE])
    return 1 - greedy if rng.random() < chance else greedy


@compiled()
def _sarsa(
    table: Floats,
    states: Ints,
    episodes: tuple[Ints, Ints, Ints],
    rates: tuple[float, float, float],
    rng: np.random.Generator,
) -> None:
    """Q(s, a) += alpha (cost + Q(s', a') - Q(s, a)), in place. A false alarm costs 1."""
    learning_rate, delay_cost, exploration = rates
    visits, calm = np.ones(table.shape), exploration * CALM_EXPLORATION
    for episode, onset, now in zip(episodes[0], episodes[1], episodes[2]):  # noqa: B905
        state = states[episode, now]
        action = _act(table, state, exploration if now >= onset else calm, rng)
        while True:
            if action == STOP:
                target = 1.0 if now < onset else 0.0
                next_state, next_action = state, STOP
            else:
                target = delay_cost if now >= onset else 0.0
                now += 1
                next_state = states[episode, now]
                next_action = _act(table, next_state, exploration if now >= onset else calm, rng)
                target += table[next_state, next_action]
            visits[state, action] += 1
            # A plain mean at first, so that rare states leave their starting cost quickly.
            rate = max(1 / visits[state, action], learning_rate)
            table[state, action] += rate * (target - table[state, action])
            if action == STOP or now == states.shape[1] - 1:
                break
            state, action = next_state, next_action


def state_scores(table: Floats) -> Floats:
    """How much dearer waiting is than stopping, as a log ratio. The agent itself stops above 0."""
    costs = np.log(table + _LEAST_COST)
    return np.asarray(costs[:, CONTINUE] - costs[:, STOP])


def stopping_patterns(table: Floats, quantiser: Quantiser) -> Floats:
    """The least evidence on which the table stops: patterns by samples, the newest first.

    Each entry is the level that the feature must pass, or minus infinity. A pattern that asks at
    least as much as another in every sample is left out, as the other covers it.
    """
    base, stops = len(quantiser.levels) + 1, table[:, STOP] < table[:, CONTINUE]
    stops[0], stops[-1] = False, True  # never on no evidence, and always on the most
    digits = np.flatnonzero(stops)[:, None] // base ** np.arange(quantiser.window) % base
    least: list[Ints] = []
    for state in digits:  # a state comes after all those that cover it
        if not any((other <= state).all() for other in least):
            least.append(state)
    return np.asarray(np.array([-np.inf, *quantiser.levels])[np.array(least)])


def pattern_margins(patterns: Floats, feature: Floats, before: Floats | None = None) -> Floats:
    """How far the feature could fall before no pattern would be met, in standard deviations.

    Samples are the last axis. `before` holds the feature in the samples before the first, oldest
    first, one fewer than a pattern has.
    """
    lags, count = patterns.shape[1] - 1, feature.shape[-1]
    if before is None:
        before = np.full((*feature.shape[:-1], lags), FEATURE_RANGE[0], feature.dtype)
    padded, margins = np.concatenate([before, feature], axis=-1), np.full(feature.shape, -np.inf)
    for pattern in patterns:
        spare = [
            padded[..., lags - lag : lags - lag + count] - level
            for lag, level in enumerate(pattern)
            if level > -np.inf
        ]
        np.maximum(margins, reduce(np.minimum, spare), out=margins)
    return margins


class Sarsa(Detector):
    """`sarsa`: a table of costs over quantised residuals, learned by SARSA (Kurt et al. 2019).

    The false-alarm budget picks where it stops.

    Parameters
    ----------
    learning_rate : float, optional
        The rate starts as a running mean's, 1/n, and falls no lower than this.
    delay_cost : float, optional
        The cost of each sample of delay, where a false alarm costs 1.
    exploration : float, optional
        The chance of a random action while it learns.
    episodes : int, optional
        The number of episodes that it learns from.
    quantiser : Quantiser, optional
        How the evidence becomes a state.
    false_alarms : str or float, optional
        The budget, such as "1/week", or a number a day. By default that of the environment or the
        data.

    Examples
    --------
    >>> detector = hubsec.Sarsa(quantiser={"feature": "shift-4", "levels": (3.0, 4.0, 5.0)})
    """

    name = "sarsa"
    Settings = SarsaSettings
    learns_from_attacks = True

    def learn(self, training: Training) -> None:
        self._learn_with(self.settings, training)

    def _learn_with(self, settings: SarsaSettings, training: Training) -> None:
        table = learn_table(training.examples, settings, training.seed)
        self.learned |= {"table": table, "quantiser": settings.quantiser.model_dump()}

    def begin(self, width: int) -> Memory:
        return {"state": np.zeros(1, dtype=np.int64)}

    def judge(self, evidence: Evidence, memory: Memory) -> Floats:
        learned: dict[str, Any] = self.learned
        quantiser = Quantiser.parse(learned["quantiser"])
        states = quantiser.encode(evidence.features, int(memory["state"][0]))
        memory["state"][0] = states[-1]
        return state_scores(learned["table"])[states]
