"""Money over the years."""

import numpy as np

from hubsec.support import Floats
from hubsec.system.planning import Investment, Planning

KILO = 1000.0
QUANTITIES = ("kw", "kwh")


def annuity(rate: float, years: int) -> float:
    """The yearly payment that repays 1 (Eq. 7 of Alruwaili and Cipcigan 2022)."""
    return rate / (1 - (1 + rate) ** -years) if rate else 1 / years


def worth(planning: Planning) -> Floats:
    """What 1 in each year is worth in the first (Eq. 10 of Azimian et al. 2022)."""
    return (1 + planning.discount_rate) ** -np.arange(planning.years, dtype=float)


def operating_years(planning: Planning) -> list[range]:
    """The groups of years that share one year's operation; all of them if nothing changes."""
    ageing = any(each.degradation_per_year for each in planning.invest.values())
    changing = planning.load_growth or planning.price_growth or ageing
    length = planning.years_per_period if changing else planning.years
    return [range(y, min(y + length, planning.years)) for y in range(0, planning.years, length)]


def outlays(planning: Planning, investment: Investment, quantity: str) -> dict[str, Floats]:
    """What 1 MW, or 1 MWh, costs in each year, by kind of cost.

    Capital is paid as an annuity over the device's life, or else at once and again at each
    replacement, with no salvage value.
    """
    first, upkeep = (KILO * getattr(investment, f"{k}_per_{quantity}") for k in ("cost", "upkeep"))
    again, years = getattr(investment, f"replacement_per_{quantity}"), np.arange(planning.years)
    found = {"upkeep": np.full(planning.years, upkeep)}
    if planning.capital == "annuity":
        yearly = first * annuity(planning.discount_rate, investment.life_years)
        return found | {"investment": np.full(planning.years, yearly)}
    replaced = (years > 0) & (years % investment.life_years == 0)
    replacement = replaced * (first if again is None else KILO * again)
    return found | {"investment": first * (years == 0), "replacement": replacement}
