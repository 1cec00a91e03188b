"""Money over the years."""

import numpy as np

from hubsec.support import Floats
from hubsec.system.billing import KILO
from hubsec.system.expansion import Expansion
from hubsec.system.planning import Investment, Planning

QUANTITIES = ("kw", "kwh")


def annuity(rate: float, years: int) -> float:
    """The yearly payment that repays 1 (Eq. 7 of Alruwaili and Cipcigan 2022)."""
    return rate / (1 - (1 + rate) ** -years) if rate else 1 / years


def _discounted(rate: float, years: int) -> Floats:
    return (1 + rate) ** -np.arange(years, dtype=float)


def discount_factor(terms: Planning | Expansion) -> Floats:
    """What 1 in each year is worth in the first (Eq. 10 of Azimian et al. 2022)."""
    return _discounted(terms.discount_rate, terms.years)


def operating_years(planning: Planning) -> list[range]:
    """The groups of years that share one year's operation; all of them if nothing changes."""
    ageing = any(each.degradation_per_year for each in planning.invest.values())
    changing = planning.load_growth or planning.price_growth or ageing
    length = planning.years_per_period if changing else planning.years
    return [range(y, min(y + length, planning.years)) for y in range(0, planning.years, length)]


def macrs(years: int) -> Floats:
    """The share of a cost that is written off in each of `years + 1` tax years.

    A declining balance, double or from 15 years one and a half times the straight line, until the
    straight line gives more. The first and the last year count half.
    """
    rate, left, shares = (2.0 if years < 15 else 1.5) / years, 1.0, []
    for year in range(years + 1):
        straight = left / max(years + 0.5 - year, 1.0)
        shares.append(rate / 2 if year == 0 else max(left * rate, straight))
        left -= shares[-1]
    return np.array(shares)


def _tax_saved(planning: Planning, investment: Investment) -> Floats:
    """For a cost of 1, from the year of purchase. Each year's relief comes a year later."""
    shares = macrs(investment.macrs_years) if investment.macrs_years else np.zeros(1)
    return np.append(0.0, shares * investment.depreciable * planning.tax_rate)


def outlays(planning: Planning, investment: Investment, quantity: str) -> dict[str, Floats]:
    """What 1 MW, or 1 MWh, costs in each year, by kind of cost.

    Capital is paid as an annuity over the device's life, or else at once and again at each
    replacement, with no salvage value. Tax relief is negative, and is spread as its capital is.
    """
    first, upkeep = (KILO * getattr(investment, f"{k}_per_{quantity}") for k in ("cost", "upkeep"))
    again, years = getattr(investment, f"replacement_per_{quantity}"), np.arange(planning.years)
    found = {"upkeep": np.full(planning.years, upkeep)}
    saved = _tax_saved(planning, investment)
    if planning.capital == "annuity":
        yearly = np.full(
            planning.years, first * annuity(planning.discount_rate, investment.life_years)
        )
        share = saved @ _discounted(planning.discount_rate, len(saved))
        return found | {"investment": yearly, "tax relief": -share * yearly}
    replaced = (years > 0) & (years % investment.life_years == 0)
    bought = {"investment": first * (years == 0)}
    bought["replacement"] = replaced * (first if again is None else KILO * again)
    relief = -np.convolve(bought["investment"] + bought["replacement"], saved)[: planning.years]
    return found | bought | {"tax relief": relief}
