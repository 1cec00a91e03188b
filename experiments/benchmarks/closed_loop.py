"""The speed of a defended smart-island day, and what false alarms cost on days without attack."""

from common import main, timed

import hubsec
from hubsec.attacks.scenarios import named_attack
from hubsec.defence.dispatchers import exact
from hubsec.defence.loop import operate
from hubsec.support import DAY_S

ISLAND = hubsec.Environment(case="smart-island")
DETECTOR = hubsec.make_detector()


def fitted():
    return DETECTOR if DETECTOR.is_fitted else DETECTOR.fit(ISLAND)


def real_time():
    """86,400 samples with plant, attack, detector, 24 re-plans and settlement; not training."""
    plant, detector = ISLAND.plant, fitted()
    attack = named_attack("heat-water", plant.meters, (0.0, DAY_S))
    seconds, _ = timed(lambda: operate(plant, exact, attack, detector))
    return {"ratios": {"real_time": DAY_S / seconds}, "seconds": {"defended_day": seconds}}


def clean_days(days=30):
    unguarded = guarded = distrusted = 0
    for seed in range(days):
        run = operate(ISLAND.plant, exact, None, fitted(), seed)
        guarded += run.realised_cost
        distrusted += int((run.events["event"] == "distrusted").sum())
        unguarded += operate(ISLAND.plant, exact, None, None, seed).realised_cost
    return {
        "clean_days": {
            "days": days,
            "meters_distrusted": distrusted,
            "added_share": guarded / unguarded - 1,
        }
    }


if __name__ == "__main__":
    main(__doc__, {"real_time": real_time, "clean_days": clean_days})
