"""Rules on the inputs of the detection environments: the plain maximum, and what agents share."""

from typing import Literal

import numpy as np

from hubsec.detectors.detector import Detector
from hubsec.detectors.evidence import Evidence
from hubsec.detectors.leaders import Leaders
from hubsec.detectors.training import HistoryTraining, Training
from hubsec.support import Floats, Memory
from hubsec.system.definition import Definition


class Maximum(Detector):
    """`maximum`: the largest of an agent's inputs, which is what the agent has to beat.

    The inputs of "meters" have tails of very different lengths, and the longest would set the
    threshold for all. So each is divided by the level that it rarely passes without attack.

    Parameters
    ----------
    observation : {"meters", "continuous"}, optional
        The inputs of `Detection-v1` ("meters") or of `Detection-v0` ("continuous").
    false_alarms : str or float, optional
        The budget, such as "1/week", or a number a day. By default that of the environment or the
        data.

    Examples
    --------
    >>> detector = hubsec.Maximum(observation="continuous")
    """

    name = "maximum"

    class Settings(Definition):
        observation: Literal["meters", "continuous"] = "meters"

    def _score_features(self, features: Floats) -> Floats:
        return np.asarray(features.max(axis=1))

    def _score_shares(self, shares: Floats) -> Floats:
        return np.asarray(shares.max(axis=1))

    def learn(self, training: Training) -> None:
        self.adapt(training)

    def adapt(self, training: Training) -> None:
        if self.settings.observation == "continuous":
            return
        leaders = Leaders.of(training.model).stored()
        self.learned |= {"leaders": leaders, "levels": training.close_calls.levels}
        if isinstance(training, HistoryTraining):
            scores = [self._held_out_scores(training, each) for each in training.calibrations]
            self._clean_scores = np.max(scores, axis=0)

    def _held_out_scores(self, training: HistoryTraining, purpose: str) -> Floats:
        """The history's scores, each by levels that were found without its row.

        A level is one of the history's own rarest values. A threshold that was set on the same
        rows would be too low, and later days would raise about twice the budget.
        """
        leaders, calls, found = Leaders.of(training.model), training.close_calls, []
        memory, first = leaders.start(), calls.ends[-1] - len(training._held_out)
        for run in training.clean(purpose):
            for evidence in run:
                levels = calls.held_out_levels(np.arange(first, first + len(evidence)))
                first += len(evidence)
                found.append(self._score_shares(leaders.inputs(evidence, memory) / levels))
        return np.concatenate(found, dtype=float)

    def begin(self, width: int) -> Memory:
        if self.settings.observation == "continuous":
            return {}
        return Leaders.restore(self.learned["leaders"]).start()

    def judge(self, evidence: Evidence, memory: Memory) -> Floats:
        if self.settings.observation == "continuous":
            return self._score_features(evidence.features)
        inputs = Leaders.restore(self.learned["leaders"]).inputs(evidence, memory)
        return self._score_shares(inputs / self.learned["levels"].astype(float))
