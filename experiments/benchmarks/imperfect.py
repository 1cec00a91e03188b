"""Detection on plants that differ from their case: each difference alone, and an outside hub."""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
from common import main, timed

import hubsec
from hubsec.detectors.training import PlantTraining

ISLAND = hubsec.Environment(case="smart-island")
SIZES = {
    "none": [{}],
    "reactance": [{"reactance": size} for size in (0.01, 0.05)],
    "efficiency": [{"efficiency": size} for size in (0.01, 0.05)],
    "part load": [{"part_load": size} for size in (0.02, 0.1)],
    "losses": [{"line_loss": size, "distribution_loss": size} for size in (0.005, 0.02)],
    "gain": [{"gain": size} for size in (0.005, 0.02)],
    "offset": [{"offset": size} for size in (0.001, 0.005)],
    "tails": [{"noise_degrees": degrees} for degrees in (8.0, 4.0)],
    "memory": [{"noise_correlation": size} for size in (0.3, 0.6)],
    "gaps": [{"gaps": size} for size in (0.002, 0.02)],
    "ramps": [{"ramp_s": (seconds, seconds)} for seconds in (10.0, 60.0)],
    "days": [
        dict.fromkeys(("daily_demand", "daily_weather", "daily_cost"), s) for s in (0.02, 0.1)
    ],
}
HISTORY_DAYS, CLEAN_DAYS, TRIALS = 3.0, 1.0, 100


def environments():
    for name, sizes in SIZES.items():
        for keys in sizes:
            differences = keys | {"history_days": HISTORY_DAYS}
            yield f"{name} {next(iter(keys.values()), '')}", ISLAND.replace(differences=differences)


def kalman():
    """The clean time in alarm of glr on the Kalman filter of the plant with no differences."""
    plant, found = ISLAND.replace(differences={}).scheduled_plant, {}
    detector = hubsec.make_detector().fit(PlantTraining(plant, calibration_days=4.0))
    for name, environment in environments():
        results = hubsec.evaluate(
            environment, [detector], ["bias"], strengths=["strong"], trials=1, clean_days=CLEAN_DAYS
        ).results
        found[name] = results["time_in_alarm"].item()
    return {"kalman_time_in_alarm": found}


def fitted():
    """glr on the equations fitted to each plant's history."""
    found = {}
    for name, environment in environments():
        results = hubsec.evaluate(
            environment,
            ["glr"],
            ["bias"],
            strengths=["medium", "strong"],
            trials=TRIALS,
            clean_days=CLEAN_DAYS,
        ).results.set_index("strength")
        found[name] = {
            "time_in_alarm": results["time_in_alarm"]["strong"],
            "f_medium": results["f_score"]["medium"],
            "f_strong": results["f_score"]["strong"],
        }
    return {"fitted": found}


def outside_hub():
    """The hub of tests/outside_plant.py, which needs the public data in HUBSEC_DATA."""
    if not os.environ.get("HUBSEC_DATA"):
        return {"outside_hub": {"skipped": "HUBSEC_DATA is unset"}}
    sys.path.append(str(Path(__file__).parents[2] / "tests"))
    from outside_plant import metered, true_flows
    from outside_trials import SINGLE, WEEK, attack_figures, fit

    data, found = Path(os.environ["HUBSEC_DATA"]), {}
    seasons = {
        "January": ("2018-01-15", "2018-07-01"),
        "April": ("2018-04-02", "2018-08-10"),
        "July": ("2018-07-01", "2019-01-10"),
        "October": ("2018-10-01", "2019-02-10"),
    }
    for seed, (month, (start, other)) in enumerate(seasons.items()):
        readings = metered(true_flows(data, start, 49, seed), seed)
        history = readings[:WEEK]
        seconds, detector = timed(lambda history=history: fit(history), 3)
        with warnings.catch_warnings(action="ignore"):
            file_only = hubsec.train(data=history)
        spans = {
            "six weeks": readings[WEEK:],
            other: metered(true_flows(data, other, 21, seed), seed),
        }
        for span, later in spans.items():
            attacks = {n: attack_figures(detector, later, n) for n in (*SINGLE, "two heat meters")}
            found[f"{month}, {span}"] = {
                "fit_s": seconds,
                "time_in_alarm": detector.detect(later).alarm.mean(),
                "file_only_time_in_alarm": file_only.detect(later).alarm.mean(),
                "covered": {name: covered for name, (covered, _) in attacks.items()},
                "least_named": np.min([named for _, named in attacks.values()]),
            }
    return {"outside_hub": found}


if __name__ == "__main__":
    main(__doc__, {section.__name__: section for section in (kalman, fitted, outside_hub)})
