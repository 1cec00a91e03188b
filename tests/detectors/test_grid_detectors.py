import warnings

import numpy as np
import pandas as pd
import pypower_plant
import pytest
from pypower import api

import hubsec
from hubsec.attacks.injection import Injection
from hubsec.support import generator

pytestmark = pytest.mark.filterwarnings("ignore:.*too short to confirm")


class Outside:
    """IEEE 30 under PYPOWER, with line data 5% and gains 1.5% off what hubsec is told."""

    def __init__(self, folder):
        self.rng, case = np.random.default_rng(0), pypower_plant.shipped("case30")
        self.path = pypower_plant.write(case, folder / "ieee30.m")
        self.true = pypower_plant.with_other_lines(case, 0.05, self.rng)
        # A week that repeats one day's flows, with noise of its own, keeps the test short.
        day, later = (
            pypower_plant.flows(self.true, 288, self.rng),
            pypower_plant.flows(self.true, 240, self.rng, 2016),
        )
        week = pd.concat([day] * 7).set_axis(pd.date_range(day.index[0], periods=2016, freq="5min"))
        self.gains = 1 + 0.015 * self.rng.uniform(-1, 1, day.shape[1])
        self.history, self.later = self.read(week), self.read(later)
        with warnings.catch_warnings(action="ignore", category=hubsec.HubsecWarning):
            self.detector = hubsec.train(environment=self.path, data=self.history)

    def read(self, truth):
        return pypower_plant.measured(truth, self.rng, self.gains)

    def tripped(self, line, first, rows):
        case = self.true | {"branch": self.true["branch"].copy()}
        case["branch"][list(pypower_plant.line_names(case)).index(line), 10] = 0
        return self.read(pypower_plant.flows(case, rows, self.rng, first))


@pytest.fixture(scope="module")
def outside(tmp_path_factory):
    return Outside(tmp_path_factory.mktemp("outside"))


@pytest.fixture(scope="module")
def ac14(root):
    return hubsec.load_environment(root / "envs" / "ieee14-ac.toml", calibration_days=4)


@pytest.fixture(scope="module")
def ac14_glr(ac14):
    return hubsec.train(environment=ac14)


def test_a_grid_that_differs_from_its_case_stays_quiet(outside):
    assert outside.detector.model.kind == "grid" and not outside.detector.coverage.contradictions
    assert outside.detector.detect(outside.later).alarm.mean() < 0.005


@pytest.mark.parametrize(
    "meter", ["line.1-2", "line.6-10", "line.27-30", "7.demand", "2.demand", "26.demand"]
)
def test_a_bias_of_8_percent_is_held_named_and_cleared(outside, meter):
    readings = outside.later.copy()
    readings.iloc[20:220, readings.columns.get_loc(meter)] *= 1.08
    found = outside.detector.detect(readings)
    assert found.alarm[20:220].mean() >= 0.95 and not found.alarm[230:].any()
    assert np.mean([meter in found[row].suspects[:3] for row in range(20, 220)]) >= 0.9


def test_a_trip_is_reported_once_and_the_grid_is_watched_without_the_line(outside):
    readings = pd.concat(
        [outside.later[:20], outside.tripped("6-10", 2036, 60), outside.later[80:130]]
    )
    readings.iloc[
        20:80, [readings.columns.get_loc(f"line.6-10{end}") for end in ("", ".reactive")]
    ] = 0.0
    readings.iloc[60:70, readings.columns.get_loc("7.demand")] *= 1.2
    found = outside.detector.detect(readings)
    incidents = found.incidents()
    assert incidents[["kind", "suspects"]].to_numpy().tolist() == [
        ["line trip", "line.6-10"],
        ["bias", "7.demand"],
    ]
    assert "line 6-10 is out of service" in incidents["relation"][0] and not incidents["open"].any()
    assert found.alarm[20] and not found.alarm[23:60].any() and not found.alarm[78:].any()
    run = outside.detector.start()
    pieces = [
        run.feed(hubsec.Stream.from_frame(readings[a:b])).score
        for a, b in ((0, 21), (21, 22), (22, 65), (65, 130))
    ]
    np.testing.assert_allclose(np.concatenate(pieces), found.score, rtol=1e-4)


def test_meters_that_feign_a_trip_are_named(outside):
    readings = outside.later[:60].copy()
    readings.iloc[
        20:, [readings.columns.get_loc(f"line.6-10{end}") for end in ("", ".reactive")]
    ] = 0.0
    found = outside.detector.detect(readings)
    assert found.alarm[20:].all() and "line trip" not in set(found.incidents()["kind"])
    assert found[25].suspects[0].startswith("line.6-10")


