"""How a tag reports: polled at a steady rate, or by exception."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hubsec.support import Bools, Ints

_STEADY = 0.8  # the share of its intervals that must be alike for a tag to count as polled
_ROUND_S = (
    *(0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.25, 0.5, 1, 2, 3, 4, 5, 6, 10, 12, 15),
    *(20, 30, 60, 120, 180, 240, 300, 360, 600, 900, 1200, 1800, 3600, 7200, 10800, 14400),
    *(21600, 43200, 86400, 604800),
)
_ROUND_US = (np.array(_ROUND_S) * 1e6).round().astype(int)


class Pace(NamedTuple):
    """A tag's time stamps, and the rate that they show."""

    stamps_us: Ints  # distinct, in order
    polled: bool
    scan_us: float | None  # the period, also of a scan that records changes only

    @property
    def intervals_us(self) -> Ints:
        return np.diff(self.stamps_us)


def alike(intervals: Ints) -> Bools:
    """Which intervals are within half of the usual one."""
    usual = np.quantile(intervals, 0.5, method="lower") if len(intervals) else 0
    return np.asarray(np.abs(intervals - usual) < 0.5 * usual)


def is_steady(intervals: Ints) -> bool:
    return len(intervals) == 0 or bool(alike(intervals).mean() >= _STEADY)


def paces_of(times_us: Mapping[str, Ints]) -> dict[str, Pace]:
    """Each tag's pace. In a file of only two or three scans, the tags are judged together."""
    paces = {name: _pace_of(times) for name, times in times_us.items()}
    if any(len(pace.stamps_us) > 3 for pace in paces.values()):
        return paces
    intervals = np.concatenate([pace.intervals_us for pace in paces.values()])
    if len(intervals) < 2 or np.ptp(intervals) > 0.1 * intervals.mean():
        return paces
    return {n: Pace(pace.stamps_us, True, float(intervals.mean())) for n, pace in paces.items()}


def _pace_of(times_us: Ints) -> Pace:
    """Judge a tag by its stamps, which are in order."""
    stamps = times_us[np.append(True, np.diff(times_us) > 0)[: len(times_us)]]
    intervals = np.diff(stamps)
    if len(intervals) >= 3 and is_steady(intervals):
        return Pace(stamps, True, float(intervals[alike(intervals)].mean()))
    if len(intervals) >= 10:
        scan = float(intervals[intervals <= 1.5 * np.quantile(intervals, 0.1)].mean())
        scan = float(rounded_step(scan))
        scans = intervals / scan
        if (np.abs(scans - np.maximum(scans.round(), 1)) < 0.2).mean() >= 0.9:
            return Pace(stamps, False, scan)
    return Pace(stamps, False, None)


def rounded_step(period_us: float) -> int:
    """The round step that a measured period stands for, or else the period to three digits."""
    nearest = int(_ROUND_US[np.abs(np.log(_ROUND_US / period_us)).argmin()])
    if abs(nearest / period_us - 1) < 0.05:
        return nearest
    return max(int(float(f"{period_us:.3g}")), 1)


def round_step_below(interval_us: float) -> int:
    return int(_ROUND_US[max(np.searchsorted(_ROUND_US, 1.05 * interval_us) - 1, 0)])
