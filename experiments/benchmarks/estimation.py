"""AC state estimation beside power-grid-model, bad data, imperfect grids, and real sizes.

The grids and their true flows are PYPOWER's.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scale
from common import main, timed

import hubsec
from hubsec.estimation.grid.wls import GridEstimator
from hubsec.system.ac_grid import AcGrid

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))

import grids
import pypower_plant
from grid_model_peer import CalculationMethod, Peer

FOLDER = tempfile.TemporaryDirectory()
WEEK, DAY = 2016, 288  # five-minute rows


def grid(name):
    """A PYPOWER case, and hubsec's reading of its file."""
    case = pypower_plant.shipped(name)
    return case, hubsec.load_case(pypower_plant.write(case, Path(FOLDER.name, f"{name}.m")))


def repeated(truth, times):
    rows = pd.concat([truth] * times)
    return rows.set_axis(pd.date_range(truth.index[0], periods=len(rows), freq="5min"))


def _beside_peer(name, rows):
    (case, ours), rng = grid(name), np.random.default_rng(0)
    truth = repeated(pypower_plant.flows(case, 200, rng), rows // 200)
    readings, noise = pypower_plant.measured(truth, rng), pypower_plant.noise_of(truth)
    peer, circuit = Peer(case, readings, noise), AcGrid.of(ours, ours.network()).circuit
    estimator = GridEstimator(
        circuit, pd.Index(circuit.meters).get_indexer(readings.columns), ac=True
    )
    works = {
        "hubsec": lambda: estimator.fit(readings.to_numpy(), noise.to_numpy()),
        "newton_raphson": peer.estimate,
        "iterative_linear": lambda: peer.estimate(CalculationMethod.iterative_linear),
        "all_of_estimate": lambda: hubsec.estimate(ours, readings, deviations=noise),
    }
    results = {key: work() for key, work in works.items()}  # which also compiles
    seconds = np.median([[timed(work)[0] for work in works.values()] for _ in range(5)], axis=0)
    angle, voltage = np.split(results["hubsec"].state, 2, axis=1)
    gaps = {}
    for key in ("newton_raphson", "iterative_linear"):
        its_voltage, its_angle = results[key]
        angles = angle - angle[:, :1] - (its_angle - its_angle[:, :1])
        gaps[f"{key}_off_by"] = np.abs([voltage - its_voltage, angles]).max()
    assert gaps["newton_raphson_off_by"] < 1e-6
    return {f"{key}_ms": 1e3 * s / rows for key, s in zip(works, seconds, strict=True)} | gaps


def ac_estimation(rows=4000):
    """Both have their model built, get the same readings and deviations, and begin each row flat.

    Theirs gives the states alone, and ours also the normalised residuals and critical meters. Its
    iterative linear method is no exact least squares. `all_of_estimate` is `hubsec.estimate`.
    """
    found = {name: _beside_peer(name, rows) for name in ("case14", "case118")}
    theirs = min(found["case118"][f"{key}_ms"] for key in ("newton_raphson", "iterative_linear"))
    return {"ratios": {"ac_estimation": theirs / found["case118"]["hubsec_ms"]}, "per_row": found}


def gross_errors(rows=4000):
    """IEEE 118: one error in each row, on one of its 796 meters, none of which is critical."""
    (case, ours), rng = grid("case118"), np.random.default_rng(1)
    truth = repeated(pypower_plant.flows(case, 500, rng), rows // 500)
    clean, noise = pypower_plant.measured(truth, rng), pypower_plant.noise_of(truth)
    without = hubsec.estimate(ours, clean, deviations=noise)
    assert not without.critical_meters
    weak = clean.columns.isin(without.nearly_critical_meters)
    found = {
        "clean rows with a meter named": (without.rows["bad_meters"] != "").mean(),
        "nearly critical meters": weak.sum(),
    }
    gross, visible = 20 * noise.to_numpy(), 2 * without.smallest_error.to_numpy()
    trials = {
        "20 deviations, not nearly critical": (np.flatnonzero(~weak), gross),
        "20 deviations, any meter": (len(weak), gross),
        "at least twice the smallest that shows, any meter": (len(weak), gross.clip(visible)),
    }
    for label, (pool, sizes) in trials.items():
        meters, errors = rng.choice(pool, rows), np.zeros(clean.shape)
        errors[range(rows), meters] = rng.choice((-1, 1), rows) * sizes[range(rows), meters]
        result = hubsec.estimate(ours, clean + errors, deviations=noise).rows
        named, bad = result["bad_meters"], clean.columns[meters]
        found[label] = {
            "alone": (named == bad).mean(),
            "none": (named == "").mean(),
            "a good meter": ((named != bad) & (named != "")).mean(),
            "has the largest residual": (result["meter"] == bad).mean(),
            "median size if none": pd.Series(np.abs(errors).max(axis=1))[
                (named == "").to_numpy()
            ].median(),
        }
    return {"gross_errors": found}


def trips():
    """IEEE 118, one row each: every line that splits nothing, tripped or with both meters at 0."""
    (case, ours), rng = grid("case118"), np.random.default_rng(2)
    normal, rows = pypower_plant.meters(pypower_plant.solve(case)), {}
    for k, line in enumerate(pypower_plant.line_names(case)):
        without = case | {"branch": case["branch"].copy()}
        without["branch"][k, 10] = 0
        if solved := pypower_plant.solve(without):
            rows[line] = pypower_plant.meters(solved)
    zeroed = [normal | {f"line.{line}": 0.0, f"line.{line}.reactive": 0.0} for line in rows]
    found = {"lines": len(rows)}
    for label, truth in (("tripped", list(rows.values())), ("zeroed", zeroed)):
        truth = pd.DataFrame(truth, pd.date_range("2024-01-01", periods=len(rows), freq="5min"))
        result = hubsec.estimate(
            ours, pypower_plant.measured(truth, rng), deviations=pypower_plant.noise_of(truth)
        ).rows
        own = [
            {*bad.split("|")} <= {f"line.{n}", f"line.{n}.reactive"}
            for bad, n in zip(result["bad_meters"], rows, strict=True)
        ]
        found[label] = {
            "as that trip": int((result["tripped_lines"] == list(rows)).sum()),
            "as its own meters": int(np.sum(own)),
            "nothing found": int(
                ((result["tripped_lines"] == "") & (result["bad_meters"] == "")).sum()
            ),
        }
    return {"trips": found}


def _biased(detector, readings, meter):
    """The shares of a day of +8% in alarm, and with the meter among the first three suspects."""
    false, rows = readings[: 50 + DAY].copy(), range(50, 50 + DAY)
    false.iloc[50:, false.columns.get_loc(meter)] *= 1.08
    found = detector.detect(false)
    return found.alarm[50:].mean(), np.mean([meter in found[row].suspects[:3] for row in rows])


def outside_grids():
    """Line data 5% and gains 1.5% off, a week of history, and each flow and demand biased."""
    found = {}
    for name, seed in (("case30", 0), ("case30", 1), ("case30", 2), ("case39", 0), ("case57", 0)):
        (case, ours), rng = grid(name), np.random.default_rng(seed)
        true = pypower_plant.with_other_lines(case, 0.05, rng)
        spans = [
            (WEEK, 0, 1.0),
            (WEEK, WEEK, 1.0),
            (DAY, 2 * WEEK, 0.8),
            (DAY, 2 * WEEK + DAY, 1.1),
        ]
        truths = [
            pypower_plant.flows(true, rows, rng, first, level) for rows, first, level in spans
        ]
        gains = 1 + 0.015 * rng.uniform(-1, 1, truths[0].shape[1])
        history, later, *others = (pypower_plant.measured(truth, rng, gains) for truth in truths)
        seconds, detector = timed(
            lambda ours=ours, history=history: hubsec.train(environment=ours, data=history)
        )
        sizes = truths[1].filter(regex=r"^(line\.[^.]*|.*demand)$").abs().mean()
        shares = pd.DataFrame({m: _biased(detector, later, m) for m in sizes.index[sizes > 1e-6]}).T
        unfitted = hubsec.estimate(ours, later, deviations=pypower_plant.noise_of(later)).rows
        found[f"{name}, seed {seed}"] = {
            "training_s": seconds,
            "clean_in_alarm": detector.detect(later).alarm.mean(),
            "at_other_loads": detector.detect(pd.concat(others)).alarm.mean(),
            "clean_failing_chi_square_unfitted": 1 - unfitted["passed"].mean(),
            "bias_in_alarm": shares[0].mean(),
            "among_first_three": shares[1].mean(),
            "meters": len(shares),
            "below_target": {
                m: [round(sizes[m], 1), round(shares[0][m], 2)]
                for m in shares.index[(shares[0] < 0.95) | (shares[1] < 0.9)]
            },
        }
    return {"outside_grids": found}


def ac_attacks():
    """How often `glr` misses each attacker, by the largest change in noise deviations."""
    found, models = {}, ({}, {"knowledge": "dc"}, {"model_error": 0.2})
    attacks = [
        hubsec.Attack(kind="stealthy", strength=s, **m) for m in models for s in (10.0, 30.0, 100.0)
    ]
    for name in ("ieee14-ac", "ieee118-ac"):
        result = hubsec.evaluate(
            Path(__file__).parents[2] / "envs" / f"{name}.toml", ["glr"], attacks, trials=100
        ).results
        found[name] = {f"{r.attack} {r.strength}": r.attack_success for r in result.itertuples()}
        found[name]["false_alarms_per_day"] = result["false_alarms_per_day"].iloc[0]
    return {"attack_success": found}


def _ac_run(path, rows=600):
    environment = hubsec.Environment(case=path, physics="ac", calibration_days=0.01)
    simulate_s, table = timed(lambda: hubsec.simulate(environment, hours=rows / 3600))
    estimate_s, _ = timed(lambda: hubsec.estimate(environment, table))
    train_s, detector = timed(lambda: hubsec.train(environment=environment))
    batch_s, _ = timed(lambda: detector.detect(table.stream))
    run = detector.start()
    live_s, _ = timed(lambda: [run.feed(table.stream[k : k + 1]) for k in range(60)])
    return {
        "meters": len(table.stream.channels),
        "simulate_s": simulate_s,
        "estimate_s": estimate_s,
        "train_s": train_s,
        "batch_ms_per_sample": 1e3 * batch_s / rows,
        "live_ms_per_sample": 1e3 * live_s / 60,
    }


def ac_sizes():
    """Ten minutes of 1 s readings under AC, each size in a process of its own."""
    paths = {n: grids.write_grid(Path(FOLDER.name), n) for n in (30, 118, 300, 590, 2006, 3068)}
    scale.in_child(_ac_run, paths[30])  # fills the cache of compiled code
    return {"ac_sizes": {f"buses_{n}": scale.in_child(_ac_run, path) for n, path in paths.items()}}


if __name__ == "__main__":
    warnings.simplefilter("ignore", hubsec.HubsecWarning)
    sections = (ac_estimation, gross_errors, trips, outside_grids, ac_attacks, ac_sizes)
    sections += (scale.sizes, scale.evaluations)
    main(__doc__, {section.__name__: section for section in sections})
