"""Support vector machines from scikit-learn as stopping rules. They are stored as arrays."""

from typing import Annotated

import numpy as np
from pydantic import Field

from hubsec.detectors.detector import Detector
from hubsec.detectors.evidence import Evidence
from hubsec.detectors.training import Training
from hubsec.support import Floats, Memory, generator
from hubsec.system.definition import Count, Definition, Positive

_SETTLED = 4  # samples after an onset from which a row counts as an example of attack


def some_rows(rows: Floats, count: int, rng: np.random.Generator) -> Floats:
    return np.asarray(rows[rng.permutation(len(rows))[:count]], dtype=float)


def _kernel_sum(features: Floats, vectors: Floats, weights: Floats, gamma: float) -> Floats:
    """The weighted sum of radial kernels, in pieces that stay in the cache."""
    sums, offsets = [], gamma * (vectors**2).sum(axis=1)
    for first in range(0, len(features), 256):
        rows = features[first : first + 256]
        exponent = rows @ (2 * gamma * vectors.T)
        exponent -= offsets
        exponent -= gamma * (rows**2).sum(axis=1, keepdims=True)
        sums.append(np.exp(exponent, out=exponent) @ weights)
    return np.concatenate(sums)


class Svm(Detector):
    """`svm`: a support vector classifier of rows, trained on example attacks and clean rows.

    Parameters
    ----------
    rows : int, optional
        The number of rows of each class that it learns from.
    penalty : float, optional
        C, the price of a row on the wrong side.
    gamma : float, optional
        That of the radial kernel, `exp(-gamma |x - y|^2)`.
    false_alarms : str or float, optional
        The budget, such as "1/week", or a number a day. By default that of the environment or the
        data.

    Examples
    --------
    >>> detector = hubsec.Svm(penalty=10.0)
    """

    name = "svm"
    learns_from_attacks = True

    class Settings(Definition):
        rows: Count = 1500
        penalty: Positive = 1.0
        gamma: Positive = 0.002

    def learn(self, training: Training) -> None:
        from sklearn.svm import SVC

        settings, examples, rng = self.settings, training.examples, generator(training.seed, "svm")
        attacked = some_rows(examples.features[examples.age >= _SETTLED], settings.rows, rng)
        # The threshold will lie among the most suspicious clean rows, so half are of that sort.
        normal = training.normal
        unusual = normal[np.argsort(normal.max(axis=1))[-settings.rows // 2 :]]
        clean = np.vstack([some_rows(normal, settings.rows // 2, rng), unusual])
        labels = np.repeat([0, 1], [len(clean), len(attacked)])
        machine = SVC(C=settings.penalty, gamma=settings.gamma, class_weight={0: 5, 1: 1})
        machine.fit(np.vstack([clean, attacked]), labels)
        self.learned = {"vectors": machine.support_vectors_, "weights": machine.dual_coef_[0]}

    def judge(self, evidence: Evidence, memory: Memory) -> Floats:
        return _kernel_sum(evidence.features, gamma=self.settings.gamma, **self.learned)


class OneClassSvm(Detector):
    """`ocsvm`: learns the region of attack-free rows. A row scores by how far outside it lies.

    Parameters
    ----------
    rows : int, optional
        The number of attack-free rows that it learns from.
    nu : float, optional
        The share of those that may lie outside.
    gamma : float, optional
        That of the radial kernel, `exp(-gamma |x - y|^2)`.
    false_alarms : str or float, optional
        The budget, such as "1/week", or a number a day. By default that of the environment or the
        data.

    Examples
    --------
    >>> detector = hubsec.OneClassSvm(nu=0.05)
    """

    name = "ocsvm"

    class Settings(Definition):
        rows: Count = 10_000
        nu: Annotated[float, Field(gt=0, le=1)] = 0.01
        gamma: Positive = 0.02

    def learn(self, training: Training) -> None:
        from sklearn.svm import OneClassSVM

        settings = self.settings
        rows = some_rows(training.normal, settings.rows, generator(training.seed, "ocsvm"))
        machine = OneClassSVM(nu=settings.nu, gamma=settings.gamma).fit(rows)
        self.learned = {"vectors": machine.support_vectors_, "weights": machine.dual_coef_[0]}

    def judge(self, evidence: Evidence, memory: Memory) -> Floats:
        nearness = _kernel_sum(evidence.features, gamma=self.settings.gamma, **self.learned)
        return -np.log(np.maximum(nearness, 1e-300))
