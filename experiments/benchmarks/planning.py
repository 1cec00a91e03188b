"""The speed and memory of sizing, of survival from every start, and of hardening."""

import resource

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


def hardening():
    seconds, found = timed(lambda: hubsec.harden("industrial-park"))
    return {
        "seconds": {"harden_industrial_park": seconds},
        "hardening": {"gap": found.sizing.design.gap, "attack_proven": found.proven},
        "peak_gb": {"main_process": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20},
    }


if __name__ == "__main__":
    main(__doc__, {"sizing": sizing, "hardening": hardening})
