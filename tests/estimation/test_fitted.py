"""The case's equations fitted to a history, against algebra, conservation laws and known plants."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import damaged
from scipy.linalg import null_space

import hubsec
from hubsec.detectors.physics import seconds_of
from hubsec.estimation.fitted.curves import look_up, sums_of
from hubsec.estimation.fitted.equations import equations_of
from hubsec.formats.meter_map import Tie, tie_channels
from hubsec.support import generator
from hubsec.system.metering import meter_points

pytestmark = pytest.mark.usefixtures("short_data")


@given(seed=st.integers(0, 10**6), share=st.floats(0.2, 1.0))
def test_elimination_keeps_exactly_the_equations_that_the_meters_allow(island, seed, share):
    """Against the null space of the simulator's own balances."""
    network, meters = island.plant.schedule.network, island.plant.meters
    kept = (np.random.default_rng(seed).random(len(meters)) < share) & (
        np.array(meters.kinds) != "level"
    )
    points = [point for point, keep in zip(meter_points(network), kept, strict=True) if keep]
    possible = meters.physics.readout[kept] @ null_space(meters.physics.balance)
    rows = np.array([each.coefficients for each in equations_of(network, points)]).reshape(
        -1, len(points)
    )
    assert np.abs(rows @ possible).max(initial=0.0) < 1e-8
    assert len(rows) == len(points) - np.linalg.matrix_rank(possible, 1e-9)
    assert not len(rows) or np.linalg.matrix_rank(rows) == len(rows)


def boiler_house(load, seed=0):
    """Gas, a boiler with a known curve and a heat main, with meters of 0.5% noise."""
    heat = np.asarray(load) * 15
    gas = heat / (0.86 - 0.08 * (1 - heat / 15) ** 2)
    true = np.column_stack([0.98 * heat - 0.05, heat, gas, gas])
    noisy = true * (1 + 0.005 * np.random.default_rng(seed).normal(size=true.shape))
    time = pd.date_range("2024-01-01", periods=len(heat), freq="min")
    frame = pd.DataFrame(
        noisy, time, ["hub.heat_demand", "hub.boiler.heat", "hub.boiler.gas", "hub.gas_supply"]
    )
    return frame.assign(**{"hub.chp.heat": 0.0, "hub.chp.gas": 0.0})


@pytest.fixture(scope="module")
def upper_half():
    load = 0.7 + 0.2 * np.sin(np.arange(6000) / 230)
    return hubsec.train(environment="single-hub", data=boiler_house(load))


def checked(detector, frame):
    model, stream = detector.model, hubsec.Stream.from_frame(frame).select(detector.model.channels)
    return model.equations.check(
        model.readings(stream), seconds_of(stream), model.equations.start()
    )


def test_a_part_load_curve_losses_and_noise_are_learned(upper_half):
    equations, frame = upper_half.model.equations, boiler_house(np.linspace(0.5, 0.9, 2000), seed=1)
    assert (
        np.abs(sums_of(equations.curves, frame.to_numpy()).mean(axis=0)).max() < 0.01
    )  # of about 10 MW
    readings = frame.to_numpy()[1000:1001]
    noise = look_up(equations.errors.noise, readings / equations.habits.full_scale)
    np.testing.assert_allclose(noise[0, :4], 0.005 * readings[0, :4], rtol=0.3)
    # A missing heat reading follows from the others.
    found = checked(upper_half, frame.assign(**{"hub.boiler.heat": np.nan})).reconciled[:, 1]
    assert np.abs(found / (15 * np.linspace(0.5, 0.9, 2000)) - 1).mean() < 0.005


def test_it_is_less_sure_outside_its_history(upper_half):
    wide = hubsec.train(
        environment="single-hub", data=boiler_house(0.5 + 0.45 * np.sin(np.arange(6000) / 230))
    )
    low = boiler_house(np.full(500, 0.08), seed=2).assign(**{"hub.gas_supply": np.nan})
    sensitivity = [checked(each, low).sensitivity[:, 2].mean() for each in (upper_half, wide)]
    assert sensitivity[0] < sensitivity[1] / 2
    assert not upper_half.detect(low).alarm.any()


def test_a_meter_that_never_moves_keeps_the_cases_coefficient():
    """Plain least squares would take its noise for a signal, and drop it from the balance."""
    detector = hubsec.train(environment="single-hub", data=boiler_house(np.full(6000, 0.6)))
    assert detector.detect(boiler_house(np.linspace(0.4, 0.9, 3000), seed=1)).alarm.mean() < 0.01


