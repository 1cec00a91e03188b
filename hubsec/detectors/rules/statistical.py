"""Stopping rules that need no example attacks."""

from typing import Annotated

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import Field

from hubsec.detectors.detector import Detector
from hubsec.detectors.evidence import FULL, Evidence
from hubsec.detectors.windows import ENDED, Detail
from hubsec.optimize.compiling import compiled
from hubsec.support import Floats, Memory
from hubsec.system.definition import Count, Definition, Positive


class ChiSquare(Detector):
    """`chi2`, the classic bad data test: each sample's sum of squared residuals.

    Parameters
    ----------
    false_alarms : str or float, optional
        The budget, such as "1/week", or a number a day. By default that of the environment or the
        data.

    Examples
    --------
    >>> detector = hubsec.ChiSquare(false_alarms="1/week")
    """

    name = "chi2"

    def judge(self, evidence: Evidence, memory: Memory) -> Floats:
        return evidence.squared


class WindowedChiSquare(Detector):
    """`windowed-chi2`: the sum of squared residuals over the last samples.

    Parameters
    ----------
    window : int, optional
        The number of samples.
    false_alarms : str or float, optional
        The budget, such as "1/week", or a number a day. By default that of the environment or the
        data.

    Examples
    --------
    >>> detector = hubsec.WindowedChiSquare(window=16)
    """

    name = "windowed-chi2"

    class Settings(Definition):
        window: Annotated[Count, Field(le=10_000)] = 32

    def begin(self, width: int) -> Memory:
        return {"recent": np.zeros(self.settings.window - 1)}

    def judge(self, evidence: Evidence, memory: Memory) -> Floats:
        squared = np.append(memory["recent"], evidence.squared)
        memory["recent"][:] = squared[len(evidence) :]
        # Differences of a running total would lose their digits after one huge residual.
        return np.asarray(sliding_window_view(squared, self.settings.window).sum(axis=1))


class Cusum(Detector):
    """`cusum`: Page's cumulative sum on each residual, both ways.

    Each sum follows `s = max(0, s + shift * r - shift^2 / 2)`, and the score is the largest.

    Parameters
    ----------
    shift : float, optional
        The change of the mean that it is tuned for, in standard deviations.
    false_alarms : str or float, optional
        The budget, such as "1/week", or a number a day. By default that of the environment or the
        data.

    Examples
    --------
    >>> detector = hubsec.Cusum(shift=1.0)
    """

    name = "cusum"

    class Settings(Definition):
        shift: Positive = 2.0

    def begin(self, width: int) -> Memory:
        return {"sums": np.zeros((2, width, 3))}

    def judge(self, evidence: Evidence, memory: Memory) -> Floats:
        return np.asarray(_cusum(evidence.residuals, self.settings.shift, memory["sums"]))


@compiled(fastmath=True)
def _cusum(residuals: Floats, shift: float, sums: Floats) -> Floats:
    """`sums` holds each side's log-likelihood ratio, its age, and the case for its end."""
    scores = np.zeros(len(residuals))
    for t in range(len(residuals)):
        for side in range(2):
            for i in range(residuals.shape[1]):
                value = residuals[t, i] * (1 - 2 * side)
                total, age, ending = sums[side, i, 0], sums[side, i, 1], 0.0
                if total > ENDED:
                    # A long attack would take as long to drain, so test for its end directly.
                    mean = total / (shift * age) + shift / 2
                    ending = max(sums[side, i, 2] + mean * (mean / 2 - value), 0.0)
                    total, age = (0.0, 0.0) if ending > ENDED else (total, age)
                total = max(total + shift * (value - shift / 2), 0.0)
                sums[side, i, 0], sums[side, i, 1] = total, (age + 1) * (total > 0)
                sums[side, i, 2] = ending
                scores[t] = max(scores[t], total)
    return scores


class Glr(Detector):
    """`glr`, the recommended rule: a generalised likelihood ratio over onsets and meters.

    Its score is the best log-likelihood ratio, in any window, of a bias of any size on one, two or
    three meters, or of more variance on all. Each further meter is charged for the number of ways
    in which it could be chosen.

    Parameters
    ----------
    false_alarms : str or float, optional
        The budget, such as "1/week", or a number a day. By default that of the environment or the
        data.

    Examples
    --------
    >>> hub = hubsec.Environment(case="single-hub", calibration_days=1, false_alarms="4/day")
    >>> attacked = hubsec.simulate(hub, "bursts", hours=0.05)
    >>> len(hubsec.Glr().fit(hub).detect(attacked.stream).intervals())
    2
    """

    name = "glr"

    def _detail(self, width: int) -> Detail:
        if getattr(self.judge, "__func__", None) is not Glr.judge:  # another may read anything
            return FULL
        # A further shift adds to the ratio only if half its square is above the charge.
        return Detail(rivals_from=float(np.sqrt(2 * np.log(2 * width))), suspects=False)

    def judge(self, evidence: Evidence, memory: Memory) -> Floats:
        charge = np.log(2 * evidence.residuals.shape[1])
        return np.asarray(_glr(evidence.shifts, evidence.energy, charge))


@compiled(fastmath=True)
def _glr(shifts: Floats, energy: Floats, charge: float) -> Floats:
    scores = np.zeros(len(shifts))
    for t in range(len(shifts)):
        score = 0.0
        for w in range(shifts.shape[1]):
            total, best = charge, max(energy[t, w], 0.0) ** 2 / 2 + charge / 2
            for rank in range(shifts.shape[2]):
                if rank and not shifts[t, w, rank]:
                    break
                total += shifts[t, w, rank] ** 2 / 2 - charge
                best = max(best, total)
            score = max(score, best)
        scores[t] = score
    return scores
