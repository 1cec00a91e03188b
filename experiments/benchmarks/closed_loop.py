"""The speed of a defended day and week, and what a look-ahead and false alarms cost."""

import math
import time
import warnings

import numpy as np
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


def quarter_hourly(name, hours):
    """A built-in case in 15-minute steps. A grid of one hour gets a daily cycle of load."""
    case = hubsec.load_case(name)
    changes = {"time": case.time.replace(hours=hours, step_h=0.25)}
    if case.time.steps == 1:
        hour = np.arange(4 * hours) / 4
        load = 0.8 + 0.15 * np.sin((hour - 9) * np.pi / 12) + 0.03 * np.sin(0.37 * hour)
        changes["profiles"] = {"load": {"values": load, "step_h": 0.25}}
        changes["buses"] = [
            bus.replace(demand_mw=bus.demand_mw and {"profile": "load", "scale": bus.demand_mw})
            for bus in case.buses
        ]
    return case.replace(**changes)


def week(cases=("single-hub", "smart-island", "ieee14", "ieee118")):
    """All of `defend` on 672 steps and 604,800 samples: dispatch, training and three runs."""
    hubsec.defend(hubsec.Environment(case="ieee14", calibration_days=3))  # compiles
    found = {}
    for name in cases:
        case, started = quarter_hourly(name, 168), time.process_time()
        with warnings.catch_warnings(action="ignore", category=hubsec.HubsecWarning):
            seconds, result = timed(lambda case=case: hubsec.defend(case))
        found[name] = {
            "seconds": seconds,
            "cpu_seconds": time.process_time() - started,
            "recovered_share": result.recovered_share,
        }
    return {"week": found}


def look_ahead(hours=36):
    """Realised costs with a look-ahead of 6 hours, and with every plan made to the end."""
    found = {}
    for name, step_h in (("single-hub", 0.25), ("smart-island", 1.0)):
        case = hubsec.load_case(name)
        case = case.replace(time=case.time.replace(hours=hours, step_h=step_h))
        environment = hubsec.Environment(case=case, calibration_days=4)
        detector = hubsec.make_detector().fit(environment)
        found[name] = {
            label: hubsec.defend(environment, detector=detector, look_ahead_h=ahead_h).cost
            for label, ahead_h in (("6 h", 6.0), ("to the end", math.inf))
        }
    return {"look_ahead": found}


if __name__ == "__main__":
    sections = (real_time, clean_days, week, look_ahead)
    main(__doc__, {section.__name__: section for section in sections})
