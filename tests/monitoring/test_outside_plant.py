"""The main job on a hub that shares no code with the simulator: see outside_plant.py."""

import inspect
import io

import numpy as np
import outside_plant
import pandas as pd
import pytest
from outside_plant import FULL_SCALE, metered, true_flows
from outside_trials import SINGLE, WEEK, attack_figures, fit

import hubsec


@pytest.fixture(scope="module")
def truth(data):
    """A week of history from mid-January, and the six weeks after it."""
    return true_flows(data, "2018-01-15", 49)


@pytest.fixture(scope="module")
def winter(truth):
    return metered(truth)


@pytest.fixture(scope="module")
def summer(data):
    return metered(true_flows(data, "2018-07-01", 21))


@pytest.fixture(scope="module")
def detector(winter):
    return fit(winter[:WEEK])


def test_it_has_the_meters_of_single_hub_and_none_of_its_code(hub):
    assert tuple(FULL_SCALE) == hub.plant.meters.names
    assert "import hubsec" not in inspect.getsource(outside_plant)


def test_clean_rows_stay_quiet_for_six_weeks_and_in_summer(detector, winter, summer):
    assert summer["hub.heat_demand"].median() < winter["hub.heat_demand"][:WEEK].min()
    for readings in (winter[WEEK:], summer):
        found = detector.detect(readings)
        assert found.alarm.mean() < 0.01
        assert len(found.intervals()) <= 1.5 * len(readings) / 1440
    assert detector.coverage.contradictions == detector.coverage.unchecked == ()


@pytest.mark.parametrize("name", [*SINGLE, "two heat meters"])
def test_a_six_hour_bias_stays_in_alarm_and_is_named(detector, winter, name):
    covered, named = attack_figures(detector, winter[WEEK:], name)
    assert covered >= 0.95
    assert named >= 0.9


def test_in_summer_too_where_the_bias_is_above_the_noise(detector, summer):
    """Heat and gas fall to a tenth, and 5% of them to the meters' noise; docs/benchmarks.md has those."""
    for name in ("hub.electric_demand", "hub.water_demand", "utility", "hub.import"):
        covered, named = attack_figures(detector, summer, name)
        assert covered >= 0.95
        assert named >= 0.9


def test_the_smallest_detectable_bias_is_about_right(detector, winter):
    for name in ("hub.heat_demand", "hub.water_demand", "hub.gas_supply", "hub.chp.gas"):
        shares = []
        for times in (0.25, 2.0):
            readings = winter[WEEK : 2 * WEEK].copy()
            readings[name] += times * detector.coverage.smallest_bias[name]
            shares.append(detector.detect(readings).alarm.mean())
        assert shares[0] < 0.15 and shares[1] > 0.9, (name, shares)


@pytest.mark.parametrize("seed", range(4))
def test_with_a_third_of_the_meters_absent(winter, summer, seed):
    absent = np.random.default_rng(seed).permutation(list(FULL_SCALE))[:7].tolist()
    detector = fit(winter[:WEEK].drop(columns=absent))
    assert set(detector.coverage.absent) == set(absent)
    assert all(name in " ".join(detector.notes) for name in (*absent, *detector.coverage.unchecked))
    for readings in (winter[WEEK:], summer):
        assert detector.detect(readings.drop(columns=absent)).alarm.mean() < 0.01
    # What it says that it cannot see, it cannot; and the rest it can.
    for name, bias in detector.coverage.smallest_bias.items():
        if not name.endswith(".level"):
            readings = winter[WEEK : WEEK + 1440].drop(columns=absent)
            readings[name] += 0.05 * FULL_SCALE[name] if bias is None else 4 * bias
            share = detector.detect(readings).alarm.mean()
            assert share < 0.05 if bias is None else share > 0.5, (name, share)


