"""IPS-SARSA: SARSA with its settings chosen by intelligent priority selection."""

from typing import Any, Literal

import numpy as np

from hubsec.agents.sarsa import Sarsa, SarsaSettings, learn_table, state_scores
from hubsec.detectors.calibration import Calibration
from hubsec.detectors.evidence import FEATURES
from hubsec.detectors.training import Training
from hubsec.optimize.priority import Selection, priority_selection
from hubsec.support import generator

Choice = tuple[str, Any]

# The first of each stands for the detector's own setting, from which the search starts.
_OPTIONS: dict[str, tuple[Any, ...]] = {
    "learning_rate": (None, 0.0002, 0.02, 0.1),
    "delay_cost": (None, 0.002, 0.02),
    "feature": (None, "energy-2", "energy-4", "shift-1", "shift-2", "shift-4", "shift-8"),
    "levels": (
        None,
        (1.5, 3.0, 4.5),
        (3.0, 4.0, 5.0),
        (4.0, 5.5, 7.0),
        (5.0, 6.5, 8.0),
        (6.0, 7.0, 8.0),
    ),
}
_VALIDATION_EPISODES = 1000
_VALIDATION_DAYS = 10.0
# A table has few scores. If its highest proves too common in calibration, it can never alarm,
# so settings are judged at this share of the budget.
_MARGIN = 0.5
_PATIENCE = 30  # samples of delay that count as a miss


class Tuning:
    """Scores settings by their mean delay at the false-alarm budget, on data of their own."""

    def __init__(self, base: SarsaSettings, training: Training, rate_per_day: float) -> None:
        self._base, self._training, self._rate = base, training, rate_per_day
        self._attacks = training.draw_examples(_VALIDATION_EPISODES, "tuning attacks")
        runs = training.clean("tuning", _VALIDATION_DAYS)
        self._clean = np.vstack(
            [piece.features.astype(np.float32) for run in runs for piece in run]
        )

    def settings(self, chosen: tuple[Choice, ...]) -> SarsaSettings:
        given = {key: value for key, value in chosen if value is not None}
        quantiser = self._base.quantiser
        feature, levels = given.pop("feature", quantiser.feature), given.pop("levels", None)
        if levels or feature != quantiser.feature:  # in deviations of that feature without attack
            column = self._clean[:, FEATURES.index(feature)].astype(float)
            levels = column.mean() + max(column.std(), 0.01) * np.array(levels or quantiser.levels)
            quantiser = quantiser.replace(feature=feature, levels=tuple(levels.tolist()))
        return self._base.replace(quantiser=quantiser, **given)

    def delay(self, chosen: tuple[Choice, ...]) -> float:
        settings, training = self.settings(chosen), self._training
        scores = state_scores(learn_table(training.examples, settings, training.seed))
        clean = scores[settings.quantiser.encode(self._clean)]
        threshold = Calibration.of([clean], training.model.step_s).threshold(_MARGIN * self._rate)
        age = self._attacks.age
        caught = (scores[settings.quantiser.encode(self._attacks.features)] > threshold) & (
            age >= 0
        )
        return float(np.where(caught, age, _PATIENCE).min(axis=1).mean())

    def by_priority(self) -> Selection[Choice]:
        candidates = [(key, value) for key, values in _OPTIONS.items() for value in values]
        return priority_selection(
            self.delay,
            candidates,
            len(_OPTIONS),
            start=[(key, None) for key in _OPTIONS],
            allowed=lambda chosen: len(dict(chosen)) == len(_OPTIONS),
        )

    def by_chance(self, evaluations: int) -> Selection[Choice]:
        """Random search over the same options."""
        sizes = [len(values) for values in _OPTIONS.values()]
        draws = generator(self._training.seed, "random search").permutation(np.prod(sizes))
        tried = [
            tuple(
                (key, _OPTIONS[key][i])
                for key, i in zip(_OPTIONS, np.unravel_index(draw, sizes), strict=True)
            )
            for draw in draws[:evaluations]
        ]
        delays = [self.delay(chosen) for chosen in tried]
        return Selection(tried[int(np.argmin(delays))], min(delays), len(tried))


class IpsSarsa(Sarsa):
    """Tunes the learning rate, as the paper does, and also the delay cost and the quantiser.

    With `search = "random"` it tries as many settings as the selection did, at random instead.
    `learned["tuning"]` records the outcome.
    """

    name = "ips-sarsa"

    class Settings(SarsaSettings):
        search: Literal["ips", "random"] = "ips"

    def learn(self, training: Training) -> None:
        base = SarsaSettings.parse(self.settings.model_dump(exclude={"search"}))
        tuning = Tuning(base, training, self.budget or training.false_alarms_per_day)
        found = tuning.by_priority()
        if self.settings.search == "random":
            found = tuning.by_chance(found.evaluations)
        settings = tuning.settings(found.chosen)
        outcome = {"evaluations": found.evaluations, "delay": found.value}
        self.learned = {"tuning": outcome | settings.model_dump()}
        self._learn_with(settings, training)
