"""Charges and limits that span many steps: demand charges, and yearly limits such as on fuel."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from hubsec.errors import InputError, choose, located
from hubsec.support import Floats, Ints
from hubsec.system.definition import Definition, Name, NonNegative
from hubsec.system.network import Network
from hubsec.system.parts import Peaks
from hubsec.system.series import Sampler, Series

KILO = 1000.0
_LEAP_YEAR_H = 8784


class DemandCharge(Definition):
    """A monthly price on the highest import in each tariff period.

    Parameters
    ----------
    per_kw_month : list of float
        The price in each period, per kW.
    periods : series, optional
        The period of each step, numbered from 1.
    """

    per_kw_month: Annotated[tuple[NonNegative, ...], Field(min_length=1)]
    periods: Series = 1.0

    def numbers(self, sample: Sampler) -> Ints:
        """Each step's tariff period, or 0 for none."""
        return sample(self, "periods", within=(0, len(self.per_kw_month))).round().astype(int)


def month_shares(time: pd.DatetimeIndex, step_h: float) -> Floats:
    """The share of its month that each step is."""
    return np.asarray(step_h / 24 / time.days_in_month.to_numpy())


def grid_units(named: Iterable[str], network: Network) -> tuple[str, ...]:
    """The named units with their connections' exports; or if none is named, all connections."""
    names = list(named) or [unit.name for unit in network.units if unit.kind == "connection"]
    sellers = [unit.seller for unit in network.units if unit.seller and unit.name in names]
    return tuple(dict.fromkeys([*names, *sellers]))


class Billing(Definition):
    """What a dispatch pays and keeps to, beyond its devices' own prices and limits.

    Parameters
    ----------
    grid : list of str, optional
        The units whose import is charged; by default the connections.
    demand_charge : DemandCharge, optional
        A monthly price on the highest import. A part of a month pays its share.
    yearly_limit_kwh : dict of float, optional
        By unit: the most energy, such as for fuel. It holds in full for each year begun.

    Examples
    --------
    >>> billing = hubsec.Billing(demand_charge={"per_kw_month": [14.0]})
    """

    grid: tuple[Name, ...] = ()
    demand_charge: DemandCharge | None = None
    yearly_limit_kwh: dict[Name, NonNegative] = Field(default_factory=dict)

    def applied(self, network: Network, sample: Sampler) -> Network:
        for key in ("grid", "yearly_limit_kwh"):
            with located(key):
                for name in getattr(self, key):
                    choose("device", name, network.names("units"))
        years = math.ceil(sample.timeline.hours / _LEAP_YEAR_H)
        allowances = {name: years * most / KILO for name, most in self.yearly_limit_kwh.items()}
        return replace(network, peaks=self._peaks(network, sample), allowances=allowances)

    def _peaks(self, network: Network, sample: Sampler) -> Peaks | None:
        if (charge := self.demand_charge) is None:
            return None
        if not (units := grid_units(self.grid, network)):
            raise InputError("demand_charge needs a connection, or grid to name its units")
        numbers, time = charge.numbers(sample), network.time
        months = (time.year * 12 + time.month).to_numpy()
        groups = np.where(numbers > 0, months * (len(charge.per_kw_month) + 1) + numbers, 0)
        # The steps of a tariff period share out the price for all that is covered of their month.
        covered = pd.Series(month_shares(time, network.step_h)).groupby(months).transform("sum")
        steps = pd.Series(groups).groupby(groups).transform("size")
        rates = KILO * np.array([0.0, *charge.per_kw_month])[numbers]
        return Peaks(units, groups, rates * (covered / steps).to_numpy())