def test_a_history_with_wrong_signs_units_gaps_and_other_channels(outside, cli, tmp_path):
    def exported(table):
        table = table.assign(
            temperature=np.sin(np.arange(len(table)) / 46) + outside.rng.normal(0, 0.05, len(table))
        )
        table["line.2-4"] *= -1
        table["7.demand"] *= 1000
        return table.mask(outside.rng.random(table.shape) < 0.01).rename_axis("time")

    exported(outside.history[:864]).to_csv("history.csv")
    found = cli(
        "train", "--env", outside.path, "--data", "history.csv", "--out", "m.hubsec", "--json"
    ).json
    assert sorted(text.split(" for the case")[0] for text in found["contradictions"]) == [
        "7.demand is too large by a factor of 1,000",
        "line.2-4 has the wrong sign",
    ]
    assert found["outside_channels"] == ["temperature"]
    true = exported(outside.later)
    false = true.copy()
    false.iloc[100:, false.columns.get_loc("7.demand")] *= 1.3
    false.to_csv("later.csv")
    found = cli("detect", "m.hubsec", "later.csv", "--restored", "restored.csv", "--json").json
    worst = max(found["incidents"], key=lambda incident: incident["peak_score"])
    assert (worst["suspects"].split("|")[0], worst["share"]) == (
        "7.demand",
        pytest.approx(0.3, abs=0.03),
    )
    errors = pd.read_csv("restored.csv")["7.demand"] / true["7.demand"].to_numpy() - 1
    assert errors[100:].abs().median() < 0.02


def test_a_stored_model_and_its_state_go_on_as_one_run(ac14, ac14_glr, tmp_path):
    readings = hubsec.simulate(ac14, "bias", hours=1, trip="2-4").stream.to_frame()
    ac14_glr.save(tmp_path / "m.hubsec")
    scores = []
    for name, rows in (("a.csv", slice(70)), ("b.csv", slice(70, None))):
        readings[rows].to_csv(tmp_path / name)
        found = hubsec.detect(tmp_path / "m.hubsec", tmp_path / name, state=tmp_path / "state")
        scores.append(found.score)
    np.testing.assert_allclose(np.concatenate(scores), ac14_glr.score(readings), rtol=1e-4)
    assert "line trip" in set(found.incidents["kind"])


def falsified(environment, attack, seed):
    plant, rng = environment.plant, generator(seed, "test")
    truth = plant.truth(1000, 2, rng)
    injection = Injection(attack, plant.meters, 30.0, rng)
    return plant.stream(1000, injection.falsify(truth, 0)).to_frame(), truth, injection.falsified


@pytest.mark.parametrize("kind", ["stealthy", "coordinated-ramp", "load-redistribution"])
def test_exact_attacks_are_power_flows_of_another_state(ac14, kind):
    """PYPOWER, given the false injections, must find the false flows."""
    for seed in range(4):
        false, truth, hit = falsified(
            ac14, hubsec.Attack(kind=kind, strength=30.0, ramp_s=30.0), seed
        )
        row, case = false.iloc[-1], pypower_plant.shipped("case14")
        for column, suffix in ((2, ""), (3, ".reactive")):
            case["bus"][:, column] = [
                row.get(f"{n:.0f}.demand{suffix}", 0.0) for n in case["bus"][:, 0]
            ]
        for column, name in ((1, "gen-{:.0f}"), (5, "{:.0f}.voltage")):
            case["gen"][:, column] = [row[name.format(bus)] for bus in case["gen"][:, 0]]
        theirs = pd.Series(pypower_plant.meters(pypower_plant.solve(case))).filter(regex="^(?!gen)")
        np.testing.assert_allclose(row[theirs.index], theirs, atol=1e-5)
        moved = np.abs(false.to_numpy() - truth) / ac14.plant.meters.deviation(truth)
        assert moved.max() == pytest.approx(30, rel=0.2) and hit.sum() <= len(hit) / 2
        assert not moved[:, ~hit].any()
        if kind == "load-redistribution":
            assert not false.columns[hit].str.fullmatch(r"gen-\d").any()


def test_attacks_keep_off_protected_meters_and_stay_exact(ac14):
    protected = ac14.replace(
        case=ac14.case.replace(protected_meters=("line.9-14", "*.voltage", "13.demand"))
    )
    attack = hubsec.Attack(kind="stealthy", meters=("14.demand",), strength=30.0)
    false, _, hit = falsified(protected, attack, 0)
    assert (
        hit[false.columns.get_loc("14.demand")]
        and not (hit & protected.plant.meters.protected).any()
    )
    assert hubsec.estimate(protected, false).rows["chi_square"].max() < 1e-8


def test_residuals_expose_attacks_built_on_another_model(ac14, ac14_glr):
    attacks = [
        hubsec.Attack(kind="stealthy", strength=100.0, **how)
        for how in ({}, {"knowledge": "dc"}, {"model_error": 0.2})
    ]
    results = hubsec.evaluate(ac14, [ac14_glr], attacks, trials=12, clean_days=0.1).results
    success = dict(zip(results["attack"], results["attack_success"], strict=True))
    assert (
        success["stealthy"] > 0.8
        and success["stealthy-dc"] < 0.3
        and success["stealthy-imperfect"] < 0.5
    )
    with pytest.raises(hubsec.InputError, match="needs an AC plant"):
        hubsec.simulate("ieee14", "stealthy-dc")


