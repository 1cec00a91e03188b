"""The test bed whose true plant differs from its case."""

import numpy as np
import pytest
from scipy import stats

import hubsec
from hubsec.studies.demo import FIELD
from hubsec.support import generator


@pytest.fixture(scope="module")
def field(root):
    return hubsec.load_environment(root / "envs" / "smart-island-field.toml")


def hours_of(plant, first_h, hours):
    count = hours * 3600
    return plant.stream(
        first_h * 3600, plant.truth(first_h * 3600, count, generator(0, "test"))
    ).to_frame()


def test_the_file_states_the_differences_of_the_demo(field):
    assert field.differences.model_dump() == FIELD.model_dump()
    assert (FIELD.reactance, FIELD.efficiency, FIELD.gain, FIELD.history_days) == (
        0.05,
        0.05,
        0.01,
        7,
    )


def test_the_seed_draws_the_plant_within_its_bounds(field):
    nominal = np.array([line.reactance for line in field.case.network().lines])
    drawn = [
        np.array([line.reactance for line in field.drawn(s).plant.wiring.network.lines]) / nominal
        for s in (1, 2, 1)
    ]
    assert np.array_equal(drawn[0], drawn[2]) and not np.array_equal(drawn[0], drawn[1])
    assert 0.04 < np.abs(drawn[0] - 1).max() <= 0.05
    assert 0.009 < np.abs(field.drawn(1).plant.instruments.gain - 1).max() <= 0.01
    assert field.drawn(1).drawn(2).differences.seed == 1


def test_true_flows_keep_the_true_physics_also_while_they_ramp(field):
    plant = field.drawn(1).plant
    truth, lines = hours_of(plant, 22, 4), {line.name: line for line in plant.wiring.network.lines}
    angle = {name: truth[f"line.{name}"] * line.reactance * 100 for name, line in lines.items()}
    loop = angle["1-2"] + angle["2-6"] + angle["6-10"] - angle["5-10"] - angle["1-5"]
    assert loop.abs().max() < 0.01
    hub = truth.filter(like="hub1.").rename(columns=lambda name: name.removeprefix("hub1."))
    assert (hub["chp.gas"] + hub["boiler.gas"] - hub["gas_supply"]).abs().max() < 0.05
    sent = (hub["chp.heat"] + hub["boiler.heat"]) / hub["heat_demand"]
    assert 1.015 <= sent.min() <= sent.max() <= 1.03 and sent.std() < 1e-4
    # Bus 24 has one line in and one out, so the difference is a loss, and grows with the square.
    lost = truth["line.3-24"] + truth["line.15-24"]
    squares = truth[["line.3-24", "line.15-24"]] ** 2 / [400, 500]
    shares, misfit = np.linalg.lstsq(squares, lost)[:2]
    assert ((shares > 0.009) & (shares < 0.021)).all() and misfit[0] / len(lost) < 1e-4
    # Set points take 10 to 60 s, also from one day to the next.
    for hour in (1, 2, 3):
        path = truth["18.demand"].to_numpy()[hour * 3600 - 1 :][:70]
        assert abs(path[1] - path[0]) < 0.1 * abs(path[61] - path[0]) + 0.5


def test_days_differ_and_depend_on_their_number_alone(field):
    first, second = (field.replace().drawn(3).plant for _ in range(2))
    plans = [first.day(number).schedule.arrays.units for number in (8, 9)]
    assert np.abs(plans[0] - plans[1]).max() > 10
    np.testing.assert_array_equal(second.day(9).schedule.arrays.units, plans[1])


def test_meter_noise_has_its_size_tails_memory_and_gaps():
    differences = {"noise_degrees": 5, "noise_correlation": 0.3, "gaps": 0.05, "gap_s": 20}
    noise = hubsec.Environment(case="single-hub", differences=differences).plant.instruments.noise(
        50_000, generator(0, "test")
    )
    assert np.isnan(noise).mean() == pytest.approx(0.05, rel=0.1)
    assert np.nanstd(noise) == pytest.approx(1, abs=0.01)
    assert np.nanmean(noise[1:] * noise[:-1]) == pytest.approx(0.3, abs=0.01)
    shocks = ((noise[1:] - 0.3 * noise[:-1]) / (0.91 * 3 / 5) ** 0.5).ravel()
    assert stats.kstest(shocks[np.isfinite(shocks)][::10], stats.t(5).cdf).pvalue > 0.01


def test_with_no_differences_it_is_the_ideal_plant(hub):
    same = hub.replace(differences={}, dynamics={"load_steps_per_day": 0})
    ideal = hub.replace(dynamics={"load_steps_per_day": 0})
    demands = ["hub.electric_demand", "hub.heat_demand", "hub.water_demand", "hub.gas_supply"]
    np.testing.assert_allclose(
        hours_of(same.plant, 10, 1)[demands], hours_of(ideal.plant, 10, 1)[demands], rtol=1e-3
    )


def test_detectors_get_the_history_and_tests_come_after_it(monkeypatch, short_data):
    environment = hubsec.Environment(
        case="single-hub", meters={"sample_s": 60}, differences={"gain": 0.01, "history_days": 2.5}
    ).drawn(0)
    plant, asked = environment.plant, []
    readings = plant.readings
    monkeypatch.setattr(
        plant, "readings", lambda first, *rest: asked.append(first) or readings(first, *rest)
    )
    detector = hubsec.train(environment=environment)
    assert (asked, detector.calibration.days) == ([], 2.5)
    hubsec.evaluate(environment, [detector], ["bias"], trials=3, clean_days=1)
    assert min(asked) >= 3 * 1440


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"differences": {"gains": 0.01}}, 'unknown key "gains"; did you mean "gain"'),
        ({"differences": {"ramp_s": [60, 10]}}, "lower end first"),
        ({"differences": {"noise_degrees": 2}}, "must be above 2"),
        (
            {"differences": {}, "random_walk": {"state_variance": 1.0, "meter_variance": 1.0}},
            "random_walk",
        ),
    ],
)
def test_bad_differences_are_refused(keys, message):
    with pytest.raises(hubsec.InputError, match=message):
        hubsec.Environment(case="single-hub", **keys)