def test_reconciling_is_weighted_least_squares(upper_half):
    """On the gas balance alone, by hand: two equal meters meet half way."""
    frame = boiler_house(np.full(1, 0.7))
    frame[["hub.heat_demand", "hub.boiler.heat"]] = np.nan
    frame[["hub.boiler.gas", "hub.gas_supply"]] = 12.0, 12.2
    found = checked(upper_half, frame)
    assert 12.05 < found.reconciled[0, 2] <= found.reconciled[0, 3] < 12.15
    assert found.residuals[0, 3] == pytest.approx(-found.residuals[0, 2], rel=1e-3)
    assert found.residuals[0, 3] == pytest.approx(0.2 / (0.005 * 12.1 * 2**0.5), rel=0.3)


FIELD_HUB = {
    "efficiency": 0.05, "part_load": 0.1, "gain": 0.01, "ramp_s": (10, 60), "noise_degrees": 5,
    "noise_correlation": 0.3, "daily_demand": 0.08, "history_days": 1, "seed": 0,
}  # fmt: skip


@pytest.fixture(scope="module")
def field_hub():
    environment = hubsec.Environment(case="single-hub", differences=FIELD_HUB, false_alarms="3/day")
    return environment, hubsec.train(environment=environment)


def test_a_jump_that_keeps_the_equations_alarms_briefly_and_the_model_goes_on(field_hub):
    environment, detector = field_hub
    frame = hubsec.simulate(environment, hours=0.5, start_h=34.2).stream.to_frame()
    frame.iloc[600:, frame.columns.get_indexer(["hub.grid_water", "hub.water_tank.flow"])] += [
        60,
        -60,
    ]
    frame["hub.water_tank.level"] += 60 * np.maximum(np.arange(len(frame)) - 599, 0) / 3600
    alarm = detector.detect(frame).alarm
    assert [alarm[:600].any(), alarm[600:610].any(), alarm[700:].any()] == [False, True, False]


def test_a_level_that_jumps_stays_in_alarm_but_not_for_ever(field_hub):
    environment, detector = field_hub
    frame = hubsec.simulate(environment, hours=16, start_h=33).stream.to_frame()
    frame.iloc[600:, frame.columns.get_loc("hub.battery.level")] -= 2.0
    found = detector.detect(frame)
    assert found.alarm[610:4200].mean() > 0.95
    assert found[1000].suspects[0] == "hub.battery.level"
    assert found.alarm[-3600:].mean() < 0.02


def test_real_load_steps_and_ramps_raise_few_alarms(field_hub):
    environment, detector = field_hub
    busy = environment.replace(dynamics={"load_steps_per_day": 200})
    assert (
        len(detector.detect(hubsec.simulate(busy, hours=6, start_h=30).stream).intervals()) <= 5
    )  # of 50


def test_the_defence_restores_by_the_fitted_equations(field_hub, hub_glr):
    environment, detector = field_hub
    result = hubsec.defend(environment, "heat-water", detector)
    assert result.recovered_share > 0.9
    assert result.delay_s <= 10
    with pytest.raises(hubsec.InputError, match="differs from its case"):
        hubsec.defend(environment, "heat-water", hub_glr)


def test_a_model_of_another_draw_is_not_used_silently(field_hub):
    environment, detector = field_hub
    other = environment.replace(differences=FIELD_HUB | {"seed": None})
    with pytest.warns(hubsec.HubsecWarning, match="plant of seed 0, but this is that of seed 1"):
        hubsec.evaluate(other, [detector], ["bias"], trials=1, clean_days=0.01, seed=1)


@pytest.mark.parametrize("case", ["ieee14", "airport", "fourteen-microgrids", "metro-small"])
def test_other_cases_fit_without_a_schedule(case):
    environment = hubsec.Environment(case=hubsec.load_case(case), meters={"sample_s": 60})
    history, later = (hubsec.simulate(environment, hours=48, seed=seed).stream for seed in (0, 1))
    detector = hubsec.train(environment=case, data=history)
    plan = environment.plant.schedule.arrays  # what it sheds or dumps, no meter reads
    assert not detector.coverage.contradictions or plan.unserved.sum() + plan.spill.sum() > 1
    assert detector.detect(later).alarm.mean() < 0.01
    biases = [
        (b, n)
        for n, b in detector.coverage.smallest_bias.items()
        if b and not n.endswith((".level", ".flow"))
    ]
    for bias, name in sorted(biases)[:8]:
        frame = later.to_frame().copy()
        frame[name] += 4 * bias
        assert detector.detect(frame).alarm.mean() > 0.5, name


def test_a_flow_that_no_meter_reads_is_reported():
    """industrial-park dumps heat, which the balance of heat does not know."""
    environment = hubsec.Environment(case="industrial-park", meters={"sample_s": 60})
    assert environment.plant.schedule.arrays.spill.sum() > 1
    detector = hubsec.train(
        environment="industrial-park", data=hubsec.simulate(environment, hours=48)
    )
    assert any(
        text.startswith("the balance of heat is off") for text in detector.coverage.contradictions
    )


