"""The simplest detectors for a meter file, to stand beside the learned model.

Each scores a row by itself, takes the mean of the last four scores, and has its threshold set as
any detector's is: from five fits that each leave out a fifth of the history.
"""

from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from hubsec.detectors.calibration import Calibration, latch
from hubsec.optimize.decompositions import eigh
from hubsec.support import Bools, Floats
from hubsec.system.stream import Stream

BaselineName: TypeAlias = Literal["lagged-mahalanobis", "pca", "range"]
Scorer: TypeAlias = Callable[[Floats], Floats]
_FOLDS, _SMOOTHING = 5, 4
_EXPLAINED = 0.9  # the share of the variance that the principal components keep


def _mahalanobis(history: Floats) -> Scorer:
    mean, covariance = history.mean(axis=0), np.atleast_2d(np.cov(history.T))
    precision = np.linalg.inv(covariance + 1e-4 * np.eye(len(mean)))
    return lambda rows: np.asarray((((rows - mean) @ precision) * (rows - mean)).sum(axis=1))


def _pca(history: Floats) -> Scorer:
    """The squared prediction error. With one channel, no component is kept."""
    mean = history.mean(axis=0)
    variances, axes = eigh(np.atleast_2d(np.cov(history.T)))
    minor = axes[:, : max(int((variances.cumsum() <= (1 - _EXPLAINED) * variances.sum()).sum()), 1)]
    return lambda rows: np.asarray((((rows - mean) @ minor) ** 2).sum(axis=1))


def _range(history: Floats) -> Scorer:
    """The furthest that any channel lies from the middle of its range, in half-widths."""
    low, high = history.min(axis=0), history.max(axis=0)
    half = np.maximum((high - low) / 2, 1e-3)
    return lambda rows: np.asarray((np.abs(rows - (low + high) / 2) / half).max(axis=1))


_FITS = {"lagged-mahalanobis": _mahalanobis, "pca": _pca, "range": _range}


class Baseline:
    """A missing reading is taken as the one before it, or else as the channel's mean."""

    def __init__(self, name: BaselineName, history: Stream, false_alarms_per_day: float) -> None:
        frame = history.to_frame()
        self._lagged, self._channels = name == "lagged-mahalanobis", history.channels
        self._mean, self._deviation = frame.mean(), frame.std().where(frame.std() > 0, 1.0)
        rows = self._rows(history)
        fold = np.arange(len(rows)) * _FOLDS // len(rows)
        held_out = [_FITS[name](rows[fold != k])(rows[fold == k]) for k in range(_FOLDS)]
        calibration = Calibration.of([_smoothed(np.concatenate(held_out))], history.step_s)
        self._threshold = calibration.threshold(false_alarms_per_day)
        self._scorer = _FITS[name](rows)

    def _rows(self, stream: Stream) -> Floats:
        frame = stream.select(self._channels).to_frame()
        rows = ((frame - self._mean) / self._deviation).ffill().fillna(0.0).to_numpy()
        return np.hstack([rows, np.vstack([rows[:1], rows[:-1]])]) if self._lagged else rows

    def alarms(self, stream: Stream) -> Bools:
        scores = _smoothed(self._scorer(self._rows(stream)))
        return np.asarray(latch(scores, self._threshold, np.zeros(2, dtype=np.int64)))


def _smoothed(scores: Floats) -> Floats:
    return pd.Series(scores).rolling(_SMOOTHING, min_periods=1).mean().to_numpy(copy=True)