def test_the_closed_loop_restores_a_demand_under_ac(ac14, ac14_glr):
    hourly = hubsec.Environment(
        case="ieee14", physics="ac", meters=ac14.meters, load_shapes=[[0.6, 1.0, 0.8]]
    )
    run = hubsec.defend(hourly, "scaling", ac14_glr, meters=("3.demand",), share=0.3)
    assert run.recovered_share > 0.9 and "3.demand" in set(run.defended.events["meter"])


def test_hubs_on_an_imperfect_ac_grid_are_watched_on_both_sides():
    differences = {"reactance": 0.05, "gain": 0.01, "efficiency": 0.05, "history_days": 3.0}
    case = hubsec.load_case("smart-island").replace(power_factors={"*.demand": 0.98, "hub*": 0.95})
    island = hubsec.Environment(
        case=case, physics="ac", meters={"sample_s": 300.0}, differences=differences
    )
    detector, readings = (
        hubsec.train(environment=island),
        hubsec.simulate(island, start_h=72).stream.to_frame(),
    )
    ratio = readings["hub1.import.reactive"].sum() / readings["hub1.import"].sum()
    assert ratio == pytest.approx(np.tan(np.arccos(0.95)), rel=0.05)
    assert detector.detect(readings).alarm.mean() < 0.02
    for meter in ("hub1.heat_demand", "line.1-5"):
        found = detector.detect(
            readings.assign(**{meter: readings[meter] * np.repeat([1, 1.3], 144)})
        )
        assert found.alarm[150:].mean() > 0.9
        assert np.mean([meter in found[row].suspects for row in range(150, 288)]) > 0.8


def test_flags_choose_the_physics_and_the_calibration(cli):
    found = cli(
        "train",
        "--env",
        "ieee14",
        "--physics",
        "ac",
        "--calibration-days",
        0.05,
        "--out",
        "m.hubsec",
        "--json",
    ).json
    assert found["calibration_days"] == pytest.approx(0.05) and "14.voltage" in found["channels"]
    cli("train", "--env", "ieee14", "--calibration-days", 0, "--out", "m.hubsec").refused(
        "calibration_days"
    )
    cli("simulate", "ieee14", "--trip", "2-4", "--out", "a.csv").refused("needs an AC plant")
    cli("simulate", "ieee14", "--physics", "ac", "--trip", "7-8", "--out", "a.csv").refused(
        "would split the grid"
    )


@pytest.mark.parametrize("fitted", [False, True])
def test_dc_models_tell_a_trip_from_a_zeroed_meter_too(fitted, tmp_path):
    """The tripped grid's flows are PYPOWER's, under DC."""
    grid = hubsec.Environment(case="ieee14", meters={"sample_s": 60.0}, calibration_days=4.0)
    history = hubsec.simulate(grid, hours=24, seed=1) if fitted else None
    hubsec.train(environment=grid, data=history).save(tmp_path / "m.hubsec")
    detector, clean = (
        hubsec.load_detector(tmp_path / "m.hubsec"),
        hubsec.simulate(grid, hours=1).stream.to_frame(),
    )
    case = pypower_plant.shipped("case14")
    with warnings.catch_warnings(action="ignore"):
        inner = api.ext2int(case)
        outage = np.asarray(
            api.makeLODF(inner["branch"], api.makePTDF(100.0, inner["bus"], inner["branch"]))
        )
    lines, later = [f"line.{name}" for name in pypower_plant.line_names(case)], clean.index[20:]
    tripped, zeroed = clean.copy(), clean.copy()
    tripped.loc[later, lines] += np.outer(
        clean.loc[later, "line.2-4"], outage[:, lines.index("line.2-4")]
    )
    zeroed.loc[later, "line.2-4"] = 0.0
    found = detector.detect(tripped)
    assert found.incidents()[["kind", "suspects"]].to_numpy().tolist() == [
        ["line trip", "line.2-4"]
    ]
    assert {found[row].suspects for row in range(20, 60)} == {("line.2-4",)}
    assert "line 2-4 is out of service" in found.incidents()["relation"][0]
    found = detector.detect(zeroed)
    assert found.alarm[20:].all() and "line trip" not in set(found.incidents()["kind"])


def test_noisy_line_meters_that_pass_zero_are_no_trips(tmp_path):
    case = pypower_plant.shipped("case30")
    case["branch"][:, 5] = 450.0  # the noise floor follows the rating, and is above some flows
    grid = hubsec.Environment(
        case=pypower_plant.write(case, tmp_path / "a.m"),
        meters={"sample_s": 60.0},
        calibration_days=4.0,
    )
    attacked = hubsec.simulate(grid, "bias", hours=12, meters=("line.1-2",))
    found = hubsec.train(environment=grid).detect(attacked.stream)
    assert found.alarm[attacked.labels > 0].all() and "line trip" not in set(
        found.incidents()["kind"]
    )
