"""IPS-SARSA: SARSA with its settings chosen by intelligent priority selection."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from hubsec.agents.sarsa import (
    Sarsa,
    SarsaSettings,
    learn_table,
    pattern_margins,
    stopping_patterns,
)
from hubsec.detectors.calibration import Calibration
from hubsec.detectors.evidence import FEATURE_RANGE, FEATURES, Evidence
from hubsec.detectors.training import Training
from hubsec.optimize.priority import Selection, priority_selection
from hubsec.support import Floats, Memory, generator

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
        table = learn_table(training.examples, settings, training.seed)
        patterns = stopping_patterns(table, settings.quantiser)
        column = FEATURES.index(settings.quantiser.feature)
        clean = pattern_margins(patterns, self._clean[:, column])
        threshold = Calibration.of([clean], training.model.step_s).threshold(self._rate)
        age, attacked = self._attacks.age, self._attacks.features[..., column]
        caught = (pattern_margins(patterns, attacked) > threshold) & (age >= 0)
        return float(np.where(caught, age, _PATIENCE).min(axis=1).mean())

    def by_priority(self, keys: Sequence[str] = tuple(_OPTIONS)) -> Selection[Choice]:
        """Priority selection of one option for each of these settings."""
        return priority_selection(
            self.delay,
            [(key, value) for key in keys for value in _OPTIONS[key]],
            len(keys),
            start=[(key, None) for key in keys],
            allowed=lambda chosen: len(dict(chosen)) == len(keys),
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
    """`ips-sarsa`: `Sarsa`, with its settings chosen by intelligent priority selection.

    A table has few distinct costs, and those of rare states are mostly chance, so a threshold on
    them can pass over the strongest attacks. The score is instead the margin by which the last
    samples meet a pattern on which the table stops. `learned["tuning"]` records the search.

    Parameters
    ----------
    search : {"ips", "random", "rate"}, optional
        "ips" tunes the learning rate, the delay cost and the quantiser. "rate" tunes the rate
        alone, as the paper does. "random" tries as many settings as "ips" did, at random.
    learning_rate, delay_cost, exploration, episodes, quantiser : optional
        As for `Sarsa`.
    false_alarms : str or float, optional
        The budget, such as "1/week", or a number a day. By default that of the environment or the
        data.

    Examples
    --------
    >>> as_in_the_paper = hubsec.IpsSarsa(search="rate")
    """

    name = "ips-sarsa"

    class Settings(SarsaSettings):
        search: Literal["ips", "random", "rate"] = "ips"

    def learn(self, training: Training) -> None:
        base = SarsaSettings.parse(self.settings.model_dump(exclude={"search"}))
        tuning = Tuning(base, training, self.budget or training.false_alarms_per_day)
        search = self.settings.search
        found = tuning.by_priority(["learning_rate"]) if search == "rate" else tuning.by_priority()
        if search == "random":
            found = tuning.by_chance(found.evaluations)
        settings = tuning.settings(found.chosen)
        outcome = {"evaluations": found.evaluations, "delay": found.value}
        self.learned = {"tuning": outcome | settings.model_dump()}
        self._learn_with(settings, training)
        self.learned["patterns"] = stopping_patterns(self.learned["table"], settings.quantiser)

    def begin(self, width: int) -> Memory:
        if "patterns" not in self.learned:  # a model of the first release scores by its table
            return super().begin(width)
        return {"recent": np.full(self.learned["patterns"].shape[1] - 1, FEATURE_RANGE[0])}

    def judge(self, evidence: Evidence, memory: Memory) -> Floats:
        if "patterns" not in self.learned:
            return super().judge(evidence, memory)
        feature = evidence.features[:, FEATURES.index(self.learned["quantiser"]["feature"])]
        margins = pattern_margins(self.learned["patterns"], feature, memory["recent"])
        memory["recent"][:] = np.append(memory["recent"], feature)[len(feature) :]
        return margins