def test_a_lone_meter_trains_and_says_that_nothing_checks_it():
    detector = hubsec.train(
        environment="single-hub", data=boiler_house(np.full(500, 0.5))[["hub.heat_demand"]]
    )
    assert detector.coverage.unchecked == ("hub.heat_demand",)


def test_wild_readings_give_finite_scores(upper_half):
    frame = boiler_house(np.full(300, 0.7))
    frame.iloc[100:110] = generator(0, "test").choice(
        [np.inf, -np.inf, 1e300, -1e300, np.nan, 0.0], (10, 6)
    )
    found = upper_half.detect(frame)
    assert np.isfinite(found.score).all()
    assert not found.alarm[200:].any()


CHANNELS, METERS = ["FT 1", "FT 2", "hub.pump", "T"], ["hub.heat_demand", "hub.pump", "utility"]


def ties(tmp_path, text):
    (tmp_path / "map.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return tie_channels(CHANNELS, METERS, tmp_path / "map.csv")


@pytest.mark.parametrize(
    "text",
    [
        "channel,meter,scale\nFT 1,hub.heat_demand,0.001\nFT 2,utility,\n",
        "Tag list\n\nScale;Meter;Channel;remark\r\n0,001;HUB.heat_demand; ft 1;kW\r\n;utility;FT 2;\r\n;;T;\r\n".encode(
            "utf-16"
        ),
        "\ufeffchannel\tmeter\tscale\nFT 1\thub.heat_demand\t1e-3\nFT 2\tutility\t1\n",
    ],
)
def test_a_meter_map_in_the_forms_that_people_save(tmp_path, text):
    assert ties(tmp_path, text) == [
        Tie("FT 1", "hub.heat_demand", 0.001), Tie("FT 2", "utility"), Tie("hub.pump", "hub.pump"), Tie("T", None),
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tag,name\nFT 1,utility", "needs a header with channel, meter"),
        ("channel,meter\n", "lists no channel"),
        ("channel,meter\nFT 3,utility", 'line 2: the readings have no channel "FT 3"'),
        (
            "channel,meter\nFT 1,hub.heat_demnd",
            'line 2: the case has no meter .* did you mean "hub.heat_demand"',
        ),
        ("channel,meter\nFT 1,utility\nFT 2,utility", 'line 3: meter "utility" is tied to "FT 1"'),
        ("channel,meter\nFT 1,utility\nFT 1,hub.pump", 'line 3: channel "FT 1" is listed twice'),
        ("channel,meter,scale\nFT 1,utility,0", "line 2: scale .* other than 0"),
        ("channel,meter,scale\nFT 1,utility,kW", 'line 2: scale is "kW"'),
        ("channel,meter,scale\nFT 1,utility,1,5", "line 2: has more cells"),
        ('channel,meter,scale\nFT 1,utility,"1,000"', "line 2: .* whole number or a decimal"),
        ("channel,meter,factor\nFT 1,utility,2", 'line 1: unknown column "factor"'),
    ],
)
def test_a_bad_meter_map_is_refused_with_its_place(tmp_path, text, message):
    with pytest.raises(hubsec.InputError, match=rf"map\.csv: {message}"):
        ties(tmp_path, text)


@given(data=st.data())
def test_a_damaged_meter_map_raises_only_our_errors(tmp_path, data):
    try:
        found = ties(
            tmp_path,
            data.draw(
                damaged(b"channel,meter,scale\nFT 1,hub.heat_demand,0.001\nFT 2,utility,-1\n")
            ),
        )
    except hubsec.InputError as error:
        assert "map.csv" in str(error)
    else:
        assert [tie.channel for tie in found] == CHANNELS


def test_flags_that_need_a_case_and_a_history(cli, hub_glr, tmp_path):
    boiler_house(np.full(200, 0.5)).add_prefix("x").to_csv("own.csv")
    hubsec.simulate("single-hub", hours=0.02).stream.to_frame().to_csv("simulated.csv")
    hub_glr.save("plain.hubsec")
    cli("train", "--data", "own.csv", "--meter-map", "m.csv", "--out", "m.hubsec").refused(
        "needs both --env and --data"
    )
    cli("train", "--env", "single-hub", "--data", "own.csv", "--out", "m.hubsec").refused(
        "own.csv: no channel is a meter", "--meter-map"
    )
    cli("detect", "plain.hubsec", "simulated.csv", "--restored", "r.csv").refused(
        "both --env and --data"
    )
    assert not (tmp_path / "r.csv").exists()
