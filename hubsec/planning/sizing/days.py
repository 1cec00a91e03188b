"""Weighted representative days: those that a case gives, or clusters of a year's."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.cluster.hierarchy import cut_tree, ward

from hubsec.errors import InputError
from hubsec.support import Floats, Ints
from hubsec.system.network import Network
from hubsec.system.parts import Load
from hubsec.system.planning import Planning

YEAR_DAYS = 365.0


@dataclass(frozen=True, eq=False)
class TypicalDay:
    """The mean of the timeline's days in `members`, standing for `weight` days of a season."""

    members: Ints
    weight: float
    season: str

    def mean(self, series: Floats, per_day: int) -> Floats:
        return series[self.members[:, None] * per_day + np.arange(per_day)].mean(axis=0)

    def of(self, network: Network) -> Network:
        count = steps_per_day(network)
        day = network.window(int(self.members[0]) * count, int(self.members[0] + 1) * count)
        units = tuple(
            unit.with_series(lambda each: self.mean(each, count)) for unit in network.units
        )
        demands = tuple(Load(d.name, d.node, self.mean(d.rate, count)) for d in network.demands)
        reserve = None if network.reserve is None else self.mean(network.reserve, count)
        return replace(day, units=units, demands=demands, reserve=reserve)


def steps_per_day(network: Network) -> int:
    count = round(24 / network.step_h)
    if not count or abs(count * network.step_h - 24) > 1e-4 or network.steps % count:
        raise InputError("planning needs whole days, and a step_h that divides 24")
    return count


def peak_day(network: Network) -> slice:
    """The steps of the day with the highest demand."""
    count = steps_per_day(network)
    first = int(network.demand.sum(axis=1).argmax()) // count * count
    return slice(first, first + count)


def typical_days(network: Network, planning: Planning) -> list[TypicalDay]:
    """The given days, or for each month its peak day and `days_per_month` clusters of the rest.

    Clusters are Ward's, on all series scaled to their range. They keep each month's energy.
    """
    count = steps_per_day(network)
    total = network.steps // count
    if planning.days:
        if (last := max(day.index for day in planning.days)) >= total:
            raise InputError(f"days: index is {last}, but the case has {total} days, from 0")
        return [TypicalDay(np.array([d.index]), d.weight, d.season) for d in planning.days]
    series = np.array(
        [s for u in network.units for s in (u.available, u.cost, *u.factors.values())]
        + [*network.demand.T]
    )
    spread = np.ptp(series, axis=1)
    shapes = (series / np.where(spread > 0, spread, np.inf)[:, None]).T.reshape(total, -1)
    in_mw = [network.node(demand.node).carrier == "electricity" for demand in network.demands]
    peaks = (network.demand @ in_mw).reshape(total, count).max(axis=1)
    middays = network.time[count // 2 :: count].strftime("%Y-%m").to_numpy()
    days = []
    for month in dict.fromkeys(middays):
        members = np.flatnonzero(middays == month)
        peak = members[peaks[members].argmax()]
        rest, clusters = members[members != peak], np.arange(len(members) - 1)
        if len(rest) > planning.days_per_month:
            clusters = cut_tree(ward(shapes[rest]), planning.days_per_month).ravel()
        groups = [np.array([peak]), *(rest[clusters == k] for k in np.unique(clusters))]
        days += [TypicalDay(group, len(group) * YEAR_DAYS / total, month) for group in groups]
    return days
