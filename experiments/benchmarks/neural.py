"""The neural detector beside glr: on smart-island-field, moved to other plants, and off the bed."""

import copy
import os
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from common import main

import hubsec
from hubsec.detectors import evidence
from hubsec.detectors.detector import fit_together
from hubsec.detectors.findings import Findings
from hubsec.detectors.physics_norms import window_scales
from hubsec.detectors.rules.statistical import Glr

ROOT = Path(__file__).parents[2]
FIELD = hubsec.load_environment(ROOT / "envs/smart-island-field.toml")
SEEDS, TRIALS, CLEAN_DAYS = range(5), 100, 10.0
FIGURES = ["f_score", "attack_success", "false_alarms_per_day", "time_in_alarm"]


class TunedGlr(Glr):
    """glr at its best on this bed, whose meters do not age: with no allowance for that.

    Of eight choices of its windows and allowances, this had the least mean delay on the plant of
    seed 100.
    """

    name = "glr-tuned"

    def learn(self, training):
        norms, meters = training.model.norms, len(training.model.channels)
        scales = window_scales(training._held_out, np.zeros(meters), quick=True)
        self.norms = replace(norms, scales=np.column_stack([scales, norms.scales[:, -1]]))

    def begin(self, width):
        return evidence.start(self.norms)

    def judge(self, seen, memory):
        detail = Glr()._detail(self.norms.width)
        own = evidence.gather(Findings(seen.residuals), self.norms, memory, detail)
        return super().judge(own, {})


def named(label, detector):
    detector.label = label
    return detector


def summary(results):
    """By detector: the means over all attacks, and the delays by kinds seen and unseen."""
    found = {}
    for label, rows in results.groupby("detector", sort=False):
        delays = rows.groupby("in_training")["mean_delay_s"].mean()
        caught = rows["trials"] * (1 - rows["attack_success"]) * rows["in_training"]
        found[label] = rows[FIGURES].mean().to_dict() | {
            "delay_seen_s": delays[True],
            "delay_unseen_s": delays[False],
            "located_seen": np.average(rows["located"], weights=caught),
        }
    return found


def by_attack(results, figure):
    means = results.groupby(["detector", "attack", "strength"], sort=False)[figure].mean()
    return {" ".join(key): round(value, 3) for key, value in means.items()}


def field_seed(seed):
    """One plant's table, with the processor time of training and of scoring an hour."""
    environment, started = FIELD.drawn(seed), time.process_time()
    training, rivals = environment.training(seed), [Glr(), TunedGlr()]
    neural = hubsec.make_detector("neural").fit(training)
    training_s = time.process_time() - started
    fit_together(rivals, training)
    hour = hubsec.simulate(environment, hours=1, seed=seed).stream
    started = time.process_time()
    neural.detect(hour)
    times = {"training_s": training_s, "times_real_time": 3600 / (time.process_time() - started)}
    results = hubsec.evaluate(
        environment, [*rivals, neural], trials=TRIALS, clean_days=CLEAN_DAYS, seed=seed
    ).results
    return results.assign(seed=seed, **times), neural


def field_figures(results):
    return {
        "field": summary(results),
        "field_by_seed": {seed: summary(rows) for seed, rows in results.groupby("seed")},
        "field_delay_s": by_attack(results, "mean_delay_s"),
        "field_f_score": by_attack(results, "f_score"),
        "field_speed": results[["training_s", "times_real_time"]].median().to_dict(),
    }


def field():
    return field_figures(pd.concat(field_seed(seed)[0] for seed in SEEDS))


def moved(trained=None):
    """The network of seed 0's plant on two others, and alone, without glr beside it."""
    trained, found = trained or hubsec.make_detector("neural").fit(FIELD), {}
    alone = copy.deepcopy(trained)
    alone.settings = alone.settings.replace(with_glr=False)
    for case in ("single-hub", "ieee14"):
        environment = FIELD.replace(case=case, name=case).drawn(1)
        training = environment.training(1)
        detectors = [
            Glr().fit(training),
            named("trained here", hubsec.make_detector("neural").fit(training)),
            named("moved", copy.deepcopy(trained).calibrate(training)),
            named("moved, without glr", copy.deepcopy(alone).calibrate(training)),
        ]
        table = hubsec.evaluate(environment, detectors, trials=50, clean_days=CLEAN_DAYS, seed=1)
        found[case] = summary(table.results)
    return {"moved": found}


def outside_hub():
    """The hub of tests/outside_plant.py, which needs the public data in HUBSEC_DATA."""
    if not os.environ.get("HUBSEC_DATA"):
        return {"outside_hub": {"skipped": "HUBSEC_DATA is unset"}}
    sys.path.append(str(ROOT / "tests"))
    from outside_plant import metered, true_flows
    from outside_trials import SINGLE, WEEK, attack_figures

    data, found = Path(os.environ["HUBSEC_DATA"]), {}
    for seed, (start, other) in {
        0: ("2018-01-15", "2018-07-01"),
        2: ("2018-07-01", "2019-01-10"),
    }.items():
        readings = metered(true_flows(data, start, 49, seed), seed)
        spans = {
            "six weeks": readings[WEEK:],
            other: metered(true_flows(data, other, 21, seed), seed),
        }
        for name in ("glr", "neural"):
            with warnings.catch_warnings(action="ignore"):
                detector = hubsec.train(name, environment="single-hub", data=readings[:WEEK])
            for span, later in spans.items():
                attacks = np.array([attack_figures(detector, later, each) for each in SINGLE])
                found[f"{start}, {span}, {name}"] = {
                    "time_in_alarm": detector.detect(later).alarm.mean(),
                    "covered": attacks[:, 0].mean(),
                    "named": attacks[:, 1].mean(),
                }
    return {"outside_hub": found}


if __name__ == "__main__":
    main(__doc__, {section.__name__: section for section in (field, moved, outside_hub)})
