"""Per-trial metrics (Eq. 58-62 of Alnowibet et al. 2021), with 95% confidence intervals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from hubsec.evaluation.trials import EARLY
from hubsec.support import Floats, Ints

_Z = 1.959964


def wilson(successes: int, total: int) -> tuple[float, float, float]:
    """A share with its Wilson interval. With nothing counted, the share is taken as 0."""
    if not total:
        return 0.0, 0.0, 1.0
    share, spare = successes / total, _Z**2 / total
    half = np.sqrt(spare * (share * (1 - share) + spare / 4))
    low, high = (float((share + spare / 2 + side) / (1 + spare)) for side in (-half, half))
    return share, min(max(low, 0.0), share), max(min(high, 1.0), share)


def poisson(count: int, days: float) -> tuple[float, float, float]:
    """A rate per day with its exact interval."""
    low = float(gammaincinv(count, 0.025)) if count else 0.0
    return count / days, low / days, float(gammaincinv(count + 1, 0.975)) / days


def with_interval(name: str, figures: tuple[float, ...]) -> dict[str, float]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), figures, strict=True))


def trial_metrics(delays: Ints, hit_samples: int, follow: int, sample_s: float) -> dict[str, Any]:
    """Score one detector on one attack.

    An alarm before the onset is a false positive, within `hit_samples` a hit, and later a miss.
    The mean delay counts an attack that is never caught as the whole time followed, and the
    attack's success is the share of those.
    """
    armed = delays[delays != EARLY]
    hits, early = int((armed <= hit_samples).sum()), len(delays) - len(armed)
    # F = 2J / (1 + J) for J the share of hits among all trials, which is a plain proportion.
    f_score = tuple(2 * share / (1 + share) for share in wilson(hits, len(delays)))
    mean = float(armed.mean() * sample_s) if len(armed) else follow * sample_s
    half = (
        _Z * float(armed.std(ddof=1)) * sample_s / len(armed) ** 0.5 if len(armed) > 1 else np.inf
    )
    delay = mean, max(mean - half, 0.0), min(mean + half, follow * sample_s)
    return {
        "trials": len(delays),
        **with_interval("precision", wilson(hits, hits + early)),
        **with_interval("recall", wilson(hits, len(armed))),
        **with_interval("f_score", f_score),
        **with_interval("mean_delay_s", delay),
        **with_interval("attack_success", wilson(int((armed >= follow).sum()), len(armed))),
    }


def overall(results: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Means over all attacks and strengths, beside the false alarms, for each value of `by`."""
    means = {"mean_f_score": "f_score", "mean_attack_success": "attack_success"}
    means |= {name: name for name in ("false_alarms_per_day", "time_in_alarm")}
    groups = results.groupby(by, sort=False, as_index=False)
    return groups.agg(**{name: (column, "mean") for name, column in means.items()})


def survival(delays: Ints, follow: int) -> Floats:
    """Samples by (share, low, high): the attacks still undetected after each sample."""
    armed = np.sort(delays[delays != EARLY])
    left = len(armed) - np.searchsorted(armed, np.arange(follow), side="right")
    return np.array([wilson(int(count), len(armed)) for count in left])
