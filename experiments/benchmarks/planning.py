"""The speed and memory of sizing, of survival from every start, and of hardening."""

import resource

import numpy as np
from common import main, timed

import hubsec


def sizing():
    seconds, found = timed(lambda: hubsec.size("airport"))
    starts, survival = timed(lambda: found.survival)
    hours = survival.hours
    return {
        "seconds": {"size_airport": seconds, "outage_starts": starts},
        "survival": {"starts": len(hours), "median_h": hours.median(), "day": (hours >= 24).mean()},
    }


def tariff_spread():
    """The airport with no outage, as its prices are spread further about their yearly mean."""
    case, found = hubsec.load_case("airport"), {}
    prices = np.array(case.profiles["price"].values)
    for times in (1, 2, 3, 4):
        spread = prices.mean() + times * (prices - prices.mean())
        profiles = case.profiles | {"price": case.profiles["price"].replace(values=spread)}
        sized = hubsec.size(case.replace(profiles=profiles), outages=[]).summary()
        label = f"{spread.min():.0f} to {spread.max():.0f} per MWh"
        found[label] = sized["capacities"] | {"saving_share": sized["saving_share"]}
    return {"tariff_spread": found}


def hardening():
    seconds, found = timed(lambda: hubsec.harden("industrial-park"))
    return {
        "seconds": {"harden_industrial_park": seconds},
        "hardening": {"gap": found.sizing.design.gap, "attack_proven": found.proven},
        "peak_gb": {"main_process": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20},
    }


if __name__ == "__main__":
    main(__doc__, {"sizing": sizing, "tariff_spread": tariff_spread, "hardening": hardening})
