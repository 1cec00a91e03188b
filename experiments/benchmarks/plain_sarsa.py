"""SARSA stepped through the plain Gymnasium environment: the peer of the compiled loop."""

import numpy as np

from hubsec.agents.sarsa import CALM_EXPLORATION
from hubsec.envs.detection import DetectionEnv
from hubsec.support import generator


def learn_by_stepping(examples, settings, seed):
    env = DetectionEnv(examples, delay_cost=settings.delay_cost, quantiser=settings.quantiser)
    rng = generator(seed, "exploration")
    table = np.tile([0.0, 1.0], (settings.quantiser.states, 1))
    visits = np.ones_like(table)

    def act(state):
        greedy = int(table[state, 1] < table[state, 0])
        chance = settings.exploration * (1.0 if env.under_attack else CALM_EXPLORATION)
        return 1 - greedy if rng.random() < chance else greedy

    for episode in range(settings.episodes):
        state, _ = env.reset(seed=None if episode else seed)
        action, over = act(state), False
        while not over:
            following, reward, stopped, truncated, _ = env.step(action)
            next_action = action if stopped else act(following)
            target = -reward + (0.0 if stopped else table[following, next_action])
            visits[state, action] += 1
            rate = max(1 / visits[state, action], settings.learning_rate)
            table[state, action] += rate * (target - table[state, action])
            state, action, over = following, next_action, stopped or truncated
    return table