@pytest.mark.parametrize("minutes", [5, 15, 60])
def test_slower_rows(winter, minutes, short_data):
    readings = winter[::minutes].copy()
    detector, later = fit(readings[: WEEK // minutes]), readings[WEEK // minutes :].copy()
    assert detector.coverage.contradictions == ()
    assert detector.detect(later).alarm.mean() < 0.01
    later.iloc[500:600, 1] *= 1.05
    assert detector.detect(later).alarm[500:600].mean() > 0.9


def test_gaps_in_the_history_and_afterwards(winter):
    rng = np.random.default_rng(0)
    readings = winter.mask(rng.random(winter.shape) < 0.05)
    readings.iloc[2000:3000, 9] = readings.iloc[12_000:15_000, 4] = readings.iloc[
        22_000:25_000, 15
    ] = np.nan
    readings = readings.drop(readings.index[30_000:30_300])[rng.random(len(readings) - 300) > 0.01]
    detector = fit(readings[:WEEK])
    assert detector.detect(readings[WEEK:]).alarm.mean() < 0.01
    assert attack_figures(detector, readings[WEEK:], "hub.heat_demand")[0] > 0.9


@pytest.mark.parametrize(
    ("factors", "words"),
    [
        ({"hub.battery.flow": -1}, "hub.battery.flow has the wrong sign"),
        ({"hub.heat_demand": -1}, "hub.heat_demand has the wrong sign"),
        ({"hub.chp.gas": 1000}, "hub.chp.gas is too large by a factor of 1,000"),
        ({"hub.grid_water": 1000}, "hub.grid_water is too large by a factor of 1,000"),
        ({"hub.boiler.heat": 0.001}, "hub.boiler.heat is too small by a factor of 1,000"),
        ({"hub.pump": 1 / 3.6}, "hub.pump is too small by a factor of 3."),
        (
            {"hub.import": -1, "utility": -1, "hub.battery.flow": -1000},
            "wrong sign and is too large",
        ),
    ],
)
def test_signs_and_units_that_contradict_the_case_are_named_and_allowed_for(winter, factors, words):
    readings = winter[: 2 * WEEK] * pd.Series(dict.fromkeys(FULL_SCALE, 1) | factors)
    with pytest.warns(hubsec.HubsecWarning):
        detector = fit(readings[:WEEK])
    found = detector.coverage.contradictions
    assert sorted(text.split()[0] for text in found) == sorted(factors)
    assert any(words in text for text in found)
    assert detector.detect(readings[WEEK:]).alarm.mean() < 0.01


def test_an_efficiency_that_is_far_off_is_named_and_learned(winter):
    readings = winter[: 2 * WEEK].copy()
    readings["hub.gas_supply"] += readings["hub.boiler.gas"] / 2
    readings["hub.boiler.gas"] *= 1.5
    real = readings["hub.boiler.heat"][:WEEK].sum() / readings["hub.boiler.gas"][:WEEK].sum()
    with pytest.warns(hubsec.HubsecWarning, match=rf"hub.boiler is {real:.3g} .* gives 0.9 "):
        detector = fit(readings[:WEEK])
    assert detector.detect(readings[WEEK:]).alarm.mean() < 0.01


def test_from_a_users_files_to_restored_readings(cli, tmp_path, winter, truth):
    """Tags of their own in kW and l/s, a battery that is positive when charging, and a temperature."""
    scales = pd.Series({name: 0.001 if size < 100 else 3.6 for name, size in FULL_SCALE.items()})
    scales[scales.index.str.endswith("tank.level")] = 1.0
    scales["hub.battery.flow"] *= -1
    tags = {name: f"FT-{k:03}" for k, name in enumerate(FULL_SCALE)}
    pd.DataFrame({"channel": pd.Series(tags), "meter": scales.index, "scale": scales}).to_csv(
        "map.csv", index=False
    )
    readings = winter[: WEEK + 2880].copy()
    attacked = readings.index[WEEK + 600 : WEEK + 960]
    flow_temperature = (
        70
        + 1.2 * readings["hub.heat_demand"]
        + np.random.default_rng(0).normal(0, 0.2, len(readings))
    )
    readings.loc[attacked, "hub.water_demand"] *= 1.2
    flow_temperature.iloc[WEEK + 2000 : WEEK + 2100] += 4
    export = (readings / scales).rename(columns=tags).assign(TT=flow_temperature).iloc[:, ::-1]
    export[:WEEK].to_csv("history.csv")
    export[WEEK:].to_csv("today.csv")

    trained = cli(
        "train",
        "--env",
        "single-hub",
        "--data",
        "history.csv",
        "--meter-map",
        "map.csv",
        "--out",
        "m.hubsec",
        "--json",
    ).json
    assert (trained["contradictions"], trained["outside_channels"], trained["absent_meters"]) == (
        [],
        ["TT"],
        [],
    )
    assert 50 < trained["smallest_detectable_bias"][tags["hub.heat_demand"]] < 300  # in kW
    found = cli(
        "detect",
        "m.hubsec",
        "today.csv",
        "--out",
        "alarms.csv",
        "--restored",
        "restored.csv",
        "--json",
    ).json
    alarms = pd.read_csv("alarms.csv")
    assert alarms["alarm"][600:960].mean() > 0.95 and alarms["alarm"][2000:2100].mean() > 0.95
    assert alarms["suspects"][605:960].str.startswith(tags["hub.water_demand"]).mean() > 0.9
    assert alarms["suspects"][2005:2100].str.startswith("TT").all()
    assert found["time_in_alarm"] == pytest.approx(alarms["alarm"].mean())

    restored = pd.read_csv("restored.csv", index_col="time", parse_dates=True)
    assert list(restored) == list(export) and restored.index.equals(export.index[WEEK:])
    np.testing.assert_allclose(restored["TT"], export["TT"][WEEK:])
    honest = winter["hub.water_demand"][attacked[5:]]
    error = restored[tags["hub.water_demand"]][attacked[5:]] * 3.6 / honest - 1
    assert abs(error.mean()) < 0.01 and error.abs().median() < 0.02
    # Without attack, reconciling takes noise out.
    true_gas = truth["hub.gas_supply"][restored.index]
    scatter = [
        (table[tags["hub.gas_supply"]] / 1000 / true_gas).std()
        for table in (restored, export[WEEK:])
    ]
    assert scatter[0] < 0.8 * scatter[1]

    # A watch that is stopped in the attack and resumed gives the same alarms.
    lines, events = (tmp_path / "today.csv").read_bytes().splitlines(keepends=True), []
    for part in (lines[:700], lines):
        feed = hubsec.Pipe(io.BytesIO(b"".join(part)))
        events += hubsec.Watcher(hubsec.load_detector("m.hubsec"), feed, state="watch.state")
    assert [e["time"] for e in events if e["event"] == "alarm"] == [
        each["start"] for each in found["intervals"]
    ]


def test_two_falsified_heat_meters_are_both_restored(detector, winter, tmp_path):
    readings, pair = winter[WEEK : WEEK + 1440].copy(), ["hub.heat_demand", "hub.boiler.heat"]
    honest = readings[pair][610:960].copy()
    readings.iloc[600:960, [1, 9]] += 0.1 * readings.iloc[600:960, [1]].to_numpy()
    readings.to_csv(tmp_path / "today.csv")
    hubsec.detect(detector, tmp_path / "today.csv", restored=tmp_path / "restored.csv")
    restored = pd.read_csv(tmp_path / "restored.csv")[pair][610:960]
    np.testing.assert_allclose(restored.mean(), honest.mean(), rtol=0.01)


def test_meters_that_lag_by_a_row_do_not_bend_the_curves(data):
    """The CHP passes through part load only as it starts in March, but stays there in April."""
    readings = metered(true_flows(data, "2018-03-01", 49))
    readings[["hub.chp.heat", "hub.import"]] = readings[["hub.chp.heat", "hub.import"]].shift(1)
    assert fit(readings[:WEEK]).detect(readings[WEEK:]).alarm.mean() < 0.01
